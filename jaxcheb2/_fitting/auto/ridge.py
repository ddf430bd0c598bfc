"""Generalised ridge regression: minimise Σ w (z - p)² + Σ precision · c².

A term's *precision* is 1 / its prior variance, and has nothing to do with float types.

The Cholesky factorisation of the normal equations is tried first. It loses too many
digits where precise data leave gaps, since the precisions are then tiny and the data
do not determine every term. A QR factorisation of the equations themselves takes over.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._runtime.lazy_imports import scipy_linalg
from ..._runtime.padding import resize
from ..terms import Terms
from .bases import PriorBasis
from .equations import ResidualEquations

# The Cholesky factor keeps about four digits at this condition number, as eps times its
# square is 1e-4.
# Test: test_exact_data_on_a_disc_keep_their_digits.
_MAX_CONDITION = 1e6

# The condition number need not be estimated if each precision is this share of its
# diagonal entry, which bounds the smallest eigenvalue from below. It saves time.
_SAFE_PRECISION_SHARE = 100 / _MAX_CONDITION**2

# A sum of squares that is found by subtraction keeps about six digits at this share.
# Calibration: fit/exact table, fit/nearly exact.
# Test: test_faint_noise_is_measured.
_MIN_REMAINING_SHARE = 1e-9

# The rounding error of that subtraction, as a share: a few eps. It is added, so that
# the result is positive.
_SUBTRACTION_ERROR = 1e-15

# LAPACK's block size in `dtpqrt`. It only affects speed.
_LAPACK_BLOCK_SIZE = 32


class RidgeSolution(NamedTuple):
    """The minimiser c, the objective there, and R, where the Hessian is 2 RᵀR."""

    c: Float[np.ndarray, "c k"]
    objective: float
    factor: Float[np.ndarray, "c c"]


def suffers_cancellation(objective: float, equations: ResidualEquations) -> bool:
    """Whether the normal equations give so small an objective with too few digits."""
    return objective < _MIN_REMAINING_SHARE * equations.sum_of_squares


def solve_ridge(
    equations: ResidualEquations,
    basis: PriorBasis,
    terms: Terms,
    precision: Float[np.ndarray, " c"],
) -> RidgeSolution:
    """Solve on those terms, which must include the terms of `equations.base`.

    The unknown is the change to the base, but the penalty is on their sum.
    """
    base = resize(equations.base, (*np.max(terms, 1),))[:, *terms].T
    change = _by_cholesky(equations, basis, terms, precision, base)
    if change is None:
        change = _by_qr(equations.reduced_rows(basis, terms), precision, base)
    return change._replace(c=base + change.c)


def _by_cholesky(
    equations: ResidualEquations,
    basis: PriorBasis,
    terms: Terms,
    precision: np.ndarray,
    base: np.ndarray,
) -> RidgeSolution | None:
    """The change to the base, or None if too many digits would be lost."""
    matrix, data_rhs = equations.normal_equations(basis, terms)
    matrix.flat[:: len(matrix) + 1] += precision
    # The transpose is the same matrix in Fortran order, so it is factored in place.
    factor, failed = scipy_linalg().lapack.dpotrf(matrix.T, overwrite_a=True)
    if failed or not _is_well_conditioned(factor, precision, equations.data.count):
        return None

    penalty_gradient = base * precision[:, None]
    rhs = data_rhs - penalty_gradient
    change = scipy_linalg().cho_solve((factor, False), rhs)
    squares = equations.sum_of_squares
    objective = squares - (change * rhs).sum() + (base * penalty_gradient).sum()
    # A search on polynomials cures cancellation more cheaply, by moving the base.
    if any(basis.cosine_axes) and suffers_cancellation(objective, equations):
        return None
    objective = max(objective, 0) + _SUBTRACTION_ERROR * squares
    return RidgeSolution(c=change, objective=objective, factor=factor)


def _is_well_conditioned(
    factor: np.ndarray, precision: np.ndarray, point_count: int
) -> bool:
    # No term exceeds 1 and the weights sum to the count, which bounds the diagonal.
    diagonal = point_count + precision
    # The constant is left out, as it has no prior and the data always determine it.
    if (precision / diagonal)[1:].min(initial=1) > _SAFE_PRECISION_SHARE:
        return True
    reciprocal_condition = scipy_linalg().lapack.dtrcon(factor / np.sqrt(diagonal))[0]
    return reciprocal_condition > 1 / _MAX_CONDITION


def _by_qr(
    data_rows: np.ndarray, precision: np.ndarray, base: np.ndarray
) -> RidgeSolution:
    """The change to the base, from the penalty's rows stacked on the data's."""
    count = len(precision)
    width = count + base.shape[1]
    scale = np.sqrt(precision)
    penalty_rows = np.zeros((width, width), order="F")
    penalty_rows[:count] = np.c_[np.diag(scale), -scale[:, None] * base]
    # The penalty's rows are already triangular, which this QR factorisation exploits.
    r = scipy_linalg().lapack.dtpqrt(
        0, min(_LAPACK_BLOCK_SIZE, width), penalty_rows, data_rows, overwrite_a=True
    )[0]
    factor = r[:count, :count]
    return RidgeSolution(
        c=scipy_linalg().solve_triangular(factor, r[:count, count:]),
        objective=(r[count:, count:] ** 2).sum(),
        factor=factor,
    )
