"""What a surface is taken to look like, before the data are seen.

Its coefficients are independent and normal. The variance of a term of frequencies
(s, t), over that of the noise, is exp(a - 2 r^p - g [s, t > 0]), where
r = ((αs)^q + (βt)^q)^(1/q). So α and β say how smooth each axis is, p whether the terms
fall as those of a wave or of a rough field do, and g how nearly the surface is a sum of
two curves. The constants are empirical.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..least_squares import Terms
from .bases import Basis

# The parameters are a, log α, log β, log p, g and log q.
Parameters = Float[np.ndarray, " 6"]

# Weak beliefs about them, which matter only if there are few data.
USUAL = np.array([8, -0.7, -0.7, 0.5, 0, 0.7])
SPREAD = np.array([30, 2.5, 2.5, 0.4, 3, 0.4])
# The longest step that the search takes in each.
STRIDE = np.array([8, 1, 1, 0.4, 3, 0.4])

_MOST_DEGREE = 255
# Cosines reach beyond the edges by this many radians of the highest frequency.
_MARGIN = 6


def oddness(theta: Parameters, count: int) -> tuple[float, np.ndarray, np.ndarray]:
    """Minus twice the log of the belief in the parameters, with two derivatives.

    A few dozen points cannot tell noise from detail, so precision has a price.
    """
    off, price = (theta - USUAL) / SPREAD, np.eye(6)[0] * min(count / 16, 1) ** 2
    value = float(off @ off + price @ theta)
    return value, 2 * off / SPREAD + price, np.diag(2 / SPREAD**2)


def _log_density(theta: Parameters, s: np.ndarray, t: np.ndarray) -> np.ndarray:
    (a, g), (alpha, beta, p, q) = theta[[0, 4]], np.exp(theta[[1, 2, 3, 5]])
    return a - 2 * ((alpha * s) ** q + (beta * t) ** q) ** (p / q) - g * (s * t > 0)


class Prior(NamedTuple):
    """The prior with those parameters, on that basis."""

    theta: Parameters
    basis: Basis

    @staticmethod
    def on(waves: bool, theta: Parameters, least: float) -> "Prior":
        """With a basis wide enough for the terms whose log variance is `least`."""
        if not waves:
            return Prior(theta, Basis())
        highest = (max(theta[0] - least, 2) / 2) ** np.exp(-theta[3]) / np.exp(
            theta[1:3]
        )
        return Prior(theta, Basis(1 + _MARGIN / np.maximum(highest, 0.5)))

    def log_variance(self, terms: Terms) -> Float[np.ndarray, " c"]:
        """That of each term."""
        (i, j), (ds, dt) = terms, self.basis.spacing
        density = _log_density(self.theta, ds * i, dt * j)
        if self.basis.reach is None:
            return density
        # The band of frequencies that a term stands for: a constant's is half as wide.
        return density + np.log(ds * dt / ((1 + (i == 0)) * (1 + (j == 0))))

    def slopes(self, terms: Terms) -> Float[np.ndarray, "c 6"]:
        """Its derivatives in the parameters."""
        where = self.basis.spacing[:, None] * np.array(terms)
        here = _log_density(self.theta, *where)
        moved = [
            _log_density(self.theta + h, *where) for h in 1e-6 * np.eye(len(USUAL))
        ]
        return (moved - here).T / 1e-6

    def likely_terms(self, least: float, most: int) -> Terms:
        """Up to `most` whose log variance is at least `least`, sorted by degree."""
        degree, floor = np.arange(_MOST_DEGREE + 1), least + min(self.theta[4], 0) - 1
        axes = (degree, 0 * degree), (0 * degree, degree)
        n, m = (max((self.log_variance(axis) >= floor).sum(), 2) for axis in axes)
        i, j = np.indices((n, m)).reshape(2, -1)
        size = np.where(np.maximum(i, j) <= 1, np.inf, self.log_variance((i, j)))
        if len(size) > most:
            least = max(least, np.partition(size, -most)[-most] + 1e-9)
        return i[size >= least], j[size >= least]
