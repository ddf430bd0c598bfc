"""Sampling of patches on which f may jump or be NaN, as x log x is at 0.

A patch is sampled in a window of its box, and its series extrapolates to the rest.

- Beside an edge where f is known to jump, the window begins a few floats inside, so
  that the patch gets the limit from its own side.
- Beside an edge where f is not finite, it leaves a much wider margin, because close by
  a formula such as (exp(x) - 1) / x is nothing but rounding error. The margin is
  checked later, by `validation/margins`.
- Any other sample that is not finite is replaced by the value at a neighbouring float.
  If that is not finite either, f is taken to be undefined on a region.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact

from ...layout import Boxes
from .floats import (
    INWARD,
    JUMP_UNCERTAINTY_ULPS,
    float_spacing,
    offset_inwards,
    rounded,
    ulp_offset,
)
from .function import NotFiniteError, SampledFunction
from .grid import PatchGrid

# A flag for each patch, axis and side.
EdgeFlags = Bool[np.ndarray, "p 2 2"]

# The margins as shares of the width, by axis and side. A narrower one lets in more
# cancellation, and a wider one extrapolates further. They differ, so that the nodes
# leave the diagonals, on which f may be NaN too.
# Test: test_a_formula_that_cancels_near_its_nan.
MARGIN_SHARES = np.array([[0.0031, 0.0037], [0.0043, 0.0029]])
# A window that is inset by no more than this many ulps only avoids a jump. A margin is
# always wider, so that the two can be told apart.
MAX_JUMP_INSET_ULPS = 2 * JUMP_UNCERTAINTY_ULPS


class PatchSamples(NamedTuple):
    """The samples of some patches.

    Attributes:
        grid: Their points.
        windows: The parts of the boxes that the points cover.
        margins: The edges beside which a margin was left.
        infinite_point: For each patch a point where f was infinite, or else NaN.
        values: f at `grid.points()`. All are finite.
    """

    grid: PatchGrid
    windows: Boxes
    margins: EdgeFlags
    infinite_point: Float[np.ndarray, "p 2"]
    values: Inexact[np.ndarray, "k p s"]


def sample_patches(
    f: SampledFunction, boxes: Boxes, jump_edges: EdgeFlags, degree: int
) -> PatchSamples:
    """Sample up to the edges, and again with margins where f is not finite on one."""
    widths = np.diff(boxes)
    inset = np.minimum(JUMP_UNCERTAINTY_ULPS * ulp_offset(boxes, widths), widths / 2)
    windows = f.clip(rounded(boxes + INWARD * jump_edges * inset))
    grid = PatchGrid.on(boxes, windows, (degree, degree))
    values = f(*grid.points())
    margins = np.zeros_like(jump_edges)
    infinite_point = np.full((len(boxes), 2), np.nan)

    if not np.isfinite(values).all():
        patch, place = np.nonzero(np.isinf(values).any(0))
        infinite_point[patch] = np.stack(grid.points(), 2)[patch, place]

        at_nodes, _ = grid.separate(values)
        margins = _edges_with_missing_nodes(~np.isfinite(at_nodes).all(0))
        min_margin = MAX_JUMP_INSET_ULPS * float_spacing(boxes)[..., None]
        margins &= widths * MARGIN_SHARES > min_margin
        has_margin = margins.any((1, 2))
        if has_margin.any():
            inner = rounded(boxes + INWARD * MARGIN_SHARES * widths)
            windows = np.where(margins, inner, windows)
            grid = PatchGrid.on(boxes, windows, (degree, degree))
            x, y = grid.points()
            resampled = f(x[has_margin], y[has_margin])
            values = values.astype(np.result_type(values, resampled))
            values[:, has_margin] = resampled
        replace_non_finite(f, grid, windows, values)

    return PatchSamples(
        grid=grid,
        windows=windows,
        margins=margins,
        infinite_point=infinite_point,
        values=values,
    )


def _edges_with_missing_nodes(is_missing: Bool[np.ndarray, "p n m"]) -> EdgeFlags:
    """The edges with a node at which f is not finite.

    If a whole edge is missing, its two corners do not count against the edges that meet
    it, since its own margin avoids them.
    """
    on_edges = np.stack([is_missing[:, [0, -1]], is_missing.mT[:, [0, -1]]], 1)
    whole_edge: Any = on_edges.all(3)
    on_edges[..., [0, -1]] &= ~whole_edge[:, ::-1, None]
    return on_edges.any(3) | whole_edge


def replace_non_finite(
    f: SampledFunction,
    grid: PatchGrid,
    windows: Boxes,
    values: Inexact[np.ndarray, "k p s"],
) -> None:
    """Overwrite the `values` that are not finite by those at neighbouring floats."""
    affected = np.flatnonzero(~np.isfinite(values).all((0, 2)))
    if not len(affected):
        return
    x, y = (z[affected] for z in grid.points())
    near_x = offset_inwards(x, windows[affected, 0])
    near_y = offset_inwards(y, windows[affected, 1])
    missing = lambda: np.nonzero(~np.isfinite(values[:, affected]).all(0))
    # A step in both coordinates leaves any line parallel to an axis. It may stay on a
    # diagonal, which a step in x alone leaves.
    for new_x, new_y in (near_x, near_y), (near_x, y):
        i, j = missing()
        if len(i):
            values[:, affected[i], j] = f(new_x[i, j], new_y[i, j])
    i, j = missing()
    if len(i):
        raise NotFiniteError(x[i[0], j[0]], y[i[0], j[0]])


def require_finite_nearby(
    f: SampledFunction, points: Float[np.ndarray, "v 2"], windows: Boxes
) -> None:
    """Given points where f is not finite, refuse it unless it is finite next to each.

    The same two neighbours are tried as in `replace_non_finite`.
    """
    near_x = offset_inwards(points[:, :1], windows[:, 0])[:, 0]
    near_y = offset_inwards(points[:, 1:], windows[:, 1])[:, 0]
    values = f(np.stack([near_x, near_x]), np.stack([near_y, points[:, 1]]))
    undefined = points[~np.isfinite(values).all(0).any(0)]
    if len(undefined):
        raise NotFiniteError(*undefined[0])
