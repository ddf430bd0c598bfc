"""Recognise data that are exactly a polynomial, however few the points to spare.

A QR factorisation gives the residual of every leading set of its columns. So one for
each degree in y tries all rectangles of terms, and one more all total degrees.
"""

from collections.abc import Iterator

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from ..least_squares import Terms
from .sums import Coeffs, Points, Sums

_MOST_DEGREE, _MOST_POINTS, _MOST_TERMS = 32, 1000, 700
# The points beyond the number of terms that it takes to confirm a polynomial.
_SPARE = 2
# A polynomial's last terms lower the residual by at least this factor. Those of a
# smooth function lower it gradually, and the prior then does better between the points.
_ABRUPT = 300


def _orders() -> Iterator[tuple[np.ndarray, ...]]:
    """Lists of terms (i, j), each with the step at which it joins."""
    i, j = np.indices((_MOST_DEGREE + 1,) * 2).reshape(2, -1)
    order = np.argsort(i + j, kind="stable")[: (i + j <= _MOST_DEGREE).sum()]
    yield i[order], j[order], (i + j)[order]
    for m in range(_MOST_DEGREE + 1):
        yield i[j <= m], j[j <= m], i[j <= m]


def _some_rows(points: Points) -> np.ndarray:
    """u, v and the parts of z, at distinct places that are spread over the data."""
    rng, share = np.random.default_rng(0), _MOST_POINTS / points.count
    rows = []
    for u, v, z, w in (block.scattered() for block in points.blocks()):
        rows.append(np.vstack([u, v, z])[:, (w > 0) & (rng.random(len(w)) < share)])
    table = np.hstack(rows)
    return table[:, np.unique(table[:2], axis=1, return_index=True)[1]]


def polynomial(points: Points) -> tuple[Terms, Sums] | None:
    """The fewest terms that fit the data to rounding, and the sums about that series."""
    from scipy.linalg import qr, solve_triangular  # noqa: PLC0415 (slow to import)

    u, v, *z = _some_rows(points)
    across, along = chebvander(u, _MOST_DEGREE), chebvander(v, _MOST_DEGREE)
    most, best = min(len(u) - _SPARE, _MOST_TERMS), None
    rounding = 8 * (points.eps + points.blur)
    for i, j, steps in _orders():
        sizes = np.flatnonzero(np.diff(steps, append=-1)) + 1
        if not len(sizes := sizes[sizes <= most]):
            continue
        count = sizes[-1]
        system = np.column_stack([across[:, i[:count]] * along[:, j[:count]], *z])
        r = qr(system, mode="r", overwrite_a=True, check_finite=False)[0]
        squares = np.cumsum((r[::-1, count:] ** 2).sum(1))[::-1]
        noise = np.sqrt(squares[sizes] / (len(u) - sizes))
        if (noise <= rounding).any():
            size = sizes[(noise <= rounding).argmax()]
            pivots = abs(r.diagonal()[:size])
            if pivots.min() > 1e-9 * pivots[0]:  # The points tell the terms apart.
                c = solve_triangular(r[:size, :size], r[:size, count:])
                most, best = size - 1, (i[:size], j[:size], c)
    return best and _confirmed(points, *best, rounding)


def _confirmed(
    points: Points, i: np.ndarray, j: np.ndarray, c: np.ndarray, rounding: float
) -> tuple[Terms, Sums] | None:
    base: Coeffs = np.zeros((c.shape[1], i.max() + 1, j.max() + 1))
    base[:, i, j] = c.T
    sizes = abs(c).max(1)
    last = (sizes[k == k.max()].max() for k in (i, j) if k.any())
    if min(last, default=np.inf) < min(_ABRUPT * rounding, 0.01):
        return None
    sums, order = Sums(points, base), np.lexsort((j, i))
    is_exact = sums.squares <= points.count * (4 * rounding) ** 2
    return ((i[order], j[order]), sums) if is_exact else None
