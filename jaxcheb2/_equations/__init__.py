"""Partial differential equations on a rectangle, by Chebyshev spectral collocation.

The user writes the equation and each boundary condition as a residual at one point.
The unknowns are the Chebyshev coefficients of u, and the residuals are made zero at as
many collocation points as there are coefficients. A linear problem then takes one
linear solve, and a nonlinear one a damped Newton iteration. The error is estimated from
solutions at two degrees, and from the residuals between the collocation points.

| File or folder | Job |
|---|---|
| `solve` | The public function: read the arguments, and raise or report |
| `problem/` | The problem as posed: trace the user's functions, find their structure |
| `discretisation/` | The collocation equations at one degree, and their Jacobian |
| `solvers/` | Solve those equations, and differentiate the solution |
| `accuracy/` | Estimate the error, choose the degree, and diagnose failures |
| `arrays` | The array operations that NumPy and JAX spell differently |

Each of the four folders imports only from those listed before it, and from `arrays`.

Each step is written once, over `namespace(...)`. Outside a trace it runs in NumPy, in
double precision, and only the user's functions are compiled, so a new degree compiles
nothing. Inside a trace the same code runs in JAX. That is why it uses `where` and
`loop` in place of `if` and `while`, and returns failures as flags.

"Coefficient" has two meanings here. `coeffs` are always the Chebyshev coefficients of
a series. The *Jacobian coefficients* are those of the linearised differential equation:
the partial derivatives of a residual with respect to u, u.x, u.y, u.xx, u.xy and u.yy.
"""

from .problem.jet import Jet
from .solve import SolveReport, solve

__all__ = ["Jet", "SolveReport", "solve"]
