"""Minimise Σ w (z - p)² + Σ precision · c², over the coefficients c of some terms.

The normal equations are quick, since they follow from a table of moments. But they
square the condition number, which is large where precise data leave gaps. A QR
factorisation of the equations themselves then takes over.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._runtime.padding import resize
from ..least_squares import Terms
from .bases import Basis
from .dense import linalg, product, triangle
from .sums import BLOCK, Block, Sums

# The factor of the normal equations keeps about four digits at this condition number.
_MOST_CONDITION = 1e6
# A sum of squares that is found by subtraction keeps about six digits at this share.
CANCELLATION = 1e-9


class Ridge(NamedTuple):
    """The solution, and the objective's value there. Its Hessian is 2 RᵀR."""

    c: Float[np.ndarray, "c k"]
    squares: float
    factor: Float[np.ndarray, "c c"]  # R, which is upper triangular.


def ridge(
    sums: Sums, basis: Basis, terms: Terms, precision: Float[np.ndarray, " c"]
) -> Ridge:
    """Solve for the change to `sums.base`, all of whose terms must be included."""
    base = resize(sums.base, (*np.max(terms, 1),))[:, *terms].T
    problem = sums, basis, terms, precision, base
    change = _by_cholesky(*problem) or _by_qr(*problem)
    return change._replace(c=base + change.c)


def _by_cholesky(
    sums: Sums, basis: Basis, terms: Terms, precision: np.ndarray, base: np.ndarray
) -> Ridge | None:
    """None if too many digits would be lost."""
    lapack, (matrix, descent) = linalg().lapack, basis.equations(sums, terms)
    matrix.flat[:: len(matrix) + 1] += precision
    factor, failed = lapack.dpotrf(matrix.T, overwrite_a=True)
    # Each term is at most 1 in size, which bounds the diagonal.
    diagonal = sums.points.count + precision
    is_regularised = (precision / diagonal)[1:].min(
        initial=1
    ) > 100 / _MOST_CONDITION**2
    if failed or not (
        is_regularised
        or lapack.dtrcon(factor / np.sqrt(diagonal))[0] > 1 / _MOST_CONDITION
    ):
        return None
    pull = base * precision[:, None]
    change = linalg().cho_solve((factor, False), descent - pull)
    left = sums.squares - (change * (descent - pull)).sum() + (base * pull).sum()
    # A search on polynomials cures cancellation more cheaply, by moving the base.
    if any(basis.waves) and left < CANCELLATION * sums.squares:
        return None
    return Ridge(change, max(left, 0) + 1e-15 * sums.squares, factor)


def _by_qr(
    sums: Sums, basis: Basis, terms: Terms, precision: np.ndarray, base: np.ndarray
) -> Ridge:
    count, root = len(precision), np.sqrt(precision)
    prior = np.zeros((count + base.shape[1],) * 2, order="F")
    prior[:count] = np.c_[np.diag(root), -root[:, None] * base]
    r = _absorbed(prior, _data_equations(sums, basis, terms))
    factor = r[:count, :count]
    change = linalg().solve_triangular(factor, r[:count, count:])
    return Ridge(change, (r[count:, count:] ** 2).sum(), factor)


def _absorbed(r: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The triangular factor of that triangle with more rows below it."""
    return linalg().lapack.dtpqrt(0, min(32, len(r)), r, rows, overwrite_a=True)[0]


def _data_equations(sums: Sums, basis: Basis, terms: Terms) -> np.ndarray:
    """Rows [A r] with the same sums of squares as the data's, but few of them."""
    if any(basis.waves) or sums.points.count < 4 * len(terms[0]):
        return _reduced(sums, basis, terms)
    # A pass over many points is dear, so it takes in the terms that may be wanted next.
    columns, r = sums.reduced
    if not all(term in columns for term in zip(*terms, strict=True)):
        near = np.array(terms)[:, None] + np.indices((3, 3)).reshape(2, -1, 1)
        i, j = np.unique(near.reshape(2, -1), axis=1)
        columns = {term: k for k, term in enumerate(zip(i, j, strict=True))}
        _, r = sums.reduced = columns, _reduced(sums, basis, (i, j))
    wanted = [columns[term] for term in zip(*terms, strict=True)]
    return np.c_[r[:, wanted], r[:, len(columns) :]]


def _reduced(sums: Sums, basis: Basis, terms: Terms) -> np.ndarray:
    """One pass over the points, which holds a block of rows at a time."""
    expansions = basis.expansions(np.max(terms, 1))
    degree = np.maximum([a.shape[1] for a in expansions], sums.base.shape[1:])
    rows = np.zeros((0, len(terms[0]) + len(sums.base)))
    for block in sums.points.blocks():
        tables = block.tables(degree)
        block = block._replace(z=block.z - block.series(sums.base, *tables))
        pairs = zip(expansions, tables, strict=True)
        f, g = (product(a, table[: a.shape[1]]) for a, table in pairs)
        for more in _rows(block, f, g, terms):
            is_tall = len(rows) > rows.shape[1]
            rows = np.vstack([triangle(rows) if is_tall else rows, more])
    return triangle(rows) if len(rows) > 2 * rows.shape[1] else rows


def _rows(
    block: Block, f: np.ndarray, g: np.ndarray, terms: Terms
) -> Iterator[np.ndarray]:
    """A block's rows [A r], from each axis's terms f and g at its points."""
    (i, j), (z, w) = terms, block[2:]
    if w.ndim == 1:
        yield (np.vstack([f[i] * g[j], z]) * np.sqrt(w)).T
        return
    if np.ptp(w) == 0:
        # A whole table is first rotated along each axis, to a row for each term of it.
        (across, f), (along, g) = (linalg().qr(a.T) for a in (f, g))
        f, g = f[: f.shape[1]].T, g[: g.shape[1]].T
        z = np.array([product(product(across.T, part), along) for part in z])
        inside = np.s_[..., : f.shape[1], : g.shape[1]]
        kept, z[inside] = z[inside].copy(), 0
        rest = np.diag(np.linalg.norm(z * np.sqrt(w), axis=(1, 2)))
        yield np.c_[np.zeros((len(z), len(i))), rest]
        z, w = kept, w[inside]
    a, b = np.nonzero(w)
    for start in range(0, len(a), BLOCK):
        s, t = a[start : start + BLOCK], b[start : start + BLOCK]
        yield (np.vstack([f[:, s][i] * g[:, t][j], z[:, s, t]]) * np.sqrt(w[s, t])).T
