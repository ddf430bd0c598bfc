"""The settings of an evaluation, and its treatment of points outside the domain.

A kernel never sees an invalid coordinate. A point at which the series has no value is
replaced by a harmless one, and its result is masked afterwards. So one bad point cannot
corrupt a sum over all points, such as a gradient, nor index outside a table.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..interval import contains, to_unit


class EvaluationMode(NamedTuple):
    """The static settings of an evaluation.

    Attributes:
        outside: What a point outside the domain gets. With "nan" it has no value, with
            "clip" that at the nearest point inside, and with "extrapolate" that of the
            polynomial.
        eps: The precision of the points, which sets the slack at the boundary.
        fill: Whether a point with no value gives NaN. Otherwise it gives zero, which
            keeps evaluation linear in the coefficients.
        kernel: "fused", "matrix" or "nufft", to override the choice by cost in tests
            and benchmarks.
        cpu: Whether the code is for a CPU. Lowering for another platform clears it, and
            tests clear it to run the accelerators' code on a CPU.
    """

    outside: str
    eps: float = 0.0
    fill: bool = False
    kernel: str | None = None
    cpu: bool = True


def is_defined(
    x: Float[Array, "..."], ends: Float[Array, "... 2"], mode: EvaluationMode
) -> Bool[Array, "..."]:
    """Whether the series has a value at this coordinate of one axis."""
    if mode.outside == "nan":
        return contains(x, ends, mode.eps)
    return ~jnp.isnan(x) if mode.outside == "clip" else jnp.isfinite(x)


def unit_coordinate(
    x: Float[Array, "..."], ends: Float[Array, "... 2"], mode: EvaluationMode
) -> Float[Array, "..."]:
    """The coordinate at which kernels evaluate. It is 0 where there is no value.

    Do not differentiate it: `clip` has half its derivative on the boundary.
    """
    u = jnp.where(is_defined(x, ends, mode), to_unit(x, ends), 0)
    return u if mode.outside == "extrapolate" else jnp.clip(u, -1, 1)


def differentiable_unit_coordinate(
    x: Float[Array, "..."], ends: Float[Array, "... 2"], mode: EvaluationMode
) -> Float[Array, "..."]:
    """A function with the derivatives that `unit_coordinate` should have.

    They are those of the affine map, also on the boundary, and zero where a point is
    clipped or has no value. Only the derivatives are meaningful.
    """
    extrapolates = mode.outside == "extrapolate"
    is_free = jnp.isfinite(x) if extrapolates else contains(x, ends, mode.eps)
    # The inner `where` keeps NaN and inf out of the derivative in `ends`.
    return jnp.where(is_free, to_unit(jnp.where(is_free, x, ends[..., 0]), ends), 0)
