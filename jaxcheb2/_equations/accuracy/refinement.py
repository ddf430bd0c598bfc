"""Adaptive p-refinement: raise the degree until the error is small enough.

The problem is solved at the degrees 16, 24, 32, 48, 64 and so on, and an axis is raised
only while its tail matters. Each solution is the guess for the next, and is compared
with it to estimate the error. A solution with such an estimate is called a *level*.

That estimate is cheap, but does not see data between the collocation points. To
*validate* a level is to add the bound of `aliasing`, which takes a fine grid. So a
level is validated only when it is about to be returned, and refinement goes on if it
fails.

All this runs outside a trace, as the shapes depend on the values.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

from ..._runtime.padding import degree_of, resize
from ..arrays import safe_divisor
from ..discretisation.collocation import Coeffs, DegreePair
from ..problem.problem import PDEProblem
from ..solvers.driver import CollocationSolution, solve_collocation
from ..solvers.selection import MAX_DEGREE, plan_linear_solver
from .aliasing import AliasingBound
from .diagnosis import (
    CheckedSolution,
    FailureCheck,
    check_corners,
    check_iterations,
    check_validity,
    first_known_failure,
)
from .error_estimate import (
    SolutionErrorEstimate,
    estimate_error,
    tail_sums,
    with_aliasing,
)
from .fixed_degree import MIN_TRUSTED_DEGREE, coarser_degree, solve_at_degree
from .missed_tolerance import missed_tolerance_message
from .tolerances import acceptable_tolerance, target_tolerance

# The degree of the first solve.
# Calibration: solve/boundary layer, solve/wave equation.
_FIRST_DEGREE = 16

# Below this degree a solve may fail only because the grid is coarse, so a higher degree
# is tried.
# Empirical; no test pins its value.
_MIN_DEGREE_TO_GIVE_UP = 48

# From this degree, refinement is no longer cheap. A solution that converges slowly is
# accepted if its error is acceptable, and one that jumps in a corner is given up.
# Empirical; no test pins its value.
_COSTLY_DEGREE = 128

# Convergence is slow if the error falls by less than this power of the degree. At 1e-8,
# the error of an analytic solution falls by about the 15th power.
# Empirical; no test pins its value.
_MIN_FAST_ORDER = 9

# An error that levels off within this factor of the target is rounding error, and is
# accepted at any degree.
# Empirical; no test pins its value.
_NEAR_TARGET_FACTOR = 64

# An axis keeps its degree while its tail is this many times less than the other's.
# Test: test_each_axis_gets_its_own_degree.
_NEGLIGIBLE_TAIL_FACTOR = 30

# A wave can amplify the rounding errors of its data to this many eps, relative to u. So
# a larger error is never put down to them.
# Empirical; no test pins its value.
_MAX_NOISE_FLOOR_IN_EPS = 8192

# A level is at the noise floor only if the error has since grown by this factor.
# Empirical; no test pins its value.
_MIN_NOISE_GROWTH = 2

# The guess at a given degree, or None for the default.
GuessAtDegree = Callable[[DegreePair], Coeffs | None]


@dataclasses.dataclass
class _RefinementLevel:
    """A solution that has been compared with the one before it.

    Attributes:
        previous: The solution at the degree before.
        solution: The solution of this level.
        estimate: The estimate of its error.
    """

    previous: CollocationSolution
    solution: CollocationSolution
    estimate: SolutionErrorEstimate

    @property
    def degree(self) -> DegreePair:
        return degree_of(self.solution.coeffs)

    @property
    def relative_error(self) -> float:
        return float(self.estimate.total / safe_divisor(self.estimate.size))

    def validate(self, problem: PDEProblem) -> None:
        """Include aliasing in the estimate. A second call costs nothing."""
        self.estimate = with_aliasing(problem, self.solution, self.estimate)

    def passes(self, problem: PDEProblem, test: Callable[[], bool]) -> bool:
        """Whether a test of this level's estimate holds before and after validation.

        If it fails before, the cost of validation is saved.
        """
        if not test():
            return False
        self.validate(problem)
        return test()


def _next_in_sequence(degree: int) -> int:
    """The next of 16, 24, 32, 48, 64 and so on: the powers of 2, and 3/4 of each."""
    power = 1 << degree.bit_length()
    three_quarters = 3 * power // 4
    return three_quarters if degree < three_quarters else power


def _is_trusted(degree: DegreePair, max_degree: DegreePair, axis: int) -> bool:
    """Whether the degree of that axis is high enough for a solution to be accepted."""
    return degree[axis] >= min(MIN_TRUSTED_DEGREE, max_degree[axis])


def _next_degree(
    problem: PDEProblem,
    coeffs: Coeffs,
    max_degree: DegreePair,
    aliasing: AliasingBound | None = None,
) -> DegreePair | None:
    """The degree to try after that of `coeffs`, or None if the limits allow no other.

    An axis is raised unless its part of the error is negligible beside the other's.
    That part is its tail, or its aliasing bound if that is given and is larger.
    """
    degree = degree_of(coeffs)
    errors = tail_sums(coeffs)
    if aliasing is not None:
        errors = [max(errors[axis], aliasing.along(axis)) for axis in (0, 1)]

    def next_along(axis: int) -> int:
        is_negligible = errors[axis] < max(errors) / _NEGLIGIBLE_TAIL_FACTOR
        if is_negligible and _is_trusted(degree, max_degree, axis):
            return degree[axis]
        return min(_next_in_sequence(degree[axis]), max_degree[axis])

    raised = next_along(0), next_along(1)
    if raised == degree or plan_linear_solver(problem, raised) is None:
        return None
    return raised


def _converges_slowly(before: _RefinementLevel, after: _RefinementLevel) -> bool:
    """Whether the order of convergence between levels is below `_MIN_FAST_ORDER`."""
    growth = max(
        new / old for new, old in zip(after.degree, before.degree, strict=True)
    )
    return after.relative_error * growth**_MIN_FAST_ORDER > before.relative_error


def _should_stop(
    levels: list[_RefinementLevel], eps: float, rtol: float | None
) -> bool:
    """Whether the last level meets the target, or going on is not worth the cost."""
    last = levels[-1]
    estimate = last.estimate
    target = target_tolerance(eps, rtol)
    acceptable = acceptable_tolerance(eps, rtol)
    if last.relative_error <= target:
        return True

    if estimate.truncation <= estimate.rounding:
        # A higher degree can at best halve the error. That is worth trying only if the
        # error is not acceptable, and rounding takes at most half of what would be.
        is_hopeless = estimate.rounding > acceptable * estimate.size / 2
        return bool(last.relative_error <= acceptable or is_hopeless)

    if len(levels) < 2 or last.relative_error > acceptable:
        return False
    # The error is acceptable but short of the target. Go on if it is falling fast, or
    # while refinement is cheap and there is much to gain.
    is_costly = max(last.degree) >= _COSTLY_DEGREE
    is_near_target = last.relative_error <= _NEAR_TARGET_FACTOR * target
    return _converges_slowly(levels[-2], last) and (is_costly or is_near_target)


def _is_acceptable(
    problem: PDEProblem, level: _RefinementLevel, rtol: float | None
) -> bool:
    """Whether a level's error is acceptable, aliasing included."""
    acceptable = acceptable_tolerance(problem.eps, rtol)
    return level.passes(problem, lambda: level.relative_error <= acceptable)


def _degree_after_level(
    problem: PDEProblem,
    levels: list[_RefinementLevel],
    max_degree: DegreePair,
    rtol: float | None,
) -> DegreePair | None:
    """The degree to try after the last level, or None to stop there."""
    level = levels[-1]
    coeffs = level.solution.coeffs
    if max(level.degree) >= _COSTLY_DEGREE and first_known_failure(
        check_corners(problem, level.solution, rtol)
    ):
        return None
    by_tails = _next_degree(problem, coeffs, max_degree)
    if by_tails is not None and not _should_stop(levels, problem.eps, rtol):
        return by_tails
    # By the cheap estimate this is the last level. Validation may show otherwise, or
    # show that the axis which needs a higher degree is one that can still have it.
    level.validate(problem)
    if _should_stop(levels, problem.eps, rtol):
        return None
    return _next_degree(problem, coeffs, max_degree, level.estimate.aliasing)


def _choose_level(
    problem: PDEProblem, levels: list[_RefinementLevel], rtol: float | None
) -> tuple[_RefinementLevel, bool]:
    """The level to return, validated, and whether it is at the noise floor.

    That is normally the last, since an earlier one may have missed a narrow feature.
    The exception is a level whose error was not acceptable, but was small enough to be
    amplified rounding error, and has grown since. Refinement has then only added
    rounding error, and the earlier level is the better.
    """
    best = min(levels, key=lambda level: level.relative_error)
    last = levels[-1]
    last.validate(problem)
    acceptable = acceptable_tolerance(problem.eps, rtol)
    max_floor = min(
        last.relative_error / _MIN_NOISE_GROWTH, _MAX_NOISE_FLOOR_IN_EPS * problem.eps
    )
    if best.passes(problem, lambda: acceptable < best.relative_error < max_floor):
        return best, True
    return last, False


def _limiting_option(
    problem: PDEProblem, level: _RefinementLevel, max_degree: DegreePair
) -> str | None:
    """The option to name in a message, if raising it would allow a higher degree."""
    is_capped = any(k == cap for k, cap in zip(level.degree, max_degree, strict=True))
    uncapped = _next_degree(
        problem,
        level.solution.coeffs,
        max_degree=(MAX_DEGREE, MAX_DEGREE),
        aliasing=level.estimate.aliasing,
    )
    return f"max_degree={max_degree}" if is_capped and uncapped else None


def _conclude(
    problem: PDEProblem,
    levels: list[_RefinementLevel],
    max_degree: DegreePair,
    rtol: float | None,
) -> CheckedSolution:
    """The result of refinement, after the convergence test of the level chosen."""
    level, is_at_noise_floor = _choose_level(problem, levels, rtol)
    checks = check_corners(problem, level.solution, rtol)
    if not _is_acceptable(problem, level, rtol):
        message = missed_tolerance_message(
            problem,
            level.solution,
            level.estimate,
            compared_with=level.previous,
            limiting_option=_limiting_option(problem, level, max_degree),
            is_at_noise_floor=is_at_noise_floor,
        )
        checks.append(FailureCheck(failed=True, message=message))
    return CheckedSolution(
        solution=level.solution,
        error=level.estimate.total,
        # A solution becomes a level only after it has passed these.
        validity_checks=[],
        convergence_checks=checks,
    )


def solve_adaptively(
    problem: PDEProblem,
    max_degree: DegreePair,
    guess_at: GuessAtDegree,
    rtol: float | None,
    on_degree: Callable[[DegreePair], Any],
) -> CheckedSolution:
    """Raise the degree, axis by axis, until the error is small enough.

    Args:
        problem: The problem, with nothing traced.
        max_degree: The highest degree allowed on each axis.
        guess_at: The user's guess, for a solve that has no solution to start from.
        rtol: The tolerance, or None for the defaults of `tolerances`.
        on_degree: A function that is called before each solve, to show progress.
    """
    # The first degree leaves room below the limit for a second to compare it with.
    degree: Any = tuple(min(_FIRST_DEGREE, k) for k in coarser_degree(max_degree))
    levels: list[_RefinementLevel] = []
    # The solution at the last degree, or None if there was none or its solve failed.
    previous = None
    while degree is not None:
        on_degree(degree)
        guess = (
            guess_at(degree) if previous is None else resize(previous.coeffs, degree)
        )
        solution = solve_collocation(problem, degree, guess)
        validity_checks = check_validity(problem, solution)
        iteration_checks = check_iterations(problem, solution)

        if first_known_failure(validity_checks + iteration_checks):
            if levels and _is_acceptable(problem, levels[-1], rtol):
                break
            # The failure may come from a coarse grid, or from starting at the last
            # solution. It is final once neither can be the cause. No degree cures a
            # residual that is not finite.
            next_degree = _next_degree(problem, solution.coeffs, max_degree)
            is_confirmed = previous is None and max(degree) >= _MIN_DEGREE_TO_GIVE_UP
            if is_confirmed or next_degree is None or not all(solution.is_finite):
                return CheckedSolution(
                    solution=solution,
                    error=math.inf,
                    validity_checks=validity_checks,
                    convergence_checks=iteration_checks,
                )
            previous = None
            degree = next_degree
            continue

        is_trusted = all(_is_trusted(degree, max_degree, axis) for axis in (0, 1))
        if previous is not None and is_trusted:
            estimate = estimate_error(problem, coarse=previous, fine=solution)
            levels.append(_RefinementLevel(previous, solution, estimate))
            next_degree = _degree_after_level(problem, levels, max_degree, rtol)
        else:
            next_degree = _next_degree(problem, solution.coeffs, max_degree)
        if next_degree is None and not levels:
            # Only this degree could be solved, so it is checked as a fixed one is.
            acceptable = acceptable_tolerance(problem.eps, rtol)
            return solve_at_degree(
                problem, degree, guess_at(degree), acceptable, always_estimate=True
            )
        previous = solution
        degree = next_degree
    return _conclude(problem, levels, max_degree, rtol)
