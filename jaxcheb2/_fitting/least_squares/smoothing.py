"""The choice of smoothing by generalised cross-validation.

Golub, Heath and Wahba (1979): minimise (sum of squared residuals) / (N - trace H)²,
where H takes the data to the fitted values.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._compile import kernel
from ..._kernels import lapack
from ..._kernels.basis import einsum
from ..._kernels.interval import to_unit
from ..._kernels.scramble import scramble
from .design import targets
from .reduce import Reduced
from .samples import Census, Samples

_PER_DECADE = 10

# Rows that agree to this many parts, in their place and every value, are one row.
_PARTS = 2**13
_SLOTS = 2**20


@kernel()
def distinct_rows(data: Samples, census: Census) -> Float[Array, ""]:
    """How many different rows of positive weight there are, to about 0.1%.

    A repeated row is no second measurement. Counted as one, it would seem to confirm
    the first, noise and all. Sorting would need memory for every point, so rows are
    hashed into a table, and counted by the slots left empty (Whang and others, 1990).
    """
    box = census.box

    def mark(part: Samples) -> Array:
        def mix(bits: Array, column: Array) -> tuple[Array, None]:
            rounded = jnp.round(column * _PARTS).astype(np.int32)
            return scramble(bits + rounded.astype(np.uint32)), None

        bits = jnp.ones(part.w.shape, np.uint32)
        for z, ends in zip((part.x, part.y), box, strict=True):
            bits, _ = mix(bits, to_unit(z, ends))
        bits, _ = jax.lax.scan(mix, bits, targets(part, census.scale))
        return jnp.zeros(_SLOTS, box.dtype).at[bits % _SLOTS].max(part.w)

    taken = (data.total(mark, jnp.max) > 0).mean(dtype=box.dtype)
    return jnp.minimum(jnp.round(-_SLOTS * jnp.log1p(-taken)), census.number)


def cross_validate(
    data: Reduced, penalty: Float[Array, "bent c"], count: Float[Array, ""]
) -> Float[Array, ""]:
    """The best smoothing for `count` distinct rows.

    The candidates are fixed powers of ten, so the choice does not move under a small
    change of the data, and derivatives at fixed smoothing are the true ones.
    """
    # The planes are fitted exactly. In the rest, make the penalty the identity: each
    # singular direction then keeps σ² / (σ² + smoothing) of its data.
    flat, dtype = penalty.shape[1] - len(penalty), penalty.dtype
    scaled = lapack.solve_triangular(
        penalty[:, flat:], data.factor[flat:, flat:].T, trans=1
    )
    _, sigma, left = lapack.svd(scaled)
    energy = (einsum("ab,bk->ak", left, data.target[flat:]) ** 2).sum(1)

    decades = -2 * np.log10(jnp.finfo(dtype).eps) - 4
    steps = jnp.arange(4 * _PER_DECADE, -int(decades * _PER_DECADE), -1, dtype=dtype)
    largest = jnp.maximum(sigma[0] ** 2, 1e-3 * data.factor[0, 0] ** 2)
    candidates = 10 ** (jnp.round(jnp.log10(largest)) + steps / _PER_DECADE)
    lost = candidates[:, None] / (sigma[None] ** 2 + candidates[:, None])
    squares = data.rest.sum() + (lost**2 * energy[None]).sum(1)
    freedom = (count - penalty.shape[1]) + lost.sum(1)
    return candidates[jnp.where(freedom > 0.5, squares / freedom**2, np.inf).argmin()]
