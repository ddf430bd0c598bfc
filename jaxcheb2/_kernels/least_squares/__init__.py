"""Weighted, penalised least squares in the Chebyshev basis."""

from .separable import solve_separable
from .solve import Solution, solve
from .terms import terms

__all__ = ["Solution", "solve", "solve_separable", "terms"]
