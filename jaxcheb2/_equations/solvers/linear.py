"""Linear solves with the Jacobian J, preconditioned on the left by M⁻¹.

They solve M⁻¹J z = M⁻¹r. That operator is close to the identity, so the *preconditioned
residual* M⁻¹(r - Jz) measures the error of the coefficients themselves, whatever the
units of the equation and of its conditions.

These functions take only arrays, not the user's functions, so all problems of one
structure and degree share their compiled code.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._runtime.differentiation import stop_gradient
from ..._runtime.jit import kernel, numpy_or_jit
from ..._runtime.tracing import in_trace
from ..discretisation.collocation import (
    Coeffs,
    CollocationGrid,
    LinearisedSystem,
    apply_jacobian,
    residual_values,
)
from ..problem.sampling import GridValues
from .gmres import GMRESResult, gmres
from .selection import LinearSolverPlan, Preconditioner, build_preconditioner

# The relative tolerance of a solve to full accuracy, in units of eps.
# Test: test_smooth_solutions.
FULL_RTOL_IN_EPS = 4

# The relative tolerance of the correction in iterative refinement, which can gain only
# a digit or two.
# Empirical; no test pins its value.
_REFINEMENT_RTOL = 0.01


def _preconditioned_jacobian(
    system: LinearisedSystem,
    grid: CollocationGrid,
    preconditioner: Preconditioner,
    change: Coeffs,
) -> Coeffs:
    """The product of M⁻¹J with a change of the coefficients."""
    return preconditioner(grid, apply_jacobian(system, grid, change))


@numpy_or_jit()
def preconditioned_gmres(
    system: LinearisedSystem,
    grid: CollocationGrid,
    preconditioner: Preconditioner,
    b: Coeffs,
    rtol: Any,
    atol: Any,
) -> GMRESResult:
    """Solve M⁻¹J z = b, where b is already preconditioned. It has no derivatives."""
    operator = functools.partial(_preconditioned_jacobian, system, grid, preconditioner)
    return gmres(operator, b, rtol, atol)


@kernel("is_exact")
def linear_solve(
    system: LinearisedSystem,
    grid: CollocationGrid,
    preconditioner: Preconditioner,
    rhs: list[GridValues],
    *,
    is_exact: bool,
) -> Coeffs:
    """J⁻¹ rhs, with derivatives of any order in J and rhs, each by one more solve.

    `is_exact` says that M⁻¹J is the identity, so that GMRES is not needed. If GMRES
    fails the result is NaN, since a derivative has no report to say so in.
    """

    def solve(operator: Any, b: Coeffs) -> Coeffs:
        if is_exact:
            return b
        result = gmres(operator, b, FULL_RTOL_IN_EPS * float(jnp.finfo(b.dtype).eps))
        return jnp.where(result.converged, result.solution, np.nan)

    operator = functools.partial(_preconditioned_jacobian, system, grid, preconditioner)
    return jax.lax.custom_linear_solve(
        operator, preconditioner(grid, rhs), solve=solve, transpose_solve=solve
    )


@numpy_or_jit("plan")
def direct_solve(
    system: LinearisedSystem, grid: CollocationGrid, plan: LinearSolverPlan
) -> tuple[Coeffs, Preconditioner]:
    """Solve a linear problem, linearised about zero, whose plan is exact.

    Returns:
        The solution, with its derivatives, and the preconditioner, without any.
    """
    if plan.kind == "diagonalise both" or not in_trace(system):
        # This is only products and a division, which JAX differentiates as they stand.
        preconditioner = build_preconditioner(system, grid, plan)
        coeffs = -preconditioner(grid, residual_values(system))
        return coeffs, stop_gradient(preconditioner)
    # Implicit differentiation avoids differentiating the inverse of each mode's matrix.
    preconditioner = build_preconditioner(stop_gradient(system), grid, plan)
    rhs = residual_values(system)
    coeffs = -linear_solve(system, grid, preconditioner, rhs, is_exact=True)
    return coeffs, preconditioner


def iterative_refinement(
    system: LinearisedSystem,
    grid: CollocationGrid,
    preconditioner: Preconditioner,
    coeffs: Coeffs,
) -> Coeffs:
    """Improve the solution of a linear problem, linearised about zero, by one step."""
    products = apply_jacobian(system, grid, coeffs)
    residuals = [
        at_zero + product
        for at_zero, product in zip(residual_values(system), products, strict=True)
    ]
    b = preconditioner(grid, residuals)
    error = preconditioned_gmres(system, grid, preconditioner, b, _REFINEMENT_RTOL, 0)
    return coeffs - error.solution
