"""Numerical methods for Chebyshev series, as functions from arrays to arrays.

A series is an array of coefficients, in which `coeffs[..., i, j]` multiplies
T_i(u) T_j(v) and the leading axes list outputs. The coordinates u and v lie in the
*square* [-1, 1]². A domain is an array `ends` of shape (2, 2), with a row for x and a
row for y. A series of one variable has a single column. Nothing here knows the series
classes or checks a user's input.

The mathematics, in reading order:

| File | Job |
|---|---|
| `interval` | The affine map between an interval and [-1, 1] |
| `basis` | Values of T_k, by the three-term recurrence or by binary powering |
| `transform` | Between values at the nodes and coefficients: a DCT, by the FFT |
| `algebra` | Sums, products, powers and truncation |
| `calculus` | Derivatives, integrals and Clenshaw-Curtis quadrature on [-1, 1] |
| `evaluation/` | Values at arbitrary points, by recurrence, matrix product or NUFFT |
| `rectangle` | Nodes, calculus and restriction on a series' own domain |
| `unit_square` | Values and derivatives in u and v, for Newton's method |
| `search/` | Global extrema and zeros, by branch and bound |

Beneath them is `backend/`, which has no Chebyshev series in it. It adapts code to JAX
and XLA: primitives, blocked loops, sharding, and safe calls of LAPACK.

To change how far beyond an edge a point still counts as inside, see `interval`. To
change what `trim` keeps, see `algebra`. Each subfolder says where its own behaviours
are decided.
"""
