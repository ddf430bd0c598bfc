"""`degree="auto"`: the data choose how smooth the surface is along each axis.

Read `bases`, `prior` and `evidence`. All shapes depend on the data, so it is all NumPy.
"""

from .choose import Auto

__all__ = ["Auto"]
