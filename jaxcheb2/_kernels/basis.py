"""Values of the Chebyshev polynomials T_k, by two methods.

The three-term recurrence T_{k+1} = 2u T_k - T_{k-1} is the cheapest way to all of the
first few. It is sequential, so it has to be unrolled or run as a loop. Binary powering
reaches any one degree in log₂ k steps, and treats all degrees at once as an array. A
table of any size is then one short, vectorised program.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._runtime.jit import kernel


def three_term_recurrence(
    u: Float[Array, "..."], size: int, start: tuple[Array, Array] | None = None
) -> list[Float[Array, "..."]]:
    """`size` successive T_k(u), from T_0 and T_1 or from the pair of values `start`.

    The loop is unrolled and the terms are not stacked, so that XLA can fuse them into
    the code that uses them.
    """
    terms = list(start or (jnp.ones_like(u), u))
    twice_u = 2 * u
    while len(terms) < size:
        terms.append(twice_u * terms[-1] - terms[-2])
    return terms[:size]


# It is a kernel so that its many callers share one trace for each shape.
@kernel("below")
def chebyshev_t_and_u(
    u: Float[Array, "..."], k: Int[Array, "..."], below: int
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """T_k(u) and U_{k-1}(u), for degrees k < `below`, in log₂(below) steps.

    With u = cos t these are cos kt and sin kt / sin t. By de Moivre's formula they come
    from the k-th power of cos t + i sin t, which is found by repeated squaring. Every
    sine is stored divided by sin t, so only sin² t = 1 - u² occurs and no square root
    is taken. The result is thus a polynomial in u, valid beyond [-1, 1], and its error
    does not grow towards the ends.
    """
    sin_squared = (1 - u) * (1 + u)
    # The product so far, and the power 2^bit that is next to be multiplied into it.
    cos: Any = jnp.ones_like(u)
    sin: Any = jnp.zeros_like(u)
    power_cos = u
    power_sin = cos
    for bit in range(max(below - 1, 1).bit_length()):
        is_set = (k >> bit) & 1 == 1
        cos, sin = (
            jnp.where(is_set, cos * power_cos - sin * (sin_squared * power_sin), cos),
            jnp.where(is_set, cos * power_sin + sin * power_cos, sin),
        )
        power_cos, power_sin = (
            power_cos * power_cos - sin_squared * power_sin * power_sin,
            2 * power_cos * power_sin,
        )
    return cos, sin


def vandermonde(u: Float[Array, "*points"], size: int) -> Float[Array, "size *points"]:
    """The Chebyshev-Vandermonde matrix: T_k(u) for k < size, with k as first axis."""
    k = jnp.arange(size, dtype=jnp.int32).reshape(size, *[1] * u.ndim)
    return chebyshev_t_and_u(u[None], k, size)[0]


def unrolled_dot(left: Sequence[Array], right: Sequence[Array]) -> Array:
    """Σ left[i] right[i]. The first term, usually the largest, is added last."""
    products = [a * b for a, b in zip(left, right, strict=True)]
    return functools.reduce(operator.add, [*products[1:], products[0]])
