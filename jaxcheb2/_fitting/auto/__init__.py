"""`degree="auto"`: the data choose how smooth the surface is along each axis.

Read `bases`, `prior`, `ridge`, `posterior`, `evidence` and `choose`. Every shape
depends on the data, so it is all on the host.
"""

from .choose import Auto

__all__ = ["Auto"]
