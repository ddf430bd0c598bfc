"""The two kinds of term that a prior can be put on, and their normal equations.

Chebyshev polynomials suit precise data, low degrees and singular edges. But they let a
surface be rougher near its edges, where noise then gets in. Cosines on a wider interval
treat all places alike, as a Gaussian process does (Solin and Särkkä, 2020). Both are
cos(iθ) for some angle θ(u), so both have 2 f_i f_k = f_{i+k} + f_{|i-k|}.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..least_squares import Terms
from .dense import product
from .sums import Sums

# For each axis, whether it has cosines.
Waves = tuple[bool, bool]
POLYNOMIALS = False, False


class Basis(NamedTuple):
    """Along each axis, cosines on [-reach, reach], or with no reach, polynomials."""

    reach: tuple[float | None, float | None] = None, None

    @property
    def waves(self) -> Waves:
        """Whether each axis has cosines."""
        return self.reach[0] is not None, self.reach[1] is not None

    @property
    def spacing(self) -> Float[np.ndarray, " 2"]:
        """The frequency of the first term of each axis, in the middle of it."""
        return np.array([1 if a is None else np.pi / 2 / a for a in self.reach])

    def expansions(self, degree: np.ndarray) -> list[Float[np.ndarray, "i n"]]:
        """For each axis, the Chebyshev coefficients of its terms up to that one."""
        axes = zip(self.waves, degree, self.spacing, strict=True)
        return [_cosines(n, step) if wave else np.eye(n + 1) for wave, n, step in axes]

    def equations(self, sums: Sums, terms: Terms) -> tuple[np.ndarray, np.ndarray]:
        """Aᵀ W A and Aᵀ W r."""
        across, along = self.expansions(2 * np.max(terms, 1))
        weights, values = sums.moments(across.shape[1], along.shape[1])
        mapped = lambda a: product(product(across[:, : len(a)], a), along.T[: len(a.T)])
        return _gram(mapped(weights), terms), np.array(
            [mapped(a)[terms] for a in values]
        ).T


def _cosines(last: int, spacing: float) -> Float[np.ndarray, "i n"]:
    from scipy.fft import dct  # noqa: PLC0415 (slow to import)

    # Beyond its frequency ω, a wave's coefficients fall to rounding in 11 ω^⅓ degrees.
    top, k = last * spacing, np.arange(last + 1)[:, None]
    size = int(top + 11 * top ** (1 / 3)) + 5
    u = np.cos(np.pi * (np.arange(size) + 0.5) / size)
    coeffs = np.asarray(dct(np.cos(k * (np.pi / 2 - spacing * u)))) / size
    coeffs[:, 0] /= 2
    return coeffs


def _gram(moments: Float[np.ndarray, "n m"], terms: Terms) -> Float[np.ndarray, "c c"]:
    """For terms that are sorted by their degree in x."""
    (i, j), k = terms, np.arange(terms[1].max() + 1)
    in_y = (moments[:, k[:, None] + k] + moments[:, abs(k[:, None] - k)]) / 4
    rows, starts = np.unique(i, return_index=True)
    gram, columns = np.empty((len(i), len(i))), np.ascontiguousarray(in_y.T)
    for row, (a, b) in zip(rows, itertools.pairwise([*starts, len(i)]), strict=True):
        lines = columns[j[a:b]]
        folded = (
            lines[..., row + np.arange(rows[-1] + 1)]
            + lines[..., abs(row - np.arange(rows[-1] + 1))]
        )
        gram[a:b] = folded[:, j, i]
    return gram
