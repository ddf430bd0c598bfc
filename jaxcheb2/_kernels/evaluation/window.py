"""The "exponential of a semicircle" window of the nonuniform FFT.

Barnett, Magland and af Klinteberg (2019). Distances are in steps of the fine grid.
Everything here is a constant table, computed once on the host.
"""

import functools

import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev


def width(dtype: np.dtype) -> int:
    """The grid steps that the window covers. Each gains nearly a digit."""
    return 16 if dtype == np.float64 else 8


def _window(distance: Float[np.ndarray, "..."], width: int) -> Float[np.ndarray, "..."]:
    # exp(β(√(1 - z²) - 1)), without the cancellation. β is the authors' choice for
    # a grid twice as fine as the series.
    z2 = (2 * distance / width) ** 2
    return np.exp(-2.3 * width * z2 / (1 + np.sqrt(1 - z2)))


def spectrum(frequency: Float[np.ndarray, " k"], width: int) -> Float[np.ndarray, " k"]:
    """The Fourier transform, by the trapezoidal rule, exact here to rounding."""
    distance = np.arange(-width, width + 1) / 2
    waves = np.cos(np.outer(frequency, distance))
    return (waves * _window(distance, width)).sum(1) / 2


@functools.cache
def pieces(width: int) -> Float[np.ndarray, "powers width"]:
    """The window, a step to a column, as polynomials on [-1, 1].

    They cost less than a square root and an exponential. The outer pieces are tiny,
    and need fewer powers.
    """
    size = 4 * width  # Far more points than powers, so that rounding averages out.
    pi = np.arccos(np.longdouble(-1))
    s = np.cos((np.arange(size, dtype=np.longdouble) + 0.5) * pi / size)
    basis, left = chebyshev.chebvander(s, width), np.zeros((width + 1, width // 2))
    for step in range(width // 2):
        series = 2 * _window((s - 1) / 2 + width // 2 - step, width) @ basis / size
        series[0] /= 2
        powers = chebyshev.cheb2poly(chebyshev.chebtrim(series, 10.0**-width / 4))
        left[: len(powers), step] = powers
    right = left[:, ::-1] * (-1) ** np.arange(width + 1)[:, None]
    return np.concatenate([left, right], 1)
