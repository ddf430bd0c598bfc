"""The data's least-squares equations A c ≈ r for any set of terms, in two forms.

The normal equations are quick, since they follow from a table of moments with no pass
over the points. But they square the condition number. The other form is a few rows with
the same sums of squares as √W [A r], which takes a pass of streaming QR.

r is the residual of a *base* series. That is zero at first. Working from a series that
nearly fits avoids the cancellation that would otherwise hide any noise below √eps.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._runtime.lazy_imports import scipy_linalg
from ..data.blocks import BLOCK_SIZE, DataBlock, RealCoeffs
from ..data.moments import MomentTable, gram_from_moments
from ..data.normalised import NormalisedData
from ..dense import matmul, r_factor
from ..terms import Terms
from .bases import PriorBasis

# The reduced rows are kept for reuse from this many points a term. It only affects
# speed.
_MIN_POINTS_PER_TERM_TO_CACHE = 4

# The kept rows reach this many degrees beyond each term. It only affects speed.
_CACHE_MARGIN = 2

# The moments of N points are first summed up to the degree 16 · log₁₀(N)^1.3. More are
# summed if they are needed, so this empirical guess only affects speed.
_MOMENT_DEGREE_FACTOR = 16
_MOMENT_DEGREE_POWER = 1.3


def _usual_moment_degree(point_count: int) -> int:
    """A generous first guess, as a second pass over many points would cost more."""
    return int(_MOMENT_DEGREE_FACTOR * np.log10(point_count) ** _MOMENT_DEGREE_POWER)


class ResidualEquations:
    """The equations for the change to the series `base`, which defaults to zero."""

    def __init__(self, data: NormalisedData, base: RealCoeffs | None = None) -> None:
        self.data = data
        self.base = np.zeros((len(data.mean), 1, 1)) if base is None else base
        usual = _usual_moment_degree(data.count) if base is None else 0
        degree = np.maximum(2 * np.array(self.base.shape[1:]), usual)
        self._table = MomentTable(data.blocks, self.base, degree)
        # The last reduced rows on polynomials, and the column of each term in them.
        self._cached_rows = np.zeros((0, 0))
        self._cached_columns: dict[Any, int] = {}

    @property
    def part_count(self) -> int:
        """The number of right-hand sides: 1, or 2 for complex data."""
        return len(self.base)

    @property
    def base_terms(self) -> Terms:
        """The base's terms, which a solution must include to be able to undo it."""
        i, j = np.nonzero(self.base.any(0))
        return i, j

    @property
    def sum_of_squares(self) -> float:
        """Σ w r²."""
        return self._table.sum_of_squares

    def normal_equations(
        self, basis: PriorBasis, terms: Terms
    ) -> tuple[Float[np.ndarray, "c c"], Float[np.ndarray, "c k"]]:
        """Aᵀ W A and Aᵀ W r, for terms sorted by their degree in x."""
        in_x, in_y = basis.expansions(2 * np.max(terms, 1))
        of_weights, of_residuals = self._table.moments(in_x.shape[1], in_y.shape[1])

        def in_basis(chebyshev_moments: np.ndarray) -> np.ndarray:
            n, m = chebyshev_moments.shape
            return matmul(matmul(in_x[:, :n], chebyshev_moments), in_y.T[:m])

        gram = gram_from_moments(in_basis(of_weights), terms)
        return gram, np.array([in_basis(part)[terms] for part in of_residuals]).T

    def reduced_rows(self, basis: PriorBasis, terms: Terms) -> np.ndarray:
        """A matrix with few rows, whose Gram matrix is that of √W [A r]."""
        # Cosines change with every step of a search, so their rows cannot be reused.
        is_cheap = self.data.count < _MIN_POINTS_PER_TERM_TO_CACHE * len(terms[0])
        if any(basis.cosine_axes) or is_cheap:
            return self._reduce(basis, terms)
        wanted = list(zip(*terms, strict=True))
        if not all(term in self._cached_columns for term in wanted):
            self._fill_cache(basis, terms)
        columns = [self._cached_columns[term] for term in wanted]
        rows = self._cached_rows
        return np.c_[rows[:, columns], rows[:, len(self._cached_columns) :]]

    def _fill_cache(self, basis: PriorBasis, terms: Terms) -> None:
        """Reduce for these terms and their neighbours, which may be wanted next."""
        offsets = np.indices((_CACHE_MARGIN + 1,) * 2).reshape(2, -1, 1)
        neighbours = np.array(terms)[:, None] + offsets
        i, j = np.unique(neighbours.reshape(2, -1), axis=1)
        self._cached_rows = self._reduce(basis, (i, j))
        self._cached_columns = {
            term: k for k, term in enumerate(zip(i, j, strict=True))
        }

    def _reduce(self, basis: PriorBasis, terms: Terms) -> np.ndarray:
        """One pass of streaming QR, which holds one block of rows at a time."""
        x_terms, y_terms = basis.expansions(np.max(terms, 1))
        degree = np.maximum([x_terms.shape[1], y_terms.shape[1]], self.base.shape[1:])
        width = len(terms[0]) + self.part_count
        rows = np.zeros((0, width))
        for block in self.data.blocks():
            in_x, in_y = block.vandermonde(degree)
            r = block.residuals(self.base, in_x, in_y)
            f = matmul(x_terms, in_x[: x_terms.shape[1]])
            g = matmul(y_terms, in_y[: y_terms.shape[1]])
            for more in _block_rows(block._replace(z=r), f, g, terms):
                rows = np.vstack([r_factor(rows) if len(rows) > width else rows, more])
        # The caller factors the rows again, so this pays only if they are many.
        return r_factor(rows) if len(rows) > 2 * width else rows


def _block_rows(
    block: DataBlock, f: np.ndarray, g: np.ndarray, terms: Terms
) -> Iterator[np.ndarray]:
    """Batches of rows for √W [A z], from each axis's terms f and g at its coordinates.

    A tile is not just scattered, since its structure saves most of the rows: all but a
    few if its weights are equal, and otherwise those of its holes.
    """
    z, w = block.z, block.w
    if not block.is_tile:
        yield _weighted_rows(f, g, z, w, terms)
        return
    if np.ptp(w) == 0:
        f, g, z, remainder = _compress_tile(f, g, z, w)
        w = w[: f.shape[1], : g.shape[1]]
        # These rows have no terms, and only carry the remainder's sum of squares.
        yield np.c_[np.zeros((len(z), len(terms[0]))), np.diag(remainder)]
    rows, columns = np.nonzero(w)
    for start in range(0, len(rows), BLOCK_SIZE):
        a = rows[start : start + BLOCK_SIZE]
        b = columns[start : start + BLOCK_SIZE]
        yield _weighted_rows(f[:, a], g[:, b], z[:, a, b], w[a, b], terms)


def _compress_tile(
    f: np.ndarray, g: np.ndarray, z: np.ndarray, w: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Float[np.ndarray, " k"]]:
    """The f, g and z of a smaller tile that is equivalent to one of equal weights.

    A QR factorisation of each axis's table rotates it to one coordinate for each term.
    No term reaches the rotated values outside that corner, so only their weighted norm
    matters, and it is returned last.
    """
    x_rotation, f = _rotate_to_triangle(f)
    y_rotation, g = _rotate_to_triangle(g)
    rotated = np.array([matmul(matmul(x_rotation.T, part), y_rotation) for part in z])
    corner = np.s_[:, : f.shape[1], : g.shape[1]]
    kept = rotated[corner].copy()
    rotated[corner] = 0
    return f, g, kept, np.linalg.norm(rotated * np.sqrt(w), axis=(1, 2))


def _rotate_to_triangle(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The square Q and the Rᵀ of tableᵀ = QR, without R's rows of zeros."""
    q, r = scipy_linalg().qr(table.T)
    return q, r[: r.shape[1]].T


def _weighted_rows(
    f: np.ndarray, g: np.ndarray, z: np.ndarray, w: np.ndarray, terms: Terms
) -> np.ndarray:
    """√W [A z], for arrays that have a column for each point."""
    i, j = terms
    return (np.vstack([f[i] * g[j], z]) * np.sqrt(w)).T
