"""Validation of the margin that a patch leaves beside an edge where f is NaN.

The series only extrapolates into its margin, where a kink, a layer or a region of NaN
could hide. So f is sampled on lines across the margin, at geometrically shrinking
distances from the edge. Errors count only down to the distance at which
`noise/cancellation` finds that f is lost to rounding.
"""

import numpy as np
from jaxtyping import Bool, Float

from ...._inputs.precision import default_float
from ...layout import Boxes
from ..estimation.patches import Indices
from ..mesh import Mesh
from ..noise.cancellation import cancellation_onset
from ..sampling.floats import (
    JUMP_UNCERTAINTY_ULPS,
    MIN_EDGE_DISTANCE_ULPS,
    rounded,
    ulp_offset,
)
from ..sampling.function import NotFiniteError
from ..sampling.windows import MAX_JUMP_INSET_ULPS

# The distances from the edge, as shares of the margin: from a half down to 3e-14.
# Test: test_a_feature_in_the_margin_of_a_nan_edge_is_found.
_DISTANCES = 8.0 ** -np.array([0.3, 1, 2, 3, 4, 5, 6, 8, 11, 15])
# Where the lines that cross the margin lie, as shares of the window along the edge.
_CROSSING_LINES = np.linspace(0.02, 0.97, 6)


def check_margins(mesh: Mesh, passing: Bool[np.ndarray, " p"]) -> None:
    """Validate the margins of the passing patches, once each."""
    patches = mesh.patches
    due = patches.unchecked_margins & passing[:, None, None]
    for axis, side in np.argwhere(due.any(0)):
        chosen = np.flatnonzero(due[:, axis, side])
        errors = _margin_errors(mesh, chosen, axis, side)
        missed = mesh.record_errors(chosen, errors, np.full(len(chosen), axis))
        patches.unchecked_margins[chosen, axis, side] = False
        # The feature is in the margin, so the next cut should be close to that edge.
        patches.hints.rough_at_edge[missed, axis, side] = True


def _lines_across_margin(
    boxes: Boxes, windows: Boxes, axis: int, side: int
) -> tuple[Float[np.ndarray, "c lines 2"], Float[np.ndarray, "c lines 2"]]:
    """Where each line meets the edge, and the vector from there to the window.

    The `_CROSSING_LINES` come first. Two more run into the margin's corners.
    """
    other = 1 - axis
    # Where a window only keeps clear of a jump, there is no margin to enter.
    max_inset = MAX_JUMP_INSET_ULPS * ulp_offset(boxes, np.diff(boxes))
    outer = np.where(abs(windows - boxes) <= max_inset, windows, boxes)
    along_edge = windows[:, other]
    crossings = rounded(along_edge[:, :1] + np.diff(along_edge) * _CROSSING_LINES)

    on_edge, to_window = np.zeros((2, len(boxes), len(_CROSSING_LINES) + 2, 2))
    on_edge[..., axis] = boxes[:, axis, side, None]
    on_edge[..., other] = np.hstack([crossings, outer[:, other]])
    to_window[..., axis] = (windows - boxes)[:, axis, side, None]
    to_window[:, -2:, other] = (windows - outer)[:, other]
    return on_edge, to_window


def _margin_points(
    boxes: Boxes, windows: Boxes, axis: int, side: int
) -> tuple[
    Float[np.ndarray, "c lines distances 2"],
    Float[np.ndarray, "c lines distances 2"],
    Float[np.ndarray, "c distances"],
]:
    """The points to sample, their offsets from the boundary, and their distances."""
    on_edge, to_window = _lines_across_margin(boxes, windows, axis, side)
    margin = abs(to_window[:, :1, axis])
    # No point comes so close to an edge that it could lie beyond a jump there.
    min_offset = JUMP_UNCERTAINTY_ULPS * ulp_offset(on_edge, np.diff(boxes).mT)
    shares = np.maximum(_DISTANCES, min_offset[:, :1, axis] / margin)
    offsets = to_window[:, :, None] * shares[:, None, :, None]
    safe_offsets = np.sign(offsets) * np.maximum(abs(offsets), min_offset[:, :, None])
    return rounded(on_edge[:, :, None] + safe_offsets), offsets, margin * shares


def _margin_errors(
    mesh: Mesh, chosen: Indices, axis: int, side: int
) -> Float[np.ndarray, "c k"]:
    """The largest errors in those margins, down to where f cancels."""
    patches = mesh.patches
    boxes = patches.box[chosen]
    points, offsets, distance = _margin_points(
        boxes, patches.window[chosen], axis, side
    )
    distance = distance[..., None]
    rows = points.reshape(-1, 2)
    owner = chosen.repeat(len(rows) // len(chosen))
    residuals = patches.residuals(owner, rows, mesh.f.at_points(rows))
    # The errors are indexed by patch, line, distance and output.
    errors = abs(residuals).reshape(*points.shape[:3], -1)

    # NaN on every line, well clear of the edge's own rounding, is a region of NaN.
    eps = np.finfo(default_float()).eps
    coordinate = abs(boxes[:, axis]).max(1)
    is_undefined = np.isnan(errors[:, : len(_CROSSING_LINES)]).all(1)
    is_undefined &= distance > MIN_EDGE_DISTANCE_ULPS * eps * coordinate[:, None, None]
    errors = np.where(np.isfinite(errors), errors, 0)

    # If a margin shows anything new, look for cancellation along its worst line.
    rounding = mesh.rounding_errors(chosen)
    known = np.maximum(patches.observed_error[chosen], rounding)[:, None]
    excess = (errors.max(2) / np.maximum(known, np.finfo(float).tiny)).max(2)
    is_usable = np.ones_like(is_undefined)
    i = np.flatnonzero((excess > 1).any(1) | is_undefined.any((1, 2)))
    if len(i):
        line = excess[i].argmax(1)
        onset = cancellation_onset(
            mesh.f,
            patches,
            owner=chosen[i],
            point=points[i, line, -1],
            offset=offsets[i, line, -1],
            min_level=rounding[i],
        )
        is_usable[i] = distance[i] > onset[:, None] * distance[i, -1:]

    patch, place, _ = np.nonzero(is_undefined & is_usable)
    if len(patch):
        raise NotFiniteError(*points[patch[0], 0, place[0]])
    return (errors.max(1) * is_usable).max(1)
