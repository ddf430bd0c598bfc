"""The best point of a cluster, by the Gauss-Newton method, with or without deflation.

Newton's method finds a simple zero to rounding. Where the two zero curves are tangent
it stalls at an error of √eps. But there the determinant of the Jacobian vanishes too,
and with that as a third equation the zero is regular again. That is deflation, and the
three equations are solved by least squares. It is not known beforehand which case
holds, so both are tried.

The series here are local models on the cluster's box, divided by their noise. So a
residual below 1 is as good as zero. The curve on which the determinant vanishes is
called the *fold*.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..backend import lapack
from ..backend.compiler import einsum
from ..unit_square import value_gradient_hessian

# At a multiple zero the iteration converges only linearly, so it takes many steps.
# Empirical; no test pins its value.
_STEPS = 16

# A point that is this close to the fold, in the box's coordinates, counts as on it. The
# third equation is weighted so that this distance is a residual of 1.
# Empirical; no test pins its value.
_FOLD_TOLERANCE = 2**-6

# Singular values of the Jacobian below about this are treated as zero. Along such a
# direction the residual changes by no more than the noise over the whole box, whose
# width is 2, so the point stays central instead of following that noise.
_MIN_SINGULAR_VALUE = 0.5


def _cross(a: Float[Array, " 2"], b: Float[Array, " 2"]) -> Float[Array, ""]:
    return a[0] * b[1] - a[1] * b[0]


def _deflated_system(
    models: Float[Array, "2 d d"], z: Array
) -> tuple[Float[Array, " 3"], Float[Array, "3 2"]]:
    """The two values and the distance to the fold, and the gradients of all three."""
    derivatives = jax.vmap(value_gradient_hessian, in_axes=(0, None))(models, z)
    values, (grad_p, grad_q), (hessian_p, hessian_q) = derivatives
    grad_determinant = jnp.stack(
        [_cross(hessian_p[i], grad_q) + _cross(grad_p, hessian_q[i]) for i in (0, 1)]
    )
    # Dividing the determinant by its slope turns it into a distance. That is measured
    # along the zero curve of the steeper series, which is the better determined one.
    normal = jnp.where(jnp.hypot(*grad_p) > jnp.hypot(*grad_q), grad_p, grad_q)
    eps = jnp.finfo(z.dtype).eps
    slope = eps + abs(_cross(grad_determinant, normal)) / (eps + jnp.hypot(*normal))
    distance = _cross(grad_p, grad_q) / slope
    residual = jnp.append(values, distance)
    return residual, jnp.stack([grad_p, grad_q, grad_determinant / slope])


def _gauss_newton(
    models: Float[Array, "2 d d"], weights: Float[Array, " 3"]
) -> tuple[Array, Array]:
    """The best point of an iteration from the centre, and the least residual."""

    def step(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        z, best, least = carry
        residual, jacobian = _deflated_system(models, z)
        residual = weights * residual
        jacobian = weights[:, None] * jacobian
        size = abs(residual).max()
        # Residuals below 1 differ only by noise, and then the later point is better.
        best = jnp.where(size <= jnp.maximum(least, 1), z, best)
        rtol = _MIN_SINGULAR_VALUE / (1 + jnp.linalg.norm(jacobian))
        z = jnp.clip(
            z - einsum("ij,j->i", lapack.pinv(jacobian, rtol), residual), -1, 1
        )
        return z, best, jnp.minimum(size, least)

    centre = jnp.zeros(2, models.dtype)
    initial = (centre, centre, jnp.array(np.inf, models.dtype))
    _, best, least = jax.lax.fori_loop(0, _STEPS, step, initial)
    return best, least


def polish_zero(
    models: Float[Array, "2 d d"],
) -> tuple[Float[Array, " 2"], Float[Array, ""]]:
    """A common zero of the two models, and the residual there."""
    # The first row leaves the third equation out, and the second deflates.
    weights = jnp.array([[1, 1, 0], [1, 1, 1 / _FOLD_TOLERANCE]], models.dtype)
    points, residuals = jax.vmap(_gauss_newton, in_axes=(None, 0))(models, weights)
    # The deflated solution is the more precise, if it satisfies its equations as well.
    on_fold = residuals[1] <= jnp.maximum(residuals[0], 1)
    point = jnp.where(on_fold, points[1], points[0])
    return point, jnp.where(on_fold, residuals[1], residuals[0])
