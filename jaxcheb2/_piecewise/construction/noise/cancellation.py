"""The distance from an edge at which a formula is lost to catastrophic cancellation.

On the way to 0, (1 - cos x) / x² first grows noisy, and then is smooth again, and
wrong: it gives 0 for x < 1e-8. So no value beyond the first such noise is to be used.
To find it, f is sampled on transects that approach the edge, each at half the distance
of the last.

A polynomial also fails to explain three features that must be resolved. Rounding error
differs from each:

- Unlike a jump, it shows on successive transects.
- Unlike a steep layer, it grows only as a power of 1 / distance.
- Unlike a fast oscillation, it persists on much shorter transects.

The thresholds are all empirical.
"""

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from ..estimation.patches import PatchTable
from ..sampling.floats import rounded
from ..sampling.function import SampledFunction
from .detection import is_noise_at_all_scales
from .transects import TRANSECT, TRANSECT_LENGTH, noise_deviation

# There is a transect at each of these multiples of a point's distance from the edge,
# outermost first, as far as they lie in the patch.
_DISTANCES = 2.0 ** np.arange(56)[::-1]
# A transect covers this share of its own distance from the edge.
_TRANSECT_SHARE = 0.05
_POSITIONS = np.outer(_DISTANCES, 1 + _TRANSECT_SHARE * TRANSECT / TRANSECT_LENGTH)

# Noise is at least this share of the patch's error on its transect. A smaller share is
# what the polynomial fit leaves of a smooth error.
# Test: test_a_feature_in_the_margin_of_a_nan_edge_is_found.
# Test: test_an_early_pulse_on_a_wide_range.
_MIN_SHARE_OF_ERROR = 1 / 100
# The background noise, which f has everywhere, is read from this many of the outermost
# transects.
_BACKGROUND_TRANSECTS = 2
# Noise from cancellation is at least this many times the background.
# Test: test_a_formula_that_is_only_rounding_near_an_edge_is_not_followed.
_MIN_GROWTH_OVER_BACKGROUND = 8
# It is at least this share of the error on the next transect, at half the distance.
# Only the exponential tail of a layer grows faster than that.
# Test: test_a_formula_that_is_only_rounding_near_an_edge_is_not_followed.
_MIN_SHARE_OF_NEXT_ERROR = 1e-7
# On shorter transects it keeps this share of its level. One jump gives about half the
# level of many.
# Test: test_a_formula_that_is_only_rounding_near_an_edge_is_not_followed.
_MIN_PERSISTING_SHARE = 1 / 8
# It also keeps this share of the smallest level that counts, so that the ordinary
# rounding error of a small oscillation does not pass for it.
# Test: test_a_formula_that_is_only_rounding_near_an_edge_is_not_followed.
_MIN_PERSISTING_SHARE_OF_FLOOR = 1 / 3


def cancellation_onset(
    f: SampledFunction,
    patches: PatchTable,
    *,
    owner: Int[np.ndarray, " v"],
    point: Float[np.ndarray, "v 2"],
    offset: Float[np.ndarray, "v 2"],
    min_level: Float[np.ndarray, "v k"],
) -> Float[np.ndarray, "v k"]:
    """Where cancellation sets in, on the way to points near an edge.

    Args:
        f: The function.
        patches: The table that `owner` refers to.
        owner: The patch of each point.
        point: The points.
        offset: The vector from the edge, or the corner, to each point.
        min_level: Noise with a smaller standard deviation is ignored.

    Returns:
        For each point and output, the largest multiple of `offset` at which f cancels,
        or 0 if it does not.
    """
    onset = np.zeros(min_level.shape)
    points, inside = _transects_towards(patches.window[owner], rounded(point), offset)
    if not inside.any():
        return onset
    residuals = _residuals_on_transects(f, patches, owner, points, inside)

    # These are indexed by point, output and transect.
    level = noise_deviation(residuals)
    error = abs(residuals).max(-1, where=np.isfinite(residuals), initial=0)
    is_outermost = np.cumsum(inside, 1) <= _BACKGROUND_TRANSECTS
    background = (level * is_outermost[:, None]).max(-1)
    floor = np.maximum(min_level, _MIN_GROWTH_OVER_BACKGROUND * background)[..., None]
    is_noisy = level > np.maximum(_MIN_SHARE_OF_ERROR * error, floor)

    # Exclude jumps, and then layers.
    candidates = is_noisy[..., :-1] & is_noisy[..., 1:]
    candidates &= level[..., :-1] > _MIN_SHARE_OF_NEXT_ERROR * error[..., 1:]

    # Exclude oscillations. That takes more samples, so go from the outermost candidate
    # inwards, and stop at the first that is confirmed.
    persisting = np.maximum(
        _MIN_PERSISTING_SHARE * level, _MIN_PERSISTING_SHARE_OF_FLOOR * floor
    )
    for transect in np.flatnonzero(candidates.any((0, 1))):
        undecided = candidates[..., transect] & (onset == 0)
        required = np.where(undecided, persisting[..., transect], np.inf)
        first, last = points[:, transect, 0], points[:, transect, -1]
        confirmed = is_noise_at_all_scales(f, first, last - first, required)
        onset[confirmed] = _DISTANCES[transect]
    return onset


def _transects_towards(
    windows: Float[np.ndarray, "v 2 2"],
    point: Float[np.ndarray, "v 2"],
    offset: Float[np.ndarray, "v 2"],
) -> tuple[Float[np.ndarray, "v transects 12 2"], Bool[np.ndarray, "v transects"]]:
    """The transects on the way to each point, and whether each may be sampled.

    It may if it lies in the window, extended to the point, which may be in a margin.
    """
    shifts = offset[:, None, None] * (_POSITIONS[..., None] - 1)
    points = rounded(point[:, None, None] + shifts)
    low = np.minimum(windows[..., 0], point)[:, None, None]
    high = np.maximum(windows[..., 1], point)[:, None, None]
    return points, np.all((low <= points) & (points <= high), axis=(2, 3))


def _residuals_on_transects(
    f: SampledFunction,
    patches: PatchTable,
    owner: Int[np.ndarray, " v"],
    points: Float[np.ndarray, "v transects 12 2"],
    inside: Bool[np.ndarray, "v transects"],
) -> Inexact[np.ndarray, "v k transects 12"]:
    """The series minus f on the transects that are `inside`, and 0 on the others."""
    sampled = points[inside].reshape(-1, 2)
    owners = owner[np.nonzero(inside)[0]].repeat(len(TRANSECT))
    rows = patches.residuals(owners, sampled, f.at_points(sampled))
    residuals = np.zeros((*points.shape[:3], rows.shape[1]), rows.dtype)
    residuals[inside] = rows.reshape(-1, *residuals.shape[2:])
    return np.moveaxis(residuals, 3, 1)
