"""Solve and check at a degree that the user gave. This works inside a trace.

The cheap checks of `diagnosis` are always made. An estimate of the error costs a second
solve and the validation of `aliasing`, so it is made only if it will be used: for a
tolerance, for the report, or for the report that goes with an error.
"""

import math

from ..._runtime.differentiation import primal_values
from ..._runtime.padding import degree_of, resize
from ..._runtime.tracing import namespace
from ..discretisation.collocation import Coeffs, DegreePair
from ..problem.problem import PDEProblem
from ..solvers.driver import CollocationSolution, solve_collocation
from .derivative_aliasing import bound_derivative_aliasing
from .diagnosis import (
    CheckedSolution,
    FailureCheck,
    check_corners,
    check_derivative,
    check_iterations,
    check_resolution,
    check_validity,
    first_known_failure,
)
from .error_estimate import SolutionErrorEstimate, estimate_error, with_aliasing
from .missed_tolerance import missed_tolerance_message

# The least degree that the user may ask for. It is derived: the error estimate needs a
# lower degree, and that must hold the cubics that lift the boundary data.
MIN_DEGREE = 4

# A grid below this degree may have missed the data, so no error estimate rests on lower
# degrees alone, unless max_degree leaves no choice.
# Calibration: solve/boundary layer, solve/wave equation.
MIN_TRUSTED_DEGREE = 32

# Up to this degree a solution is compared with a finer one, which sees more of the data
# and is still cheap. Above it, a solution is compared with a coarser one.
# Test: test_the_error_estimate_holds_at_a_low_degree.
_MAX_DEGREE_FOR_FINER_REFERENCE = 24

# The difference from a finer solution is measured at nodes. This factor allows for a
# larger one between them.
# Test: test_the_error_estimate_holds_at_a_low_degree.
_BETWEEN_NODES_SAFETY = 1.5


def coarser_degree(degree: DegreePair) -> DegreePair:
    """Three quarters of a degree, to compare it with.

    Where there is room it is lower by at least 2, since one term less would leave an
    even or odd solution unchanged.
    """
    n, m = (max(min(3 * k // 4, k - 2), MIN_DEGREE - 1) for k in degree)
    return n, m


def _solve_again(
    problem: PDEProblem, solution: CollocationSolution, degree: DegreePair
) -> CollocationSolution:
    """The solution at another degree, from this one as a guess, with no derivatives."""
    problem = problem.stop_gradient()
    guess = resize(primal_values(solution.coeffs), degree)
    return solve_collocation(problem, degree, guess)


def _estimate_by_second_solve(
    problem: PDEProblem, solution: CollocationSolution
) -> tuple[CollocationSolution, SolutionErrorEstimate]:
    """A solution at a second degree, and the error of `solution` that it shows."""
    degree = degree_of(solution.coeffs)
    if max(degree) > _MAX_DEGREE_FOR_FINER_REFERENCE:
        coarser = _solve_again(problem, solution, coarser_degree(degree))
        estimate = estimate_error(problem, coarse=coarser, fine=solution)
        return coarser, with_aliasing(problem, solution, estimate)

    n, m = (max(2 * k, MIN_TRUSTED_DEGREE) for k in degree)
    finer = _solve_again(problem, solution, (n, m))
    estimate = estimate_error(problem, coarse=solution, fine=finer)
    estimate = with_aliasing(problem, finer, estimate)
    # That is the error of the finer solution. By the triangle inequality, the error of
    # the given one is at most their difference more.
    truncation = _BETWEEN_NODES_SAFETY * estimate.difference + estimate.truncation
    xp = namespace(estimate)
    truncation = xp.where(finer.iteration.converged, truncation, math.inf)
    return finer, estimate._replace(truncation=truncation)


def _check_tolerance(
    problem: PDEProblem,
    solution: CollocationSolution,
    other: CollocationSolution,
    estimate: SolutionErrorEstimate,
    rtol: float,
) -> list[FailureCheck]:
    """The checks that the solution, and any derivative being taken, meet `rtol`."""
    degree = degree_of(solution.coeffs)
    message = missed_tolerance_message(
        problem,
        solution,
        estimate,
        compared_with=other,
        limiting_option=f"degree={degree}",
    )
    # Written this way round, an estimate of NaN fails.
    failed = ~(estimate.total <= rtol * estimate.size)
    derivative_aliasing = bound_derivative_aliasing(problem, solution.coeffs)
    return [
        FailureCheck(failed, message),
        check_derivative(derivative_aliasing, rtol, degree),
    ]


def solve_at_degree(
    problem: PDEProblem,
    degree: DegreePair,
    guess: Coeffs | None,
    rtol: float | None,
    *,
    always_estimate: bool,
) -> CheckedSolution:
    """The solution at that degree, with its checks.

    Args:
        problem: The problem.
        degree: A degree within the limits of `solvers/selection`.
        guess: Where Newton's iteration starts, or None for the default.
        rtol: The tolerance to hold the solution to, or None for none.
        always_estimate: Whether to estimate the error even if no check needs it.
    """
    solution = solve_collocation(problem, degree, guess)
    checks = check_iterations(problem, solution)
    checks += check_corners(problem, solution, rtol)
    resolution_checks = check_resolution(problem, solution)
    error = math.nan
    if (
        always_estimate
        or first_known_failure(checks + resolution_checks)
        or rtol is not None
    ):
        other, estimate = _estimate_by_second_solve(problem, solution)
        xp = namespace(estimate)
        error = xp.where(solution.iteration.converged, estimate.total, math.inf)
        if rtol is not None:
            checks += _check_tolerance(problem, solution, other, estimate, rtol)
    return CheckedSolution(
        solution=solution,
        error=error,
        validity_checks=check_validity(problem, solution),
        # A missed tolerance comes first, as its message says more.
        convergence_checks=checks + resolution_checks,
    )
