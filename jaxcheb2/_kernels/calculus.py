"""Derivatives and integrals of series on [-1, 1], along any axis."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._runtime.differentiation import stop_gradient
from .._runtime.jit import jit_padded, kernel, numpy_or_jit
from .._runtime.padding import resize
from .._runtime.tracing import namespace
from .transform import (
    on_product_grid,
    scale_along,
)


@kernel("axis", "order")
def derivative(
    coeffs: Inexact[Array, "..."],
    axis: int,
    order: int = 1,
    half_width: Float[Array, ""] | float = 1.0,
) -> Inexact[Array, "..."]:
    """Differentiate on an interval of that half width. Each order costs a degree."""
    a = jnp.moveaxis(coeffs, axis, -1)
    if order >= a.shape[-1]:
        return jnp.moveaxis(jnp.zeros_like(a[..., :1]), -1, axis)
    for _ in range(order):
        # b[k] = 2(k+1) a[k+1] + b[k+2] is a running sum over each parity.
        n = a.shape[-1] - 1
        terms = scale_along(a[..., 1:], 2 * np.arange(1, n + 1), -1)
        pairs = resize(terms, (n + n % 2 - 1,)).reshape(*a.shape[:-1], (n + 1) // 2, 2)
        sums = jax.lax.cumsum(pairs, a.ndim - 1, reverse=True)
        b = sums.reshape(*a.shape[:-1], n + n % 2)[..., :n]
        a = scale_along(b, np.where(np.arange(n) == 0, 0.5, 1), -1) / half_width
    return jnp.moveaxis(a, -1, axis)


def antiderivative(
    coeffs: Inexact[Array, "..."], axis: int, half_width: Float[Array, ""]
) -> Inexact[Array, "..."]:
    """Integrate from -1, on an interval of that half width."""
    a = jnp.moveaxis(coeffs, axis, -1)
    k = np.arange(1, a.shape[-1] + 1)
    below = scale_along(a, np.where(k == 1, 2, 1), -1)
    above = resize(a, (len(k) + 1,))[..., 2:]
    b = scale_along(below - above, 1 / (2 * k), -1) * half_width
    # A running sum adds the small, high terms first, and padding does not change it.
    signed = scale_along(b, (-1.0) ** k, -1)
    first = -jax.lax.cumsum(signed, b.ndim - 1, reverse=True)[..., :1]
    return jnp.moveaxis(jnp.concatenate([first, b], -1), -1, axis)


def _means(size: int) -> Float[np.ndarray, " size"]:
    """The mean of each T_k over [-1, 1]."""
    means = np.zeros(size)
    means[::2] = 1 / (1 - np.arange(0.0, size, 2) ** 2)
    return means


def mean(coeffs: Inexact[Array, "..."], axis: int) -> Inexact[Array, "..."]:
    """Average over the variable of `axis`, which disappears."""
    return scale_along(coeffs, _means(coeffs.shape[axis]), axis).sum(axis)


@functools.cache
def _quadrature_weights(size: int) -> Float[np.ndarray, " size"]:
    """Clenshaw and Curtis's, for a mean. They are positive, so squares never cancel."""
    if size == 1:
        return np.ones(1)
    # The transform's matrix is symmetric but for signs, which even terms lack.
    means = _means(size)
    weights = np.fft.rfft(np.concatenate([means, means[-2:0:-1]])).real / (size - 1)
    weights[[0, -1]] /= 2
    return weights


@numpy_or_jit()
def mean_product(
    a: Inexact[Array, "*#out n m"], b: Inexact[Array, "*#out k l"]
) -> Inexact[Array, "*out"]:
    """The mean of conj(a) b over the square."""
    left, right = on_product_grid(a, b)
    values = left.conj() * right
    for _ in range(2):
        weighted = scale_along(values, _quadrature_weights(values.shape[-1]), -1)
        values = weighted.sum(-1)
    return values


@numpy_or_jit()
def root_mean_square(coeffs: Inexact[Array, "*out n m"]) -> Float[Array, "*out"]:
    """The root mean square over the square, safe from overflow and underflow."""
    xp, size = namespace(coeffs), abs(stop_gradient(coeffs)).max((-2, -1))
    zero = size == 0
    unit = coeffs * (1 / xp.where(zero, 1, size))[..., None, None]
    return size * xp.sqrt(xp.where(zero, 1, mean_product(unit, unit).real))


# The bending energy's terms: (order in u, order in v, weight).
BENDING = ((2, 0, 1.0), (1, 1, 2.0), (0, 2, 1.0))


@jit_padded()
def bending_energy(coeffs: Inexact[Array, "*out n m"]) -> Float[Array, "*out"]:
    """The integral of |p_uu|² + 2|p_uv|² + |p_vv|² over the square."""
    total = jnp.zeros_like(coeffs[..., 0, 0].real)
    for i, j, weight in BENDING:
        second = derivative(derivative(coeffs, -2, i), -1, j)
        total += 4 * weight * mean_product(second, second).real
    return total
