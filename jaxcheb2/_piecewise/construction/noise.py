"""The noise in f, such as its own rounding error, measured on short walks.

Noise is what a polynomial of low degree leaves unexplained along a walk. It may be the
same throughout a patch, or confined to a part, as where a formula such as
(exp(x) - 1) / x cancels.
"""

import numpy as np
from jaxtyping import Bool, Float, Inexact
from numpy.polynomial.chebyshev import chebvander

from ..._inputs.precision import default_float
from ..layout import Boxes
from .gaps import Sample
from .grids import rounded, spacing

# An error is put down to noise if it is at most this many standard deviations.
SIGMAS = 8
# The steps are irregular, since evenly spaced numbers have regular rounding errors.
WALK = np.cumsum(1 + (5 * np.arange(12) ** 2 % 23) % 7)
_BASIS = chebvander(2 * WALK / WALK[-1] - 1, 5)
_UNEXPLAINED = np.linalg.qr(_BASIS, "complete").Q[:, 6:]
# Where the walks through a patch start, and their unit steps, as shares of its sides.
_STARTS = np.array([[0.09, 0.43], [0.27, 0.86], [0.58, 0.12], [0.83, 0.66]])
_FINE, _COARSE = 2.0**-24, 2.0**-13
# A walk from a given point is oblique, so that it follows no edge and no diagonal.
_HEADING, _LEAST_FLOATS = np.array([0.38, 1]), np.array([1, 3])
# The second of two walks is further from any line on which f cancels, and has less
# noise. It need only show that the first did not cross a single jump, so there an error
# may be this many standard deviations.
_SIGMAS_FURTHER = 64
# To tell noise from an oscillation, a walk shrinks by this factor, this many times.
_SHRINK, _SHRINKINGS = 1 / 4, 6


def deviation(values: Inexact[np.ndarray, "*lead walk"]) -> Float[np.ndarray, "*lead"]:
    """The standard deviation of the noise in values along `WALK`, or 0 beside NaN."""
    rest = abs((values - values[..., :1]) @ _UNEXPLAINED)
    return np.nan_to_num(np.hypot.reduce(rest, -1), posinf=0) / np.sqrt(rest.shape[-1])


def _steps(
    windows: Boxes, shares: np.ndarray, least: np.ndarray | int = 1
) -> Float[np.ndarray, "p 2"]:
    """Those shares of the sides, in odd numbers of floats, or 0 if there is no room."""
    widths, gaps = np.diff(windows)[..., 0], spacing(windows)
    odd = 2 * np.floor(widths * shares / gaps / 2) + least
    return odd * gaps * (widths > 8 * WALK[-1] * least * gaps)


def _on_walks(
    sample: Sample,
    windows: Boxes,
    starts: Float[np.ndarray, "p walks 2"],
    steps: Float[np.ndarray, "p 2"],
) -> Float[np.ndarray, "p k walks"]:
    """The `deviation` on walks from those points."""
    gaps = spacing(windows)[:, None]
    starts = rounded(np.floor(starts / gaps) * gaps)
    starts = np.maximum(starts, windows[:, None, :, 0])
    walks = starts[..., None] + steps[:, None, :, None] * WALK
    return deviation(sample(walks[:, :, 0], walks[:, :, 1])).swapaxes(0, 1)


def throughout(
    sample: Sample, windows: Boxes, coarse: Bool[np.ndarray, " p"]
) -> Float[np.ndarray, "p k"]:
    """The standard deviation on each patch. The worst walk may cross a jump.

    Longer steps, where `coarse`, also see an f that was rounded to a few digits.
    """
    steps = _steps(windows, np.where(coarse, _COARSE, _FINE)[:, None])
    starts = windows[:, None, :, 0] + np.diff(windows).mT * _STARTS
    return np.sort(_on_walks(sample, windows, starts, steps))[..., -2]


def _from_points(
    sample: Sample,
    windows: Boxes,
    points: Float[np.ndarray, "p 2"],
    share: float,
    skipped: int,
) -> Float[np.ndarray, "p k"]:
    """The `deviation` on an inward walk, that starts `skipped` walks from the point."""
    steps = _steps(windows, share * _HEADING, _LEAST_FLOATS)
    steps *= np.where(points < windows.mean(2), 1, -1)
    starts = points + skipped * WALK[-1] * steps
    return _on_walks(sample, windows, starts[:, None], steps)[..., 0]


def near(
    sample: Sample,
    windows: Boxes,
    points: Float[np.ndarray, "p 2"],
    errors: Float[np.ndarray, "p k"],
) -> Bool[np.ndarray, "p k"]:
    """Whether the noise at each point explains `errors`. Those that are 0 are skipped.

    It must do so on two walks in a row, since a jump or a cusp disturbs only one. Two
    lengths are tried: the shorter stays close to the point, and the longer sees the
    rounding of a term that changes slowly, as cos x does near 0.
    """
    explained = np.zeros(errors.shape, bool)
    for share in _FINE, float(np.finfo(default_float()).eps) ** (2 / 3):
        possible = (errors > 0) & ~explained
        for skipped, sigmas in enumerate([SIGMAS, _SIGMAS_FURTHER]):
            if len(i := np.flatnonzero(possible.any(1))):
                level = _from_points(sample, windows[i], points[i], share, skipped)
                possible[i] &= errors[i] <= sigmas * level
        explained |= possible
    return explained


def persists(
    sample: Sample,
    starts: Float[np.ndarray, "p 2"],
    spans: Float[np.ndarray, "p 2"],
    least: Float[np.ndarray, "p k"],
) -> Bool[np.ndarray, "p k"]:
    """Whether the `deviation` stays above `least` as the walk along each span shrinks.

    Rounding error is discontinuous, so it does if each walk is centred on the largest
    jump of the last. An oscillation is smooth on a walk shorter than its period.
    """
    noisy = np.isfinite(least)
    starts, spans = starts.copy(), spans.copy()
    gaps = spacing(np.stack([starts, starts + spans], 2))
    shares = (WALK - WALK[0]) / np.ptp(WALK)
    for _ in range(_SHRINKINGS + 1):
        has_room = ((abs(spans) >= WALK[-1] * gaps) | (spans == 0)).all(1)
        if not len(i := np.flatnonzero(noisy.any(1) & has_room)):
            break
        walks = rounded(starts[i, :, None] + spans[i, :, None] * shares)
        values = sample(walks[:, 0], walks[:, 1]).swapaxes(0, 1)
        noisy[i] &= deviation(values) > least[i]
        changes = np.nan_to_num(np.diff(values[np.arange(len(i)), noisy[i].argmax(1)]))
        slope = np.median(changes / np.diff(shares), 1, keepdims=True)
        step = abs(changes - slope * np.diff(shares)).argmax(1)
        middle = (shares[step] + shares[step + 1]) / 2
        first = np.clip(middle - _SHRINK / 2, 0, 1 - _SHRINK)
        starts[i] += first[:, None] * spans[i]
        spans[i] *= _SHRINK
    return noisy
