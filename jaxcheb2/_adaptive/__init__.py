"""Adaptive construction: from a function to Chebyshev coefficients of enough degree.

f is sampled on a tensor grid of Chebyshev nodes. A *resolution test* looks at the decay
of the coefficients along each axis, and the axes that fail it are refined. The grids
are nested, so no sample is wasted. Once both axes pass, a *convergence test* truncates
the series and compares it with f at validation points, which are not on the grid.

Like the kernels, this folder works on arrays and knows no series class. That lets the
series classes use it for `p / q`.

| File | Job |
|---|---|
| `options` | Check the user's options, and derive the first and the finest grid |
| `construct` | The entry point, `adapt`: choose a loop, attach derivatives, report |
| `grids` | The nested sets of nodes on which f is sampled |
| `loops/` | The three refinement loops, which decide what to sample next |
| `convergence/` | The tests that tell a loop when to stop, and where to truncate |
| `result` | What a loop returns outside a trace, and the message if it failed |
| `division` | The quotient of two series, by adaptive construction |

Default degrees and tolerances are in `options`. The `__init__` of each subfolder says
where to change its behaviour.

In the shapes of arrays, `k` counts the outputs of f, which the loops flatten to one
axis. An axis of length 2 is (x, y), unless a comment says otherwise.
"""

from .construct import Report, adapt
from .division import quotient
from .options import read_options

__all__ = ["Report", "adapt", "quotient", "read_options"]
