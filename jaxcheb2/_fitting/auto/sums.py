"""Sums over the data, a block at a time, from which all the rest follows."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial.chebyshev import chebvander

from ..least_squares import Samples, terms
from .dense import is_regular, product, triangle
from .levels import Levels
from .repeats import without_repeats

Coeffs = Float[np.ndarray, "k n m"]

# The scattered points in a block, and the side of a table's.
BLOCK, _SIDE = 4096, 512
# A curve through all the points is sought up to this degree, among this many of them.
_MOST_CURVE_DEGREE, _CURVE_POINTS = 4, 1000


class Block(NamedTuple):
    """Scattered points, or a tile of a table. z is 0 where the weight is."""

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
    are in units of `weight`, their sum over the `count` of different rows.
    """

    def __init__(self, data: Samples, ends: Float[Array, "2 2"]) -> None:
        self._data, self.count = without_repeats(jax.tree.map(np.asarray, data))
        self._ends = np.asarray(ends, float)
        self.mean, self.scale, self.weight = np.zeros(1), 1.0, 1.0
        self._take_census()
        self.eps = float(np.finfo(data.z.dtype).eps)
        # Rounding moves a point by this much, which a slope turns into noise.
        self.blur = self.eps * (abs(self._ends).max(1) / np.ptp(self._ends, 1)).sum()

    def _take_census(self) -> None:
        sums, tops, self.levels = [], [], [Levels(np.zeros(0))] * 2
        for u, v, z, w in (block.scattered() for block in self.blocks()):
            live = w > 0
            self.levels = [*map(Levels.including, self.levels, (u[live], v[live]))]
            sums.append([live.sum(), np.log(w[live]).sum(), *np.r_[[w], z * w].sum(1)])
            sizes = np.array([u, v, -u, -v, abs(z).max(0)])
            tops.append(sizes.max(1, initial=-1, where=live))
        (seen, logs, mass, *total), top = np.sum(sums, 0), np.max(tops, 0)
        self.mean, self.scale = np.array(total) / mass, top[4] or 1.0
        self.weight = mass / self.count
        self.imbalance = self.weight / np.exp(logs / seen)  # Over a typical weight.
        self.extent = np.maximum((top[:2] + top[2:4]) / 2, 1e-3)  # Of each axis.

    def blocks(self, most: int | None = None) -> Iterator[Block]:
        """All the points, once. Of scattered ones, every k-th will do for `most`."""
        data: Any = self._data
        shape = data.z.shape[1:]
        step = _SIDE if data.on_grid else BLOCK
        k = 1 if most is None or data.on_grid else shape[0] // most | 1
        starts = (range(0, n, k * step) for n in shape)
        cuts = ([slice(i, i + k * step, k) for i in axis] for axis in starts)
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
            yield Block(u, v, parts, w.astype(float) / self.weight)

    def are_collinear(self) -> bool:
        """Whether they lie on one line, but for rounding."""
        r = np.zeros((3, 3))
        for u, v, _, w in (block.scattered() for block in self.blocks()):
            r = triangle(np.vstack([r, np.c_[np.ones_like(u), u, v][w > 0]]))
        width = np.linalg.svdvals(r[1:, 1:])[-1] / abs(r[0, 0])
        return width < 16 * (self.eps + self.blur)

    @functools.cached_property
    def curve_degree(self) -> int:
        """The degree of a curve that holds all the points, as a circle might, or 0.

        Any multiple of its equation can be added to a fit. A grid is let off, since its
        levels settle the degree of each axis.
        """
        if self._data.on_grid:
            return 0
        rows = np.hstack([[u, v, w] for u, v, _, w in self.blocks(_CURVE_POINTS)])
        u, v = np.unique(rows[:2, rows[2] > 0], axis=1)
        if len(np.unique(u)) * len(np.unique(v)) <= 4 * len(u):
            return 0
        most = min(_MOST_CURVE_DEGREE, int(np.sqrt(2 * len(u))) - 2)
        i, j = terms((most, most), most)
        f, g = (chebvander(_on_unit(a, np.r_[a.min(), a.max()]), most) for a in (u, v))
        r, tolerance = triangle(f[:, i] * g[:, j]), self.eps**0.6
        sizes = ((d, (i + j <= d).sum()) for d in range(2, most + 1))
        return next((d for d, n in sizes if not is_regular(r[:n, :n], tolerance)), 0)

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
    """The moments of the weights, and of what the series `base` leaves of the values.

    Working from a series that nearly fits avoids the cancellation that would otherwise
    hide any noise below √eps.
    """

    def __init__(self, points: Points, base: Coeffs | None = None) -> None:
        self.points = points
        self.base = np.zeros((len(points.mean), 1, 1)) if base is None else base
        # The last QR factorisation of the points: the column of each term, and R.
        self.reduced: tuple[dict[Any, int], np.ndarray] = {}, np.zeros((0, 0))
        # A second pass over many points costs more than a generous first.
        usual = 16 * np.log10(points.count) ** 1.3 if base is None else 0
        self._take(np.maximum(2 * np.array(self.base.shape[1:]), int(usual)))

    def _take(self, degree: np.ndarray) -> None:
        n, m = np.minimum(degree // 2 + 20, degree) + 1  # The values need about half.
        self._weights, self.squares = np.zeros(degree + 1), 0.0
        self._values = np.zeros((len(self.base), n, m))
        for block in self.points.blocks():
            across, along = block.tables(degree)
            r = block.z - block.series(self.base, across, along)
            self._weights += block.moments(block.w[None], across, along)[0]
            self._values += block.moments(block.w * r, across[:n], along[:m])
            self.squares += float((block.w * r * r).sum())

    def moments(self, n: int, m: int) -> tuple[Float[np.ndarray, "n m"], Coeffs]:
        """Σ w T_i T_j, by another pass if need be, and Σ w r T_i T_j so far."""
        wanted, known = np.array([n, m]), np.array(self._weights.shape)
        if (wanted > known).any():
            self._take(np.maximum(wanted * 4 // 3, known))
        return self._weights[:n, :m], self._values[:, :n, :m]
