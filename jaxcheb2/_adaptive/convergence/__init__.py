"""The tests that decide whether a series has converged, and where to truncate it.

Coefficients alone cannot show convergence, since aliasing can make an unresolved
function look resolved: T_64 is constant on the grid of degree 32. So each test of the
coefficients is followed by a comparison with f at validation points, off the grid.

| File | Job | Loops |
|---|---|---|
| `lines` | Summarise the 1-D coefficients of a grid's lines | eager, staged |
| `resolution` | The resolution test: have they decayed enough? | eager, staged |
| `validation` | The convergence test: truncate, and compare with f | eager, staged |
| `rounding` | Measure the rounding error of a function of series | eager, staged |
| `plateau` | Split samples into a series and a residual like noise | eager |
| `noise` | Decide from further samples whether that is noise | eager |
| `extrapolation` | Both tests, for as few samples as possible | incremental |
| `stencils` | Divided differences and a lattice, for `noise` and `extrapolation` | |
| `derivatives` | Check that `pad_to` resolves the derivatives of f too | |

| To change | See |
|---|---|
| when an axis counts as resolved | `resolution._test_axis` |
| the degree of the result | `resolution._truncation` |
| how much error is put down to rounding | `resolution.MAX_ROUNDING_ERROR` and below |
| where the series is validated | `resolution._FIXED_ANGLES` and `_NODE_OFFSETS` |
| what counts as noise | `plateau.PlateauFit.looks_like_noise`, then `noise` |
| how soon a black box is accepted | `extrapolation._extrapolate_axis` |

Most thresholds here are empirical. The comment on each names a test or a calibration
family that depends on it, if one is known. None of those fixes its exact value, so run
the whole calibration benchmark after changing any.
"""
