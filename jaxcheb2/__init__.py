"""Functions of two variables as Chebyshev series, in JAX."""

from . import plot
from ._adaptive import Report
from ._approximate import approximate
from ._compose import compose
from ._equations import Jet, SolveReport, solve
from ._files import load, save
from ._fitting import FitReport, fit, fit_grid, lagrange
from ._interpolate import from_values, interpolate, nodes
from ._pickles import register_former_names as _register_former_names
from ._piecewise import Piecewise, PiecewiseReport, piecewise
from ._runtime.errors import ConvergenceError
from ._sampling import blackbox
from ._series.cheb1 import Cheb1, Extremum1
from ._series.cheb2 import Cheb2, Extremum
from ._series.fields import common_zeros, curl, divergence, stack
from ._theory import (
    alias,
    coefficient_bounds,
    compare_derivatives,
    error_bound,
    parseval_gap,
)
from ._train import train

__all__ = [
    "Cheb1",
    "Cheb2",
    "ConvergenceError",
    "Extremum",
    "Extremum1",
    "FitReport",
    "Jet",
    "Piecewise",
    "PiecewiseReport",
    "Report",
    "SolveReport",
    "alias",
    "approximate",
    "blackbox",
    "coefficient_bounds",
    "common_zeros",
    "compare_derivatives",
    "compose",
    "curl",
    "divergence",
    "error_bound",
    "fit",
    "fit_grid",
    "from_values",
    "interpolate",
    "lagrange",
    "load",
    "nodes",
    "parseval_gap",
    "piecewise",
    "plot",
    "save",
    "solve",
    "stack",
    "train",
]

_register_former_names()
