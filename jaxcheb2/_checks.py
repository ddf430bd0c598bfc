"""Errors that work both outside a trace and inside one, and the size limit."""

import math
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp

T = TypeVar("T")

# A transform needs about six arrays of this many entries: 6 GiB in float64.
MAX_ENTRIES = 2**27

USE_X64 = 'call jax.config.update("jax_enable_x64", True) at start-up'


_ONE = jax.jit(lambda: 1)


class ConvergenceError(RuntimeError):
    """Adaptive construction reached its degree limit before its tolerance."""


def traced(*trees: Any) -> bool:
    """Whether any leaf is being transformed by JAX, so that its value is unknown."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def in_trace(*trees: Any) -> bool:
    """Whether results computed from these would be traced: under `jit`, all are."""
    return traced(trees) or traced(_ONE())


def require(
    value: T, faults: Any, message: str, error: Callable[[str], Exception] = ValueError
) -> T:
    """Return `value`, unless `faults`, a count or a flag, is not zero.

    `message` may have a `{count}` field. Inside a trace the error is raised at run
    time, when the value returned is used.
    """
    if traced(faults):
        # The check carries a scalar, as the value itself would be copied to the host.
        # Deriving the scalar from the value makes earlier checks on it fire first.
        first = jax.tree.leaves(value)[:1]
        token = jnp.isnan(first[0] if first else 0).any().astype(jnp.float32)
        ok = eqx.error_if(token, faults != 0, message.format(count="some")) <= 1
        guard = lambda a: jnp.where(ok, a, jnp.nan) if eqx.is_inexact_array(a) else a
        return jax.tree.map(guard, value)
    if faults:
        raise error(message.format(count=int(faults)))
    return value


def warn_if(flag: Any, message: str) -> None:
    """Give a `RuntimeWarning` if `flag` is set: inside a trace, at run time."""

    def warn(flag: Any) -> None:
        if flag:
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    if traced(flag):
        jax.lax.cond(flag, lambda: jax.debug.callback(warn, flag), lambda: None)
    else:
        warn(flag)


def has_room(degree: tuple[int, ...], shape: tuple[int, ...] = ()) -> bool:
    """Whether series of that degree and output shape are within the size limit."""
    return math.prod(n + 1 for n in degree) * max(math.prod(shape), 1) <= MAX_ENTRIES


def require_room(degree: tuple[int, ...], shape: tuple[int, ...] = ()) -> None:
    """Refuse a series past the size limit, before anything is allocated."""
    if not has_room(degree, shape):
        outputs = f" with output shape {shape}" if shape else ""
        raise ValueError(
            f"Degree {degree}{outputs} is too large for memory: the limit is "
            f"{MAX_ENTRIES:,} coefficients. Lower the degree, or split the domain."
        )
