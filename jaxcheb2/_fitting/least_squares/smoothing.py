"""The choice of smoothing by generalised cross-validation.

Golub, Heath and Wahba (1979): minimise (sum of squared residuals) / (N - trace H)²,
where H takes the data to the fitted values. With few points or with replicates that
sometimes chooses an interpolant. So the choice may be at most half a decade below that
of generalised maximum likelihood (Wahba, 1985), which does not.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._kernels import lapack
from ..._kernels.basis import einsum
from ..._kernels.interval import to_unit
from ..._kernels.pseudorandom import hash_bits, probe_vectors
from ..._runtime.jit import kernel
from .design import targets
from .reduce import Reduced
from .samples import Census, Samples

_PER_DECADE = 10

# Places that agree to this many parts are one, and likewise values within their range.
_PARTS = 2**13
_SLOTS = 2**19


@kernel()
def distinct_rows(data: Samples, census: Census) -> Float[Array, ""]:
    """The number of rows of positive weight, where the copies of a row count once.

    A copy is no second measurement. Counted as one, it would seem to confirm the first,
    noise and all. But where the values at a place differ, any equal ones are taken to
    be so by chance. Sorting would need memory for every point, so places are hashed
    into a table. Those that collide there count in full.
    """
    box = census.box

    def slots(part: Samples) -> Array:
        bits = jnp.ones(part.w.shape, np.uint32)
        for z, ends in zip((part.x, part.y), box, strict=True):
            rounded = jnp.round(to_unit(z, ends) * _PARTS).astype(np.int32)
            bits = hash_bits(bits + rounded.astype(np.uint32))
        return bits % _SLOTS

    def count(part: Samples) -> Array:
        return jnp.zeros(_SLOTS, box.dtype).at[slots(part)].add(jnp.sign(part.w))

    def extremes(part: Samples) -> Array:
        # One combination of the outputs tells rows apart as well as all of them.
        values = targets(part, census.scale)
        value = einsum(
            "k,k...->...", 2 + probe_vectors(values.shape[:1], 0, box.dtype), values
        )
        both = jnp.where(part.w[None] > 0, jnp.stack([value, -value]), -np.inf)
        return jnp.full((2, _SLOTS), -np.inf, box.dtype).at[:, slots(part)].max(both)

    counts, tops = data.total(count), data.total(extremes, jnp.max)
    are_copies = tops.sum(0) <= tops.max(1).sum() / _PARTS
    return jnp.where(are_copies, jnp.sign(counts), counts).sum()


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
    penalised = data.rest.sum() + (lost * energy[None]).sum(1)
    deviance = (count - flat) * jnp.log(penalised) - jnp.log(lost).sum(1)
    squares = data.rest.sum() + (lost**2 * energy[None]).sum(1)
    freedom = (count - penalty.shape[1]) + lost.sum(1)
    allowed = (freedom > 0.5) & (steps >= steps[deviance.argmin()] - _PER_DECADE // 2)
    return candidates[jnp.where(allowed, squares / freedom**2, np.inf).argmin()]
