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
        """Whether they are too few to show how quickly the terms fall."""
        return self.number <= _FEW

    @property
    def highest_frequency(self) -> float:
        """That of the terms worth having. Those beyond the levels' number serve the
        error bars, and a smooth passage from one level to the next."""
        if self.are_few:
            return self.number + 1
        return 8 * self.number / np.ptp(self.values)  # 2.5 times the Nyquist frequency.

    def interpolation(self, size: int) -> Float[np.ndarray, "size size"]:
        """The matrix that takes a series to the lowest one that agrees with it at the
        levels, if they are few. Otherwise it is the identity."""
        matrix, n = np.eye(size), len(self.values)
        if self.are_few and size > n:
            table = chebvander(self.values, size - 1)
            matrix[:n], matrix[n:] = np.linalg.solve(table[:, :n], table), 0
        return matrix
