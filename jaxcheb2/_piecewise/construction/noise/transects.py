"""The standard deviation of noise, from the residual of a polynomial fit on a transect.

A polynomial of degree 5 is fitted to 12 values by least squares. The residual lies in
the orthogonal complement of the polynomials, which has 6 dimensions, and its root mean
square over those estimates the standard deviation.
"""

import numpy as np
from jaxtyping import Float, Inexact
from numpy.polynomial.chebyshev import chebvander

from ...layout import Boxes
from ..sampling.floats import float_spacing, rounded
from ..sampling.function import SampledFunction

# The positions of a transect's points, in unit steps. The gaps are irregular, from 1 to
# 7 steps, since evenly spaced numbers have regular rounding errors.
TRANSECT = np.cumsum(1 + (5 * np.arange(12) ** 2 % 23) % 7)
TRANSECT_LENGTH = TRANSECT[-1]

# The degree of the fit. It leaves half the values to estimate the noise.
_FIT_DEGREE = 5
_POLYNOMIALS = chebvander(2 * TRANSECT / TRANSECT_LENGTH - 1, _FIT_DEGREE)
_RESIDUAL_BASIS = np.linalg.qr(_POLYNOMIALS, "complete").Q[:, _FIT_DEGREE + 1 :]

# A side of a window must hold this many of the shortest transects, or they would run
# out of it: one may start 17% from its end. Along a narrower side they do not move.
_MIN_TRANSECTS_PER_SIDE = 8


def noise_deviation(
    values: Inexact[np.ndarray, "*lead transect"],
) -> Float[np.ndarray, "*lead"]:
    """The noise in values at the points of `TRANSECT`, or 0 if one is not finite."""
    # Subtracting the first value keeps the product's own rounding below the noise.
    residual = abs((values - values[..., :1]) @ _RESIDUAL_BASIS)
    norm = np.nan_to_num(np.hypot.reduce(residual, -1), posinf=0)
    return norm / np.sqrt(residual.shape[-1])


def unit_steps(
    windows: Boxes, shares: np.ndarray, min_ulps: np.ndarray | int = 1
) -> Float[np.ndarray, "p 2"]:
    """Steps in x and y of about those shares of the sides, or 0 where there is no room.

    Each is a whole number of ulps, so that the points of a transect are exact. The
    number is odd, so that their last bits vary. `min_ulps` must be odd too.
    """
    sides = np.diff(windows)[..., 0]
    ulp = float_spacing(windows)
    ulps = 2 * np.floor(sides * shares / ulp / 2) + min_ulps
    has_room = sides > _MIN_TRANSECTS_PER_SIDE * TRANSECT_LENGTH * min_ulps * ulp
    return ulps * ulp * has_room


def noise_on_transects(
    f: SampledFunction,
    windows: Boxes,
    starts: Float[np.ndarray, "p transects 2"],
    steps: Float[np.ndarray, "p 2"],
) -> Float[np.ndarray, "p k transects"]:
    """Sample f on transects from those starts, and give the `noise_deviation`."""
    ulp = float_spacing(windows)[:, None]
    starts = rounded(np.floor(starts / ulp) * ulp)
    starts = np.maximum(starts, windows[:, None, :, 0])
    points = starts[..., None] + steps[:, None, :, None] * TRANSECT
    return noise_deviation(f(points[:, :, 0], points[:, :, 1])).swapaxes(0, 1)
