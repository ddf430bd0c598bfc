"""Evaluation as V(u)ᵀ A V(v), by matrix products: for few points or many outputs."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..basis import einsum, vandermonde

# The entries in one block's tables: about what a core's cache holds.
TABLE = 2**18


def block(k: int, n: int, m: int) -> int:
    """How many points to take at a time."""
    return min(max(TABLE // (k * m + n), 256), 4096)


def evaluator(coeffs: Float[Array, "k n m"]) -> Callable[[Array, Array], Array]:
    """The function from points (u, v) to the k series' values."""
    _, n, m = coeffs.shape

    def evaluate(u: Float[Array, " p"], v: Float[Array, " p"]) -> Float[Array, "k p"]:
        terms = (
            einsum("kij,ip->jkp", coeffs, vandermonde(u, n))
            * vandermonde(v, m)[:, None]
        )
        # XLA's own sum over this axis is several times slower in float32.
        return einsum("j,jkp->kp", jnp.ones(m, u.dtype), terms)

    return evaluate


def accumulator(
    shape: tuple[int, ...], dtype: jnp.dtype
) -> tuple[Array, Callable[..., Array], Callable[[Array], Array]]:
    """The transpose of `evaluator`: a zero, a step that adds points, and a finish."""
    _, n, m = shape

    def add(total: Array, w: Float[Array, "k p"], u: Array, v: Array) -> Array:
        weighted = w[:, None] * vandermonde(v, m)[None]
        return total + einsum("kjp,ip->kji", weighted, vandermonde(u, n))

    return jnp.zeros((shape[0], m, n), dtype), add, lambda total: total.mT
