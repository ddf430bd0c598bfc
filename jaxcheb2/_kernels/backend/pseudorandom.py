"""Fixed pseudorandom numbers, from an integer hash of a counter.

Stochastic estimates need numbers that are unrelated to the problem and the same in
every run. Their statistical quality matters little. A few rounds of xorshift and
multiplication give such numbers, and cost almost nothing to compile.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

# The multipliers are odd, so that each round is invertible modulo 2³².
_MULTIPLIERS = (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35)

# The counters of successive seeds start this far apart.
_SEED_STRIDE = 0x3C6EF372


def hash_bits(bits: UInt32[Array, "..."]) -> UInt32[Array, "..."]:
    """Hash each entry. Products carry low bits up, and shifts carry high bits down."""
    for multiplier in _MULTIPLIERS:
        bits = (bits ^ (bits >> 15)) * np.uint32(multiplier)
    return bits ^ (bits >> 15)


def probe_vectors(
    shape: tuple[int, ...], seed: int, dtype: np.dtype
) -> Float[Array, "..."]:
    """Numbers of either sign and of sizes from ½ to 1½, so that none is negligible."""
    start = np.uint32((seed + 1) * _SEED_STRIDE % 2**32)
    bits = hash_bits(jnp.arange(math.prod(shape), dtype=np.uint32) + start)
    # The top 24 bits are exact in float32, and give a uniform number in [-1, 1).
    uniform = (bits >> 8).astype(dtype).reshape(shape) / 2**23 - 1
    return jnp.where(uniform < 0, uniform - 0.5, uniform + 0.5)
