"""An a posteriori estimate of a solution's largest error, from two degrees.

The difference between two solutions is about the error of the coarser one, including
whatever the equation has amplified. The error is taken to fall as the tail of the
coefficients does, which extrapolates it to the finer one. The rounding error is added.

That cannot see data which both grids miss. `with_aliasing` adds the bound for those.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..._kernels.interval import coordinate_rounding
from ..._runtime.differentiation import primal_values
from ..._runtime.padding import degree_of, resize
from ..._runtime.tracing import namespace
from ..arrays import norm, safe_divisor
from ..discretisation.collocation import Coeffs, grid_for, values_at_nodes
from ..problem.problem import PDEProblem
from ..problem.sampling import GridValues
from ..solvers.driver import CollocationSolution
from .aliasing import AliasingBound, bound_aliasing

# The tail of an axis is its last degree / 8 terms.
# Calibration: solve/boundary layer, solve/wave equation.
_TAIL_DIVISOR = 8

# The tail has at least two terms, since every other term of an even or odd function is
# zero.
_MIN_TAIL_TERMS = 2

# The factor of safety on the extrapolated difference of the two solutions.
# Calibration: solve/narrow source, solve/thin wall.
# Test: test_the_error_estimate_holds_at_a_low_degree.
_DIFFERENCE_SAFETY = 4

# The factor of safety on the tail, which is a floor on the estimate.
# Empirical; no test pins its value.
_TAIL_SAFETY = 2

# If the solutions differ by this fraction of u, convergence has not set in, and the
# tails say nothing of its rate.
# Test: test_the_error_estimate_holds_at_a_low_degree.
_PREASYMPTOTIC_DIFFERENCE = 0.1

# The next three are the weights of the rounding error's parts, in units of eps.

# The rounding of the points, per unit of the gradient of u.
# Empirical; no test pins its value.
_POINT_ROUNDING = 4

# The rounding of the arithmetic, per unit of the largest |u|.
# Empirical; no test pins its value.
_ARITHMETIC_ROUNDING = 16

# The rounding of the Jacobian, per unit of the largest |u| and of amplification.
# Test: test_close_to_a_resonance_is_fine.
_AMPLIFIED_ROUNDING = 2


class SolutionErrorEstimate(NamedTuple):
    """Estimates of the largest absolute error of a solution, by cause.

    Attributes:
        truncation: The error of discretisation. It covers `aliasing` once that is set.
        rounding: The error from rounding, and from ending Newton's iteration.
        size: The largest |u|, which tolerances are relative to.
        difference: The largest difference between the two solutions compared.
        aliasing: The bound on the error from unresolved data, or None if it has not
            been computed.
    """

    truncation: Float[Array, ""]
    rounding: Float[Array, ""]
    size: Float[Array, ""]
    difference: Float[Array, ""]
    aliasing: AliasingBound | None = None

    @property
    def total(self) -> Float[Array, ""]:
        """The estimate of the whole error."""
        return self.truncation + self.rounding


def tail_sums(coeffs: Coeffs) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """For each axis, the sum of the absolute values of the coefficients in its tail."""
    rows, columns = (
        max(n // _TAIL_DIVISOR, _MIN_TAIL_TERMS) for n in degree_of(coeffs)
    )
    return abs(coeffs[-rows:]).sum(), abs(coeffs[:, -columns:]).sum()


def difference_at_nodes(
    problem: PDEProblem, coeffs: Coeffs, other: Coeffs
) -> GridValues:
    """|coeffs - other| at the nodes of `coeffs`, with `other` resized to its degree."""
    degree = degree_of(coeffs)
    grid = grid_for(problem, degree)
    return abs(values_at_nodes(grid, coeffs - resize(other, degree)))


def _truncation_error(
    coarse: CollocationSolution, fine: CollocationSolution, difference: Any, size: Any
) -> Float[Array, ""]:
    """The truncation error of `fine`, which differs from `coarse` by `difference`."""
    xp = namespace(fine)
    coarse_tail = sum(tail_sums(coarse.coeffs))
    fine_tail = sum(tail_sums(fine.coeffs))
    # The factor by which the error has fallen from one solution to the other.
    decay = xp.where(fine_tail < coarse_tail, fine_tail / safe_divisor(coarse_tail), 1)
    # The more the solutions differ, the less of that fall is credited.
    closeness_to_limit = difference / safe_divisor(size) / _PREASYMPTOTIC_DIFFERENCE
    decay = xp.maximum(decay, xp.minimum(closeness_to_limit, 1) ** 2)
    extrapolated = _DIFFERENCE_SAFETY * decay * difference
    error = xp.maximum(extrapolated, _TAIL_SAFETY * fine_tail)
    # If the coarse iteration failed, the difference means nothing. The tail is then all
    # that there is to go by, and gets the larger factor.
    return xp.where(coarse.iteration.converged, error, _DIFFERENCE_SAFETY * fine_tail)


def _rounding_error(
    problem: PDEProblem, solution: CollocationSolution, size: Any
) -> Float[Array, ""]:
    """The rounding error of the points, magnified by u's gradient, and of the solve."""
    coeffs = solution.coeffs
    rounding = coordinate_rounding(problem.ends)
    i, j = (k.astype(coeffs.real.dtype) for k in np.indices(coeffs.shape, sparse=True))
    # Away from the ends, the derivative of T_k is of the order of k.
    gradient = norm(coeffs * (i * rounding[0] + j * rounding[1]))
    from_points = _POINT_ROUNDING * gradient
    solve_factor = _ARITHMETIC_ROUNDING + _AMPLIFIED_ROUNDING * solution.amplification
    return problem.eps * (from_points + solve_factor * size)


def estimate_error(
    problem: PDEProblem, coarse: CollocationSolution, fine: CollocationSolution
) -> SolutionErrorEstimate:
    """The error of the finer of two solutions, without aliasing."""
    problem = problem.stop_gradient()
    coarse = primal_values(coarse)
    fine = primal_values(fine)
    grid = grid_for(problem, degree_of(fine.coeffs))
    size = abs(values_at_nodes(grid, fine.coeffs)).max()
    difference = difference_at_nodes(problem, fine.coeffs, coarse.coeffs).max()
    return SolutionErrorEstimate(
        truncation=_truncation_error(coarse, fine, difference, size),
        rounding=_rounding_error(problem, fine, size) + fine.iteration.next_step_norm,
        size=size,
        difference=difference,
    )


def with_aliasing(
    problem: PDEProblem, solution: CollocationSolution, estimate: SolutionErrorEstimate
) -> SolutionErrorEstimate:
    """The estimate, raised to the bound on the error from unresolved data.

    An estimate that already has the bound is returned as it is.
    """
    if estimate.aliasing is not None:
        return estimate
    aliasing = bound_aliasing(problem.stop_gradient(), primal_values(solution.coeffs))
    xp = namespace(estimate, aliasing)
    truncation = xp.maximum(estimate.truncation, aliasing.total)
    # If the grid missed all the data, u is zero, and the relative error should be 1.
    size = xp.where(estimate.size == 0, aliasing.total, estimate.size)
    return estimate._replace(truncation=truncation, size=size, aliasing=aliasing)
