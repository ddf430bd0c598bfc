"""The window function of the nonuniform FFT: the "exponential of a semicircle".

The window is exp(β(√(1 - z²) - 1)) for |z| ≤ 1, after Barnett, Magland and af
Klinteberg (2019). Distances here are in steps of the fine grid, so for a window that is
`width` steps wide, z is twice the distance over the width. Everything in this file is a
constant table, computed in NumPy.
"""

import functools

import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev

# The width of the window in each precision. Each step gains nearly a digit.
# Test: test_nufft_is_within_ten_times_the_direct_error.
FLOAT64_WIDTH = 16
FLOAT32_WIDTH = 8

# β over the width. It is the authors' choice for a grid that is oversampled twice.
# Test: test_nufft_is_within_ten_times_the_direct_error.
_BETA_PER_STEP = 2.3

# A polynomial piece is fitted at this many times more points than its degree, so that
# rounding errors average out.
# Empirical; no test pins its value.
_FIT_OVERSAMPLING = 4


def window_width(dtype: np.dtype) -> int:
    """The number of grid steps that the window covers."""
    return FLOAT64_WIDTH if dtype == np.float64 else FLOAT32_WIDTH


def _window(distance: Float[np.ndarray, "..."], width: int) -> Float[np.ndarray, "..."]:
    # √(1 - z²) - 1 is written as -z² / (1 + √(1 - z²)), which has no cancellation.
    z_squared = (2 * distance / width) ** 2
    return np.exp(-_BETA_PER_STEP * width * z_squared / (1 + np.sqrt(1 - z_squared)))


def fourier_transform(
    frequency: Float[np.ndarray, " k"], width: int
) -> Float[np.ndarray, " k"]:
    """The window's Fourier transform, at frequencies in radians a grid step.

    The trapezoidal rule with half steps is exact to rounding here, because the window
    is smooth and negligible at its ends.
    """
    distance = np.arange(-width, width + 1) / 2
    cosines = np.cos(np.outer(frequency, distance))
    return (cosines * _window(distance, width)).sum(1) / 2


@functools.cache
def polynomial_pieces(width: int) -> Float[np.ndarray, "powers width"]:
    """The window as a piecewise polynomial, which is cheaper than `sqrt` and `exp`.

    Column j has the monomial coefficients, constant first, of the weight of a point's
    j-th grid entry. The variable is the point's offset within its step, on [-1, 1].
    """
    # Each piece is a truncated Chebyshev series, found by Gauss-Chebyshev quadrature in
    # extended precision.
    count = _FIT_OVERSAMPLING * width
    pi = np.arccos(np.longdouble(-1))
    offset = np.cos((np.arange(count, dtype=np.longdouble) + 0.5) * pi / count)
    basis = chebyshev.chebvander(offset, width)
    # Terms well below the window's own accuracy are dropped. The outer pieces are tiny,
    # so they need fewer powers.
    negligible = 10.0**-width / 4
    left_half = np.zeros((width + 1, width // 2))
    for step in range(width // 2):
        distance = (offset - 1) / 2 + width // 2 - step
        series = 2 * _window(distance, width) @ basis / count
        series[0] /= 2
        powers = chebyshev.cheb2poly(chebyshev.chebtrim(series, negligible))
        left_half[: len(powers), step] = powers
    # The window is even, so the other pieces are mirror images.
    right_half = left_half[:, ::-1] * (-1) ** np.arange(width + 1)[:, None]
    return np.concatenate([left_half, right_half], 1)
