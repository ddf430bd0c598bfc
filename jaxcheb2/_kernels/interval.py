"""The affine map between an interval and [-1, 1]. `ends[..., 0]` goes to -1."""

from typing import TypeVar, cast

import numpy as np
from jaxtyping import Array, Bool, Float

from .._runtime.tracing import namespace

AnyArray = TypeVar("AnyArray", Array, np.ndarray)

# A point this many roundings beyond an end still counts as on it.
SLACK = 4
# But none beyond this share of the width, which a float32 point's rounding can exceed.
_MOST_SLACK = 2**-8


def half_width(ends: AnyArray) -> AnyArray:
    """The signed derivative of `from_unit`. Halving first avoids overflow."""
    return ends[..., 1] / 2 - ends[..., 0] / 2


def _middle(ends: AnyArray) -> AnyArray:
    return ends[..., 0] / 2 + ends[..., 1] / 2


def to_unit(x: Float[Array, "..."], ends: Float[Array, "... 2"]) -> Float[Array, "..."]:
    """Map the interval to [-1, 1]."""
    return (x - _middle(ends)) / half_width(ends)


def from_unit(u: AnyArray, ends: AnyArray) -> AnyArray:
    """Map [-1, 1] to the interval, hitting its ends exactly.

    Plain arithmetic, so that NumPy input stays on the host in double precision.
    """
    middle, half = _middle(ends), half_width(ends)
    # At an end, start from the end itself. The step from there is zero, but it keeps
    # the derivative in u.
    first, last = u == -1, u == 1
    origin = middle * ~(first | last) + ends[..., 0] * first + ends[..., 1] * last
    return cast(AnyArray, origin + half * (u + first - last))


def contains(
    x: Float[Array, "..."], ends: Float[Array, "... 2"], eps: float
) -> Bool[Array, "..."]:
    """Whether x lies in the closed interval, give or take rounding. NaN does not."""
    first, last = ends[..., 0], ends[..., 1]
    xp = namespace(x, ends)
    low, high = xp.minimum(first, last), xp.maximum(first, last)
    slack = xp.minimum(SLACK * eps * xp.maximum(-low, high), _MOST_SLACK * (high - low))
    return (x >= low - slack) & (x <= high + slack)
