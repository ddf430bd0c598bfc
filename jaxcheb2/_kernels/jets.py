"""A series' value, gradient and Hessian on the square, for Newton's method."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._runtime.jit import jit_to_numpy
from . import rectangle
from .basis import einsum
from .evaluation import Mode, evaluate


@jit_to_numpy()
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
    return rectangle.gradient(
        coeffs, np.array([[-1, 1], [-1, 1]], jnp.finfo(coeffs.dtype).dtype)
    )


@jit_to_numpy()
def jet(
    coeffs: Float[Array, "n m"], z: Float[Array, " 2"]
) -> tuple[Float[Array, ""], Float[Array, " 2"], Float[Array, "2 2"]]:
    """The value, gradient and Hessian at one point."""

    # The recurrence of T_k, and its first two derivatives, along both axes at once.
    def step(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        return (pair[1], 2 * times_z(pair[1]) - pair[0]), pair[0]

    orders = np.arange(3, dtype=z.dtype)[:, None]
    times_z = lambda t: z[None] * t + orders * jnp.roll(t, 1, 0)
    one = jnp.zeros((3, 2), z.dtype).at[0].set(1)
    _, terms = jax.lax.scan(step, (one, times_z(one)), length=max(coeffs.shape))
    n, m = coeffs.shape
    d = einsum("ij,ia,jb->ab", coeffs, terms[:n, :, 0], terms[:m, :, 1])
    hessian = jnp.array([[d[2, 0], d[1, 1]], [d[1, 1], d[0, 2]]])
    return d[0, 0], jnp.array([d[1, 0], d[0, 1]]), hessian
