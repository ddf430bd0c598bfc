"""A lack-of-fit test: find fine structure that a fit has taken for noise.

The marginal likelihood can have several maxima. If the data hold a wave of high
frequency, a search that starts from smooth surfaces sees no gain in a few more terms,
and stops. The residuals then have moments Σ w r T_i T_j that are too large for noise.
This sums their standardised squares over every rectangle of degrees, and takes the most
significant sum, in the manner of an adaptive Neyman smooth test.
"""

import numpy as np

from ..data.blocks import RealCoeffs
from ..data.normalised import NormalisedData

# The test reaches this degree along each axis, or the fit's own. It bounds the time.
# Empirical; no test pins its value.
_MAX_DEGREE = 128

# Few points cannot show a high degree, so it needs this many for each degree.
# Empirical; no test pins its value.
_POINTS_PER_DEGREE = 12

# Scattered points are thinned to about this many, for speed.
# Empirical; no test pins its value.
_MAX_POINTS = 2**14

# The significance that counts, in standard deviations. A false alarm only costs time.
# Test: test_a_fine_wave_is_not_taken_for_noise.
_MIN_SIGNIFICANCE = 8


def find_missed_degree(coeffs: RealCoeffs, data: NormalisedData) -> np.ndarray | None:
    """The degrees up to which the residuals are least like noise, or None if noise."""
    reach = min(data.count // _POINTS_PER_DEGREE, _MAX_DEGREE)
    degree = np.maximum(coeffs.shape[1:], reach)
    moments, variances = np.zeros((2, len(coeffs), *(degree + 1)))
    for block in data.blocks(_MAX_POINTS):
        in_x, in_y = block.vandermonde(degree)
        weighted = block.w * block.residuals(coeffs, in_x, in_y)
        moments += block.moments(weighted, in_x, in_y)
        variances += block.moments(weighted**2, in_x**2, in_y**2)

    # For noise each ratio is about χ² with one degree of freedom: mean 1, variance 2.
    ratios = (moments**2).sum(0) / (variances.sum(0) + np.finfo(float).tiny)
    sum_up_to = lambda a: a.cumsum(0).cumsum(1)
    significance = sum_up_to(ratios - 1) / np.sqrt(sum_up_to(np.full(ratios.shape, 2)))
    if significance.max() < _MIN_SIGNIFICANCE:
        return None
    return np.array(np.unravel_index(significance.argmax(), significance.shape))
