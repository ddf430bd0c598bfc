"""The collocation equations of a problem at one degree.

The discretisation is a tensor product. Each axis has its own collocation points, and
matrices between Chebyshev coefficients and values at those points, which depend only on
its degree and its model conditions. Everything in two dimensions is a product of those
matrices from the left and the right, so no large matrix is formed here.

| File | Job |
|---|---|
| `basis` | The collocation points of an axis, and the basis polynomials there |
| `axis` | The matrices of an axis with its conditions, and the eigenbasis of u'' |
| `collocation` | The grid, the residuals on it, and products with the Jacobian |
| `lifting` | A series that satisfies given boundary data |
| `ill_posedness` | Test the sampled coefficients for conditions on the wrong sides |
| `underflow` | Test them for a coefficient that float32 has flushed to zero |

To change the collocation points, see `basis` and `axis._interior_table`. To change
which equation holds at which points, see `collocation.grid_for`. The solvers know an
axis only through the matrices of `AxisDiscretisation`.
"""
