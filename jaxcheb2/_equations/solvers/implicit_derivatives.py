"""Derivatives of an iterated solution, by the implicit function theorem.

The coefficients c solve F(c, θ) = 0, where θ stands for the leaves of the problem. So
dc = -J⁻¹ (∂F/∂θ) dθ, which is one linear solve with the Jacobian at the solution. The
iterations are never differentiated. `_runtime/differentiation` explains why a Newton
step is needed beside that rule.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._runtime.differentiation import derivative_only, implicit_jvp
from ..._runtime.padding import degree_of
from ..._runtime.tracing import in_trace
from ..arrays import solver_arithmetic
from ..discretisation.collocation import Coeffs, grid_for, linearise, residual_values
from ..problem.problem import PDEProblem
from .linear import linear_solve
from .selection import Preconditioner

# JAX may call the next two functions after `solve` has returned, so each enters
# `solver_arithmetic` for itself.


@solver_arithmetic()
def _zero_newton_step(
    problem: PDEProblem, coeffs: Coeffs, preconditioner: Preconditioner
) -> Coeffs:
    """`coeffs`, plus a Newton step whose value is zero but whose derivative is not."""
    grid = grid_for(problem, degree_of(coeffs))
    system = linearise(problem, grid, coeffs)
    rhs = [derivative_only(values) for values in residual_values(system)]
    return coeffs - linear_solve(system, grid, preconditioner, rhs, is_exact=False)


@solver_arithmetic()
def _solution_tangent(
    problem_tangent: Any,
    problem: PDEProblem,
    coeffs: Coeffs,
    preconditioner: Preconditioner,
) -> Coeffs:
    """dc, given dθ."""
    grid = grid_for(problem, degree_of(coeffs))

    def residuals_of(problem: PDEProblem) -> Any:
        return residual_values(linearise(problem, grid, coeffs))

    residuals, tangents = eqx.filter_jvp(residuals_of, (problem,), (problem_tangent,))
    # A block that depends on nothing differentiated has the tangent None.
    rhs = [
        jnp.zeros_like(residual) if tangent is None else tangent
        for residual, tangent in zip(residuals, tangents, strict=True)
    ]
    system = linearise(problem, grid, coeffs)
    return -linear_solve(system, grid, preconditioner, rhs, is_exact=False)


_differentiable_solution = implicit_jvp(_zero_newton_step, _solution_tangent)


def with_derivatives(
    problem: PDEProblem, coeffs: Coeffs, preconditioner: Preconditioner
) -> Coeffs:
    """`coeffs`, which solve the problem, with derivatives in all its leaves."""
    if not in_trace(problem):
        return coeffs
    coeffs, preconditioner = jax.tree.map(jnp.asarray, (coeffs, preconditioner))
    return _differentiable_solution(problem, coeffs, preconditioner)
