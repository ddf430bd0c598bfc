"""The check of the margin that a patch leaves beside an edge where f is NaN."""

import numpy as np
from jaxtyping import Float, Int

from ..._inputs.precision import default_float
from . import cancellation
from .examine import Patches
from .gaps import SLOP, NotFiniteError, Sample
from .grids import hair, rounded
from .witnesses import Witnesses

# The distances from the edge, as shares of the margin, and the lines that cross it.
_DISTANCES = 8.0 ** -np.array([0.3, 1, 2, 3, 4, 5, 6, 8, 11, 15])
_LINES = np.linspace(0.02, 0.97, 6)


def _lines(
    patches: Patches, chosen: Int[np.ndarray, " p"], axis: int, side: int
) -> tuple[Float[np.ndarray, "p lines 2"], Float[np.ndarray, "p lines 2"]]:
    """Where each line meets the edge, and the step from there to the window.

    Most cross the margin. The last two run into its corners.
    """
    box, window, other = patches.box[chosen], patches.window[chosen], 1 - axis
    # Where a window only keeps clear of a jump, there is no margin to enter.
    inset = abs(window - box) <= 2 * SLOP * hair(box, np.diff(box))
    edges = np.where(inset, window, box)
    inner = rounded(window[:, other, :1] + np.diff(window[:, other]) * _LINES)
    ends, steps = np.zeros((2, len(box), len(_LINES) + 2, 2))
    ends[..., axis] = box[:, axis, side, None]
    ends[..., other] = np.hstack([inner, edges[:, other]])
    steps[..., axis] = (window - box)[:, axis, side, None]
    steps[:, -2:, other] = (window - edges)[:, other]
    return ends, steps


def margin_errors(
    sample: Sample,
    patches: Patches,
    chosen: Int[np.ndarray, " p"],
    axis: int,
    side: int,
    rounding: Float[np.ndarray, "p k"],
) -> Float[np.ndarray, "p k"]:
    """The largest errors in those patches' margins there, down to where f cancels."""
    ends, steps = _lines(patches, chosen, axis, side)
    box, margin = patches.box[chosen, axis], abs(steps[:, :1, axis])
    # No point comes so close to an edge that it could lie beyond a jump there.
    least = SLOP * hair(ends, np.diff(patches.box[chosen]).mT)
    shares = np.maximum(_DISTANCES, least[:, :1, axis] / margin)
    offsets = steps[:, :, None] * shares[:, None, :, None]
    clear = np.sign(offsets) * np.maximum(abs(offsets), least[:, :, None])
    points = rounded(ends[:, :, None] + clear)
    flat, owner = points.reshape(-1, 2), chosen.repeat(points[0].size // 2)
    found = Witnesses(flat, sample(*flat.T).T, np.zeros_like(flat), owner)
    errors = found.errors(patches.box, patches.coeffs).reshape(*points.shape[:3], -1)
    distance = (margin * shares)[..., None]
    # NaN on every line, well clear of the edge's own rounding, is a region of NaN.
    eps, size = np.finfo(default_float()).eps, abs(box).max(1)
    lost = np.isnan(errors[:, : len(_LINES)]).all(1)
    lost &= distance > 256 * eps * size[:, None, None]
    errors = np.where(np.isfinite(errors), errors, 0)

    known = np.maximum(patches.measured[chosen], rounding)[:, None]
    excess = (errors.max(2) / np.maximum(known, np.finfo(float).tiny)).max(2)
    trusted = np.ones_like(lost)
    if len(i := np.flatnonzero((excess > 1).any(1) | lost.any((1, 2)))):
        line = excess[i].argmax(1)
        nearest, offset = points[i, line, -1], offsets[i, line, -1]
        onset = cancellation.onset(
            sample, patches, chosen[i], nearest, offset, rounding[i]
        )
        trusted[i] = distance[i] > onset[:, None] * distance[i, -1:]
    for patch, k, _ in np.argwhere(lost & trusted)[:1]:
        raise NotFiniteError(*points[patch, 0, k])
    return (errors.max(1) * trusted).max(1)
