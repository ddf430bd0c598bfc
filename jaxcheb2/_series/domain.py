"""The interval or rectangle of a series, and what lies outside it."""

import functools
from collections.abc import Sequence
from typing import Any, Literal, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._inputs.arrays import as_real
from .._inputs.containers import as_numbers
from .._inputs.precision import default_float
from .._kernels.interval import SLACK, contains
from .._runtime.errors import USE_X64, require
from .._runtime.tracing import traced

Outside = Literal["nan", "extrapolate", "clip", "raise"]
Rectangle = Sequence[Sequence[Any]] | np.ndarray | Array

SQUARE = ((-1.0, 1.0), (-1.0, 1.0))

# An interval must hold at least about this many floating-point numbers.
_RESOLUTION = 1024


class Domain(eqx.Module):
    """The ends (x0, x1, y0, y1), or two of them for an interval.

    Each end is in one tuple and None in the other: plain numbers are static, so that
    optimisers cannot move them, and JAX arrays are leaves.
    """

    fixed: tuple[float | None, ...] = eqx.field(static=True)
    free: tuple[Array | None, ...]

    @property
    def axes(self) -> int:
        """The number of variables."""
        return len(self.fixed) // 2

    def intervals(self) -> tuple[Any, ...]:
        """((x0, x1), (y0, y1)), as the user gave them."""
        ends = [
            b if a is None else a for a, b in zip(self.fixed, self.free, strict=True)
        ]
        return tuple(zip(ends[::2], ends[1::2], strict=True))

    def select(self, *axes: int) -> "Domain":
        """The domain of those axes, in that order."""
        pick = lambda ends: tuple(ends[2 * axis + i] for axis in axes for i in (0, 1))
        return Domain(pick(self.fixed), pick(self.free))


_UNIT_SQUARE = Domain((*SQUARE[0], *SQUARE[1]), (None,) * 4)


def ends_of(domain: Domain, dtype: Any = np.float64) -> Float[Array, "axes 2"]:
    """The ends as the array that kernels take: in NumPy, unless they are traced."""
    if None not in domain.fixed:
        return _fixed_ends(domain.fixed, dtype)
    if any(jnp.ndim(end) for end in domain.free if end is not None):
        raise ValueError(
            "This series has a batch of domains, as it comes out of vmap. Use it "
            "inside jax.vmap, or pick one with jax.tree.map(lambda a: a[i], p)."
        )
    if not traced(domain):
        return np.array(domain.intervals(), dtype)  # pyright: ignore[reportReturnType]
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    return jnp.array([[jnp.asarray(z, dtype) for z in i] for i in domain.intervals()])


@functools.lru_cache(256)
def _fixed_ends(fixed: tuple[float, ...], dtype: Any) -> Any:
    return np.array(fixed, dtype).reshape(-1, 2)


def with_unit_y(domain: Domain) -> Domain:
    """A rectangle: an interval gets a second one, of length 1, beside it."""
    if domain.axes == 2:
        return domain
    return Domain((*domain.fixed, 0.0, 1.0), (*domain.free, None, None))


def square_ends(domain: Domain, dtype: Any) -> Float[Array, "2 2"]:
    """The ends of that rectangle."""
    if None not in domain.fixed:  # The same, but without making a module for each call.
        return _fixed_ends((*domain.fixed, 0.0, 1.0)[:4], dtype)
    return ends_of(with_unit_y(domain), dtype)


def parse(domain: Any, axes: int = 2) -> Domain:
    """Read ((x0, x1), (y0, y1)) or (x0, x1), with no judgement of the values."""
    try:
        pairs = [(first, last) for first, last in (domain if axes == 2 else [domain])]
    except (TypeError, ValueError):
        pairs = []
    ends = [end for pair in pairs for end in pair]
    if len(pairs) != axes or any(np.ndim(end) for end in ends):
        form = "((x0, x1), (y0, y1))" if axes == 2 else "(x0, x1)"
        raise ValueError(f"A domain has the form {form}, with scalars. Got {domain!r}.")
    fixed, free = zip(*(end for pair in pairs for end in _read(pair)), strict=True)
    return Domain(fixed, free)


def _read(interval: tuple[Any, Any]) -> list[tuple[float | None, Array | None]]:
    """Each end as (a static number, None) or (None, a leaf)."""
    # Plain ends are read together, so that their units are compared.
    plain = [0.0 if isinstance(end, jax.Array) else end for end in interval]
    numbers = as_numbers(plain, "domain")
    as_real(numbers, "domain")
    return [
        (None, as_real(end, "domain")) if isinstance(end, jax.Array) else (number, None)
        for end, number in zip(interval, numbers.astype(float).tolist(), strict=True)
    ]


def as_domain(domain: Any, dtype: Any = None, axes: int = 2) -> Domain:
    """Read a domain, and check that numbers of type `dtype` can resolve it."""
    if (domain is SQUARE and axes == 2) or domain is _UNIT_SQUARE:
        return _UNIT_SQUARE
    if not isinstance(domain, Domain):
        domain = parse(domain, axes)
    info = jnp.finfo(default_float() if dtype is None else dtype)
    ends = ends_of(domain)
    xp, shown = (jnp, "") if traced(ends) else (np, f" {np.asarray(ends).tolist()}")
    first, last = xp.asarray(jax.lax.stop_gradient(ends) if xp is jnp else ends).T
    size = xp.maximum(abs(first), abs(last))
    with np.errstate(invalid="ignore"):
        empty = (~xp.isfinite(size) | (first == last)).any()
        least = xp.maximum(_RESOLUTION * info.eps * size, info.tiny / info.eps)
        coarse = ((abs(last / 2 - first / 2) < least / 2) | (size > info.max / 8)).any()
    domain = require(
        domain,
        empty,
        f"The domain{shown} has an empty or infinite interval. "
        "Give each interval two different, finite ends.",
    )
    remedy = f", or {USE_X64} and use float64" if info.bits < 64 else ""
    return require(
        domain,
        coarse,
        f"{info.dtype} cannot resolve the domain{shown}. Shift and scale the variables "
        f"towards [-1, 1]{remedy or ' (jax_enable_x64 has no more digits to give)'}.",
    )


def as_outside(outside: Any) -> Outside:
    """Check the name of a mode."""
    if outside not in get_args(Outside):
        raise ValueError(
            f"outside must be one of {get_args(Outside)}, not {outside!r}."
        )
    return outside


def common_outside(modes: Sequence[Outside]) -> Outside:
    """The mode of combined series: theirs if they agree, else a cautious one."""
    if len(set(modes)) == 1:
        return modes[0]
    return "raise" if "raise" in modes else "nan"


def require_same(value: Any, a: Domain, b: Domain, eps: float, sources: Any) -> Any:
    """Return `value` if the two domains are equal, up to rounding."""
    if None not in a.fixed and a.fixed == b.fixed:
        return value
    left, right = ends_of(a), ends_of(b)
    slack = SLACK * eps * abs(left).max(1, keepdims=True)
    shown = "" if traced(a, b) else f", {left.tolist()} and {right.tolist()}"
    return require(
        value,
        (abs(left - right) > slack).any(),
        f"The series have different domains{shown}. "
        "Bring them to one with p.restrict(domain).",
        sources=sources,
    )


def lies_within(inner: Array, outer: Array) -> Any:
    """Whether the ends `inner` lie in the domain with ends `outer`, to rounding."""
    return contains(inner, outer[:, None], float(jnp.finfo(outer.dtype).eps)).all()


def require_within(value: Any, inner: Array, outer: Array, remedy: str) -> Any:
    """Return `value` if the ends `inner` lie in the domain with ends `outer`."""
    return require(
        value,
        ~lies_within(inner, outer),
        f"The subdomain reaches outside the domain. {remedy}",
    )
