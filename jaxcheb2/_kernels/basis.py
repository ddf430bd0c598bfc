"""Values of the Chebyshev polynomials, and the matrix product that contracts them."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._runtime.jit import kernel

# Accelerators lower the precision of matrix products unless told not to.
einsum = functools.partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)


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


@kernel("below")  # So that it is traced once.
def rotate(
    u: Float[Array, "..."], k: Int[Array, "..."], below: int
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """T_k(u) and U_{k-1}(u), for k < `below`, in log2(below) steps.

    These are cos kt and sin kt / sin t, so they come from the k-th power of
    cos t + i sin t, by squaring. No square root is taken: the result is a polynomial
    in u, valid beyond [-1, 1], and its error does not grow towards the ends.
    """
    sine2 = (1 - u) * (1 + u)
    cos: Any = jnp.ones_like(u)
    sin: Any = jnp.zeros_like(u)
    step_cos, step_sin = u, cos
    for bit in range(max(below - 1, 1).bit_length()):
        on = (k >> bit) & 1 == 1
        cos, sin = (
            jnp.where(on, cos * step_cos - sin * (sine2 * step_sin), cos),
            jnp.where(on, cos * step_sin + sin * step_cos, sin),
        )
        step_cos, step_sin = (
            step_cos * step_cos - sine2 * step_sin * step_sin,
            2 * step_cos * step_sin,
        )
    return cos, sin


def vandermonde(u: Float[Array, "*points"], size: int) -> Float[Array, "size *points"]:
    """The table of T_k(u) for k < size."""
    k = jnp.arange(size, dtype=jnp.int32).reshape(size, *[1] * u.ndim)
    return rotate(u[None], k, size)[0]
