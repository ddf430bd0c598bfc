"""Points on the lattice of floats that f is called with.

The construction computes in double, but f receives its arguments in JAX's precision,
which may be single. Every point is rounded to that precision before it is used, so that
a value of f is always paired with the exact point at which it was taken.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from ...._inputs.precision import default_float

Intervals = Float[np.ndarray, "p 2"]

# The direction into an interval from its lower end and from its upper end.
INWARD = np.array([1, -1])

# A jump may lie this many ulp offsets from the edge that stands for it, since f rounds
# its own constants and arguments. Samples keep that far from such an edge.
# Test: test_a_jump_along_an_axis.
JUMP_UNCERTAINTY_ULPS = 4
# Closer to an edge than this many ulps, the spacing of the floats would pass for noise
# in f, so neither a layer nor cancellation is looked for there.
# Calibration: piecewise/layer.
MIN_EDGE_DISTANCE_ULPS = 256
# The smallest ulp offset, in units of the smallest normal float. It keeps the offset
# clear of the subnormal numbers, which XLA flushes to zero.
_MIN_OFFSET_TINIES = 4


def rounded(z: Any) -> Float[np.ndarray, "..."]:
    """The nearest floats of JAX's precision, as doubles."""
    return np.asarray(z, default_float()).astype(float)


def float_spacing(
    intervals: Float[np.ndarray, "*lead 2"],
) -> Float[np.ndarray, "*lead"]:
    """The widest gap between neighbouring floats in each interval."""
    largest = abs(intervals).max(-1).astype(default_float())
    return (largest - np.nextafter(largest, 0, dtype=largest.dtype)).astype(float)


def ulp_offset(z: np.ndarray, width: np.ndarray) -> Float[np.ndarray, "..."]:
    """A step from z that survives rounding, but is negligible on a patch of that width.

    It is one ulp of z, except near 0. There an ulp is so small that f might underflow,
    so the step is eps² times the width.
    """
    info = np.finfo(default_float())
    near_zero = np.maximum(
        width * float(info.eps) ** 2, _MIN_OFFSET_TINIES * float(info.tiny)
    )
    return np.maximum(np.spacing(abs(z).astype(info.dtype)).astype(float), near_zero)


def offset_inwards(
    z: Float[np.ndarray, "p s"], windows: Intervals
) -> Float[np.ndarray, "p s"]:
    """The points, each moved by an `ulp_offset` towards the middle of its window."""
    low, high = windows[:, :1], windows[:, 1:]
    step = np.where(z - low <= high - z, 1, -1) * ulp_offset(z, high - low)
    return np.clip(rounded(z + step), low, high)


def to_patch_coordinate(
    z: Float[np.ndarray, "p s"], ends: Intervals
) -> Float[np.ndarray, "p s"]:
    """Map each interval to [-1, 1].

    The map starts from the first end, as the middle of a narrow patch may be no float.
    """
    return (z - ends[:, :1]) * (2 / np.diff(ends)) - 1
