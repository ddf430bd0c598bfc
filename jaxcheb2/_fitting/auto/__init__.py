"""`degree="auto"`: the data choose how smooth the surface is along each axis.

Read `prior`, then `evidence`. Every shape depends on the data, so this is all NumPy.
"""

from .choose import Auto

__all__ = ["Auto"]
