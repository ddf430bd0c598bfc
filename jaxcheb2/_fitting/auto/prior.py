"""What a surface is taken to look like, before the data are seen.

Its coefficients are independent and normal. The variance of term (i, j), over that of
the noise, is exp(a - 2 r^p - g [i, j > 0]), where r = ((αi)^q + (βj)^q)^(1/q). So α and β
say how smooth each axis is, p whether the terms fall as those of a wave or of a rough
field do, and g how nearly the surface is a sum of two curves.
"""

import numpy as np
from jaxtyping import Float

from ..least_squares import Terms

# The parameters are a, log α, log β, log p, g and log q.
Parameters = Float[np.ndarray, " 6"]

# Weak beliefs about them, which matter only if there are few data.
USUAL = np.array([8, -0.7, -0.7, 0.1, 0, 0.7])
SPREAD = np.array([30, 2.5, 2.5, 0.5, 3, 0.4])
# The longest step that the search takes in each.
STRIDE = np.array([8, 1, 1, 0.4, 3, 0.4])

_MOST_DEGREE = 255


def log_variance(theta: Parameters, terms: Terms) -> Float[np.ndarray, " c"]:
    """That of each term."""
    (i, j), (a, g), (alpha, beta, p, q) = (
        terms,
        theta[[0, 4]],
        np.exp(theta[[1, 2, 3, 5]]),
    )
    reach = ((alpha * i) ** q + (beta * j) ** q) ** (p / q)
    return a - 2 * reach - g * (i * j > 0)


def slopes(theta: Parameters, terms: Terms) -> Float[np.ndarray, "c 6"]:
    """Its derivatives in the parameters."""
    here, steps = log_variance(theta, terms), 1e-6 * np.eye(len(theta))
    return np.transpose([log_variance(theta + h, terms) - here for h in steps]) / 1e-6


def likely_terms(theta: Parameters, least: float, most: int) -> Terms:
    """Up to `most` terms whose log variance is at least `least`, sorted by degree."""
    degree = np.arange(_MOST_DEGREE + 1)
    floor = least + min(theta[4], 0)
    n, m = (
        max((log_variance(theta, axis) >= floor).sum(), 2)
        for axis in ((degree, 0 * degree), (0 * degree, degree))
    )
    i, j = np.indices((n, m)).reshape(2, -1)
    size = np.where(np.maximum(i, j) <= 1, np.inf, log_variance(theta, (i, j)))
    if len(size) > most:
        least = max(least, np.partition(size, -most)[-most] + 1e-9)
    return i[size >= least], j[size >= least]
