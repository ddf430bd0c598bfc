"""Sampling patches on which f may be NaN, as x log x is at 0.

The grid keeps well clear of such an edge, and extrapolates to it. Close by, a formula
such as (exp(x) - 1) / x is nothing but rounding error. The margin that is left out is
checked afterwards, down to where that error takes over.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Inexact
from numpy.polynomial.chebyshev import chebvander

from .grids import Grid, hair, nudged, rounded, spacing
from .layout import Boxes

# f at (x, y), with its outputs along one leading axis.
Sample = Callable[[np.ndarray, np.ndarray], np.ndarray]
Edges = Bool[np.ndarray, "p 2 2"]

# The margins, as shares of the width. They differ, so that nodes leave the diagonals.
_MARGINS = np.array([[0.0031, 0.0037], [0.0043, 0.0029]])
# A jump may lie this many floats from the edge that stands for it.
SLOP = 4
# The places in a margin that are checked, as shares of it: four close ones on each rung.
_RUNGS = 8.0 ** -np.array([0.3, 1, 2, 3, 4, 5, 6, 8, 11, 15])
_CLUSTER = 1 + 0.011 * np.arange(4)
_INWARD = np.array([1, -1])


class NotFiniteError(Exception):
    """f has no value at the point `args`, nor next to it."""


def filled(sample: Sample, grid: Grid, windows: Boxes, samples: np.ndarray) -> None:
    """Replace samples that are not finite by their neighbours, a hair away."""
    if not (patches := np.flatnonzero(~np.isfinite(samples).all((0, 2)))).size:
        return
    x, y = (z[patches] for z in grid.points())
    near_x, near_y = nudged(x, windows[patches, 0]), nudged(y, windows[patches, 1])
    for to_x, to_y in (near_x, near_y), (near_x, y):  # The second leaves a diagonal.
        i, j = np.nonzero(~np.isfinite(samples[:, patches]).all(0))
        if len(i):
            samples[:, patches[i], j] = sample(to_x[i, j], to_y[i, j])
    for i, j in np.argwhere(~np.isfinite(samples[:, patches]).all(0))[:1]:
        raise NotFiniteError(x[i, j], y[i, j])


def sample_patches(
    sample: Sample, boxes: Boxes, jumps: Edges, degree: int
) -> tuple[Grid, Boxes, Edges, Inexact[np.ndarray, "k p s"]]:
    """The grid, its windows, the edges with a margin, and the samples."""
    widths = np.diff(boxes)
    inset = np.minimum(SLOP * hair(boxes, widths), widths / 2)
    windows = rounded(boxes + _INWARD * jumps * inset)
    grid = Grid.of(boxes, windows, (degree, degree))
    samples, margins = sample(*grid.points()), np.zeros_like(jumps)
    if np.isfinite(samples).all():
        return grid, windows, margins, samples
    missing = ~np.isfinite(grid.split(samples)[0]).all(0)
    ends = [0, -1]
    margins = np.stack([missing[:, ends].any(2), missing[:, :, ends].any(1)], 1)
    margins &= widths * _MARGINS > 2 * SLOP * spacing(boxes)[..., None]
    if (again := margins.any((1, 2))).any():
        windows = np.where(
            margins, rounded(boxes + _INWARD * _MARGINS * widths), windows
        )
        grid = Grid.of(boxes, windows, (degree, degree))
        fresh = sample(*(z[again] for z in grid.points()))
        samples = samples.astype(np.result_type(samples, fresh))
        samples[:, again] = fresh
    filled(sample, grid, windows, samples)
    return grid, windows, margins, samples


def margin_errors(
    sample: Sample,
    coeffs: Inexact[np.ndarray, "p k n n"],
    boxes: Boxes,
    windows: Boxes,
    side: int,
    rounding: Float[np.ndarray, "p k"],
) -> Float[np.ndarray, "p k"]:
    """The largest errors in the margin on that side of x, as far as f can be trusted."""
    edge, size = boxes[:, 0, side, None], coeffs.shape[-1]
    steps = (windows[:, 0, side, None] - edge) * np.outer(_RUNGS, _CLUSTER).ravel()
    x = rounded(edge + steps)
    lines = np.linspace(0.02, 0.97, 6)
    y = np.concatenate(
        [windows[:, 1, :1] + np.diff(windows[:, 1]) * lines, boxes[:, 1]], 1
    )
    y[:, -2:] = np.where(_is_slop(boxes, windows), windows[:, 1], y[:, -2:])
    y = rounded(y)
    across, along = (
        chebvander((z - ends[:, :1]) * (2 / np.diff(ends)) - 1, size - 1)[:, None]
        for z, ends in ((x, boxes[:, 0]), (y, boxes[:, 1]))
    )
    exact = np.moveaxis(sample(x[:, :, None], y[:, None]), 0, 1)
    errors = (across @ coeffs @ along.mT - exact).reshape(
        *rounding.shape, len(_RUNGS), 4, -1
    )
    largest = lambda a: abs(a).max((-2, -1), where=np.isfinite(a), initial=0)
    error, scatter = largest(errors), largest(np.diff(errors, 2, -2))
    noisy = scatter > np.maximum(error / 32, 16 * rounding[..., None])
    return (error * ~np.logical_or.accumulate(noisy, -1)).max(-1)


def _is_slop(boxes: Boxes, windows: Boxes) -> Bool[np.ndarray, "p 2"]:
    """Which edges in y are left out for a jump, if at all, and not for a margin."""
    return abs(windows[:, 1] - boxes[:, 1]) < _MARGINS[1] / 2 * np.diff(boxes[:, 1])
