"""Series on patches.

To see one used, read `layout`, `lookup`, `kernel`, `points` and `series`. To see one
made, read `grids`, `examine`, `cuts`, `mesh`, `refine`, `assemble` and `construct`.
`resample` and `quotient` start from existing patches. The rest are for what a patch's
own samples can miss, or cannot cure.
"""

from .construction.construct import PiecewiseReport, piecewise
from .series import Piecewise

__all__ = ["Piecewise", "PiecewiseReport", "piecewise"]
