"""Between values on Chebyshev points and coefficients, along any axes."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._runtime.jit import jit_to_numpy, kernel
from .._runtime.padding import degree_of, padded, resize
from .._runtime.tracing import namespace
from .basis import einsum

# Up to this many values the complex `fft2` is as fast as the real-input form.
_SMALL_GRID = 33 * 33
# Beyond this many, lines are transformed a batch at a time, to save memory.
_LARGE_GRID = 2**21


def points(degree: int) -> Float[np.ndarray, " degree+1"]:
    """The Chebyshev points of [-1, 1], ascending. A sine keeps them symmetric."""
    return np.sin(np.arange(-degree, degree + 1, 2) * (np.pi / (2 * max(degree, 1))))


def fast_size(size: int) -> int:
    """The least number from `size` up with no prime factor above 5."""
    odd_parts = (3**i * 5**j for i in range(4) for j in range(3))
    return min(odd << (max(-(-size // odd), 1) - 1).bit_length() for odd in odd_parts)


def fast_grid(n: int, m: int) -> tuple[int, int]:
    """A Chebyshev grid that holds degree (n, m), with a quick FFT."""
    return (n and fast_size(n)), (m and fast_size(m))


def scale_along(
    array: Inexact[Array, "..."], factors: np.ndarray | Array, axis: int
) -> Inexact[Array, "..."]:
    """Multiply by a vector of real factors laid along `axis`."""
    shape = [1] * array.ndim
    shape[axis] = -1
    return array * factors.astype(jnp.finfo(array.dtype).dtype).reshape(shape)


def _mirror(array: Inexact[Array, "..."], axis: int) -> Inexact[Array, "..."]:
    """Extend n + 1 entries evenly to a period of 2n."""
    n = array.shape[axis] - 1
    inner = jax.lax.slice_in_dim(array, 1, n, axis=axis % array.ndim)
    return jnp.concatenate([array, jnp.flip(inner, axis)], axis)


def _may_be_sharded(degree: int) -> bool:
    """Whether to write the DFT as a matrix product.

    XLA gathers a sharded batch on every device for an FFT, but not for a product, which
    up to this degree costs about as much.
    """
    return degree <= 256 and jax.device_count() > 1


def _cosine_sums(array: Inexact[Array, "..."], axis: int) -> Inexact[Array, "..."]:
    """The DFT of the even extension along one axis, by the real-input FFT."""
    if array.shape[axis] == 1:
        return array
    if jnp.iscomplexobj(array):
        parts = (_cosine_sums(part, axis) for part in (array.real, array.imag))
        return jax.lax.complex(*parts)
    last, n = jnp.moveaxis(array, axis, -1), array.shape[axis] - 1
    if _may_be_sharded(n):
        k = np.arange(n + 1)
        cosines = -points(n)[abs((np.outer(k, k) + n) % (2 * n) - n)]
        cosines[1:-1] *= 2
        sums = einsum("...j,jk->...k", last, cosines.astype(array.dtype))
    else:
        by_fft = lambda lines: jnp.fft.rfft(_mirror(lines, -1)).real
        if last.size <= _LARGE_GRID:
            sums = by_fft(last)
        else:
            lines, batch = last.reshape(-1, n + 1), max(_LARGE_GRID // (8 * n), 1)
            sums = jax.lax.map(by_fft, lines, batch_size=batch).reshape(last.shape)
    return jnp.moveaxis(sums, -1, axis)


def _cosine_sums_2d(array: Inexact[Array, "*out n m"]) -> Inexact[Array, "*out n m"]:
    """The DFT of the even extension along the last two axes."""
    n, m = array.shape[-2:]
    if min(n, m) == 1 or math.prod(array.shape) > _SMALL_GRID or _may_be_sharded(n):
        return _cosine_sums(_cosine_sums(array, -1), -2)
    sums = jnp.fft.fft2(_mirror(_mirror(array, -1), -2))[..., :n, :m]
    return sums if jnp.iscomplexobj(array) else sums.real


def _weights(size: int) -> Float[np.ndarray, " size"]:
    """The factors from cosine sums to coefficients; signs as the points ascend."""
    if size == 1:
        return np.ones(1)
    weights = (-1.0) ** np.arange(size) / (size - 1)
    weights[[0, -1]] /= 2
    return weights


def _inverse_weights(size: int) -> Float[np.ndarray, " size"]:
    """The factors that make the cosine sums of coefficients their values."""
    weights = (-1.0) ** np.arange(size)
    weights[1:-1] /= 2
    return weights


def coeffs_along(values: Inexact[Array, "..."], axis: int) -> Inexact[Array, "..."]:
    """The coefficients of every line of values along `axis`."""
    return scale_along(_cosine_sums(values, axis), _weights(values.shape[axis]), axis)


def values_along(coeffs: Inexact[Array, "..."], axis: int) -> Inexact[Array, "..."]:
    """The inverse of `coeffs_along`."""
    weights = _inverse_weights(coeffs.shape[axis])
    return _cosine_sums(scale_along(coeffs, weights, axis), axis)


@jit_to_numpy()
def to_coeffs(values: Inexact[Array, "*out n m"]) -> Inexact[Array, "*out n m"]:
    """The coefficients of the interpolant through values on Chebyshev points."""
    coeffs = _cosine_sums_2d(values)
    for axis in (-2, -1):
        coeffs = scale_along(coeffs, _weights(values.shape[axis]), axis)
    return coeffs


@jit_to_numpy("degree")
def to_values(
    coeffs: Inexact[Array, "*out n m"], degree: tuple[int, int]
) -> Inexact[Array, "*out i j"]:
    """Values on the Chebyshev grid of `degree`, which is at least the series' own."""
    values = values_along(resize(coeffs, (degree[1],)), -1)
    return values_along(resize(values, degree), -2)


def on_product_grid(
    *factors: Inexact[Array, "*#out _ _"],
) -> list[Inexact[Array, "*out i j"]]:
    """The values of each series, on a Chebyshev grid that holds their product."""
    if namespace(factors) is np:
        factors = tuple(map(padded, factors))
    grid = fast_grid(*map(sum, zip(*map(degree_of, factors), strict=True)))
    return namespace(factors).broadcast_arrays(*(to_values(a, grid) for a in factors))


@kernel("degree", "axis")
def alias(
    coeffs: Inexact[Array, "..."], degree: int, axis: int
) -> Inexact[Array, "..."]:
    """Fold `axis` onto the grid of `degree`, where T_k equals T_{2pn ± k}."""
    k = np.arange(coeffs.shape[axis])
    if degree == 0:  # The only point is 0.
        coeffs = scale_along(coeffs, np.array([1, 0, -1, 0])[k % 4], axis)
        return coeffs.sum(axis, keepdims=True)
    folded = np.abs((k + degree) % (2 * degree) - degree)
    sums = jax.ops.segment_sum(jnp.moveaxis(coeffs, axis, 0), folded, degree + 1)
    return jnp.moveaxis(sums, 0, axis)
