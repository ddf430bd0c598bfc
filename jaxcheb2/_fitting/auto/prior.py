"""What a surface is taken to look like, before the data are seen.

Its coefficients are independent and normal. The variance of a term of frequencies
(s, t), over that of the noise, is exp(a - 2 (S^q + T^q)^(p/q) - g [s, t > 0]), where
S = (αs)^d and T = (βt)^(1/d). So α and β say how smooth each axis is, p whether the
terms fall as those of a wave or of a rough field do, d how far the axes differ in that,
and g how nearly the surface is a sum of two curves. The constants are empirical.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..least_squares import Terms
from .bases import Basis, Waves
from .levels import Levels

# The parameters are a, log α, log β, log p, g, log q and log d.
Parameters = Float[np.ndarray, " 7"]

# Weak beliefs about them, which matter only if there are few data.
USUAL = np.array([8, -0.7, -0.7, 0.5, 0, 0.7, 0])
SPREAD = np.array([30, 2.5, 2.5, 0.4, 3, 0.4, 0.17])
# The longest step that the search takes in each.
STRIDE = np.array([8, 1, 1, 0.4, 3, 0.4, 0.3])

_MOST_DEGREE = 255
# A term that a table cannot show may be 0.3 times the one that is two degrees lower.
_UNSEEN_DROP = 2.5
# Cosines reach beyond the edges by this many radians of the highest frequency, for each
# unit by which the log variance falls up to it, and by at least the second number.
_MARGIN_RATE, _LEAST_MARGIN = 1 / 3, 6


def oddness(theta: Parameters, count: int) -> tuple[float, np.ndarray, np.ndarray]:
    """Minus twice the log of the belief in the parameters, with two derivatives.

    A few dozen points cannot tell noise from detail, so precision has a price.
    """
    off, price = (theta - USUAL) / SPREAD, min(count / 16, 1) ** 2
    undetectable = np.log(0.01 / count)  # No surface is cheaper than one this faint.
    # That in d is Cauchy's, the rest normal: an axis along which the data are exactly
    # linear must not make the other one seem smooth.
    terms, weights = off**2, np.ones(len(theta))
    terms[-1], weights[-1] = 2 * np.log1p(terms[-1]), 2 / (1 + terms[-1])
    value = float(terms.sum() + price * max(theta[0], undetectable))
    slope = 2 * weights * off / SPREAD
    slope[0] += price * (theta[0] > undetectable)
    return value, slope, np.diag(2 * weights / SPREAD**2)


def flat_up_to(degree: np.ndarray) -> Parameters:
    """Parameters under which terms fall slowly up to that degree, and then quickly."""
    return np.r_[3, -np.log(degree + 1), 1.2, USUAL[4:]]


def _named(theta: Parameters) -> tuple[float, ...]:
    """a, g, α, β, p, q and d."""
    a, log_alpha, log_beta, log_p, g, log_q, log_d = theta.tolist()
    return a, g, *map(math.exp, (log_alpha, log_beta, log_p, log_q, log_d))


def _log_density(theta: Parameters, s: np.ndarray, t: np.ndarray) -> np.ndarray:
    a, g, alpha, beta, p, q, d = _named(theta)
    total = (alpha * s) ** (q * d) + (beta * t) ** (q / d)
    return a - 2 * total ** (p / q) - g * (s * t > 0)


class Prior(NamedTuple):
    """The prior with those parameters, on that basis."""

    theta: Parameters
    basis: Basis
    levels: list[Levels]

    @staticmethod
    def on(
        waves: Waves, theta: Parameters, least: float, levels: list[Levels]
    ) -> "Prior":
        """With cosines wide enough for the terms whose log variance is `least`."""
        a, _, alpha, beta, p, _, d = _named(theta)
        fall = max(a - least, 2)
        highest = (fall / 2) ** (1 / np.array([p * d, p / d])) / [alpha, beta]
        radians = max(_MARGIN_RATE * fall, _LEAST_MARGIN)
        margins = radians / np.clip(highest, 0.5, _MOST_DEGREE / 2)
        x, y = (1 + m if wave else None for m, wave in zip(margins, waves, strict=True))
        return Prior(theta, Basis((x, y)), levels)

    def _tied(self, s: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """For each frequency a lower one, and the most that the log variance may drop.

        Symmetric data make the last mode that n levels show exactly zero, which would
        pass for a steep fall. So modes n and n + 1 are tied to those two lower.
        """
        levels = self.levels[axis]
        unit = np.pi / np.ptp(levels.values) if self.basis.waves[axis] else 1
        is_tied = abs(s / unit - (levels.number + 0.5)) < 1
        return np.where(is_tied, np.maximum(s - 2 * unit, 1), s), _UNSEEN_DROP * is_tied

    def _log_density(
        self, theta: Parameters, s: np.ndarray, t: np.ndarray
    ) -> np.ndarray:
        """With the modes that a table cannot show tied to lower ones."""
        own = _log_density(theta, s, t)
        if all(levels.number == np.inf for levels in self.levels):
            return own
        (s, first), (t, second) = self._tied(s, 0), self._tied(t, 1)
        return np.maximum(own, _log_density(theta, s, t) - first - second)

    def log_variance(self, terms: Terms) -> Float[np.ndarray, " c"]:
        """That of each term."""
        (i, j), (ds, dt) = terms, self.basis.spacing
        total = self._log_density(self.theta, ds * i, dt * j)
        # A cosine stands for a band of frequencies. A constant's is half as wide.
        for wave, k, width in zip(self.basis.waves, terms, (ds, dt), strict=True):
            if wave:
                total = total + np.log(width / (1 + (k == 0)))
        return total

    def slopes(self, terms: Terms) -> Float[np.ndarray, "c 7"]:
        """Its derivatives in the parameters."""
        where, steps = self.basis.spacing[:, None] * terms, 1e-6 * np.eye(len(USUAL))
        moved = [self._log_density(self.theta + h, *where) for h in steps]
        return (moved - self._log_density(self.theta, *where)).T / 1e-6

    def likely_terms(self, least: float, most: int) -> Terms:
        """Up to `most` whose log variance is at least `least`, sorted by degree."""
        degree, floor = np.arange(_MOST_DEGREE + 1), least + min(self.theta[4], 0) - 1
        axes = (degree, 0 * degree), (0 * degree, degree)
        last = [
            degree.max(where=self.log_variance(a) >= floor, initial=1) for a in axes
        ]
        highest = [
            levels.highest_frequency for levels in self.levels
        ] / self.basis.spacing
        n, m = np.minimum(last, highest).clip(1).astype(int) + 1
        i, j = np.indices((n, m)).reshape(2, -1)
        size = np.where(np.maximum(i, j) <= 1, np.inf, self.log_variance((i, j)))
        if len(size) > most:
            least = max(least, np.partition(size, -most)[-most] + 1e-9)
        return i[size >= least], j[size >= least]
