"""From a user's function f(x, y) to its values at many points.

f is defined by what it returns for plain numbers, but one Python call for each point is
slow. So two faster ways are tried first: f's *program*, which is the jaxpr that JAX
records of it, compiled and vectorised; and then one call of f with whole NumPy arrays.
Each is used only if it agrees with plain calls at a few points. A black box is the
exception: it only ever gets plain calls.

A caller first runs `trace` on f. Outside a JAX trace it hands the result to a
`Sampler`. Inside one it calls `require_faithful`, and then `Program.grid`.

| File | Job |
|---|---|
| `sampler` | Sample f outside a trace: choose the way, and keep to the budget |
| `plain_calls` | Call f with numbers or with arrays, and compare the results |
| `tracing` | Record f's program, and check it against plain calls |
| `traced_program` | A program: evaluate it, and inspect its operations |
| `vectorise` | Choose between `vmap` and a loop over the points |
| `tiles` | Evaluate in blocks of a fixed shape, so that little is compiled |
| `black_box/` | Costly functions: their memory, cache file and parallel calls |

The number of checks of a program is set in `tracing`, and that of a call with arrays
in `sampler`. The places and the tolerance of both are in `plain_calls`.
"""

from .black_box import BlackBox, Composed, blackbox, is_costly
from .sampler import BudgetError, Sampler, tabulate
from .tiles import TILE
from .traced_program import Program
from .tracing import require_faithful, trace
from .vectorise import mapper

__all__ = [
    "TILE",
    "BlackBox",
    "BudgetError",
    "Composed",
    "Program",
    "Sampler",
    "blackbox",
    "is_costly",
    "mapper",
    "require_faithful",
    "tabulate",
    "trace",
]
