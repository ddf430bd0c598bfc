"""Axes along which the points take few different values, as in a table.

Such values are called levels. However many points there are, n levels show only n
terms along their axis. Higher terms are aliased to those, and are left to the prior.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial.chebyshev import chebvander

# More than this many levels restrict nothing, so they are not counted.
MOST_LEVELS = 64
# Up to this many, a polynomial joins the levels, as a cubic spline would.
_FEW = 4
# But not if they are so uneven that its Lebesgue constant is above this.
_MOST_LEBESGUE = 3


class Levels(NamedTuple):
    """Those of one axis, on [-1, 1]."""

    values: Float[np.ndarray, " n"]

    def including(self, u: np.ndarray) -> "Levels":
        """With those coordinates too."""
        if self.number == np.inf:
            return self
        return Levels(np.union1d(self.values, u)[: MOST_LEVELS + 1])

    @property
    def number(self) -> float:
        """Their number, or infinity if they are many."""
        return len(self.values) if len(self.values) <= MOST_LEVELS else np.inf

    @property
    def are_few(self) -> bool:
        """Whether a polynomial of low degree is the best way to join them."""
        if self.number > _FEW:
            return False
        between = np.linspace(self.values[0], self.values[-1], 20)
        at = lambda u: chebvander(u, len(self.values) - 1).T
        weights = np.linalg.lstsq(at(self.values), at(between))[0]
        return abs(weights).sum(0).max() <= _MOST_LEBESGUE

    @property
    def highest_frequency(self) -> float:
        """That of the terms worth having. Those beyond the levels' number serve the
        error bars, and a smooth passage from one level to the next."""
        if self.are_few:
            return self.number + 1
        # This is 2.5 times the Nyquist frequency of the closest levels.
        return 8 / np.diff(self.values).min() if self.number < np.inf else np.inf

    def interpolation(self, size: int) -> Float[np.ndarray, "size size"]:
        """The matrix that takes a series to the lowest one that agrees with it at the
        levels, if they are few. Otherwise it is the identity."""
        matrix, n = np.eye(size), len(self.values)
        if self.are_few and size > n:
            table = chebvander(self.values, size - 1)
            matrix[:n], matrix[n:] = np.linalg.solve(table[:, :n], table), 0
        return matrix
