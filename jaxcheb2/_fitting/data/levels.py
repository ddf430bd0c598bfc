"""Axes along which the points have few distinct coordinates, as in a table.

As in the design of experiments, those coordinates are called *levels*. However many
points there are, n levels determine only n terms along their axis. Higher terms are
aliased to those, so only a prior can say anything about them.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial.chebyshev import chebvander

# An axis with more levels than this is treated as continuous.
# Calibration: fit/exact table.
_MAX_LEVELS = 64

# Up to this many levels are joined by one polynomial, as they are by a cubic spline.
# Calibration: fit/small design, fit/noisy table.
# Test: test_a_face_centred_design_gives_a_quadratic.
_MAX_POLYNOMIAL_LEVELS = 4

# Levels are not joined by one polynomial if they are so uneven that it could overshoot,
# as measured by their Lebesgue constant.
# Calibration: fit/small design, fit/few rows.
# Test: test_the_bands_hold_between_few_rows.
_MAX_LEBESGUE_CONSTANT = 3

# The Lebesgue function is sampled at this many points, as a rough maximum suffices.
_LEBESGUE_POINTS = 20

# Frequencies are kept up to this over the spacing of the closest levels, which is 2.5
# times their Nyquist frequency.
# Calibration: fit/few rows, fit/noisy table.
_MAX_RADIANS_PER_SPACING = 8


class AxisLevels(NamedTuple):
    """The sorted levels of one axis, on [-1, 1]. Collection stops if they are many."""

    values: Float[np.ndarray, " n"]

    def including(self, u: np.ndarray) -> "AxisLevels":
        """These levels together with the coordinates u."""
        if not self.is_discrete:
            return self
        return AxisLevels(np.union1d(self.values, u)[: _MAX_LEVELS + 1])

    @property
    def is_discrete(self) -> bool:
        """Whether the levels are few enough to restrict a fit."""
        return len(self.values) <= _MAX_LEVELS

    @property
    def number(self) -> float:
        """The number of levels, which is infinite for a continuous axis."""
        return len(self.values) if self.is_discrete else np.inf

    @property
    def is_polynomial(self) -> bool:
        """Whether the fit is to join the levels by the interpolant of lowest degree."""
        if self.number > _MAX_POLYNOMIAL_LEVELS:
            return False
        between = np.linspace(self.values[0], self.values[-1], _LEBESGUE_POINTS)
        table = lambda u: chebvander(u, len(self.values) - 1).T
        lagrange_basis = np.linalg.lstsq(table(self.values), table(between))[0]
        return abs(lagrange_basis).sum(0).max() <= _MAX_LEBESGUE_CONSTANT

    @property
    def highest_frequency(self) -> float:
        """The highest frequency, or degree, that a fit should use along this axis.

        It is beyond what the levels determine. The extra terms give the error bars
        their width between the levels, and let the fit pass smoothly between them.
        """
        if self.is_polynomial:
            return self.number + 1
        if self.is_discrete:
            return _MAX_RADIANS_PER_SPACING / np.diff(self.values).min()
        return np.inf

    def aliasing_matrix(self, size: int) -> Float[np.ndarray, "size size"]:
        """The matrix from a series' coefficients to its interpolant's at the levels.

        It is the identity unless `is_polynomial`.
        """
        matrix = np.eye(size)
        n = len(self.values)
        if self.is_polynomial and size > n:
            table = chebvander(self.values, size - 1)
            matrix[:n] = np.linalg.solve(table[:, :n], table)
            matrix[n:] = 0
        return matrix
