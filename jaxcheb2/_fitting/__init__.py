"""Series from data. `fit` is the front door, and `least_squares` does the work."""

from .fit import FitReport, fit, fit_grid, lagrange

__all__ = ["FitReport", "fit", "fit_grid", "lagrange"]
