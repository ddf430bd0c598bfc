"""One of the user's functions: traced, differentiated in u, and sampled on a grid."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._inputs.precision import default_float
from .._runtime.jaxpr_cache import compile_jaxpr
from .._runtime.point_padding import in_rows
from .._runtime.tracing import captured_arrays, in_trace, traced
from .._sampling import mapper
from .dependence import HIDDEN, Labels, dependence

# A derivative of u, by its orders in x and y.
Term = tuple[int, int]
TERMS = (0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)

# Outside a trace, points go in batches of one size, so that a function compiles once.
_BATCH = 4096

_FORM = (
    "It must be a function (x, y, u), written with jax.numpy, that returns a residual. "
    "u has the scalars u.value, u.x, u.y, u.xx, u.xy and u.yy, so the condition u = g "
    "is lambda x, y, u: u.value - g(x, y)."
)


class Jet(eqx.Module):
    """The solution at one point, as an equation or a condition receives it.

    Attributes:
        value: u.
        x: ∂u/∂x.
        y: ∂u/∂y.
        xx: ∂²u/∂x².
        xy: ∂²u/∂x∂y.
        yy: ∂²u/∂y².
    """

    value: Inexact[Array, ""]
    x: Inexact[Array, ""]
    y: Inexact[Array, ""]
    xx: Inexact[Array, ""]
    xy: Inexact[Array, ""]
    yy: Inexact[Array, ""]


@dataclasses.dataclass(frozen=True, eq=False)
class Form:
    """A jaxpr from x, y and the `terms` to a residual, and its slope in each term."""

    jaxpr: Any
    dtype: np.dtype
    terms: tuple[Term, ...]
    is_linear: bool
    is_uniform: bool  # Whether it is linear, with the same slopes everywhere.
    is_constant: bool  # Whether it is uniform, and x and y do not occur in it at all.
    is_mirrored: bool  # Whether slopes in the imaginary parts follow those in the real.
    has_known_slopes: bool  # Whether they depend on nothing that is being traced.
    map: Callable[..., Any]  # `jax.vmap`, or a loop that stands in for it.


class Residual(eqx.Module):
    """A scalar function (x, y, u), whose leaves are the arrays that it closes over."""

    consts: list[Any]
    form: Form = eqx.field(static=True)


def _trace(f: Any, name: str, dtype: np.dtype) -> Any:
    if not isinstance(f, Callable):
        raise TypeError(f"{name} is {f!r}. {_FORM}")

    def parts(x: Array, y: Array, *jet: Array) -> list[Array]:
        result: Any = f(x, y, Jet(*jet))
        several = isinstance(result, tuple | list) or np.ndim(result) == 1
        found: list[Any] = list(result) if several else [result]
        if any(not eqx.is_array_like(r) or np.ndim(r) for r in found):
            raise TypeError(f"{name} must return a scalar, not {result!r}.")
        if any(jnp.result_type(r) == np.bool for r in found):
            raise TypeError(f"{name} returns a truth value. For a == b, return a - b.")
        return list(map(jnp.asarray, found))

    point, entry = np.zeros((), default_float()), np.zeros((), dtype)
    try:
        return jax.make_jaxpr(parts)(point, point, *[entry] * len(TERMS))
    except (TypeError, AttributeError) as error:
        error.add_note(f"This came from {name}. {_FORM}")
        raise


def is_complex(f: Any, name: str) -> bool:
    """Whether f gives a complex residual for a real u."""
    return any(r.dtype.kind == "c" for r in _trace(f, name, default_float()).out_avals)


def _labels(closed: Any, terms: Sequence[Term]) -> list[Labels]:
    consts = ["traced" if traced(c) else "known" for c in closed.consts]
    inputs = [Labels([label]) for label in (*consts, "place", "place", *terms)]
    return dependence(closed.jaxpr, inputs, Labels(TERMS))


def _with_slopes(closed: Any, index: int, labels: Labels, dtype: np.dtype) -> Residual:
    """One output of a traced function, whose labels those are."""
    terms = tuple(term for term in TERMS if term in labels)
    is_mirrored = HIDDEN in labels and dtype.kind == "c"
    zero = np.zeros((), dtype)

    def expanded(x: Array, y: Array, *used: Array) -> list[Array]:
        def at(*used: Array) -> Array:
            given = dict(zip(terms, used, strict=True))
            jet = (given.get(term, zero) for term in TERMS)
            results = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, x, y, *jet)
            return jnp.asarray(results[index], dtype)

        value, change = jax.linearize(at, *used)
        units = (1, 1j) if is_mirrored else (1,)
        moves = [
            row for unit in units for row in unit * np.eye(len(terms), dtype=dtype)
        ]
        return [value, *(change(*move) for move in moves)]

    point = np.zeros((), default_float())
    whole = jax.make_jaxpr(expanded)(point, point, *[zero] * len(terms))
    slopes = Labels().union(*_labels(whole, terms)[1:])
    is_linear = HIDDEN not in labels and slopes.isdisjoint(TERMS)
    is_uniform = is_linear and "place" not in slopes
    form = Form(
        jaxpr=whole.jaxpr,
        dtype=dtype,
        terms=terms,
        is_linear=is_linear,
        is_uniform=is_uniform,
        is_constant=is_uniform and "place" not in labels,
        is_mirrored=is_mirrored,
        has_known_slopes="traced" not in slopes,
        map=mapper(whole.jaxpr),
    )
    return Residual(captured_arrays(whole), form)


def read(f: Any, name: str, dtype: np.dtype) -> list[Residual]:
    """Each residual that f returns, for a u of that type."""
    closed = _trace(f, name, dtype)
    outputs = _labels(closed, TERMS)
    if any(labels.isdisjoint(TERMS) for labels in outputs):
        raise ValueError(f"{name} does not depend on u. {_FORM}")
    return [_with_slopes(closed, *output, dtype) for output in enumerate(outputs)]


def _at_points(
    over: Callable[..., Any], f: Callable[..., list[Array]], *args: Array
) -> list[Array]:
    return over(f, (0,) * len(args))(*args)


def _in_batches(
    residual: Residual, x: Array, y: Array, jet: Sequence[Any]
) -> list[Any]:
    form, shape = residual.form, (len(x), len(y))
    run = compile_jaxpr(form.jaxpr, residual.consts, _at_points, form.map)
    size = min(len(x) * len(y), _BATCH)
    flat = lambda a, dtype: np.broadcast_to(np.asarray(a, dtype), shape).reshape(-1)
    columns = [flat(z, default_float()) for z in (x[:, None], y[None])]
    columns += [flat(entry, form.dtype) for entry in jet]
    filled = lambda a: a if len(a) == _BATCH else in_rows(a, _BATCH)[0]
    batch = lambda start: [filled(a[start:][:size]) for a in columns]
    with jax.debug_nans(False), jax.debug_infs(False):  # A line search may meet them.
        results = [run(*batch(start)) for start in range(0, len(columns[0]), size)]
    wide = np.result_type(form.dtype, float)
    joined = lambda parts: np.concatenate(parts, dtype=wide)[: len(columns[0])]
    if form.is_uniform:
        slopes = [np.asarray(slope, wide)[:1, None] for slope in results[0][1:]]
        return [joined([parts[0] for parts in results]).reshape(shape), *slopes]
    return [joined(parts).reshape(shape) for parts in zip(*results, strict=True)]


def sample(
    residual: Residual,
    x: Float[Array, " a"],
    y: Float[Array, " b"],
    jet: Sequence[Inexact[Array, "#a #b"]],
) -> list[Inexact[Array, "#a #b"]]:
    """The residual on a grid, then its slopes. A uniform slope has one entry."""
    if not in_trace(residual, x, y, jet):
        return _in_batches(residual, x, y, jet)
    form, axes = residual.form, [0] * len(jet)
    f = functools.partial(jax.core.eval_jaxpr, form.jaxpr, residual.consts)
    x, y = (jnp.asarray(z, default_float()) for z in (x, y))
    jet = [jnp.broadcast_to(a, (len(x), len(y))).astype(form.dtype) for a in jet]
    on_grid = form.map(form.map(f, (None, 0, *axes)), (0, None, *axes))
    value, *slopes = on_grid(x, y, *jet)
    if form.is_uniform:
        slopes = on_grid(x[:1], y[:1], *(a[:1, :1] for a in jet))[1:]
    return [value, *slopes]
