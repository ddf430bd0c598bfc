"""The discrete Chebyshev transform, between values at the nodes and coefficients.

The nodes of degree n are the n + 1 Chebyshev points of the second kind. With u = cos t
they are equally spaced in t, and a Chebyshev series is a cosine series. So both
directions of the transform are a discrete cosine transform of type I (DCT-I), with a
diagonal scaling. The DCT-I is computed as the FFT of the even extension of its input.

The nodes are stored in ascending order, which is that of descending t. Reversing the
nodes changes the sign of every odd term, and the scalings include those signs.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._runtime.jit import jit_to_numpy, kernel
from .._runtime.padding import degree_of, padded, resize
from .._runtime.tracing import namespace
from .backend.compiler import einsum

# The next three limits choose among equivalent forms of the DCT. They affect only speed
# and memory.

# Up to this many values, one complex `fft2` is as fast as two real-input FFTs.
_MAX_FFT2_VALUES = 33 * 33

# Beyond this many values, the lines are transformed in batches, to save memory. A batch
# has about an eighth as many values.
_MAX_UNBATCHED_VALUES = 2**21
_VALUES_PER_BATCH = _MAX_UNBATCHED_VALUES // 8

# Up to this degree, a product with the matrix of cosines costs about as much as an FFT.
_MAX_MATRIX_DCT_DEGREE = 256


def chebyshev_points(degree: int) -> Float[np.ndarray, " degree+1"]:
    """The nodes -cos(πk / degree) of [-1, 1], ascending. For degree 0, the point 0.

    They are computed as sines, which makes them exactly symmetric about zero.
    """
    return np.sin(np.arange(-degree, degree + 1, 2) * (np.pi / (2 * max(degree, 1))))


def next_fast_size(size: int) -> int:
    """The least number 2^a 3^b 5^c from `size` up, with b ≤ 3 and c ≤ 2.

    FFTs are fast at such lengths.
    """
    odd_parts = (3**b * 5**c for b in range(4) for c in range(3))
    # Shift each odd part left until it reaches `size`.
    return min(odd << (max(-(-size // odd), 1) - 1).bit_length() for odd in odd_parts)


def scale_along(
    array: Inexact[Array, "..."], factors: np.ndarray | Array, axis: int
) -> Inexact[Array, "..."]:
    """Multiply by a vector of real factors along `axis`, in the array's precision."""
    shape = [1] * array.ndim
    shape[axis] = -1
    return array * factors.astype(jnp.finfo(array.dtype).dtype).reshape(shape)


def _even_extension(array: Inexact[Array, "..."], axis: int) -> Inexact[Array, "..."]:
    """Extend n + 1 entries to one period, of length 2n, of an even sequence."""
    n = array.shape[axis] - 1
    interior = jax.lax.slice_in_dim(array, 1, n, axis=axis % array.ndim)
    return jnp.concatenate([array, jnp.flip(interior, axis)], axis)


def _should_use_matrix(degree: int) -> bool:
    """Whether to compute the DCT as a matrix product, in case its input is sharded.

    XLA gathers a sharded batch on every device for an FFT, but not for a product.
    """
    return degree <= _MAX_MATRIX_DCT_DEGREE and jax.device_count() > 1


def _dct_by_matrix(lines: Float[Array, "*lines n"]) -> Float[Array, "*lines n"]:
    n = lines.shape[-1] - 1
    k = np.arange(n + 1)
    # cos(πjk/n) is minus a node, once jk has been folded into the range from 0 to n.
    cosines = -chebyshev_points(n)[abs((np.outer(k, k) + n) % (2 * n) - n)]
    # The interior entries occur twice in the even extension.
    cosines[1:-1] *= 2
    return einsum("...j,jk->...k", lines, cosines.astype(lines.dtype))


def _dct_by_fft(lines: Float[Array, "*lines n"]) -> Float[Array, "*lines n"]:
    n = lines.shape[-1] - 1
    transform = lambda part: jnp.fft.rfft(_even_extension(part, -1)).real
    if lines.size <= _MAX_UNBATCHED_VALUES:
        return transform(lines)
    batch_size = max(_VALUES_PER_BATCH // n, 1)
    result = jax.lax.map(transform, lines.reshape(-1, n + 1), batch_size=batch_size)
    return result.reshape(lines.shape)


def _dct(array: Inexact[Array, "..."], axis: int) -> Inexact[Array, "..."]:
    """The unnormalised DCT-I along one axis, which is the DFT of the even extension."""
    degree = array.shape[axis] - 1
    if degree == 0:
        return array
    if jnp.iscomplexobj(array):
        real, imaginary = (_dct(part, axis) for part in (array.real, array.imag))
        return jax.lax.complex(real, imaginary)
    method = _dct_by_matrix if _should_use_matrix(degree) else _dct_by_fft
    return jnp.moveaxis(method(jnp.moveaxis(array, axis, -1)), -1, axis)


def _dct_2d(array: Inexact[Array, "*out n m"]) -> Inexact[Array, "*out n m"]:
    """The unnormalised DCT-I along the last two axes."""
    n, m = array.shape[-2:]
    is_large = math.prod(array.shape) > _MAX_FFT2_VALUES
    if min(n, m) == 1 or is_large or _should_use_matrix(n):
        return _dct(_dct(array, -1), -2)
    extended = _even_extension(_even_extension(array, -1), -2)
    result = jnp.fft.fft2(extended)[..., :n, :m]
    return result if jnp.iscomplexobj(array) else result.real


def _forward_scaling(size: int) -> Float[np.ndarray, " size"]:
    """The factors that turn the DCT of the values into the coefficients."""
    if size == 1:
        return np.ones(1)
    factors = (-1.0) ** np.arange(size) / (size - 1)
    factors[[0, -1]] /= 2
    return factors


def _inverse_scaling(size: int) -> Float[np.ndarray, " size"]:
    """The factors to apply to the coefficients so that their DCT is the values."""
    factors = (-1.0) ** np.arange(size)
    factors[1:-1] /= 2
    return factors


def coeffs_along(values: Inexact[Array, "..."], axis: int) -> Inexact[Array, "..."]:
    """The coefficients of every line of values along `axis`."""
    return scale_along(_dct(values, axis), _forward_scaling(values.shape[axis]), axis)


def values_along(coeffs: Inexact[Array, "..."], axis: int) -> Inexact[Array, "..."]:
    """The values at the nodes of every line of coefficients along `axis`."""
    factors = _inverse_scaling(coeffs.shape[axis])
    return _dct(scale_along(coeffs, factors, axis), axis)


@jit_to_numpy()
def to_coeffs(values: Inexact[Array, "*out n m"]) -> Inexact[Array, "*out n m"]:
    """The coefficients of the polynomial that has these values on a grid of nodes."""
    coeffs = _dct_2d(values)
    for axis in (-2, -1):
        coeffs = scale_along(coeffs, _forward_scaling(values.shape[axis]), axis)
    return coeffs


@jit_to_numpy("degree")
def to_values(
    coeffs: Inexact[Array, "*out n m"], degree: tuple[int, int]
) -> Inexact[Array, "*out i j"]:
    """Values on the Chebyshev grid of `degree`, which is at least the series' own."""
    # The first axis is padded last, so that no row of zeros is transformed.
    values = values_along(resize(coeffs, (degree[1],)), -1)
    return values_along(resize(values, degree), -2)


def on_product_grid(
    *factors: Inexact[Array, "*#out _ _"],
) -> list[Inexact[Array, "*out i j"]]:
    """The values of each series, on a Chebyshev grid that resolves their product."""
    if namespace(factors) is np:
        factors = tuple(map(padded, factors))
    product_degree = map(sum, zip(*map(degree_of, factors), strict=True))
    grid = tuple(next_fast_size(n) if n else 0 for n in product_degree)
    return namespace(factors).broadcast_arrays(*(to_values(a, grid) for a in factors))


@kernel("degree", "axis")
def alias(
    coeffs: Inexact[Array, "..."], degree: int, axis: int
) -> Inexact[Array, "..."]:
    """The coefficients of the series' interpolant of `degree` along `axis`.

    At the nodes of degree n, T_k equals T_{2pn ± k} for every integer p. So each term
    is added to the one of degree at most n that it aliases to.
    """
    k = np.arange(coeffs.shape[axis])
    if degree == 0:
        # The only node is 0, where T_k is 1, 0, -1, 0 and so on.
        coeffs = scale_along(coeffs, np.array([1, 0, -1, 0])[k % 4], axis)
        return coeffs.sum(axis, keepdims=True)
    aliased_degree = np.abs((k + degree) % (2 * degree) - degree)
    sums = jax.ops.segment_sum(
        jnp.moveaxis(coeffs, axis, 0), aliased_degree, degree + 1
    )
    return jnp.moveaxis(sums, 0, axis)
