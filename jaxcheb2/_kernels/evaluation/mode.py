"""The settings of an evaluation, and what it does with points outside the domain."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..interval import contains, to_unit

MANY_POINTS = 1024


class Mode(NamedTuple):
    """The static settings of an evaluation."""

    outside: str  # "nan", "clip" or "extrapolate"
    eps: float = 0.0  # The precision of the points, which sets the boundary's slack.
    fill: bool = False  # Whether undefined values are NaN. Linear maps need zeros.
    kernel: str | None = None  # Overrides the choice, for tests and benchmarks.
    cpu: bool = True  # Whether it is being compiled for a CPU.


class Job(NamedTuple):
    """The sizes that a kernel is chosen by."""

    shape: tuple[int, ...]  # (outputs, n, m), with n ≥ m.
    points: int
    batch: int  # How many such jobs are in memory at once.
    dtype: jnp.dtype
    cpu: bool

    @property
    def is_small(self) -> bool:
        """Whether compiling an unrolled kernel would cost more than it saves."""
        return self.points * self.batch < MANY_POINTS


class Plan(NamedTuple):
    """How a kernel would do a job.

    On a CPU the cost is in nanoseconds, by empirical constants that fit the kernel
    benchmark on two x86 cores. Elsewhere it counts arithmetic, and is not tuned.
    """

    cost: float
    block: int | None  # The points to take at a time, or None for all.
    isolated: bool = False  # Whether to keep XLA from copying it into its consumers.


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
