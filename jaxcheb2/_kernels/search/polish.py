"""The best point of a cluster, whether its zero is simple or not.

Newton's method finds a simple zero to rounding. At a tangency it stalls at √eps, but
the Jacobian's determinant vanishes too, and with that as a third equation the zero is
simple again. Both are tried.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import lapack
from ..basis import einsum
from ..jets import jet

_STEPS = 16
# A point this close to a fold, as a share of the box, is on it.
_ON_FOLD = 2**-6


def _cross(a: Float[Array, " 2"], b: Float[Array, " 2"]) -> Float[Array, ""]:
    return a[0] * b[1] - a[1] * b[0]


def _equations(
    models: Float[Array, "2 d d"], z: Array
) -> tuple[Float[Array, " 3"], Float[Array, "3 2"]]:
    """The two values and the distance to the fold, with their gradients."""
    values, (p, q), (dp, dq) = jax.vmap(jet, (0, None))(models, z)
    slope = jnp.stack([_cross(dp[i], q) + _cross(p, dq[i]) for i in (0, 1)])
    # The distance is measured along the curve on which the steeper series vanishes.
    normal = jnp.where(jnp.hypot(*p) > jnp.hypot(*q), p, q)
    eps = jnp.finfo(z.dtype).eps
    steepness = eps + abs(_cross(slope, normal)) / (eps + jnp.hypot(*normal))
    distance = _cross(p, q) / steepness
    return jnp.append(values, distance), jnp.stack([p, q, slope / steepness])


def _gauss_newton(
    models: Float[Array, "2 d d"], weights: Float[Array, " 3"]
) -> tuple[Array, Array]:
    """The point of least weighted residual that it meets, and that residual."""

    def step(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        z, best, least = carry
        residual, jacobian = _equations(models, z)
        residual, jacobian = weights * residual, weights[:, None] * jacobian
        miss = abs(residual).max()
        # Below 1 all is noise, and the later point is the better one.
        best = jnp.where(miss <= jnp.maximum(least, 1), z, best)
        # Stay central in a direction along which nothing changes but noise.
        inverse = lapack.pinv(jacobian, 0.5 / (1 + jnp.linalg.norm(jacobian)))
        z = jnp.clip(z - einsum("ij,j->i", inverse, residual), -1, 1)
        return z, best, jnp.minimum(miss, least)

    centre = jnp.zeros(2, models.dtype)
    start = centre, centre, jnp.array(np.inf, models.dtype)
    return jax.lax.fori_loop(0, _STEPS, step, start)[1:]


def polish(
    models: Float[Array, "2 d d"],
) -> tuple[Float[Array, " 2"], Float[Array, ""]]:
    """A common zero of two series, in units of their noise, and the residual there."""
    weights = jnp.array([[1, 1, 0], [1, 1, 1 / _ON_FOLD]], models.dtype)
    z, miss = jax.vmap(_gauss_newton, (None, 0))(models, weights)
    on_fold = miss[1] <= jnp.maximum(miss[0], 1)
    return jnp.where(on_fold, z[1], z[0]), jnp.where(on_fold, miss[1], miss[0])
