"""The nested sets of nodes on which f is sampled.

A *full grid* is the Chebyshev grid of a degree that is a power of two. Each contains
the one before, so doubling a degree reuses every sample.

Doubling both degrees can waste three quarters of the samples, if the previous grid was
nearly enough. So the incremental loop adds the new nodes of the next full grid in three
batches. Each batch is symmetric and evenly spread in the angle arccos u, which keeps
interpolation well conditioned. These *partial grids* are not Chebyshev grids, so their
transform is the inverse of a Vandermonde matrix, and not an FFT.
"""

import functools

import numpy as np
from jaxtyping import Float, Inexact
from numpy.polynomial.chebyshev import chebvander

from .._kernels.transform import chebyshev_points

# The least degree of a grid that the resolution test is given. Its tail has 4 terms,
# which must all lie in the upper half of the degrees.
_MIN_FULL_DEGREE = 8

# The new nodes of a full grid are those of odd index k. By k mod 16 they fall into four
# classes, each symmetric about the middle: ±1, ±3, ±5 and ±7. A partial grid with 5/8
# of the full degree has one of those classes, and one with 6/8 of it has two.
_RESIDUES_BY_EIGHTHS = {5: [3, 13], 6: [3, 5, 11, 13]}


def power_of_two_above(degree: int) -> int:
    """The least power of two that is at least `degree`."""
    return 1 << (int(degree) - 1).bit_length()


def full_degree(degree: int) -> int:
    """The least degree, from this one up, of a grid that the resolution test takes."""
    return power_of_two_above(max(degree, _MIN_FULL_DEGREE))


def next_nested_degree(degree: int) -> int:
    """The next of the degrees 4, 6, 8, 10, 12, 16, 20, 24, 32, 40, 48, 64, ..."""
    last_full = power_of_two_above(degree + 1) // 2
    candidates = (
        last_full + max(last_full // 4, 2),
        last_full + last_full // 2,
        2 * last_full,
    )
    return min(n for n in candidates if n > degree)


@functools.cache
def nested_nodes(degree: int) -> Float[np.ndarray, " degree+1"]:
    """The nodes in [-1, 1] of the full or partial grid of that degree, ascending."""
    full = power_of_two_above(degree)
    index = np.arange(full + 1)
    residues = _RESIDUES_BY_EIGHTHS.get(8 * degree // full, range(16))
    return chebyshev_points(full)[(index % 2 == 0) | np.isin(index % 16, residues)]


@functools.lru_cache(32)
def _values_to_coeffs(degree: int) -> Float[np.ndarray, "degree+1 degree+1"]:
    return np.linalg.inv(chebvander(nested_nodes(degree), degree))


def apply_along(
    matrix: Float[np.ndarray, "size size"],
    values: Inexact[np.ndarray, "k n m"],
    axis: int,
) -> Inexact[np.ndarray, "k n m"]:
    """Multiply each line of samples by the matrix. `axis` is 1 for x and 2 for y."""
    return np.moveaxis(np.moveaxis(values, axis, 2) @ matrix.T, 2, axis)


def nested_coeffs_along(
    values: Inexact[np.ndarray, "k n m"], axis: int
) -> Inexact[np.ndarray, "k n m"]:
    """The Chebyshev coefficients along an axis, of values at its `nested_nodes`."""
    return apply_along(_values_to_coeffs(values.shape[axis] - 1), values, axis)
