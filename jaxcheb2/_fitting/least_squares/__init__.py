"""Weighted, penalised least squares in the Chebyshev basis."""

from .design import Design
from .errors import inverse, misfit, root_and_freedom
from .samples import Samples
from .separable import solve_separable
from .solve import Solution, solve
from .terms import Terms, terms

__all__ = [
    "Design",
    "Samples",
    "Solution",
    "Terms",
    "inverse",
    "misfit",
    "root_and_freedom",
    "solve",
    "solve_separable",
    "terms",
]
