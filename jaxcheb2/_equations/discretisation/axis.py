"""The matrices of one axis, for a given degree and given model conditions.

A series with n coefficients and k conditions satisfies its equation at p = n - k
*interior points*. The values there and the k conditions together determine the series.

Nothing here depends on a traced value. So it is all computed in NumPy, in double
precision, and cached, and no eigenvalue problem is ever compiled.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Inexact

from ..problem.conditions import ModelCondition, is_two_point
from .basis import BasisTable, Matrix, gauss_points, node_table, radau_points, table_at

# A lifting is made of the first so many Chebyshev polynomials. That is derived: cubics
# are enough for two independent conditions on u, u' and u''.
_LIFTING_TERMS = 4

# In choosing the polynomials of a lifting, each further degree must gain this factor in
# the determinant.
# Empirical; no test pins its value.
_LIFTING_DEGREE_PENALTY = 10

# The shifts σ that are tried in turn, to make u'' - σu invertible. They are positive
# because the eigenvalues of u'' are usually not. But a Robin condition whose inflow
# grows with u has a positive one, which may be close to the first shift.
# Empirical; no test pins their values.
_SHIFTS = 0.7, 3.0

# A shift is too close to an eigenvalue if the inverse has an ∞-norm of this or more.
# Empirical; no test pins its value.
_MAX_SHIFTED_INVERSE_NORM = 100

# The eigenvalues of a real inverse count as real if their imaginary parts are below
# this, which is rounding error in double precision.
# Empirical; no test pins its value.
_MAX_IMAGINARY_ROUNDING = 1e-14

# Above this degree the matrices of an axis take tens of megabytes, so fewer axes are
# cached. These three affect only speed and memory.
_MAX_SMALL_DEGREE = 400
_SMALL_CACHE_SIZE = 64
_LARGE_CACHE_SIZE = 6


class AxisEigenbasis(NamedTuple):
    """The eigenfunctions, or modes, of u'' under homogeneous model conditions.

    Attributes:
        eigenvalues: That of each mode.
        analysis: From values at the interior points to the amplitudes of the modes.
        synthesis: From those amplitudes to Chebyshev coefficients.
    """

    eigenvalues: Inexact[Matrix, " p"]
    analysis: Inexact[Matrix, "p p"]
    synthesis: Inexact[Matrix, "n p"]


class AxisDiscretisation(NamedTuple):
    """The matrices of an axis with n coefficients, k conditions and p interior points.

    Attributes:
        interior: The table at the interior points.
        nodes: The table at the n Chebyshev nodes, which include the ends.
        nodes_to_coeffs: From values at the nodes to coefficients.
        conditions: From coefficients to the value of each model condition.
        lifting: For each condition, a polynomial of low degree for which that
            condition has the value 1 and any other has the value 0.
        interior_to_coeffs: From values at the interior points to the series that has
            those values, and for which every condition is 0.
        correction: Like `lifting`, but of full degree and zero at the interior points.
        eigenbasis: The modes, if there is a condition at each end, and otherwise None.
    """

    interior: BasisTable
    nodes: BasisTable
    nodes_to_coeffs: Float[Matrix, "n n"]
    conditions: Inexact[Matrix, "k n"]
    lifting: Inexact[Matrix, "n k"]
    interior_to_coeffs: Inexact[Matrix, "n p"]
    correction: Inexact[Matrix, "n k"]
    eigenbasis: AxisEigenbasis | None

    @property
    def degree(self) -> int:
        """The degree of the series along this axis."""
        return len(self.nodes_to_coeffs) - 1

    @property
    def order(self) -> int:
        """The order of the equation along this axis, and its number of conditions."""
        return len(self.conditions)

    @property
    def has_eigenbasis(self) -> bool:
        """Whether there is a condition at each end."""
        return self.eigenbasis is not None

    def at_end(self, end: int) -> BasisTable:
        """The table at the single point -1 or 1."""
        return self.nodes.subset(slice(1) if end < 0 else slice(-1, None))


def _interior_table(
    nodes: BasisTable, degree: int, models: tuple[ModelCondition, ...]
) -> BasisTable:
    """The table at the points where the equation is collocated."""
    count = degree + 1 - len(models)
    if is_two_point(models):
        # The ends are left out, so a coefficient such as 1/r may be infinite there.
        return nodes.subset(slice(1, -1))
    if models:
        # The axis is like time, and Radau's points are stable in time: they include
        # the far end, which damps what is not resolved. On Chebyshev's points a wave
        # equation has false resonances, and Gauss's magnify the rounding error of the
        # initial data by the square of the degree.
        return table_at(radau_points(count, omitted_end=models[0].end), degree)
    return table_at(gauss_points(count), degree)


def _condition_matrix(
    nodes: BasisTable, degree: int, models: tuple[ModelCondition, ...]
) -> Matrix:
    """`AxisDiscretisation.conditions`."""
    rows = []
    for model in models:
        node = 0 if model.end < 0 else -1
        rows.append(np.dot(model.weights, [matrix[node] for matrix in nodes.matrices]))
    return np.array(rows).reshape(len(models), degree + 1)


def _nodes_to_coeffs(nodes: BasisTable, degree: int) -> Matrix:
    """The discrete cosine transform as a matrix, by discrete orthogonality."""
    halved_at_ends = np.where(np.arange(degree + 1) % degree, 1, 0.5)
    weights = np.outer(halved_at_ends, halved_at_ends)
    return nodes.matrices[0].T * weights * (2 / degree)


def _lifting(conditions: Matrix) -> Matrix:
    """`AxisDiscretisation.lifting`, from as many polynomials as there are conditions.

    The lowest ones do not always serve: no Neumann condition involves a constant. So
    the choice is the one on which the conditions have the largest determinant, with a
    penalty for each degree.
    """
    count, size = conditions.shape

    def merit(degrees: list[int]) -> float:
        determinant = np.linalg.det(conditions[:, degrees])
        return abs(determinant) / _LIFTING_DEGREE_PENALTY ** sum(degrees)

    choices = itertools.combinations(range(min(size, _LIFTING_TERMS)), count)
    degrees = max(map(list, choices), key=merit)
    lifting = np.zeros((size, count), conditions.dtype)
    lifting[degrees] = np.linalg.inv(conditions[:, degrees])
    return lifting


def _bordered_inverse(operator: Matrix, conditions: Matrix) -> Matrix:
    """The inverse of the p rows of `operator` stacked on the k rows of `conditions`.

    The rows are equilibrated first, as those of derivatives are far the larger.
    """
    matrix = np.concatenate([operator, conditions])
    row_scales = 1 / abs(matrix).max(1)
    return np.linalg.solve(matrix * row_scales[:, None], np.diag(row_scales))


def _shifted_inverse(interior: BasisTable, conditions: Matrix) -> tuple[float, Matrix]:
    """A shift σ, and the inverse of u'' - σu on values at the interior points."""
    values, _, second_derivative = interior.matrices

    def inverse_at(shift: float) -> Matrix:
        to_coeffs = _bordered_inverse(second_derivative - shift * values, conditions)
        return values @ to_coeffs[:, : len(values)]

    for shift in _SHIFTS[:-1]:
        inverse = inverse_at(shift)
        if abs(inverse).sum(1).max() < _MAX_SHIFTED_INVERSE_NORM:
            return shift, inverse
    return _SHIFTS[-1], inverse_at(_SHIFTS[-1])


def _eigenbasis(
    interior: BasisTable, conditions: Matrix, interior_to_coeffs: Matrix
) -> AxisEigenbasis:
    """Diagonalise u'', by the shift-and-invert transformation.

    An eigensolver's errors are relative to the largest eigenvalue. The smooth modes,
    which matter most, have the smallest eigenvalues of u'' but the largest of its
    inverse, so from the inverse they are found to rounding error.
    """
    shift, inverse = _shifted_inverse(interior, conditions)
    reciprocals, vectors = np.linalg.eig(inverse)
    imaginary = np.imag(reciprocals)
    if np.isrealobj(inverse) and abs(imaginary).max() < _MAX_IMAGINARY_ROUNDING:
        # Two modes, one at each end, can have almost the same eigenvalue, and rounding
        # can make a conjugate pair of them. The real and imaginary parts of its vectors
        # span the same space, and keep all the arithmetic real.
        vectors = np.where(imaginary < 0, np.imag(vectors), np.real(vectors))
        reciprocals = np.real(reciprocals)
    eigenvalues = shift + 1 / reciprocals
    if not conditions[:, 0].any():
        # A constant satisfies the conditions, so one eigenvalue is exactly zero.
        eigenvalues[abs(eigenvalues).argmin()] = 0
    return AxisEigenbasis(
        eigenvalues=eigenvalues,
        analysis=np.linalg.inv(vectors),
        synthesis=interior_to_coeffs @ vectors,
    )


def _to_single(array: np.ndarray) -> np.ndarray:
    return array.astype(np.complex64 if array.dtype.kind == "c" else np.float32)


def _discretise(
    degree: int, models: tuple[ModelCondition, ...], *, single_precision: bool
) -> AxisDiscretisation:
    """`discretise_axis`, without the cache."""
    if single_precision:
        in_double = discretise_axis(degree, models, single_precision=False)
        return jax.tree.map(_to_single, in_double)
    nodes = node_table(degree)
    interior = _interior_table(nodes, degree, models)
    conditions = _condition_matrix(nodes, degree, models)
    inverse = _bordered_inverse(interior.matrices[0], conditions)
    # The two parts are copied so that each is contiguous.
    interior_to_coeffs = inverse[:, : len(interior.points)].copy()
    correction = inverse[:, len(interior.points) :].copy()
    eigenbasis = None
    if is_two_point(models):
        eigenbasis = _eigenbasis(interior, conditions, interior_to_coeffs)
    return AxisDiscretisation(
        interior=interior,
        nodes=nodes,
        nodes_to_coeffs=_nodes_to_coeffs(nodes, degree),
        conditions=conditions,
        lifting=_lifting(conditions),
        interior_to_coeffs=interior_to_coeffs,
        correction=correction,
        eigenbasis=eigenbasis,
    )


_cached_small = functools.lru_cache(_SMALL_CACHE_SIZE)(_discretise)
_cached_large = functools.lru_cache(_LARGE_CACHE_SIZE)(_discretise)


def discretise_axis(
    degree: int, models: tuple[ModelCondition, ...], *, single_precision: bool
) -> AxisDiscretisation:
    """The matrices of an axis. In single precision they are rounded from double."""
    cached = _cached_small if degree <= _MAX_SMALL_DEGREE else _cached_large
    return cached(degree, models, single_precision=single_precision)
