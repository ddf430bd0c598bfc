"""The affine map between an interval and [-1, 1].

An interval is given by its two `ends`, along the last axis. The first corresponds to -1
and the second to 1, so an interval may descend.
"""

from typing import TypeVar, cast

import numpy as np
from jaxtyping import Array, Bool, Float

from .._runtime.tracing import namespace

AnyArray = TypeVar("AnyArray", Array, np.ndarray)

# A point that was computed to lie on an end may be rounded to just beyond it. It still
# counts as inside up to this many eps, relative to the larger end.
# Test: test_the_edge_has_slack_in_the_precision_of_the_points.
BOUNDARY_SLACK = 4

# On a narrow interval far from zero, the rounding of a float32 point can be comparable
# to the width. So the slack is limited to this fraction of the width.
# Empirical; no test pins its value.
_MAX_SLACK_FRACTION = 2**-8


def half_width(ends: AnyArray) -> AnyArray:
    """The signed derivative of `from_unit`. Halving first avoids overflow."""
    return ends[..., 1] / 2 - ends[..., 0] / 2


def coordinate_rounding(ends: Float[Array, "2 2"]) -> Float[Array, " 2"]:
    """For each axis, the rounding error of a coordinate, over eps, mapped to [-1, 1].

    It is large for an interval that is short beside its distance from zero.
    """
    return abs(ends).max(1) / abs(half_width(ends))


def _middle(ends: AnyArray) -> AnyArray:
    return ends[..., 0] / 2 + ends[..., 1] / 2


def to_unit(x: Float[Array, "..."], ends: Float[Array, "... 2"]) -> Float[Array, "..."]:
    """Map the interval to [-1, 1]."""
    return (x - _middle(ends)) / half_width(ends)


def from_unit(u: AnyArray, ends: AnyArray) -> AnyArray:
    """Map [-1, 1] to the interval, so that ±1 give its ends exactly.

    It uses only operators, so NumPy arguments stay in NumPy and keep their precision.
    """
    middle = _middle(ends)
    half = half_width(ends)
    # middle ± half may round to a point beyond an end. So at u = ±1, measure from that
    # end instead of the middle. The step is then zero, but keeps the derivative in u.
    first = u == -1
    last = u == 1
    origin = middle * ~(first | last) + ends[..., 0] * first + ends[..., 1] * last
    return cast(AnyArray, origin + half * (u + first - last))


def contains(
    x: Float[Array, "..."], ends: Float[Array, "... 2"], eps: float
) -> Bool[Array, "..."]:
    """Whether x lies in the closed interval, to within rounding. NaN does not.

    `eps` is the relative precision of x. If it is zero the test is exact.
    """
    first, last = ends[..., 0], ends[..., 1]
    xp = namespace(x, ends)
    low = xp.minimum(first, last)
    high = xp.maximum(first, last)
    rounding = BOUNDARY_SLACK * eps * xp.maximum(-low, high)
    slack = xp.minimum(rounding, _MAX_SLACK_FRACTION * (high - low))
    return (x >= low - slack) & (x <= high + slack)
