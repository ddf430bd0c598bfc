"""What evaluation does with points outside the domain."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..interval import contains, to_unit


class Mode(NamedTuple):
    """The static settings of an evaluation."""

    outside: str  # "nan", "clip" or "extrapolate"
    eps: float = 0.0  # The precision of the points, which sets the boundary's slack.
    fill: bool = False  # Whether undefined values are NaN. Linear maps need zeros.
    kernel: str | None = None  # Overrides the choice, for tests and benchmarks.


def defined(
    x: Float[Array, "..."], ends: Float[Array, "... 2"], mode: Mode
) -> Bool[Array, "..."]:
    """Whether the series has a value at this coordinate."""
    if mode.outside == "nan":
        return contains(x, ends, mode.eps)
    return ~jnp.isnan(x) if mode.outside == "clip" else jnp.isfinite(x)


def locate(
    x: Float[Array, "..."], ends: Float[Array, "... 2"], mode: Mode
) -> Float[Array, "..."]:
    """The coordinate at which kernels evaluate: always finite. Not for autodiff."""
    u = jnp.where(defined(x, ends, mode), to_unit(x, ends), 0)
    return u if mode.outside == "extrapolate" else jnp.clip(u, -1, 1)


def moving(
    x: Float[Array, "..."], ends: Float[Array, "... 2"], mode: Mode
) -> Float[Array, "..."]:
    """A function with the derivatives that `locate` should have: full on the edge."""
    bounded = mode.outside != "extrapolate"
    free = contains(x, ends, mode.eps) if bounded else jnp.isfinite(x)
    return jnp.where(free, to_unit(jnp.where(free, x, ends[..., 0]), ends), 0)
