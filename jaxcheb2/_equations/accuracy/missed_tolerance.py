"""The message for a solution that misses its tolerance.

It gives the error, its main cause, and what to do about it. The cause is one of three:

- rounding, which no degree cures;
- unresolved data, which are located by the largest defect of `aliasing`;
- slow convergence, which is located where the solutions at two degrees differ most.

Nothing here decides whether a solution is accepted.
"""

import numpy as np

from ..._kernels.interval import from_unit
from ..._kernels.transform import chebyshev_points
from ..._runtime.differentiation import primal_values
from ..._runtime.errors import USE_X64
from ..._runtime.padding import degree_of
from ..._runtime.tracing import traced
from ..discretisation.collocation import Coeffs
from ..problem.problem import PDEProblem
from ..solvers.driver import CollocationSolution
from .aliasing import AliasingBound
from .diagnosis import block_names
from .error_estimate import SolutionErrorEstimate, difference_at_nodes

# Unresolved data are named as the cause if their bound is more than this fraction of
# the truncation error.
# Test: test_a_narrow_source_is_found_and_located.
_MIN_ALIASING_FRACTION = 0.25

# A point of [-1, 1]² is in a corner if both coordinates are at least this in size.
# Test: test_an_incompatible_flux_only_slows_convergence.
_CORNER_COORDINATE = 0.98

# The advised rtol is this multiple of the relative error, so that it still passes after
# being rounded to one digit.
# Calibration: solve/rough source, solve/narrow source.
# Test: test_the_advised_tolerance_is_met.
_ADVICE_MARGIN = 2

# No rtol of this size or more is advised, as it would leave less than one digit.
# Test: test_an_infinite_source_is_refused_at_a_loose_tolerance.
_MAX_ADVISED_RTOL = 0.1


def _describe_largest_difference(
    problem: PDEProblem, coeffs: Coeffs, other: Coeffs, remedies: str
) -> str:
    """Where two solutions differ most, and what to do about it."""
    degree = degree_of(coeffs)
    difference = difference_at_nodes(problem, coeffs, other)
    index = np.unravel_index(difference.argmax(), difference.shape)
    unit_point = np.array(
        [chebyshev_points(n)[i] for n, i in zip(degree, index, strict=True)]
    )
    if abs(unit_point).min() < _CORNER_COORDINATE:
        x, y = from_unit(unit_point, np.asarray(problem.ends))
        return (
            f"and is largest near ({x:.3g}, {y:.3g}). Look for a kink or a jump "
            f"there{remedies}"
        )
    x, y = from_unit(np.sign(unit_point), np.asarray(problem.ends))
    return (
        f"and is largest in the corner ({x:g}, {y:g}), where the conditions may "
        "disagree with each other or with the equation"
    )


def _describe_largest_defect(
    problem: PDEProblem, aliasing: AliasingBound, remedies: str
) -> str:
    """Which residual is unresolved and where, and what to do about it."""
    block, axis = max(aliasing.errors, key=lambda key: float(aliasing.errors[key]))
    defect = aliasing.defects[block, axis]
    unit_x, unit_y = aliasing.points[block]
    # A defect counts in proportion to the area around its point, and the spacing of the
    # points goes as √(1 - x²). A little is added, or a side would have no weight.
    area = np.outer(1.001 - unit_x**2, 1.001 - unit_y**2) ** 0.5
    i, j = np.unravel_index((defect * area).argmax(), defect.shape)
    x, y = from_unit(np.array([unit_x[i], unit_y[j]]), np.asarray(problem.ends))
    if axis in problem.one_sided_axes():
        remedies += (
            ", or solve over shorter times, one after another, with no jump within any "
            "of them or at its end"
        )
    return (
        f"because that degree does not resolve the {block_names(problem)[block]} near "
        f"({x:.3g}, {y:.3g}). Look for a jump, a kink or a narrow feature there, "
        f"along {'xy'[axis]}. Smooth or widen it{remedies}"
    )


def missed_tolerance_message(
    problem: PDEProblem,
    solution: CollocationSolution,
    estimate: SolutionErrorEstimate,
    *,
    compared_with: CollocationSolution,
    limiting_option: str | None,
    is_at_noise_floor: bool = False,
) -> str:
    """The message. It has no figures if the estimate is traced.

    Args:
        problem: The problem.
        solution: The solution that misses the tolerance.
        estimate: The estimate of its error.
        compared_with: The solution at another degree that the estimate came from.
        limiting_option: The option that kept the degree from being higher, such as
            "max_degree=(64, 64)", or None if a limit of size or precision did.
        is_at_noise_floor: Whether refinement has shown that the error is rounding
            error, whatever the estimate attributes it to.
    """
    limit = limiting_option or "the limits of size and precision"
    opening = f"The solution did not converge within {limit}"
    problem = problem.stop_gradient()
    compared_with = primal_values(compared_with)
    solution = primal_values(solution)
    if traced(estimate):
        return f"{opening}. Raise it, or loosen rtol."

    relative_error = estimate.total / estimate.size
    opening += (
        f": at degree {degree_of(solution.coeffs)} its error is about "
        f"{estimate.total:.1e} ({relative_error:.1e} of the largest |u|)"
    )
    advised_rtol = _ADVICE_MARGIN * relative_error
    advice = f"Pass rtol={advised_rtol:.0e} to accept that"
    if is_at_noise_floor or estimate.truncation < estimate.rounding:
        if problem.is_single_precision:
            advice += f", or {USE_X64}"
        return f"{opening}, from rounding, which the problem magnifies. {advice}."

    remedies = ", or allow a higher degree" if limiting_option else ""
    aliasing = estimate.aliasing
    min_aliasing = _MIN_ALIASING_FRACTION * estimate.truncation
    if aliasing is not None and aliasing.total > min_aliasing:
        cause = _describe_largest_defect(problem, aliasing, remedies)
    else:
        cause = _describe_largest_difference(
            problem, solution.coeffs, compared_with.coeffs, remedies
        )
    if advised_rtol < _MAX_ADVISED_RTOL:
        return f"{opening}, {cause}. {advice}."
    return f"{opening}, {cause}."
