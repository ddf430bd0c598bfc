"""Series on patches.

To see one used, read `layout`, `lookup`, `kernel` and `series`. To see one made, read
`grids`, `examine`, `cuts`, `refine` and `construct`.
"""

from .construct import piecewise
from .series import Piecewise

__all__ = ["Piecewise", "piecewise"]
