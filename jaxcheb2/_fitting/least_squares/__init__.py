"""Weighted, penalised least squares in the Chebyshev basis."""

from .samples import Samples
from .separable import solve_separable
from .solve import Solution, misfit, solve

__all__ = ["Samples", "Solution", "misfit", "solve", "solve_separable"]
