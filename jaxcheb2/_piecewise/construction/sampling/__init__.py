"""Where f is sampled on a patch, and the interpolant of those samples.

A patch is sampled on a tensor grid of Chebyshev nodes, and at validation points between
them. Patches may shrink to a few floats, and f may be NaN on an edge, so rounding of
the points and gaps in the values are both treated with care.

| File | Job |
|---|---|
| `floats` | Round points to JAX's precision, and step by a few floats |
| `function` | f as the construction calls it, and the error for a region of NaN |
| `grid` | The nodes and validation points of patches, and interpolation |
| `windows` | Sample patches, keeping clear of jumps and of NaN |

The validation points are placed in `grid`, and the width of margins is in `windows`.
"""
