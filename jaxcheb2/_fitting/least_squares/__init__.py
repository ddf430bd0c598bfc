"""Weighted, penalised least squares in the Chebyshev basis."""

from .design import Design
from .errors import inverse, misfit, root_and_freedom
from .samples import Samples, take_census
from .separable import solve_separable
from .smoothing import distinct_rows
from .solve import Solution, collinear, solve
from .terms import Terms, terms

__all__ = [
    "Design",
    "Samples",
    "Solution",
    "Terms",
    "collinear",
    "distinct_rows",
    "inverse",
    "misfit",
    "root_and_freedom",
    "solve",
    "solve_separable",
    "take_census",
    "terms",
]
