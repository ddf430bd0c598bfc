"""Tests for noise on a whole patch, at one point, and at ever smaller scales.

Noise may be the same throughout a patch, or confined to a part of it, as where a
formula such as (exp(x) - 1) / x cancels. A single transect cannot tell it from a jump
that the transect happens to cross, so every test here takes several.
"""

import numpy as np
from jaxtyping import Bool, Float, Inexact

from ...._inputs.precision import default_float
from ...layout import Boxes
from ..estimation.validation_samples import ValidationSamples
from ..sampling.floats import float_spacing, rounded
from ..sampling.function import SampledFunction
from .transects import (
    TRANSECT,
    TRANSECT_LENGTH,
    noise_deviation,
    noise_on_transects,
    unit_steps,
)

# An error is put down to noise if it is at most this many standard deviations. The
# error is the largest of many samples, and the deviation is estimated from few.
# Test: test_noise_names_an_atol_that_works.
MAX_NOISE_SIGMAS = 8
# The same bound on the second of two transects from a point. That one is further from
# any line on which f cancels, and so has less noise. It need only show that the first
# did not cross a single jump.
# Test: test_the_default_tolerance_allows_for_cancellation.
_MAX_SIGMAS_ON_SECOND_TRANSECT = 64

# The usual unit step, as a share of a window's side. The transect is then so short that
# even an unresolved smooth f is a polynomial on it.
# Test: test_the_default_tolerance_allows_for_cancellation.
_SHORT_STEP = 2.0**-24
# A longer one, for an f that was rounded to a few digits and is locally constant.
# Test: test_noise_names_an_atol_that_works.
_LONG_STEP = 2.0**-13
# Where the transects through a patch start, as shares of its sides. They are spread
# out, and no two share an x or a y.
_PATCH_STARTS = np.array([[0.09, 0.43], [0.27, 0.86], [0.58, 0.12], [0.83, 0.66]])
# The direction of a transect from a given point, and its smallest step in ulps. Both
# are oblique, so that it follows no edge and no diagonal.
_DIRECTION = np.array([0.38, 1])
_MIN_STEP_ULPS = np.array([1, 3])
# Noise at a validation sample is measured as on a patch that extends this many of its
# length scales each way.
# Empirical; no test pins its value.
_NEIGHBOURHOOD_LENGTH_SCALES = 64

# To tell noise from an oscillation, a transect shrinks by this factor at each zoom.
_ZOOM_FACTOR = 1 / 4
# The number of zooms. The last transect is 4,096 times shorter than the first.
# Calibration: piecewise/damped oscillation.
# Test: test_a_damped_oscillation_is_not_taken_for_rounding.
_ZOOMS = 6


def noise_level_on_patches(
    f: SampledFunction, windows: Boxes, use_long_steps: Bool[np.ndarray, " p"]
) -> Float[np.ndarray, "p k"]:
    """The standard deviation of noise that is present all over each window.

    It is the second largest on four transects, since the largest may be due to a jump.
    """
    shares = np.where(use_long_steps, _LONG_STEP, _SHORT_STEP)
    steps = unit_steps(windows, shares[:, None])
    starts = windows[:, None, :, 0] + np.diff(windows).mT * _PATCH_STARTS
    return np.sort(noise_on_transects(f, windows, starts, steps))[..., -2]


def is_noise_at_points(
    f: SampledFunction,
    windows: Boxes,
    points: Float[np.ndarray, "p 2"],
    errors: Float[np.ndarray, "p k"],
) -> Bool[np.ndarray, "p k"]:
    """Whether the noise at each point explains `errors`. Those that are 0 are skipped.

    It must do so on two transects in a row, since a jump or a cusp disturbs only one.
    Two lengths are tried: the shorter stays close to the point, and the longer sees the
    rounding of a term that changes slowly, as cos x does near 0. Which is the longer
    depends on the precision.
    """
    eps = float(np.finfo(default_float()).eps)
    bounds = MAX_NOISE_SIGMAS, _MAX_SIGMAS_ON_SECOND_TRANSECT
    explained = np.zeros(errors.shape, bool)
    for share in _SHORT_STEP, eps ** (2 / 3):
        candidates = (errors > 0) & ~explained
        for skipped, max_sigmas in enumerate(bounds):
            i = np.flatnonzero(candidates.any(1))
            if len(i):
                level = _noise_from_points(f, windows[i], points[i], share, skipped)
                candidates[i] &= errors[i] <= max_sigmas * level
        explained |= candidates
    return explained


def _noise_from_points(
    f: SampledFunction,
    windows: Boxes,
    points: Float[np.ndarray, "p 2"],
    share: float,
    skipped: int,
) -> Float[np.ndarray, "p k"]:
    """The noise on an inward transect that starts `skipped` lengths from each point."""
    steps = unit_steps(windows, share * _DIRECTION, _MIN_STEP_ULPS)
    steps *= np.where(points < windows.mean(2), 1, -1)
    starts = points + skipped * TRANSECT_LENGTH * steps
    return noise_on_transects(f, windows, starts[:, None], steps)[..., 0]


def is_noise_at_samples(
    f: SampledFunction,
    windows: Boxes,
    samples: ValidationSamples,
    errors: Float[np.ndarray, "v k"],
) -> Bool[np.ndarray, "v k"]:
    """`is_noise_at_points` for validation samples, given their owners' windows.

    A sample may show a feature far smaller than its owner, so the transects are sized
    by the sample's own length scale.
    """
    radius = _NEIGHBOURHOOD_LENGTH_SCALES * samples.length_scale[..., None]
    around = rounded(samples.point[..., None] + radius * [-1, 1])
    around = np.clip(around, windows[..., :1], windows[..., 1:])
    return is_noise_at_points(f, around, samples.point, errors)


def is_noise_at_all_scales(
    f: SampledFunction,
    starts: Float[np.ndarray, "p 2"],
    spans: Float[np.ndarray, "p 2"],
    min_level: Float[np.ndarray, "p k"],
) -> Bool[np.ndarray, "p k"]:
    """Whether noise stays above `min_level` as the transect along each span shrinks.

    Rounding error is discontinuous, so it does if each transect is centred on the
    largest jump of the last. An oscillation is smooth on a transect shorter than its
    period. Entries with an infinite `min_level` are skipped.
    """
    is_noisy = np.isfinite(min_level)
    starts = starts.copy()
    spans = spans.copy()
    ulp = float_spacing(np.stack([starts, starts + spans], 2))
    shares = (TRANSECT - TRANSECT[0]) / np.ptp(TRANSECT)
    for _ in range(_ZOOMS + 1):
        has_room = ((abs(spans) >= TRANSECT_LENGTH * ulp) | (spans == 0)).all(1)
        i = np.flatnonzero(is_noisy.any(1) & has_room)
        if not len(i):
            break
        points = rounded(starts[i, :, None] + spans[i, :, None] * shares)
        values = f(points[:, 0], points[:, 1]).swapaxes(0, 1)
        is_noisy[i] &= noise_deviation(values) > min_level[i]

        first_noisy_output = values[np.arange(len(i)), is_noisy[i].argmax(1)]
        centre = _largest_jump(first_noisy_output, shares)
        new_start = np.clip(centre - _ZOOM_FACTOR / 2, 0, 1 - _ZOOM_FACTOR)
        starts[i] += new_start[:, None] * spans[i]
        spans[i] *= _ZOOM_FACTOR
    return is_noisy


def _largest_jump(
    values: Inexact[np.ndarray, "p transect"], positions: Float[np.ndarray, " transect"]
) -> Float[np.ndarray, " p"]:
    """The middle of the gap in which the values depart most from their median slope."""
    changes = np.nan_to_num(np.diff(values))
    gaps = np.diff(positions)
    slope = np.median(changes / gaps, 1, keepdims=True)
    worst = abs(changes - slope * gaps).argmax(1)
    return (positions[worst] + positions[worst + 1]) / 2
