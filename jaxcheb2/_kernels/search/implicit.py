"""Derivatives of a zero or an extremum, by the implicit function theorem."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from ..._runtime.differentiation import derivative_only, implicit_jvp
from ..._runtime.jit import standard_promotion


def with_implicit_derivative(solve: Callable[..., Array]) -> Callable[..., Array]:
    """Make a function (coeffs, z, *others) that returns z, with derivatives in coeffs.

    The point z solves equations F(coeffs, z) = 0 that are linear in the coefficients.
    `solve(change, coeffs, z, *others)` must return -(∂F/∂z)⁻¹ F(change, z). That is the
    derivative of z along `change`, and for `change = coeffs` it is a Newton step.
    """
    solve = standard_promotion(solve)

    def newton_steps(coeffs: Array, z: Array, *others: Array) -> Array:
        for _ in range(2):
            step = solve(coeffs, coeffs, z, *others)
            z = z + derivative_only(jnp.where(jnp.isfinite(step), step, 0))
        return z

    def tangent(change: Array | None, coeffs: Array, z: Array, *others: Array) -> Array:
        change = jnp.zeros_like(coeffs) if change is None else change
        return solve(change, coeffs, z, *others)

    return implicit_jvp(newton_steps, tangent)
