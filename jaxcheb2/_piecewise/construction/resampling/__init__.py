"""Interpolation of another function on given patches.

The patches are fixed, so every shape is known in advance, and this can be traced and
differentiated. The function g is sampled in the windows that the construction left in
the layout. It is accepted if it meets the tolerance at each patch's own validation
points. None of the searches of `validation/` is repeated.

| File | Job |
|---|---|
| `acceptance` | The convergence test, which both paths share, and its messages |
| `traced` | The path inside a trace, with its check of derivatives |
| `resample` | `Piecewise.resample`: choose the path, and the one in NumPy |
| `quotient` | Division: resample s / t, or else refine the patches for it |

The tolerance of a quotient, and the degrees that it tries, are in `quotient`.
"""
