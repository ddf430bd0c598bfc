"""Sums over the data, a block at a time, from which all the rest follows."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial.chebyshev import chebvander

from ..least_squares import Samples, Terms

Coeffs = Float[np.ndarray, "k n m"]

# The scattered points in a block, and the side of a table's.
_POINTS, _SIDE = 4096, 512


def product(a: Float[np.ndarray, "n p"], b: Float[np.ndarray, "p m"]) -> np.ndarray:
    """a @ b by SciPy's BLAS, as the factorisations are. NumPy has its own, and the two
    sets of threads would spin in each other's way."""
    from scipy.linalg.blas import dgemm  # noqa: PLC0415 (slow to import)

    (a, flip_a), (b, flip_b) = ((c, 0) if c.flags.f_contiguous else (c.T, 1) for c in (a, b))
    return dgemm(1, a, b, trans_a=flip_a, trans_b=flip_b)


class Block(NamedTuple):
    """Scattered points, or a tile of a table. z is 0 where the weight is."""

    where: tuple[slice, ...]
    u: Float[np.ndarray, " a"]
    v: Float[np.ndarray, " b"]
    z: Float[np.ndarray, "k *points"]  # One real output, or a complex one's two parts.
    w: Float[np.ndarray, "*points"]

    def tables(self, degree: Any) -> tuple[np.ndarray, np.ndarray]:
        """The Chebyshev polynomials of each axis, a row for each degree."""
        return chebvander(self.u, degree[0]).T, chebvander(self.v, degree[1]).T

    def moments(self, a: np.ndarray, across: np.ndarray, along: np.ndarray) -> Coeffs:
        """Σ a T_i T_j, for each a."""
        weigh = product if self.w.ndim == 2 else np.multiply
        return np.array([product(weigh(across, part), along.T) for part in a])

    def series(self, c: Coeffs, across: np.ndarray, along: np.ndarray) -> np.ndarray:
        """Those series at the points."""
        across, along = across[: c.shape[1]], along[: c.shape[2]]
        lines = (product(part.T, across) for part in c)
        if self.w.ndim == 2:
            return np.array([product(a.T, along) for a in lines])
        return np.array([np.einsum("jp,jp->p", a, along) for a in lines])

    def scattered(self) -> tuple[np.ndarray, ...]:
        """u, v, z and w, with one axis of points."""
        tile = np.meshgrid(self.u, self.v, indexing="ij") if self.w.ndim == 2 else ()
        u, v = tile or (self.u, self.v)
        return u.ravel(), v.ravel(), self.z.reshape(len(self.z), -1), self.w.ravel()


class Points:
    """One output's data on [-1, 1]², in double precision whatever JAX's is.

    The values have their `mean` taken off, and are in units of `scale`. The weights
    are in units of their average, `weight`.
    """

    def __init__(self, data: Samples, ends: Float[np.ndarray, "2 2"]) -> None:
        self._data, self._ends = data, ends.astype(float)
        self.mean, self.scale, self.weight = np.zeros(1), 1.0, 1.0
        census = [
            (
                np.count_nonzero(b.w),
                b.w.sum(),
                abs(b.z).max(),
                *(b.z * b.w).reshape(len(b.z), -1).sum(1),
            )
            for b in self.blocks()
        ]
        count, mass, _, *total = np.sum(census, 0)
        self.count, self.weight = int(count), mass / count
        self.mean, self.scale = np.array(total) / mass, np.max(census, 0)[2] or 1.0
        self.eps = float(np.finfo(data.z.dtype).eps)
        # Rounding moves a point by this much, which a slope turns into noise.
        self.blur = self.eps * (abs(self._ends).max(1) / np.ptp(self._ends, 1)).sum()

    def blocks(self) -> Iterator[Block]:
        """All the points, once."""
        data, shape = self._data, self._data.z.shape[1:]
        step = _SIDE if data.on_grid else _POINTS
        cuts = ([slice(i, i + step) for i in range(0, n, step)] for n in shape)
        x, y = data.x.ravel(), data.y.ravel()
        for where in itertools.product(*cuts):
            z = data.z[0][where]
            w = np.ones(z.shape) if data.weights is None else data.weights[where]
            parts = np.array([z.real, z.imag] if np.iscomplexobj(z) else [z], float)
            parts = np.where(w > 0, parts, 0)
            parts = (
                parts - self.mean.reshape(-1, *[1] * w.ndim) * (w > 0)
            ) / self.scale
            u, v = map(_on_unit, (x[where[0]], y[where[-1]]), self._ends)
            yield Block(where, u, v, parts, w.astype(float) / self.weight)

    def squares(self, c: Coeffs) -> float:
        """The weighted sum of the squares of what that series leaves."""
        degree = np.array(c.shape[1:]) - 1
        left = lambda block: block.z - block.series(c, *block.tables(degree))
        return sum(float((block.w * left(block) ** 2).sum()) for block in self.blocks())


def _on_unit(x: np.ndarray, ends: Float[np.ndarray, " 2"]) -> np.ndarray:
    """Points of weight 0 may be anywhere, or NaN."""
    x = np.clip(np.nan_to_num(x.astype(float)), *np.sort(ends))
    return (x - ends.mean()) / (ends[1] / 2 - ends[0] / 2)


class Sums:
    """The normal equations for a change to the series `base`, up to any degree.

    Working from a series that nearly fits avoids the cancellation that would otherwise
    hide any noise below √eps.
    """

    def __init__(self, points: Points, base: Coeffs | None = None) -> None:
        self.points = points
        self.base = np.zeros((len(points.mean), 1, 1)) if base is None else base
        self._take(np.maximum(self.base.shape[1:], 32))

    def _take(self, degree: np.ndarray) -> None:
        n, m = self._degree = degree
        self._weights = np.zeros((2 * n + 1, 2 * m + 1))
        self._residuals, self.squares = np.zeros((len(self.base), n + 1, m + 1)), 0.0
        for block in self.points.blocks():
            across, along = block.tables(2 * degree)
            r = block.z - block.series(self.base, across, along)
            self._weights += block.moments(block.w[None], across, along)[0]
            self._residuals += block.moments(
                block.w * r, across[: n + 1], along[: m + 1]
            )
            self.squares += float((block.w * r * r).sum())

    def equations(self, terms: Terms) -> tuple[np.ndarray, np.ndarray]:
        """Aᵀ W A and Aᵀ W r. The first follows from 2 T_i T_k = T_{i+k} + T_{|i-k|}."""
        (i, j), needed = terms, np.max(terms, 1)
        if (needed > self._degree).any():
            self._take(np.where(needed > self._degree, needed * 3 // 2, self._degree))
        n, m = map(np.arange, needed + 1)
        folded = lambda a, k: (a[k[:, None] + k] + a[abs(k[:, None] - k)]) / 2
        in_y = folded(self._weights[: 2 * len(n)].T, m)  # (j, l, degree in x)
        gram = np.empty((len(i), len(i)))
        for row, place in zip(*_runs(i), strict=True):
            lines = in_y[j[place]]
            gram[place] = (lines[:, j, row + i] + lines[:, j, abs(row - i)]) / 2
        return gram, self._residuals[:, i, j].T


def _runs(i: np.ndarray) -> tuple[np.ndarray, list[slice]]:
    """The values in a sorted array, and where each lies."""
    values, starts = np.unique(i, return_index=True)
    return values, [slice(*pair) for pair in itertools.pairwise([*starts, len(i)])]
