"""Values of the Chebyshev polynomials, and the matrix product that contracts them."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

# Accelerators lower the precision of matrix products unless told not to.
einsum = functools.partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)

# Beside a matrix product with more terms an axis than this, its tables cost little.
FEW_TERMS = 65


def recurrence(
    u: Float[Array, "..."], size: int, start: tuple[Array, Array] | None = None
) -> list[Float[Array, "..."]]:
    """`size` successive T_k(u), from T_0 and T_1 or from the pair `start`.

    They are unrolled, so that they fuse into their consumer.
    """
    terms, twice = list(start or (jnp.ones_like(u), u)), 2 * u
    while len(terms) < size:
        terms.append(twice * terms[-1] - terms[-2])
    return terms[:size]


def rotate(
    u: Float[Array, "..."], k: Int[Array, "..."], below: int, unroll: bool = True
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """T_k(u) and U_{k-1}(u), for k < `below`, in log2(below) steps.

    These are cos kt and sin kt / sin t, so they come from the k-th power of
    cos t + i sin t, by squaring. No square root is taken: the result is a polynomial
    in u, valid beyond [-1, 1], and its error does not grow towards the ends.
    Unrolled steps fuse into their consumer, but take several times as long to compile.
    """
    sine2, bits = (1 - u) * (1 + u), max(below - 1, 1).bit_length()

    def step(bit: Any, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        cos, sin, step_cos, step_sin = carry
        on = (k >> bit) & 1 == 1
        return (
            jnp.where(on, cos * step_cos - sin * (sine2 * step_sin), cos),
            jnp.where(on, cos * step_sin + sin * step_cos, sin),
            step_cos * step_cos - sine2 * step_sin * step_sin,
            2 * step_cos * step_sin,
        )

    one = jnp.ones_like(u, shape=jnp.broadcast_shapes(u.shape, jnp.shape(k)))
    carry = one, jnp.zeros_like(one), u, jnp.ones_like(u)
    if not unroll:
        return jax.lax.fori_loop(np.int32(0), np.int32(bits), step, carry)[:2]
    for bit in range(bits):
        carry = step(bit, carry)
    return carry[0], carry[1]


def vandermonde(
    u: Float[Array, "*points"], size: int, unroll: bool = True
) -> Float[Array, "size *points"]:
    """The table of T_k(u) for k < size."""
    k = jnp.arange(size, dtype=jnp.int32).reshape(size, *[1] * u.ndim)
    return rotate(u[None], k, size, unroll)[0]
