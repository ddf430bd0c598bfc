"""Partial differential equations, by collocation with coefficients as the unknowns.

Read `residual` and `problem`, for what is learnt from the user's functions; `axis` and
`system`, for the discrete equations; `inverses`, `krylov` and `newton`, for their
solution; `accuracy`, `aliasing` and `sensitivity`, for its error; and `refine` and
`verdict`, for what is made of it.

Each step is written once, over `namespace(...)`. Outside a trace it runs in NumPy, in
double precision, so that a new degree compiles nothing.
"""

from .residual import Jet
from .solve import SolveReport, solve

__all__ = ["Jet", "SolveReport", "solve"]
