"""Derivatives of what a search has found, by the implicit function theorem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._compile import constant, if_differentiated, promoting


def follower(move: Callable[..., Array]) -> Callable[..., Array]:
    """A function (coeffs, z, *rest) that returns z, with its derivatives in the coeffs.

    z solves equations that are linear in the coefficients, and
    `move(change, coeffs, z, *rest)` is its derivative along `change`.
    """
    move = promoting(move)

    # Once it has differentiated a `scan` in reverse, JAX forgets the rules inside. So
    # this must be right without one: two Newton steps, of length zero, are to order 3.
    @jax.custom_jvp
    def moving(coeffs: Array, z: Array, *rest: Array) -> Array:
        for _ in range(2):
            step = move(coeffs, coeffs, z, *rest)
            step = jnp.where(jnp.isfinite(step), step, 0)
            z = z + (step - constant(step))
        return z

    @moving.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        coeffs, _, *rest = primals
        z = moving(*primals)
        return z, move(tangents[0], coeffs, z, *rest)

    return lambda coeffs, z, *rest: if_differentiated(moving(coeffs, z, *rest), z)
