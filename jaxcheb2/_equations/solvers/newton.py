"""The damped Newton iteration, with inexact steps by preconditioned GMRES.

Each step linearises the problem and builds a new preconditioner. A backtracking line
search then halves the step until the preconditioned residual falls (Armijo's rule).
That residual is used because it has the units of u, where the plain residuals of the
equation and of its conditions have scales that cannot be compared.

Convergence is judged by the steps, which estimate the error. The iteration has
converged when the next step is predicted to be below rounding error, or when steps that
are already small have stopped shrinking. All norms are 2-norms of coefficients.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float, Int

from ..._runtime.tracing import loop, namespace
from ..arrays import norm, safe_divisor
from ..discretisation.collocation import (
    Coeffs,
    CollocationGrid,
    linearise,
    residual_values,
)
from ..problem.problem import PDEProblem
from .linear import preconditioned_gmres
from .selection import LinearSolverPlan, build_preconditioner

# The most steps. It limits time; no test depends on its exact value.
MAX_NEWTON_STEPS = 50

# The forcing term, which is the relative tolerance of each step's linear solve, is eps
# to this power. A tighter one would be wasted, as the next step corrects what is left.
# Empirical; no test pins its value.
_FORCING_EXPONENT = 0.4

# A damped step must lower the residual by this fraction of what the linearisation
# predicts. It is the customary value in Armijo's rule.
_SUFFICIENT_DECREASE = 1e-4

# The line search fails if a step damped by this factor still does not do that.
# Empirical; no test pins its value.
_MIN_DAMPING = 2**-16

# A small step that is more than this fraction of the last one is rounding error.
# Empirical; no test pins its value.
_STAGNATION_RATE = 0.7

# An iterate that one step shrinks to this many eps of its size is set to zero, since a
# solution of zero would never be reached to a relative tolerance.
# Test: test_the_zero_solution_is_found_exactly.
_ZERO_THRESHOLD_IN_EPS = 100

# Rounding can explain a step of up to F eps |u| (F + amplification), for this factor F.
# Test: test_a_stall_is_detected_beside_a_large_offset.
_ROUNDING_FACTOR = 8


class NewtonState(NamedTuple):
    """The state of the iteration. A linear problem is recorded as one step.

    Attributes:
        coeffs: The iterate.
        steps: The Newton steps so far.
        gmres_iterations: The iterations of GMRES in all those steps.
        step_norm: The norm of the last step, before damping.
        next_step_norm: The norm predicted for the next step, which estimates the error
            of the iterate.
        gmres_converged: Whether the last linear solve converged.
        line_search_succeeded: Whether the last step was accepted.
        converged: Whether the iteration has converged.
    """

    coeffs: Coeffs
    steps: Int[Array, ""]
    gmres_iterations: Int[Array, ""]
    step_norm: Float[Array, ""]
    next_step_norm: Float[Array, ""]
    gmres_converged: Bool[Array, ""]
    line_search_succeeded: Bool[Array, ""]
    converged: Bool[Array, ""]


def initial_state(coeffs: Coeffs) -> NewtonState:
    """The state before the first step."""
    xp = namespace(coeffs)
    zero_count = xp.zeros((), int)
    zero_norm = xp.zeros((), coeffs.real.dtype)
    true = xp.asarray(True)
    return NewtonState(
        coeffs=coeffs,
        steps=zero_count,
        gmres_iterations=zero_count,
        step_norm=zero_norm,
        next_step_norm=zero_norm,
        gmres_converged=true,
        line_search_succeeded=true,
        converged=~true,
    )


def _line_search(
    residual_after: Callable[[Any], Coeffs], residual: Coeffs, *, skip: Any
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The first damping of 1, 1/2, 1/4, ... that meets Armijo's rule, and if one does.

    Args:
        residual_after: The preconditioned residual, as a function of the damping.
        residual: The preconditioned residual before the step.
        skip: A flag, possibly traced, to accept the whole step without a trial.
    """

    def should_continue(search: Any) -> Any:
        damping, is_accepted = search
        return ~is_accepted & (damping > _MIN_DAMPING)

    def try_half(search: Any) -> Any:
        damping = search[0] / 2
        trial_norm = norm(residual_after(damping))
        required_ratio = 1 - _SUFFICIENT_DECREASE * damping
        return damping, trial_norm <= required_ratio * norm(residual)

    # The loop halves before it tries, so it starts from 2.
    damping = namespace(residual).where(skip, 1, 2).astype(residual.real.dtype)
    return loop(should_continue, try_half, (damping, skip))


def _newton_step(
    problem: PDEProblem,
    grid: CollocationGrid,
    plan: LinearSolverPlan,
    state: NewtonState,
) -> NewtonState:
    eps = problem.eps
    system = linearise(problem, grid, state.coeffs)
    xp = namespace(system)
    size = norm(state.coeffs)

    preconditioner = build_preconditioner(system, grid, plan)
    preconditioned_residual = preconditioner(grid, residual_values(system))
    b = -preconditioned_residual
    rtol = eps**_FORCING_EXPONENT
    linear = preconditioned_gmres(system, grid, preconditioner, b, rtol, eps * size)
    step = linear.solution
    step_norm = norm(step)

    def residual_after(damping: Any) -> Coeffs:
        trial = linearise(problem, grid, state.coeffs + damping * step)
        return preconditioner(grid, residual_values(trial))

    # With quadratic convergence, a relative step of √eps leaves an error of about eps.
    # Rounding may then hide the fall of the residual, so the step is taken whole.
    is_small = step_norm <= eps**0.5 * size
    damping, is_accepted = _line_search(
        residual_after, preconditioned_residual, skip=is_small
    )
    coeffs = xp.where(is_accepted, state.coeffs + damping * step, state.coeffs)
    coeffs = xp.where(norm(coeffs) < _ZERO_THRESHOLD_IN_EPS * eps * size, 0, coeffs)

    # The rate at which the steps shrink. It is taken as 1 until there are two.
    rate = xp.where(
        state.step_norm == 0,
        1,
        xp.minimum(step_norm / safe_divisor(state.step_norm), 1),
    )
    has_stagnated = (rate > _STAGNATION_RATE) & (state.steps > 0)
    is_final = is_small & ((rate * step_norm <= eps * size) | has_stagnated)
    return NewtonState(
        coeffs=coeffs,
        steps=state.steps + 1,
        gmres_iterations=state.gmres_iterations + linear.iterations,
        step_norm=step_norm,
        next_step_norm=rate * step_norm,
        gmres_converged=linear.converged,
        line_search_succeeded=is_accepted,
        converged=is_final & linear.converged,
    )


def _should_continue(state: NewtonState) -> Bool[Array, ""]:
    return (
        ~state.converged
        & state.gmres_converged
        & state.line_search_succeeded
        & (state.steps < MAX_NEWTON_STEPS)
    )


def damped_newton(
    problem: PDEProblem, grid: CollocationGrid, plan: LinearSolverPlan, start: Coeffs
) -> NewtonState:
    """Iterate from `start` until convergence or failure. Nothing may have derivatives.

    Confirm convergence by `confirm_convergence`, once the amplification is known.
    """
    step = functools.partial(_newton_step, problem, grid, plan)
    return loop(_should_continue, step, initial_state(start), problem)


def confirm_convergence(
    state: NewtonState, amplification: Float[Array, ""], eps: float
) -> Bool[Array, ""]:
    """Whether the iteration converged, with last steps that rounding can explain.

    If u has a large constant part, the steps of an iteration that has stalled are small
    relative to u too, and pass for rounding error in `damped_newton`.
    """
    least_rounding = _ROUNDING_FACTOR * eps * norm(state.coeffs)
    rounding = least_rounding * (_ROUNDING_FACTOR + amplification)
    return state.converged & ~(state.next_step_norm > rounding)
