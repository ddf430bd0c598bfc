"""The set-up along one axis. It depends on nothing traced, so it is done in NumPy, in
double precision, and remembered.

A series of degree n with k conditions meets its equation at n + 1 - k inner points.
With a condition at each end they are the Chebyshev points but for the ends, where a
coefficient such as 1/r may be infinite. Otherwise they are Radau's, which are stable in
time: on Chebyshev points, a wave equation has false resonances.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Inexact
from numpy.polynomial.chebyshev import chebder, chebvander

from .._kernels.transform import points
from .._runtime.padding import resize

# Of set-ups above this degree, which take tens of megabytes, only a few are kept.
_LARGE = 400

# NumPy's arrays here, which are JAX's once they have been passed to a kernel.
Matrix = Any


class Edge(NamedTuple):
    """The condition that u, u' and u'' at `end`, so weighted, have a given sum."""

    end: int
    weights: tuple[complex, ...]


class Table(NamedTuple):
    """Points, and the matrices from coefficients to u, u' and u'' there."""

    points: Float[Matrix, " p"]
    rows: tuple[Float[Matrix, "p n"], ...]

    def at(self, index: slice) -> "Table":
        """Some of the points."""
        return Table(self.points[index], tuple(rows[index] for rows in self.rows))


class Modes(NamedTuple):
    """The eigenfunctions of u'' whose conditions are zero."""

    eigenvalues: Inexact[Matrix, " p"]
    analysis: Inexact[Matrix, "p p"]  # From inner values to their amplitudes.
    synthesis: Inexact[Matrix, "n p"]  # From those to coefficients.


class Axis(NamedTuple):
    """All the matrices of one axis, with n terms and k conditions."""

    inner: Table
    whole: Table  # The n Chebyshev points, ends and all.
    transform: Float[Matrix, "n n"]  # From values at those to coefficients.
    conditions: Inexact[Matrix, "k n"]
    lift: Inexact[Matrix, "n k"]  # For each, a low polynomial that gives 1 to it alone.
    fill: Inexact[Matrix, "n p"]  # From inner values to a series with zero conditions.
    mend: Inexact[Matrix, "n k"]  # As `lift`, but zero at the inner points.
    modes: Modes | None


def is_two_point(edges: tuple[Edge, ...]) -> bool:
    """Whether there is a condition at each end. Only then is there a basis of modes."""
    return [edge.end for edge in edges] == [-1, 1]


def table_at(at: Matrix, values: Matrix) -> Any:
    """The table of those points, from the values of the Chebyshev polynomials there."""
    degree = values.shape[1] - 1
    slope = resize(chebder(np.eye(degree + 1)), (degree, degree))
    first = values @ slope
    return Table(at, (values, first, first @ slope))


def _chebyshev_table(n: int) -> Any:
    """The angles are reduced exactly."""
    angles = np.outer(np.arange(n, -1, -1), np.arange(n + 1))
    return table_at(points(n), -points(n)[abs((angles + n) % (2 * n) - n)])


def _radau_table(degree: int, edges: tuple[Edge, ...]) -> Any:
    from scipy.special import roots_jacobi  # noqa: PLC0415 (slow to import)

    if edges:  # The far end is among them, which damps what is not resolved.
        at = np.append(roots_jacobi(degree - len(edges), 1, 0)[0], 1)
        at = at if edges[0].end < 0 else -at[::-1]
    else:  # Gauss's.
        at = roots_jacobi(degree + 1, 0, 0)[0]
    return table_at(at, chebvander(at, degree))


def _lift(conditions: Matrix) -> Matrix:
    count, size = conditions.shape
    choices = map(list, itertools.combinations(range(min(size, 4)), count))
    merit = lambda terms: abs(np.linalg.det(conditions[:, terms])) / 10 ** sum(terms)
    terms = max(choices, key=merit)
    lift = np.zeros((size, count), conditions.dtype)
    lift[terms] = np.linalg.inv(conditions[:, terms])
    return lift


def _inverse(rows: Matrix, conditions: Matrix) -> Matrix:
    """From what `rows` and the conditions give, to the coefficients."""
    matrix = np.concatenate([rows, conditions])
    scales = 1 / abs(matrix).max(1)
    return np.linalg.solve(matrix * scales[:, None], np.diag(scales))


def _modes(inner: Any, conditions: Matrix, fill: Matrix) -> Any:
    """Those of the inverse of u'' - shift u, in which the smooth modes are the large
    ones, and so are found to rounding."""
    values, _, second = inner.rows
    for shift in 0.7, 3.0:  # A side that feeds u can put an eigenvalue at the first.
        green = values @ _inverse(second - shift * values, conditions)[:, : len(values)]
        if abs(green).sum(1).max() < 100:
            break
    inverses, vectors = np.linalg.eig(green)
    if np.isrealobj(green) and abs(np.imag(inverses)).max() < 1e-14:
        # Rounding has made conjugates of twin modes, one at each end.
        vectors = np.where(np.imag(inverses) < 0, np.imag(vectors), np.real(vectors))
        inverses = np.real(inverses)
    eigenvalues = shift + 1 / inverses
    if not conditions[:, 0].any():  # A constant is a mode.
        eigenvalues[abs(eigenvalues).argmin()] = 0
    return Modes(eigenvalues, np.linalg.inv(vectors), fill @ vectors)


def _set_up(degree: int, edges: tuple[Edge, ...], single: bool) -> Axis:
    if single:
        narrow = lambda a: a.astype(np.complex64 if a.dtype.kind == "c" else np.float32)
        return jax.tree.map(narrow, set_up(degree, edges, False))
    whole = _chebyshev_table(degree)
    if is_two_point(edges):
        inner = whole.at(slice(1, -1))
    else:
        inner = _radau_table(degree, edges)
    at_end = lambda end: [rows[0 if end < 0 else -1] for rows in whole.rows]
    conditions = np.array([np.dot(weights, at_end(end)) for end, weights in edges])
    conditions = conditions.reshape(len(edges), degree + 1)
    halves = np.where(np.arange(degree + 1) % degree, 1, 0.5)
    transform = whole.rows[0].T * np.outer(halves, halves) * (2 / degree)
    fill, mend = np.hsplit(_inverse(inner.rows[0], conditions), [len(inner.points)])
    fill, mend = fill.copy(), mend.copy()
    modes = _modes(inner, conditions, fill) if is_two_point(edges) else None
    return Axis(
        inner, whole, transform, conditions, _lift(conditions), fill, mend, modes
    )


_SMALL_ONES, _LARGE_ONES = (functools.lru_cache(n)(_set_up) for n in (64, 6))


def set_up(degree: int, edges: tuple[Edge, ...], single: bool) -> Axis:
    """The axis of that degree and with those conditions, in either precision."""
    return (_LARGE_ONES if degree > _LARGE else _SMALL_ONES)(degree, edges, single)
