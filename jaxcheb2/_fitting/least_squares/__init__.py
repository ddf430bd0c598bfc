"""Weighted, penalised linear least squares at a fixed degree, in JAX.

The objective is Σ w |z - A c|² + smoothing · |B c|², where A is the design matrix and
|B c|² the bending energy. The points are first reduced to one small triangular system.
The choice of smoothing, the solution and its statistics all follow from that system.
Everything here can be traced, and the solution can be differentiated.

| File | Job |
|---|---|
| `design` | Products with A, which is never formed |
| `penalty` | The matrix B |
| `reduction` | Points to a triangular system, by Cholesky or by streaming QR |
| `cross_validation` | `smoothing="auto"`, by generalised cross-validation |
| `amplification` | Whether the fit amplifies noise between the points |
| `solution` | What a solver returns, and the test of its rank |
| `solve` | The general solver, and its derivatives |
| `separable` | The quicker solver for a whole, unweighted table |
| `statistics` | The residual, the noise and the covariance factor |

`reduction` decides when the normal equations are safe. The warnings and errors that a
solution leads to are in `..fixed_degree`.

In the shapes of arrays, c counts the coefficients that are fitted, k the right-hand
sides, p the points, and n and m the terms along each axis. In formulas and as a
variable, c is the coefficients themselves.
"""
