"""Weighted, penalised least squares in the Chebyshev basis."""

from .samples import Samples
from .separable import solve_separable
from .solve import Solution, misfit, solve
from .terms import Terms

__all__ = ["Samples", "Solution", "Terms", "misfit", "solve", "solve_separable"]
