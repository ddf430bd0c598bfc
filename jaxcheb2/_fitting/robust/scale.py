"""Robust estimates of the noise's standard deviation σ, and the cutoff for an outlier.

The first estimate is from the median absolute residual (MAD). Outliers inflate it, so
the cutoff comes from a second: the root mean square of the residuals within the cutoff,
corrected for their truncation (iterated sigma clipping).

`residuals` are absolute values. Only those that are `active` count.
"""

import math
from typing import Any

import numpy as np

from ..._runtime.tracing import namespace

# An outlier is beyond this many σ, as one normal value in a thousand is.
# Calibration: fit/single outliers, fit/robust with ties.
# Test: test_it_is_the_ordinary_fit_without_the_marked_points.
CUTOFF = 3.3

# The cutoff is this instead, if far more points lie just beyond it than noise explains.
# Calibration: fit/robust with counts, fit/single outliers.
# Test: test_five_per_cent_of_any_size.
_CLOSE_CUTOFF = 2.5

# "Just beyond" is up to this multiple of the close cutoff, which is 6 σ.
# Calibration: fit/single outliers.
_CLOSE_BAND = 2.4

# "Far more" is by this many standard deviations of a Poisson count.
# Calibration: fit/robust with counts, fit/single outliers.
_MIN_EXCESS = 3

# If more than one value in this many is left out, they are too many to be outliers.
# Calibration: fit/single outliers, fit/robust with ties.
# Test: test_the_advice_on_uneven_noise_works.
MIN_POINTS_PER_OUTLIER = 5

# The rounds of sigma clipping.
# Calibration: fit/single outliers.
_CLIPPING_ROUNDS = 3

# The median absolute value of a standard normal variable.
_NORMAL_MAD = 0.6745

# No scale is below `finfo.tiny`^0.8, which can be divided by a million in float32 and
# still not underflow. It only guards the arithmetic.
_MIN_SCALE_POWER = 0.8


def quantile(values: Any, active: Any, share: float) -> Any:
    """The active value whose rank is nearest to that share of them."""
    xp = namespace(values, active)
    rank = (share * (active.sum() - 1) + 0.5).astype(np.int32)
    return xp.sort(xp.where(active, values, np.inf).ravel())[rank]


def median(values: Any, active: Any) -> Any:
    """The median of the active values, or of each part of complex ones."""
    real = quantile(values.real, active, 0.5)
    if np.iscomplexobj(values):
        return real + 1j * quantile(values.imag, active, 0.5)
    return real


def min_scale(like: Any) -> float:
    """A tiny number, safely above underflow, to add to a scale that may be zero."""
    return float(np.finfo(like.dtype).tiny) ** _MIN_SCALE_POWER


def mad_sigma(residuals: Any, active: Any) -> Any:
    """σ from the median absolute residual."""
    return median(residuals, active) / _NORMAL_MAD + min_scale(residuals)


def outlier_cutoff(residuals: Any, active: Any, sigma: Any) -> Any:
    """The residual beyond which a point is an outlier, from a first estimate of σ."""
    close = _CLOSE_CUTOFF * _clipped_sigma(residuals, active, sigma, _CLOSE_CUTOFF)
    usual = CUTOFF * _clipped_sigma(residuals, active, sigma, CUTOFF)
    found = (active & (residuals > close) & (residuals < _CLOSE_BAND * close)).sum()
    expected = math.erfc(_CLOSE_CUTOFF / math.sqrt(2)) * active.sum()
    is_crowded = found > expected + _MIN_EXCESS * expected**0.5
    return namespace(residuals).where(is_crowded, close, usual)


def _clipped_sigma(residuals: Any, active: Any, sigma: Any, cutoff: float) -> Any:
    # The variance of a standard normal variable that is truncated at ±cutoff.
    density = math.exp(-(cutoff**2) / 2) / math.sqrt(2 * math.pi)
    truncated_variance = 1 - 2 * cutoff * density / math.erf(cutoff / math.sqrt(2))
    for _ in range(_CLIPPING_ROUNDS):
        is_within = active & (residuals <= cutoff * sigma)
        squares = namespace(residuals).where(is_within, residuals / sigma, 0) ** 2
        mean_square = squares.sum() / is_within.sum().astype(residuals.dtype)
        sigma = sigma * (mean_square / truncated_variance) ** 0.5 + min_scale(residuals)
    return sigma
