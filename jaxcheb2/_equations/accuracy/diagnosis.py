"""The checks that a solution must pass, each with the message for its failure.

A check is a flag and a message, not an exception, since inside a trace the flag is
known only at run time. There are two kinds.

- *Validity checks* fail if the problem itself is at fault, so that no series is worth
  returning. `solve` raises a `ValueError`.
- *Convergence checks* fail if the series is merely not good enough. `solve` raises a
  `ConvergenceError`, or with `full_output` returns the series and says so in the
  report.

The user sees the first check that fails, so causes are listed before their symptoms.
"""

import itertools
from typing import Any, NamedTuple

from jaxtyping import Array, Float

from ..._runtime.differentiation import primal_values
from ..._runtime.errors import USE_X64
from ..._runtime.padding import degree_of
from ..._runtime.tracing import traced
from ..arrays import norm, safe_divisor
from ..discretisation.collocation import Coeffs, DegreePair, grid_for, linearise_block
from ..problem.conditions import SIDES
from ..problem.jet import VALUE_TERM
from ..problem.problem import SINGULAR_MESSAGE, PDEProblem
from ..solvers.driver import CollocationSolution
from ..solvers.newton import MAX_NEWTON_STEPS
from ..solvers.selection import MAX_DENSE_COEFFS
from .error_estimate import tail_sums
from .tolerances import ACCEPTABLE_RTOL

# A problem counts as singular if it amplifies eps to this relative error. That is the
# limit that applies in single precision.
# Test: test_a_singular_problem_has_no_best_series.
_MAX_AMPLIFIED_ROUNDING = 1e-3

# A problem also counts as singular if it amplifies errors by this factor. That is the
# limit that applies in double precision.
# Test: test_close_to_a_resonance_is_fine.
_MAX_AMPLIFICATION = 1e11

# A problem that amplifies errors by more than this may be a singular one, which
# truncation has moved off its resonance.
# Test: test_a_resonance_that_the_degree_does_not_resolve.
_SUSPECT_AMPLIFICATION = 1e3

# A degree is far too low if the tails hold this fraction of the coefficients' sum.
# Test: test_a_degree_is_held_to_rtol_if_that_is_given.
_MAX_TAIL_FRACTION = 0.2

# Collocation in time amplifies a wave that it does not resolve. That sets in when the
# last two terms in time reach this multiple of the root mean square of all.
# Test: test_a_wave_that_the_degree_would_amplify.
_MAX_WAVE_TAIL_RATIO = 0.5

# Two conditions may always differ in their corner by this many eps, relative to u, as
# their data are rounded.
# Empirical; no test pins its value.
_CORNER_ROUNDING_IN_EPS = 512


class FailureCheck(NamedTuple):
    """One thing that may be wrong.

    Attributes:
        failed: Whether it is wrong. The flag may be traced.
        message: What to tell the user if so.
    """

    failed: Any
    message: str


class CheckedSolution(NamedTuple):
    """The solution that `solve` returns or refuses.

    Attributes:
        solution: The solution at the final degree.
        error: The estimate of its largest absolute error. It is inf if the iteration
            failed, and NaN if no estimate was asked for.
        validity_checks: The checks whose failure is a `ValueError`.
        convergence_checks: Those whose failure is a `ConvergenceError`.
    """

    solution: CollocationSolution
    error: Float[Array, ""] | float
    validity_checks: list[FailureCheck]
    convergence_checks: list[FailureCheck]


def first_known_failure(checks: list[FailureCheck]) -> FailureCheck | None:
    """The first check that has failed, among those whose flags are not traced."""
    return next((c for c in checks if not traced(c.failed) and c.failed), None)


def block_names(problem: PDEProblem) -> list[str]:
    """What messages call each of the problem's residuals."""
    return ["equation", *(f"{c.side} condition" for c in problem.conditions)]


def _check_finite(
    problem: PDEProblem, solution: CollocationSolution
) -> list[FailureCheck]:
    """For each block, the check that it was finite at the first guess."""
    if problem.is_linear:
        remedy = "Check its data, and that any series in it covers the domain."
    else:
        remedy = "Check its data, or pass a guess= at which it is smooth."
    return [
        FailureCheck(
            ~is_finite,
            f"The {name}, or its slope in u, is not finite at some point. {remedy}",
        )
        for name, is_finite in zip(
            block_names(problem), solution.is_finite, strict=True
        )
    ]


def check_validity(
    problem: PDEProblem, solution: CollocationSolution
) -> list[FailureCheck]:
    """The checks for underflow, values that are not finite, and singular problems."""
    underflow = (
        "A coefficient of the equation or of a condition is too small for float32, and "
        "has become zero. Change the units, so that the coefficients are nearer to 1, "
        f"or {USE_X64}."
    )
    ill_posed = (
        "The problem is ill-posed, and so singular to any precision. Its conditions "
        "are on the wrong sides: heat needs its start, transport its value where it "
        "enters, heat and waves a condition at each end in space, and an equation like "
        "Laplace's a condition on every side."
    )
    singular = (
        f"{SINGULAR_MESSAGE} That happens at a resonance, and where the conditions do "
        "not fix u. Change a condition or a coefficient."
    )
    if problem.is_single_precision:
        singular += f" If it is only close to that, {USE_X64}."

    finite_checks = _check_finite(problem, solution)
    limit = min(_MAX_AMPLIFIED_ROUNDING / problem.eps, _MAX_AMPLIFICATION)
    # Written this way round, an amplification of NaN counts as singular.
    is_regular = solution.amplification < limit
    # The Jacobian where Newton's iteration has stalled says nothing of the problem.
    has_true_jacobian = solution.iteration.converged | problem.is_linear
    return [
        FailureCheck(solution.has_underflow, underflow),
        *finite_checks,
        FailureCheck(solution.is_ill_posed & has_true_jacobian, ill_posed),
        FailureCheck(~is_regular & has_true_jacobian, singular),
    ]


def check_iterations(
    problem: PDEProblem, solution: CollocationSolution
) -> list[FailureCheck]:
    """The checks that neither Newton's iteration nor GMRES has stalled."""
    newton = (
        "Newton's iteration stalled: no step lowers the residual, or "
        f"{MAX_NEWTON_STEPS} were not enough. The equation may have no solution, or be "
        "singular at the start. Pass a closer guess=, such as the solution for a "
        "milder parameter; for a sharp front, a high degree= too."
    )
    gmres = (
        "The linear iteration (GMRES) stalled. Either the problem is singular, or it "
        "is too far from one with constant coefficients, through strong convection, "
        "short waves or a high contrast. Outside a trace, a dense solve takes over at "
        f"a degree= with at most {MAX_DENSE_COEFFS:,} coefficients."
    )
    iteration = solution.iteration
    newton_stalled = ~iteration.converged & (not problem.is_linear)
    gmres_stalled = ~(iteration.gmres_converged & solution.probe_converged)
    return [FailureCheck(newton_stalled, newton), FailureCheck(gmres_stalled, gmres)]


def _corner_jumps(
    problem: PDEProblem, coeffs: Coeffs
) -> dict[tuple[str, str], Float[Array, ""]]:
    """For each corner between two Dirichlet conditions, by how much they disagree.

    The left or right condition is collocated in the corner, so the solution satisfies
    it there. The jump is the change of u that would satisfy the bottom or top one.
    """
    problem = problem.stop_gradient()
    coeffs = primal_values(coeffs)
    grid = grid_for(problem, degree_of(coeffs))
    residuals = problem.residuals[1:]
    dirichlet = {
        condition.side: residual
        for condition, residual in zip(problem.conditions, residuals, strict=True)
        if residual.structure.terms == (VALUE_TERM,)
    }
    jumps = {}
    for x_side, y_side in itertools.product(("left", "right"), ("bottom", "top")):
        if x_side in dirichlet and y_side in dirichlet:
            corner = grid.x.at_end(SIDES[x_side][1]), grid.y.at_end(SIDES[y_side][1])
            block = linearise_block(dirichlet[y_side], corner, problem.ends, coeffs)
            change = block.value / safe_divisor(block.jacobian[VALUE_TERM])
            jumps[x_side, y_side] = abs(change)[0, 0]
    return jumps


def _coordinate_of(side: str, ends: Float[Array, "2 2"]) -> Float[Array, ""]:
    """The x of the left or right side, or the y of the bottom or top."""
    axis, end = SIDES[side]
    return ends[axis, 0 if end < 0 else 1]


def check_corners(
    problem: PDEProblem, solution: CollocationSolution, rtol: float | None
) -> list[FailureCheck]:
    """The checks that the conditions do not make u jump in a corner."""
    # The sum of the coefficients bounds |u|. A jump within the tolerance is harmless.
    size = abs(primal_values(solution.coeffs)).sum()
    rounding = _CORNER_ROUNDING_IN_EPS * problem.eps
    max_jump = max(rtol or 0, ACCEPTABLE_RTOL, rounding) * size
    checks = []
    for (x_side, y_side), jump in _corner_jumps(problem, solution.coeffs).items():
        detail = ""
        if not traced(jump, problem.ends):
            x = _coordinate_of(x_side, problem.ends)
            y = _coordinate_of(y_side, problem.ends)
            detail = f" ({x:g}, {y:g}), by {jump:.2g}"
        message = (
            f"The {x_side} and {y_side} conditions disagree in their corner{detail}. "
            "So u jumps there, and no series converges to it. Make them agree, as by a "
            "smooth ramp. Far from the corner the series is still of use."
        )
        failed = (jump > max_jump) & solution.iteration.converged
        checks.append(FailureCheck(failed, message))
    return checks


def _check_wave_resolution(coeffs: Coeffs, axis: int) -> FailureCheck:
    """The check that a wave has not grown falsely along its axis of time."""
    degree = degree_of(coeffs)
    last_two = norm(coeffs[:, -2:] if axis else coeffs[-2:])
    root_mean_square = norm(coeffs) / (degree[axis] + 1) ** 0.5
    message = (
        f"degree={degree} is too low in {'xy'[axis]}: it does not resolve the "
        "oscillation, which then grows falsely. Raise it, to at least 4 for "
        "each period, or solve over shorter times, one after another."
    )
    return FailureCheck(last_two > _MAX_WAVE_TAIL_RATIO * root_mean_square, message)


def check_resolution(
    problem: PDEProblem, solution: CollocationSolution
) -> list[FailureCheck]:
    """The checks that a fixed degree is not plainly too low.

    They read only the decay of the coefficients, so they need no second solve.
    """
    coeffs = primal_values(solution.coeffs)
    degree = degree_of(coeffs)
    tail = sum(tail_sums(coeffs))
    size = abs(coeffs).sum()
    maybe_singular = (
        f"The problem is singular, or so nearly that degree={degree} cannot tell. "
        "Raise the degree."
    )
    unresolved = (
        f"degree={degree} is far too low: the coefficients of u do not fall. Raise it. "
        "If they never do, check that the conditions are on the right sides."
    )
    # If the amplified truncation error is as large as u, no digit of u is certain.
    is_sensitive = solution.amplification > _SUSPECT_AMPLIFICATION
    has_no_digits = solution.amplification * tail > size
    checks = [
        FailureCheck(is_sensitive & has_no_digits, maybe_singular),
        FailureCheck(tail > _MAX_TAIL_FRACTION * size, unresolved),
    ]
    for axis in problem.one_sided_axes():
        if problem.order(axis) == 2:
            checks.append(_check_wave_resolution(coeffs, axis))
    return checks


def check_derivative(aliasing: Any, rtol: float, degree: DegreePair) -> FailureCheck:
    """The check that the result of `bound_derivative_aliasing` is within `rtol`."""
    message = (
        f"The derivative of the solution does not meet rtol at degree={degree}. The "
        "derivative of the equation or of a condition, in what is being "
        "differentiated, has detail that this degree does not resolve. Raise the "
        "degree, or loosen rtol."
    )
    return FailureCheck(aliasing > rtol, message)
