"""Find detail that a fit has taken for noise.

The likelihood of a prior can have several maxima. A search that starts from smooth
surfaces sees no gain in a few more terms if the data hold a wave of high frequency,
and stops. The residuals then have moments Σ w r T_i T_j that are too large for noise.
"""

import numpy as np

from .posterior import Posterior
from .sums import Points

_MOST_DEGREE, _MOST_POINTS = 128, 2**14
# In standard deviations. A false alarm only costs time.
_SIGNIFICANT = 8


def missed_degree(posterior: Posterior, points: Points) -> np.ndarray | None:
    """The degrees up to which the residuals look least like noise, if they do not."""
    coeffs = posterior.coeffs
    degree = np.maximum(coeffs.shape[1:], min(points.count // 12, _MOST_DEGREE))
    moments, variances = np.zeros((2, len(coeffs), *(degree + 1)))
    for block in points.blocks(_MOST_POINTS):
        across, along = block.tables(degree)
        weighted = block.w * (block.z - block.series(coeffs, across, along))
        moments += block.moments(weighted, across, along)
        variances += block.moments(weighted**2, across**2, along**2)
    # For noise each ratio is about χ² with one degree of freedom: mean 1, variance 2.
    ratios = (moments**2).sum(0) / (variances.sum(0) + np.finfo(float).tiny)
    up_to = lambda a: a.cumsum(0).cumsum(1)
    excess = up_to(ratios - 1) / np.sqrt(up_to(np.full(ratios.shape, 2)))
    if excess.max() < _SIGNIFICANT:
        return None
    return np.array(np.unravel_index(excess.argmax(), excess.shape))
