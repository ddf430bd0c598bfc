"""Derivatives and integrals of series on [-1, 1], along any axis.

Derivatives and antiderivatives come from the standard recurrences on the coefficients,
in O(n) operations a line. Integrals of products use Clenshaw-Curtis quadrature, on a
grid that is fine enough to make it exact. `rectangle` scales these to a domain.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._runtime.differentiation import stop_gradient
from .._runtime.jit import jit_padded, kernel, numpy_or_jit
from .._runtime.padding import resize
from .._runtime.tracing import namespace
from .transform import on_product_grid, scale_along

# The terms of a thin plate's bending energy, as (order in u, order in v, weight).
BENDING_TERMS = ((2, 0, 1.0), (1, 1, 2.0), (0, 2, 1.0))


def _first_derivative(a: Inexact[Array, "*lines n"]) -> Inexact[Array, "*lines n-1"]:
    """The derivative along the last axis: b[k] = b[k+2] + 2(k+1) a[k+1], b[0] halved.

    That is one cumulative sum over the even k and one over the odd. They are taken
    together, as the two columns of an array of pairs.
    """
    lines = a.shape[:-1]
    degree = a.shape[-1] - 1
    even_length = degree + degree % 2
    terms = scale_along(a[..., 1:], 2 * np.arange(1, degree + 1), -1)
    pairs = resize(terms, (even_length - 1,)).reshape(*lines, even_length // 2, 2)
    sums = jax.lax.cumsum(pairs, len(lines), reverse=True)
    b = sums.reshape(*lines, even_length)[..., :degree]
    return scale_along(b, np.where(np.arange(degree) == 0, 0.5, 1), -1)


@kernel("axis", "order")
def derivative(
    coeffs: Inexact[Array, "..."],
    axis: int,
    order: int = 1,
    half_width: Float[Array, ""] | float = 1.0,
) -> Inexact[Array, "..."]:
    """The derivative along `axis`, on an interval of the given half width.

    Each order lowers the degree by one, until a single zero term is left.
    """
    a = jnp.moveaxis(coeffs, axis, -1)
    if order >= a.shape[-1]:
        return jnp.moveaxis(jnp.zeros_like(a[..., :1]), -1, axis)
    for _ in range(order):
        a = _first_derivative(a) / half_width
    return jnp.moveaxis(a, -1, axis)


def antiderivative(
    coeffs: Inexact[Array, "..."], axis: int, half_width: Float[Array, ""]
) -> Inexact[Array, "..."]:
    """The integral from -1 along `axis`, on an interval of the given half width."""
    a = jnp.moveaxis(coeffs, axis, -1)
    # For k ≥ 1, b[k] = (a[k-1] - a[k+1]) / 2k, in which a[0] counts twice.
    k = np.arange(1, a.shape[-1] + 1)
    previous = scale_along(a, np.where(k == 1, 2, 1), -1)
    following = resize(a, (len(k) + 1,))[..., 2:]
    b = scale_along(previous - following, 1 / (2 * k), -1) * half_width
    # The constant term makes the value at -1 zero. A cumulative sum adds the small
    # terms of high degree first, and its result does not depend on padding.
    terms_at_start = scale_along(b, (-1.0) ** k, -1)
    constant = -jax.lax.cumsum(terms_at_start, b.ndim - 1, reverse=True)[..., :1]
    return jnp.moveaxis(jnp.concatenate([constant, b], -1), -1, axis)


def _basis_means(size: int) -> Float[np.ndarray, " size"]:
    """The mean of each T_k over [-1, 1]."""
    means = np.zeros(size)
    means[::2] = 1 / (1 - np.arange(0.0, size, 2) ** 2)
    return means


def mean(coeffs: Inexact[Array, "..."], axis: int) -> Inexact[Array, "..."]:
    """The mean over the variable of `axis`. That axis is removed."""
    return scale_along(coeffs, _basis_means(coeffs.shape[axis]), axis).sum(axis)


@functools.cache
def _clenshaw_curtis_weights(size: int) -> Float[np.ndarray, " size"]:
    """The quadrature weights of `size` nodes, scaled to give a mean."""
    if size == 1:
        return np.ones(1)
    # The weights are the transpose of the Chebyshev transform, applied to the means of
    # the T_k. The transform is symmetric but for the signs of the odd terms, whose
    # means are zero. So the same DCT gives them.
    means = _basis_means(size)
    weights = np.fft.rfft(np.concatenate([means, means[-2:0:-1]])).real / (size - 1)
    weights[[0, -1]] /= 2
    return weights


@numpy_or_jit()
def mean_product(
    a: Inexact[Array, "*#out n m"], b: Inexact[Array, "*#out k l"]
) -> Inexact[Array, "*out"]:
    """The mean of conj(a) b over the square.

    The quadrature weights are positive, so the mean of a square has no cancellation.
    """
    a_values, b_values = on_product_grid(a, b)
    values = a_values.conj() * b_values
    for _ in range(2):
        weights = _clenshaw_curtis_weights(values.shape[-1])
        values = scale_along(values, weights, -1).sum(-1)
    return values


@numpy_or_jit()
def root_mean_square(coeffs: Inexact[Array, "*out n m"]) -> Float[Array, "*out"]:
    """The root mean square over the square."""
    xp = namespace(coeffs)
    # Scaling by the largest coefficient keeps the squares from overflow and underflow.
    scale = abs(stop_gradient(coeffs)).max((-2, -1))
    is_zero = scale == 0
    scaled = coeffs * (1 / xp.where(is_zero, 1, scale))[..., None, None]
    # The square root has no finite derivative at zero, so zero is kept out of it.
    return scale * xp.sqrt(xp.where(is_zero, 1, mean_product(scaled, scaled).real))


@jit_padded()
def bending_energy(coeffs: Inexact[Array, "*out n m"]) -> Float[Array, "*out"]:
    """The integral of |p_uu|² + 2|p_uv|² + |p_vv|² over the square."""
    area = 4
    total = jnp.zeros_like(coeffs[..., 0, 0].real)
    for order_u, order_v, weight in BENDING_TERMS:
        second = derivative(derivative(coeffs, -2, order_u), -1, order_v)
        total += area * weight * mean_product(second, second).real
    return total
