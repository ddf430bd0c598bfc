"""The roughness penalty: a matrix B such that |B c|² is the bending energy.

That is the thin-plate energy ∫∫ p_uu² + 2 p_uv² + p_vv² on [-1, 1]², which
Gauss–Legendre quadrature integrates exactly. The solver appends B to its equations as
rows. It does not form BᵀB, whose condition number is the square.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from ..._kernels.backend import lapack
from ..._kernels.backend.compiler import einsum
from ..._kernels.basis import vandermonde
from ..._kernels.calculus import BENDING_TERMS, derivative
from ..terms import Terms


def penalty_matrix(
    terms: Terms, dtype: np.dtype, *, penalised: bool
) -> Float[Array, "curved c"]:
    """B, for terms in order of total degree. It has no rows unless `penalised`.

    The constant and linear terms come first and have no energy, so B is a block of zero
    columns followed by an invertible upper triangle.
    """
    count = len(terms[0])
    linear_count = int((terms[0] + terms[1] <= 1).sum())
    if not penalised or linear_count == count:
        return jnp.zeros((0, count), dtype)
    i, j = (degrees[linear_count:] for degrees in terms)
    rows = []
    for x_order, y_order, weight in BENDING_TERMS:
        in_x = _derivative_norm_matrix(int(i.max()) + 1, x_order, dtype)[:, i]
        in_y = _derivative_norm_matrix(int(j.max()) + 1, y_order, dtype)[:, j]
        rows.append(weight**0.5 * (in_x[:, None] * in_y[None]).reshape(-1, len(i)))
    triangle = lapack.qr(jnp.concatenate(rows), mode="r")
    return jnp.pad(triangle, ((0, 0), (linear_count, 0)))


def _derivative_norm_matrix(
    size: int, order: int, dtype: np.dtype
) -> Float[Array, "size size"]:
    """M such that |M a|² is the integral of the squared derivative of the series a."""
    points, weights = legendre.leggauss(size)
    derivatives = derivative(jnp.eye(size, dtype=dtype), 0, order)
    table = vandermonde(jnp.asarray(points, dtype), len(derivatives))
    root_weights = jnp.asarray(np.sqrt(weights), dtype)
    return einsum("p,kp,ki->pi", root_weights, table, derivatives)
