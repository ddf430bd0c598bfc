"""The noise in f, such as its own rounding error, measured on short walks.

Noise is what a polynomial of low degree leaves unexplained along a walk. It may be the
same throughout a patch, or confined to a part, as where a formula such as
(exp(x) - 1) / x cancels.
"""

import numpy as np
from jaxtyping import Bool, Float, Inexact
from numpy.polynomial.chebyshev import chebvander

from .._inputs import default_float
from .gaps import Sample
from .grids import rounded, spacing
from .layout import Boxes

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
# On a second walk, further from a line where f cancels, noise may be this much less.
_FURTHER = 8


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


def near(
    sample: Sample,
    windows: Boxes,
    points: Float[np.ndarray, "p 2"],
    errors: Float[np.ndarray, "p k"],
) -> Float[np.ndarray, "p k"]:
    """The standard deviation at each point where it explains `errors`, and else 0.

    It must do so on two walks in a row, since a jump or a cusp disturbs only one. Two
    lengths are tried: the shorter stays close to the point, and the longer sees the
    rounding of a term that changes slowly, as cos x does near 0.
    """
    found = np.zeros(errors.shape)
    for share in _FINE, float(np.finfo(default_float()).eps) ** (2 / 3):
        levels = np.where((errors > 0) & (found == 0), np.inf, 0)
        for walk, allowance in enumerate([1, _FURTHER]):
            if not len(i := np.flatnonzero(levels.any(1))):
                break
            steps = _steps(windows[i], share * _HEADING, _LEAST_FLOATS)
            steps *= np.where(points[i] < windows[i].mean(2), 1, -1)
            starts = (points[i] + walk * WALK[-1] * steps)[:, None]
            level = allowance * _on_walks(sample, windows[i], starts, steps)[..., 0]
            levels[i] = np.minimum(levels[i], level) * (errors[i] <= SIGMAS * level)
        found += levels
    return found
