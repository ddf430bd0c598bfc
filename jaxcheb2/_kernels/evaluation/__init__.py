"""Evaluation of a series at arbitrary points, and the transpose of that map.

`evaluate` is linear in the coefficients. Its transpose, `moments`, sums weights times
T_i(u) T_j(v) over the points. Gradients in the coefficients and least-squares fits
both need it.

A call passes down through the files in this order. All below `primitives` runs only
when the program is lowered, so it sees the shapes that are left after every `vmap`.

| File | Job |
|---|---|
| `mode` | The static settings, and the treatment of points outside the domain |
| `primitives` | The two JAX primitives, with their derivatives and `vmap` rules |
| `broadcast` | Reduce any broadcasting to a batch of grids or of lists of points |
| `tensor_grid` | A grid of points: two matrix products |
| `scattered` | A list of points: choose the cheapest kernel, and run it in blocks |
| `planning` | The records in which a kernel states its cost |
| `fused` | The kernel for small series: unrolled three-term recurrences |
| `matrix` | The kernel for few points or many outputs: Vandermonde products |
| `nufft` | The kernel for many points on a large series: a nonuniform FFT |
| `nufft_window` | The NUFFT's window function, which sets its accuracy |

To change which kernel is chosen, change the cost coefficients at the top of its file.
The speed of `fused` and `nufft` depends on what XLA fuses, and comments mark where. Run
the `kernels` and `gradients` benchmarks after any change to them.
"""

from .mode import EvaluationMode
from .primitives import evaluate, moments

__all__ = ["EvaluationMode", "evaluate", "moments"]
