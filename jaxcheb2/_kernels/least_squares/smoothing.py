"""The choice of smoothing by generalised cross-validation.

Golub, Heath and Wahba (1979): minimise (sum of squared residuals) / (N - trace H)²,
where H takes the data to the fitted values.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..basis import einsum
from .design import Reduced

_PER_DECADE = 10


def cross_validate(
    data: Reduced, penalty: Float[Array, "bent c"], count: Float[Array, ""]
) -> Float[Array, ""]:
    """The best smoothing for `count` points.

    The candidates are fixed powers of ten, so the choice does not move under a small
    change of the data, and derivatives at fixed smoothing are the true ones.
    """
    # The planes are fitted exactly. In the rest, make the penalty the identity: each
    # singular direction then keeps σ² / (σ² + smoothing) of its data.
    flat, dtype = penalty.shape[1] - len(penalty), penalty.dtype
    scaled = jax.scipy.linalg.solve_triangular(
        penalty[:, flat:], data.factor[flat:, flat:].T, trans=1
    )
    _, sigma, left = jnp.linalg.svd(scaled)
    energy = (einsum("ab,bk->ak", left, data.target[flat:]) ** 2).sum(1)

    decades = -2 * np.log10(jnp.finfo(dtype).eps) - 4
    steps = jnp.arange(4 * _PER_DECADE, -int(decades * _PER_DECADE), -1, dtype=dtype)
    largest = jnp.maximum(sigma[0] ** 2, 1e-3 * data.factor[0, 0] ** 2)
    candidates = 10 ** (jnp.round(jnp.log10(largest)) + steps / _PER_DECADE)
    lost = candidates[:, None] / (sigma[None] ** 2 + candidates[:, None])
    squares = data.rest + (lost**2 * energy[None]).sum(1)
    freedom = (count - penalty.shape[1]) + lost.sum(1)
    return candidates[jnp.where(freedom > 0.5, squares / freedom**2, np.inf).argmin()]
