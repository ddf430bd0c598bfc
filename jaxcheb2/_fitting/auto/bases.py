"""The two kinds of term that the prior can be put on, chosen for each axis.

Chebyshev polynomials suit precise data, low degrees and singular edges. But they let a
surface be rougher near its edges, where noise then gets in. Cosines on a wider interval
treat all places alike, as a stationary Gaussian process does (Solin and Särkkä, 2020).

Both are cos(iθ) for some angle θ(u), so both have 2 f_i f_k = f_{i+k} + f_{|i-k|}, and
their Gram matrices follow from moments in the same way. Cosines are handled through
their Chebyshev expansions, so one table of Chebyshev moments serves every basis.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# For each axis, whether its terms are cosines.
CosineAxes = tuple[bool, bool]
POLYNOMIALS: CosineAxes = False, False

# The Chebyshev coefficients of a cosine of frequency ω are Bessel functions J_n(ω).
# Beyond n = ω they fall to rounding within this times ω^⅓ degrees.
_TRANSITION_WIDTH = 11

# Degrees added to that, for low frequencies, where the asymptotic width is too small.
_EXTRA_DEGREES = 5


class PriorBasis(NamedTuple):
    """Along each axis, cosines on [-half_width, half_width], or if None polynomials."""

    half_widths: tuple[float | None, float | None] = None, None

    @property
    def cosine_axes(self) -> CosineAxes:
        """Whether each axis has cosines."""
        return self.half_widths[0] is not None, self.half_widths[1] is not None

    @property
    def frequency_step(self) -> Float[np.ndarray, " 2"]:
        """For each axis: in its middle, term k has k times this frequency."""
        return np.array([1 if a is None else np.pi / 2 / a for a in self.half_widths])

    def expansions(self, last: np.ndarray) -> list[Float[np.ndarray, "i n"]]:
        """Each axis's terms up to `last`, as rows of Chebyshev coefficients."""
        axes = zip(self.cosine_axes, last, self.frequency_step, strict=True)
        return [
            _expand_cosines(n, step) if is_cosine else np.eye(n + 1)
            for is_cosine, n, step in axes
        ]


def _expand_cosines(last: int, frequency_step: float) -> Float[np.ndarray, "i n"]:
    """The expansions of cos(k (π/2 - step · u)), by a discrete cosine transform."""
    from scipy.fft import dct  # noqa: PLC0415 (slow to import)

    frequency = last * frequency_step
    size = int(frequency + _TRANSITION_WIDTH * frequency ** (1 / 3)) + _EXTRA_DEGREES
    u = np.cos(np.pi * (np.arange(size) + 0.5) / size)
    k = np.arange(last + 1)[:, None]
    coeffs = np.asarray(dct(np.cos(k * (np.pi / 2 - frequency_step * u)))) / size
    coeffs[:, 0] /= 2
    return coeffs
