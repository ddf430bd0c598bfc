"""Solve the collocation equations at one degree, and record how that went.

| Problem | Solver | Derivatives |
|---|---|---|
| linear, with an exact plan | `direct_solve` | its own |
| any other linear one | `preconditioned_gmres` | `with_derivatives` |
| nonlinear | `damped_newton` | `with_derivatives` |

Outside a trace, a solve in which GMRES stalls is repeated with the dense factorisation.
Inside one that would have to be compiled for every problem, so the stall is reported.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._runtime.differentiation import primal_values
from ..._runtime.tracing import in_trace, namespace
from ..discretisation.collocation import (
    Coeffs,
    DegreePair,
    finite_blocks,
    grid_for,
    linearise,
    residual_values,
)
from ..discretisation.ill_posedness import is_ill_posed
from ..discretisation.lifting import blend_boundary_data
from ..discretisation.underflow import has_underflow
from ..problem.problem import PDEProblem
from .conditioning import estimate_amplification
from .implicit_derivatives import with_derivatives
from .linear import (
    FULL_RTOL_IN_EPS,
    direct_solve,
    iterative_refinement,
    preconditioned_gmres,
)
from .newton import NewtonState, confirm_convergence, damped_newton, initial_state
from .selection import (
    LinearSolverPlan,
    build_preconditioner,
    dense_fallback,
    plan_linear_solver,
)

# Outside a trace and up to this degree, the solution of a linear problem gets a step of
# iterative refinement. That gains a digit or two, and costs about as much as the solve,
# so the limit is one of speed (benchmark: equations).
_MAX_REFINED_DEGREE = 512


class CollocationSolution(NamedTuple):
    """The solution at one degree, with the evidence that `accuracy/` judges it by.

    Attributes:
        iteration: The final state of the iteration, which has the coefficients.
        is_finite: For each block, whether it was finite at the first guess.
        has_underflow: Whether a Jacobian coefficient has been lost to underflow.
        is_ill_posed: Whether the conditions are on the wrong sides.
        amplification: How much the problem amplifies errors. See `conditioning`.
        probe_converged: Whether the solve that estimated the amplification converged.
    """

    iteration: NewtonState
    is_finite: list[Bool[Array, ""]]
    has_underflow: Bool[Array, ""]
    is_ill_posed: Bool[Array, ""]
    amplification: Float[Array, ""]
    probe_converged: Bool[Array, ""]

    @property
    def coeffs(self) -> Coeffs:
        """The Chebyshev coefficients of u."""
        return self.iteration.coeffs


def _solve_linear(
    problem: PDEProblem, degree: DegreePair, plan: LinearSolverPlan
) -> CollocationSolution:
    # A direct solve is differentiated itself. An iteration gets its derivatives later.
    to_solve = problem if plan.is_exact else problem.stop_gradient()
    grid = grid_for(to_solve, degree)
    system = linearise(to_solve, grid, None)
    if plan.is_exact:
        coeffs, preconditioner = direct_solve(system, grid, plan)
        system, preconditioner = primal_values((system, preconditioner))
        iterations = np.int32(0)
        converged = np.True_
    else:
        preconditioner = build_preconditioner(system, grid, plan)
        b = -preconditioner(grid, residual_values(system))
        rtol = FULL_RTOL_IN_EPS * problem.eps
        coeffs, iterations, converged = preconditioned_gmres(
            system, grid, preconditioner, b, rtol, 0
        )
    if not in_trace(coeffs) and converged and max(degree) <= _MAX_REFINED_DEGREE:
        coeffs = iterative_refinement(system, grid, preconditioner, coeffs)
    if not plan.is_exact:
        coeffs = with_derivatives(problem, coeffs, preconditioner)

    iteration = initial_state(primal_values(coeffs))._replace(
        coeffs=coeffs,
        steps=1,
        gmres_iterations=iterations,
        gmres_converged=converged,
        converged=converged,
    )
    amplification, probe_converged = estimate_amplification(
        system, grid, preconditioner, plan
    )
    return CollocationSolution(
        iteration=iteration,
        has_underflow=has_underflow(problem, system),
        is_ill_posed=is_ill_posed(problem, system[0]),
        is_finite=finite_blocks(system),
        amplification=amplification,
        probe_converged=probe_converged,
    )


def _solve_nonlinear(
    problem: PDEProblem, degree: DegreePair, plan: LinearSolverPlan, guess: Any
) -> CollocationSolution:
    primal = problem.stop_gradient()
    guess = primal_values(guess)
    grid = grid_for(primal, degree)
    if guess is None:
        guess = blend_boundary_data(primal, grid, plan.models)
    at_guess = linearise(primal, grid, guess)
    # The state of a loop must keep its type, so the guess is given that of the steps.
    guess = namespace(at_guess).asarray(guess, at_guess[0].value.dtype)
    iteration = damped_newton(primal, grid, plan, guess)

    # The derivatives and the diagnostics need the Jacobian at the solution.
    system = linearise(primal, grid, iteration.coeffs)
    preconditioner = build_preconditioner(system, grid, plan)
    coeffs = with_derivatives(problem, iteration.coeffs, preconditioner)
    amplification, probe_converged = estimate_amplification(
        system, grid, preconditioner, plan
    )
    converged = confirm_convergence(iteration, amplification, problem.eps)
    return CollocationSolution(
        iteration=iteration._replace(coeffs=coeffs, converged=converged),
        has_underflow=has_underflow(problem, system),
        is_ill_posed=is_ill_posed(problem, system[0]),
        is_finite=finite_blocks(at_guess),
        amplification=amplification,
        probe_converged=probe_converged,
    )


def _is_worth_retrying(solution: CollocationSolution) -> bool:
    """Whether GMRES is known to have stalled, although the residuals were finite."""
    converged = solution.iteration.gmres_converged, solution.probe_converged
    if in_trace(converged, solution.is_finite):
        return False
    return not all(converged) and all(solution.is_finite)


def solve_collocation(
    problem: PDEProblem, degree: DegreePair, guess: Coeffs | None
) -> CollocationSolution:
    """Solve at a degree for which `plan_linear_solver` has a plan.

    Newton's iteration starts from `guess`, or if that is None from a blend of the
    boundary data. A linear problem needs no guess.
    """

    def solve_by(plan: Any) -> CollocationSolution:
        if problem.is_linear:
            return _solve_linear(problem, degree, plan)
        return _solve_nonlinear(problem, degree, plan, guess)

    plan: Any = plan_linear_solver(problem, degree)
    solution = solve_by(plan)
    if _is_worth_retrying(solution) and (fallback := dense_fallback(plan, degree)):
        return solve_by(fallback)
    return solution
