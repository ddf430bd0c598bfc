"""Find outliers that lie together, since those may be a feature of the surface.

The points are sorted into a square grid of bins over their bounding box. A *cluster* is
a connected set of bins in which most points are outliers. Connected components are
found by propagating labels between neighbours, which needs only fixed shapes, so it
can run inside a trace.
"""

import math
from typing import Any

import numpy as np

from ..._runtime.tracing import loop, namespace
from ..data.samples import FitSamples

# The mean number of points in a bin.
# Calibration: fit/clumped outliers.
_POINTS_PER_BIN = 4

# A cluster is large if it has more than this share of the points.
# Test: test_the_advice_on_a_region_of_outliers_works.
_MIN_LARGE_SHARE = 0.04

# A large cluster must also have this many points, since a few can lie together by
# chance.
# Empirical; no test pins its value.
_MIN_LARGE_COUNT = 15

# This many bins along a side are enough to tell a large cluster. It bounds the time.
# Empirical; no test pins its value.
_MAX_COARSE_SIDE = 32

# A bin needs this many outliers for its neighbours to be left out too.
# Calibration: fit/clumped outliers.
_MIN_OUTLIERS_FOR_MARGIN = 3


def has_large_cluster(samples: FitSamples, active: Any, outliers: Any) -> Any:
    """Whether one cluster holds so many points that it may be a feature."""
    xp = namespace(outliers)
    bins, side = _bin_points(samples, active, max_side=_MAX_COARSE_SIDE)
    counts = _sum_by_bin(bins, side, outliers)
    in_cluster = 2 * counts > _sum_by_bin(bins, side, active)

    # Each cluster ends up labelled by the highest index among its bins.
    propagate = lambda labels: xp.where(in_cluster, _dilate(labels), 0)
    is_changing = lambda labels: (propagate(labels) != labels).any()
    indices = np.arange(side**2, dtype=np.int32).reshape(side, side)
    labels = loop(is_changing, propagate, xp.where(in_cluster, indices, 0), outliers)
    largest = _sum_by_bin(labels, side, counts * in_cluster).max()
    return (largest > _MIN_LARGE_SHARE * active.sum()) & (largest >= _MIN_LARGE_COUNT)


def near_clusters(samples: FitSamples, active: Any, outliers: Any) -> np.ndarray:
    """Which active points are in a cluster's bins, or in the bins next to those."""
    bins, side = _bin_points(samples, active, max_side=np.inf)
    counts = _sum_by_bin(bins, side, outliers)
    are_most = 2 * counts > _sum_by_bin(bins, side, active)
    in_cluster = are_most & (counts >= _MIN_OUTLIERS_FOR_MARGIN)
    return active & _dilate(in_cluster).ravel()[bins]


def _bin_points(
    samples: FitSamples, active: Any, *, max_side: float
) -> tuple[Any, int]:
    """The flat index of each point's bin, and the number of bins along a side."""
    xp = namespace(samples.x, active)
    side = max(int(min(math.isqrt(active.size // _POINTS_PER_BIN), max_side)), 1)

    def index(z: Any) -> Any:
        low = xp.where(active, z, np.inf).min()
        high = xp.where(active, z, -np.inf).max()
        share = xp.where(active, z - low, 0) / xp.where(high > low, high - low, 1)
        return xp.minimum(share * side, side - 1).astype(np.int32)

    return index(samples.x) * side + index(samples.y), side


def _sum_by_bin(bins: Any, side: int, amounts: Any) -> Any:
    xp = namespace(bins, amounts)
    size = {"minlength" if xp is np else "length": side**2}
    sums = xp.bincount(bins.ravel(), amounts.ravel().astype(np.int32), **size)
    return sums.reshape(side, side)


def _dilate(grid: Any) -> Any:
    """The largest entry among each bin and its eight neighbours."""
    xp = namespace(grid)
    # Each round works along the first axis, and then transposes.
    for _ in range(2):
        padded = xp.pad(grid, ((1, 1), (0, 0)))
        grid = xp.maximum(xp.maximum(padded[:-2], padded[2:]), grid).T
    return grid
