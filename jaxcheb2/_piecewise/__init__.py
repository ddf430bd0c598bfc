"""Piecewise series: a Chebyshev series of low degree on each of many boxes.

A single series converges slowly if f has a kink, a jump or a singularity. So the domain
is divided into boxes, on each of which f is smooth enough. All the patches have the
same degree, so their coefficients are one array of shape (*outputs, patches, n, m). The
boxes are static. Hence that array is the only leaf of a `Piecewise`, and a user's
jitted function compiles again for new boxes.

| File | Job |
|---|---|
| `layout` | The boxes, and the check that they tile a rectangle |
| `tolerance` | The error that a patch may have |
| `series` | The `Piecewise` class. Its operators are in `_series/abstract` |
| `padding` | Padding to standard numbers of patches, outside a trace |
| `calculus` | Derivatives, integrals and norms |
| `extrema` | The global minimum, by branch and bound over the patches |
| `evaluation/` | Find each point's patch, and sum its series |
| `construction/` | Find the boxes for a function; `resample`; quotients |

The two folders each have a table of their own. To change where patches are cut, or when
they are accepted, see `construction/`. To change which patch has a point on a cut, see
`evaluation/lookup`.
"""

from .construction.construct import PiecewiseReport, piecewise
from .series import Piecewise

__all__ = ["Piecewise", "PiecewiseReport", "piecewise"]
