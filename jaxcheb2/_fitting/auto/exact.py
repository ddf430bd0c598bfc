"""Recognise data that are exactly a polynomial, however few the points to spare.

A QR factorisation gives the residual of every leading set of its columns. So one for
each degree in y tries all rectangles of terms, and one more all total degrees.
"""

from collections.abc import Iterator

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from ..least_squares import Terms, terms
from .dense import is_regular, linalg, triangle
from .posterior import LEAST_NOISE, Posterior
from .sums import Coeffs, Points, Sums

_MOST_DEGREE, _MOST_POINTS, _MOST_TERMS = 32, 1500, 700
# The points beyond the number of terms that it takes to confirm a polynomial.
_SPARE = 2
# Without its last terms a polynomial leaves so many times rounding. What a smooth
# function leaves falls gradually, and the prior then does better between the points.
_ABRUPT = 50


def _orders() -> Iterator[tuple[np.ndarray, ...]]:
    """Lists of terms (i, j), each with the step at which it joins."""
    i, j = terms((_MOST_DEGREE, _MOST_DEGREE), 2 * _MOST_DEGREE)
    for m in range(_MOST_DEGREE + 1):
        order = np.argsort(i[j <= m], kind="stable")
        yield (k := i[j <= m][order]), j[j <= m][order], k
    yield i, j, i + j


def _some_rows(points: Points) -> np.ndarray:
    """u, v and the parts of z, at distinct places. Those near an edge are likelier to
    be drawn, as with Chebyshev points, which keeps the fit well-conditioned."""
    rng = np.random.default_rng(0x9E3779B97F4A)  # Not a seed that the points came from.
    table = np.zeros((3 + len(points.mean), 0))
    for u, v, z, w in (block.scattered() for block in points.blocks()):
        lots = rng.random(len(w)) * np.sqrt((1.002 - u * u) * (1.002 - v * v))
        table = np.hstack([table, np.vstack([lots, u, v, z])[:, w > 0]])
        table = table[:, np.argsort(table[0])[:_MOST_POINTS]]
    return table[1:, np.unique(table[1:3], axis=1, return_index=True)[1]]


def _factor(u: np.ndarray, v: np.ndarray, chosen: Terms, *z: np.ndarray) -> np.ndarray:
    across, along = (
        chebvander(a, k.max())[:, k] for a, k in zip((u, v), chosen, strict=True)
    )
    return triangle(np.column_stack([across * along, *z]))


def _fewest(rows: np.ndarray, rounding: float) -> tuple[Terms, np.ndarray] | None:
    """The terms that leave only rounding, and the factor R of [A z] for them."""
    u, v, *z = rows
    most, best = min(len(u) - _SPARE, _MOST_TERMS), None
    for i, j, steps in _orders():
        sizes = np.flatnonzero(np.diff(steps, append=-1)) + 1
        if not len(sizes := sizes[sizes <= most]):
            continue
        count = sizes[-1]
        r = _factor(u, v, (i[:count], j[:count]), *z)
        squares = np.cumsum((r[::-1, count:] ** 2).sum(1))[::-1]
        exact = sizes[squares[sizes] <= (len(u) - sizes) * rounding**2]
        if len(exact) and is_regular(r[: (n := exact[0]), :n], 1e-12):
            most, best = n - 1, ((i[:n], j[:n]), np.c_[r[:n, :n], r[:n, count:]])
    return best


def _last_gain(chosen: Terms, r: np.ndarray) -> float:
    """The norm of the residual without the last degree: of either axis, or in total."""
    (i, j), count = chosen, len(r)
    is_rectangle = count == (i.max() + 1) * (j.max() + 1)
    gains = [np.inf]
    for degree in filter(np.any, (i, j) if is_rectangle else [i + j]):
        kept = np.flatnonzero(degree < degree.max())
        left = triangle(np.c_[r[:, kept], r[:, count:]])
        gains.append(float(np.linalg.norm(left[len(kept) :])))
    return min(gains)


def polynomial(points: Points) -> Posterior | None:
    """Least squares on the fewest terms that fit the data to rounding, if any do."""
    rows = _some_rows(points)
    rounding = points.eps + 8 * (points.eps + points.blur) * abs(rows[2:]).max()
    if not (found := _fewest(rows, rounding)):
        return None
    (i, j), r = found
    is_abrupt = _last_gain((i, j), r) > _ABRUPT * rounding * np.sqrt(
        len(rows[0]) - len(r)
    )
    # With no level to spare it may only interpolate. One is not enough either, since a
    # symmetry of the data makes every other coefficient zero.
    axes = zip(points.levels, (i, j), strict=True)
    is_confirmed = all(levels.number > k.max() + _SPARE for levels, k in axes)
    is_ambiguous = 0 < points.curve_degree <= max(i + j)
    if not (is_abrupt and is_confirmed) or is_ambiguous:
        return None
    c = linalg().solve_triangular(r[:, : len(r)], r[:, len(r) :])
    base: Coeffs = np.zeros((c.shape[1], i.max() + 1, j.max() + 1))
    base[:, i, j] = c.T
    order = np.lexsort((j, i))
    fit = Posterior.unpenalised(Sums(points, base), (i[order], j[order]))
    return fit if fit.variance <= (2 * rounding + LEAST_NOISE) ** 2 else None
