"""Numbers that look random, but are fixed, and cost almost nothing to compile."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32


def hash_bits(bits: UInt32[Array, "..."]) -> UInt32[Array, "..."]:
    """A hash. Odd multipliers carry low bits up, and shifts carry high bits down."""
    for odd in 0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35:
        bits = (bits ^ (bits >> 15)) * np.uint32(odd)
    return bits ^ (bits >> 15)


def probe_vectors(
    shape: tuple[int, ...], seed: int, dtype: np.dtype
) -> Float[Array, "..."]:
    """Numbers of either sign and of sizes from ½ to 1½, so that none is negligible."""
    start = np.uint32((seed + 1) * 0x3C6EF372 % 2**32)
    bits = hash_bits(jnp.arange(math.prod(shape), dtype=np.uint32) + start)
    t = (bits >> 8).astype(dtype).reshape(shape) / 2**23 - 1
    return jnp.where(t < 0, t - 0.5, t + 0.5)
