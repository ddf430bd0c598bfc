"""Estimate the error of a solution, choose its degree, and diagnose failures.

The error has three sources. Truncation is estimated by comparing the solutions at two
degrees. Rounding is estimated from the problem's amplification. Aliasing, of data that
both grids miss or misplace alike, is bounded from the residuals at validation points
between the collocation points. That costs the most, so it is done last.

| File | Job |
|---|---|
| `tolerances` | The default tolerances |
| `aliasing` | Bound the error from data that the collocation points do not resolve |
| `derivative_aliasing` | The same bound for the derivative of the solution |
| `error_estimate` | Estimate truncation and rounding, and combine them with aliasing |
| `diagnosis` | The checks that a solution must pass, each with its message |
| `missed_tolerance` | The message for a missed tolerance, with its cause and place |
| `fixed_degree` | Solve and check at the degree that the user gave |
| `refinement` | Raise the degree until the error is small enough |

To change when refinement stops, see `refinement._should_stop`. To add a reason for
refusing a solution, add a `FailureCheck` in `diagnosis`. Nothing here raises: `solve`
does, from the checks in the `CheckedSolution` that the last two files return.
"""
