"""Outliers that lie together. The points are sorted into a grid of cells, and a clump
is a connected set of cells in which most points are outliers."""

import math
from typing import Any

import numpy as np

from ..._runtime.tracing import loop, namespace
from ..least_squares import Samples

_POINTS_IN_A_CELL = 4
# A clump with this share of the points, and this many, may be a feature of the surface.
_LARGE_SHARE, _LARGE_COUNT = 0.04, 15
# Cells along a side that are enough to tell such a clump.
_COARSE_SIDE = 32


def _cells(data: Samples, live: Any, most: float) -> tuple[Any, int]:
    """The number of each point's cell, and how many cells there are along a side."""
    xp = namespace(data.x, live)
    side = int(min(math.isqrt(live.size // _POINTS_IN_A_CELL), most))

    def place(z: Any) -> Any:
        low, high = xp.where(live, z, np.inf).min(), xp.where(live, z, -np.inf).max()
        share = xp.where(live, z - low, 0) / xp.where(high > low, high - low, 1)
        return xp.minimum(share * side, side - 1).astype(np.int32)

    side = max(side, 1)
    return place(data.x) * side + place(data.y), side


def _totals(cells: Any, side: int, amounts: Any) -> Any:
    """The sum of the amounts in each cell."""
    xp = namespace(cells, amounts)
    size = {"minlength" if xp is np else "length": side**2}
    sums = xp.bincount(cells.ravel(), amounts.ravel().astype(np.int32), **size)
    return sums.reshape(side, side)


def _nearby(grid: Any) -> Any:
    """The largest entry among each cell and its eight neighbours."""
    xp = namespace(grid)
    for _ in range(2):
        wide = xp.pad(grid, ((1, 1), (0, 0)))
        grid = xp.maximum(xp.maximum(wide[:-2], wide[2:]), grid).T
    return grid


def has_large_clump(data: Samples, live: Any, outliers: Any) -> Any:
    """Whether one clump holds so many points that it may be a feature."""
    xp, (cells, side) = namespace(outliers), _cells(data, live, _COARSE_SIDE)
    counts = _totals(cells, side, outliers)
    is_clumped = 2 * counts > _totals(cells, side, live)
    # Each clump takes the highest number among its cells.
    spread = lambda labels: xp.where(is_clumped, _nearby(labels), 0)
    numbers = np.arange(side**2, dtype=np.int32).reshape(side, side)
    changes = lambda labels: (spread(labels) != labels).any()
    labels = loop(changes, spread, xp.where(is_clumped, numbers, 0), outliers)
    largest = _totals(labels, side, counts * is_clumped).max()
    return (largest > _LARGE_SHARE * live.sum()) & (largest >= _LARGE_COUNT)


def rims(data: Samples, live: Any, outliers: Any) -> np.ndarray:
    """The points in and next to the clumps."""
    cells, side = _cells(data, live, np.inf)
    counts = _totals(cells, side, outliers)
    is_clumped = (2 * counts > _totals(cells, side, live)) & (counts > 2)
    return live & _nearby(is_clumped).ravel()[cells]
