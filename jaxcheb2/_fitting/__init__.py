"""Series from data. `fit` is the front door.

It chooses `fixed`, over `least_squares`, or `auto`. `robust` goes around either, and
`apart` around that. `report` and `uncertainty` are what a user gets besides the series.
"""

from .fit import fit, fit_grid
from .lagrange import lagrange
from .report import FitReport

__all__ = ["FitReport", "fit", "fit_grid", "lagrange"]
