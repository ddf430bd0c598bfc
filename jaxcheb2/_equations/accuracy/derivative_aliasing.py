"""The bound of `aliasing`, for the derivative of a solution in its parameters.

The derivative solves the linearised problem, whose right-hand side is the derivative of
the residuals. That can be rough where the residuals are smooth: a cos 40x is zero at
a = 0. Reverse mode cannot test the true tangent, since a test is not linear in it. So
the test is made along one probe vector: a fixed, pseudorandom direction in all the
parameters that are being differentiated.

The work is done in a rule for derivatives, so that it happens only under
differentiation, and knows which parameters have tangents.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._runtime.differentiation import primal_values, stop_gradient
from ..._runtime.padding import degree_of
from ..._runtime.tracing import traced
from ..arrays import safe_divisor, solver_arithmetic
from ..discretisation.collocation import (
    Coeffs,
    CollocationGrid,
    grid_for,
    linearise,
    residual_values,
    values_at_nodes,
)
from ..problem.problem import PDEProblem
from .aliasing import (
    as_right_hand_sides,
    find_defects,
    largest_responses,
    validation_residuals,
)

# An array of up to this many entries is taken for a list of separate parameters, and a
# larger one for a series or the like.
# Empirical; no test pins its value.
_MAX_PARAMETER_LIST_SIZE = 16


def _random_change(leaf: Any, rng: np.random.Generator) -> Array:
    """A random change of each entry of an array.

    It is in proportion to the entry, so that a series stays as smooth as it is. But
    separate parameters, and arrays of zeros, change by at least about 1.
    """
    sizes = jnp.abs(leaf)
    has_unit_floor = (sizes.size <= _MAX_PARAMETER_LIST_SIZE) | ~sizes.any()
    sizes = jnp.maximum(sizes, has_unit_floor)
    factors = rng.choice([-1, 1], sizes.shape) * rng.uniform(0.5, 1, sizes.shape)
    return (sizes * factors).astype(leaf.dtype)


def _probe_vector(problem: PDEProblem, problem_tangent: Any) -> Any:
    """A tangent of the problem, which is None wherever `problem_tangent` is."""
    rng = np.random.default_rng(0)
    return jax.tree.map(
        lambda tangent, leaf: None if tangent is None else _random_change(leaf, rng),
        problem_tangent,
        problem,
        is_leaf=lambda tangent: tangent is None,
    )


def _residual_derivatives(
    problem: PDEProblem, grid: CollocationGrid, coeffs: Coeffs, direction: Any
) -> tuple[Any, Any]:
    """Each residual's derivative at its collocation points and its validation points.

    It is None for a residual that does not change in that direction.
    """

    def residuals_of(problem: PDEProblem) -> Any:
        at_collocation = residual_values(linearise(problem, grid, coeffs))
        return at_collocation, validation_residuals(problem, grid, coeffs)

    in_jax = jax.tree.map(jnp.asarray, problem)
    _, derivatives = eqx.filter_jvp(residuals_of, (in_jax,), (direction,))
    return primal_values(derivatives)


@eqx.filter_custom_jvp
def _bound_if_differentiated(problem: PDEProblem, coeffs: Coeffs) -> Float[Array, ""]:
    """Zero. Its rule for derivatives gives the bound instead, as the primal value."""
    return jnp.zeros((), coeffs.real.dtype)


@_bound_if_differentiated.def_jvp
@solver_arithmetic()
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    problem = primals[0].stop_gradient()
    coeffs = primal_values(primals[1])
    zero = jnp.zeros((), coeffs.real.dtype)
    direction = _probe_vector(problem, tangents[0])
    grid = grid_for(problem, degree_of(coeffs))
    derivatives, at_validation = _residual_derivatives(problem, grid, coeffs, direction)
    system = linearise(problem, grid, coeffs)
    at_collocation = [
        0 * block.value if derivative is None else derivative
        for block, derivative in zip(system, derivatives, strict=True)
    ]
    defects = find_defects(
        problem,
        system,
        grid,
        coeffs,
        at_validation=at_validation,
        at_collocation=at_collocation,
    )
    if not defects:
        return zero, zero
    # The first response is the derivative of u itself, and the others are its errors.
    right_hand_sides = [at_collocation, *as_right_hand_sides(defects, system)]
    responses = largest_responses(problem, system, grid, right_hand_sides)
    scale = jnp.maximum(responses[0], abs(values_at_nodes(grid, coeffs)).max())
    bound = responses[1:].sum() / safe_divisor(scale)
    return stop_gradient(bound).astype(zero.dtype), zero


def bound_derivative_aliasing(problem: PDEProblem, coeffs: Coeffs) -> Any:
    """The bound on the error of the solution's derivative from unresolved data.

    It is relative to the larger of the solution and its derivative. It is zero if the
    solution is not being differentiated.
    """
    if not traced(problem) or problem.is_autonomous:
        return np.zeros(())
    coeffs = jnp.asarray(stop_gradient(coeffs))
    return primal_values(_bound_if_differentiated(problem, coeffs))
