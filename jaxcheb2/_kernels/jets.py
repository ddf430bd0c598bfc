"""A series' value, gradient and Hessian on the square, for Newton's method."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .algebra import stack
from .calculus import derivative
from .evaluation import Mode, evaluate


def at(
    coeffs: Inexact[Array, "*out n m"],
    u: Float[Array, "*points"],
    v: Float[Array, "*points"],
) -> Inexact[Array, "*out_and_points"]:
    """Evaluate on the square, in the precision of the coefficients."""
    real = jnp.finfo(coeffs.dtype).dtype
    square = jnp.array([[-1, 1], [-1, 1]], real)
    return evaluate(coeffs, u.astype(real), v.astype(real), square, Mode("clip"))


def gradient(coeffs: Float[Array, "*out n m"]) -> Float[Array, "2 *out n m"]:
    """Both first derivatives, on a new leading axis."""
    return stack(derivative(coeffs, -2), derivative(coeffs, -1))


def jet_coeffs(coeffs: Float[Array, "*out n m"]) -> Float[Array, "6 *out n m"]:
    """The series p, p_u, p_v, p_uu, p_uv and p_vv."""
    first = gradient(coeffs)
    return stack(coeffs, *first, *gradient(first[0]), derivative(first[1], -1))


def jet_at(
    jet: Float[Array, "6 *out n m"], z: Float[Array, "*points 2"]
) -> tuple[Array, Array, Array]:
    """Value, gradient and Hessian. The derivatives' axes come first."""
    values = at(jet, z[..., 0], z[..., 1])
    return values[0], values[1:3], jnp.stack([values[3:5], values[4:6]])
