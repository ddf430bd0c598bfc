"""Errors that work both outside a trace and inside one, and the size limit."""

import contextlib
import inspect
import itertools
import math
import os
import traceback
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, Bool, Float

T = TypeVar("T")

# A transform needs about six arrays of this many entries: 6 GiB in float64.
MAX_ENTRIES = 2**27

USE_X64 = 'call jax.config.update("jax_enable_x64", True) at start-up'


_ONE = jax.jit(lambda: 1)
with jax.core.eval_context():
    _OUTSIDE = get_opaque_trace_state()


class ConvergenceError(RuntimeError):
    """Adaptive construction stopped short of its tolerance.

    Attributes:
        series: The best series that was found, or None if there is none.
        report: Its report, likewise.
    """

    series: Any = None
    report: Any = None


class SizeError(ValueError):
    """A series would be past the size limit."""


def traced(*trees: Any) -> bool:
    """Whether any leaf is being transformed by JAX, so that its value is unknown."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def in_trace(*trees: Any) -> bool:
    """Whether results computed from these would be traced: under `jit`, all are."""
    is_plain = get_opaque_trace_state() == _OUTSIDE  # A quicker test than a call.
    return traced(trees) or (not is_plain and traced(_ONE()))


def while_tracing(*inputs: Any) -> contextlib.AbstractContextManager[Any]:
    """If no input is traced, do the work now, so that its checks leave no callback."""
    return contextlib.nullcontext() if traced(inputs) else jax.core.eval_context()


def namespace(*trees: Any) -> Any:
    """NumPy if no leaf is a JAX array, so that a check is made while tracing."""
    leaves = jax.tree.leaves(trees)
    return jnp if any(isinstance(leaf, jax.Array) for leaf in leaves) else np


def _without_callbacks() -> bool:
    """Whether compiled code must not call Python, which bars export and caching."""
    return os.environ.get("EQX_ON_ERROR") == "nan"


@eqx.filter_custom_jvp
def _link(sources: Any, ok: Bool[Array, ""]) -> Float[Array, ""]:
    """Zero, but unless `ok` it has NaN derivatives in all the sources."""
    return jnp.float32(-0.0)  # Adding this changes no number, not even -0.0.


@_link.def_jvp
def _link_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    sources, ok = primals
    moves = filter(eqx.is_inexact_array, jax.tree.leaves(tangents[0]))
    total = sum((t.real.sum().astype(np.float32) for t in moves), jnp.float32(0))
    return _link(sources, ok), jnp.where(ok, 0, total * jnp.where(ok, 1, np.nan))


def spoil(value: T, ok: Bool[Array, ""], sources: Any = None) -> T:
    """`value` if `ok`, and otherwise NaN, with NaN derivatives.

    Those reach back through `value`, and directly to `sources`: on its way back a NaN
    can be lost, as in evaluation, which has zero derivatives outside the domain.
    """
    link = None if sources is None else _link(sources, ok)

    def spoilt(a: Any) -> Any:
        if not eqx.is_inexact_array(a):
            return a
        # A factor, since selecting NaN would give zero derivatives.
        a = jax.lax.mul(a, jnp.where(ok, 1, np.nan).astype(a.dtype))
        return a if link is None else jax.lax.add(a, link.astype(a.dtype))

    return jax.tree.map(spoilt, value)


def require(
    value: T,
    faults: Any,
    message: str,
    error: Callable[[str], Exception] = ValueError,
    *,
    sources: Any = None,
) -> T:
    """Return `value`, unless `faults`, a count or a flag, is not zero.

    `message` may have a `{count}` field. If `faults` is traced, the error is raised at
    run time, when the value returned is used. With EQX_ON_ERROR=nan that value is
    spoilt instead, and `sources` are as for `spoil`.
    """
    if not traced(faults):
        if faults:
            raise error(message.replace("{count}", str(int(faults))))
        return value
    if _without_callbacks():
        return spoil(value, jnp.logical_not(faults), sources)
    # The check carries a scalar, as the value itself would be copied to the host.
    # Deriving the scalar from the value makes earlier checks on it fire first.
    first = jax.tree.leaves(value)[:1]
    token = jnp.isnan(first[0] if first else 0).any().astype(jnp.float32)
    message = message.replace("{count}", "some")
    return spoil(value, eqx.error_if(token, faults.astype(bool), message) <= 1)


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Warn at the user's line, as Python shows a warning only once for each line."""
    ours = tuple(os.path.dirname(path) + os.sep for path in (__file__, eqx.__file__))
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    inside = itertools.takewhile(
        lambda f: f.f_code.co_filename.startswith(ours), frames
    )
    warnings.warn(message, category, stacklevel=1 + len(list(inside)))


def warn_if(flag: Any, message: str) -> None:
    """Give a `RuntimeWarning` if `flag` is set: inside a trace, at run time."""
    check = lambda flag: warn(message) if flag else None
    if not traced(flag):
        check(flag)
    elif not _without_callbacks():
        jax.lax.cond(flag, lambda: jax.debug.callback(check, flag), lambda: None)


def has_room(degree: tuple[int, ...], shape: tuple[int, ...] = ()) -> bool:
    """Whether series of that degree and output shape are within the size limit."""
    return math.prod(n + 1 for n in degree) * max(math.prod(shape), 1) <= MAX_ENTRIES


def require_room(degree: tuple[int, ...], shape: tuple[int, ...] = ()) -> None:
    """Refuse a series past the size limit, before anything is allocated."""
    if not has_room(degree, shape):
        outputs = f" with output shape {shape}" if shape else ""
        raise SizeError(
            f"Degree {degree}{outputs} is too large for memory: the limit is "
            f"{MAX_ENTRIES:,} coefficients. Lower the degree, take fewer outputs at a "
            "time, or split the domain."
        )


def require_room_for(coeffs: Any, axes: int) -> None:
    """Likewise for what has a `shape`, of which the last so many axes are terms."""
    shape = tuple(getattr(coeffs, "shape", ()))
    require_room(tuple(n - 1 for n in shape[-axes:]), shape[:-axes])
