"""`robust=True`: find the outliers of one output, and fit the rest in the usual way.

The outliers are found by iteratively reweighted least squares (IRLS), around either
kind of fit. The result is an ordinary fit in which they have weight 0, so it has the
ordinary derivatives and standard errors. The code is written once for NumPy and JAX,
and can be traced at a fixed degree.

| File | Job |
|---|---|
| `scale` | Robust estimates of the noise, and the cutoff for an outlier |
| `quantisation` | Values that come in equal steps, such as counts |
| `irls` | The iteration |
| `clusters` | Outliers that lie together |
| `fit` | The choice of iteration for `degree="auto"`, the warnings and the final fit |

To reject more or fewer points, see the cutoffs in `scale`.
"""
