"""Series from data: `fit`, `fit_grid` and `lagrange`.

There are two methods, with one interface (`fit`, `trial_fit` and `min_points`).
`FixedDegree` is linear least squares in JAX, with an optional roughness penalty.
`AutoDegree` is Bayesian regression in NumPy, with the prior chosen by marginal
likelihood. Both take their data from `data/`, and `robust/` can go around either.

| File | Job |
|---|---|
| `fit` | The public functions, which read the options and choose the method |
| `terms` | Sets of terms T_i T_j |
| `dense` | Linear algebra on NumPy arrays, through SciPy |
| `data/` | Read, check, summarise and de-duplicate the data |
| `fixed_degree` | `FixedDegree`: its limits, its choice of solver and its warnings |
| `least_squares/` | Its solvers |
| `auto/` | `AutoDegree` |
| `robust/` | Find outliers, by iteratively reweighted least squares |
| `per_output` | Outputs that cannot share one fit |
| `report` | What a method returns, and the user's `FitReport` |
| `uncertainty` | Standard errors and the covariance |
| `lagrange` | Interpolation, as a fit with as many terms as values |

A new option is read in `fit`. A new statistic goes into `report.FitStatistics`, which
both methods fill and `per_output` joins.
"""

from .fit import fit, fit_grid
from .lagrange import lagrange
from .report import FitReport

__all__ = ["FitReport", "fit", "fit_grid", "lagrange"]
