"""Series from data. `fit` is the front door. It chooses `fixed`, over `least_squares`,
or `auto`, and `robust` goes around either."""

from .fit import fit, fit_grid
from .lagrange import lagrange
from .report import FitReport

__all__ = ["FitReport", "fit", "fit_grid", "lagrange"]
