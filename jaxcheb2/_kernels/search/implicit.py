"""Derivatives of a zero or an extremum, by the implicit function theorem.

The point z solves equations F(coeffs, z) = 0: the series vanish there, or the gradient
does. Those equations are linear in the coefficients. So one linear solve gives both of
the things that `implicit_jvp` needs, the derivative of z and a Newton step.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from ..._runtime.differentiation import derivative_only, implicit_jvp
from ..._runtime.jit import standard_promotion

# Two steps make the first three derivatives right, as `_runtime.differentiation` shows.
_NEWTON_STEPS = 2


def with_implicit_derivative(solve: Callable[..., Array]) -> Callable[..., Array]:
    """Make a function (coeffs, z, *others) that returns z, with derivatives in coeffs.

    `solve(change, coeffs, z, *others)` must return -(∂F/∂z)⁻¹ F(change, z). That is the
    derivative of z in the direction `change`, and for `change = coeffs` a Newton step.
    """
    solve = standard_promotion(solve)

    def newton_steps(coeffs: Array, z: Array, *others: Array) -> Array:
        for _ in range(_NEWTON_STEPS):
            step = solve(coeffs, coeffs, z, *others)
            # At a multiple zero the step is not finite, and would turn z into NaN.
            z = z + derivative_only(jnp.where(jnp.isfinite(step), step, 0))
        return z

    def tangent(change: Array | None, coeffs: Array, z: Array, *others: Array) -> Array:
        change = jnp.zeros_like(coeffs) if change is None else change
        return solve(change, coeffs, z, *others)

    return implicit_jvp(newton_steps, tangent)
