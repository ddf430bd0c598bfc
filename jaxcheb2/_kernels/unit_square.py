"""Values and derivatives of a series in the coordinates (u, v) of [-1, 1]².

The searches, and other code that has already mapped its points to the square, use these
short forms of `evaluation` and `rectangle`, which take no domain.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._runtime.jit import jit_to_numpy
from . import rectangle
from .backend.compiler import einsum
from .evaluation import EvaluationMode, evaluate

_SQUARE = ((-1, 1), (-1, 1))


@jit_to_numpy()
def evaluate_on_square(
    coeffs: Inexact[Array, "*out n m"],
    u: Float[Array, "*points"],
    v: Float[Array, "*points"],
) -> Inexact[Array, "*out_and_points"]:
    """The values, in the precision of the coefficients. Points outside are clipped."""
    dtype = jnp.finfo(coeffs.dtype).dtype
    ends = jnp.array(_SQUARE, dtype)
    mode = EvaluationMode(outside="clip")
    return evaluate(coeffs, u.astype(dtype), v.astype(dtype), ends, mode)


def gradient_on_square(coeffs: Float[Array, "*out n m"]) -> Float[Array, "2 *out n m"]:
    """The series of the derivatives in u and in v, on a new leading axis."""
    return rectangle.gradient(coeffs, np.array(_SQUARE, jnp.finfo(coeffs.dtype).dtype))


@jit_to_numpy()
def value_gradient_hessian(
    coeffs: Float[Array, "n m"], z: Float[Array, " 2"]
) -> tuple[Float[Array, ""], Float[Array, " 2"], Float[Array, "2 2"]]:
    """The value, gradient and Hessian at one point z = (u, v), for Newton's method.

    The three-term recurrence is run on T_k and its first two derivatives together. Each
    term is an array with a row for each order and a column for each coordinate.
    """
    orders = np.arange(3, dtype=z.dtype)[:, None]

    def times_z(term: Float[Array, "3 2"]) -> Float[Array, "3 2"]:
        # By Leibniz's rule, the r-th derivative of z f is z f⁽ʳ⁾ + r f⁽ʳ⁻¹⁾.
        return z[None] * term + orders * jnp.roll(term, 1, 0)

    def step(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        previous, current = pair
        return (current, 2 * times_z(current) - previous), previous

    n, m = coeffs.shape
    one = jnp.zeros((3, 2), z.dtype).at[0].set(1)
    _, terms = jax.lax.scan(step, (one, times_z(one)), length=max(n, m))
    # d[a, b] is the derivative of order a in u and order b in v.
    d = einsum("ij,ia,jb->ab", coeffs, terms[:n, :, 0], terms[:m, :, 1])
    hessian = jnp.array([[d[2, 0], d[1, 1]], [d[1, 1], d[0, 2]]])
    return d[0, 0], jnp.array([d[1, 0], d[0, 1]]), hessian
