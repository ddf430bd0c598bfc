"""What the residuals and the factor of a fit say of its errors."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from ..._kernels import lapack
from ..._kernels.basis import einsum
from ..._kernels.sharding import auto_sharded
from ..._runtime.differentiation import if_differentiated, stop_gradient
from ..._runtime.jit import kernel
from .design import Design, as_reals, squares
from .samples import Samples
from .terms import bending


@kernel()
@auto_sharded
def misfit(
    coeffs: Inexact[Array, "outputs n m"],
    data: Samples,
    ends: Float[Array, "2 2"],
    used: Float[Array, ""],
) -> tuple[Float[Array, " outputs"], Float[Array, " outputs"]]:
    """The weighted root mean square of each output's residuals, and its noise.

    The fit has `used` that many degrees of freedom.
    """
    scale = jax.lax.stop_gradient(data).scale()
    unit = as_reals(coeffs / scale[:, None, None])
    sums = data.total(lambda part: squares(unit, part, ends, scale))
    count, mass = data.total(lambda part: jnp.stack([(part.w > 0).sum(), part.w.sum()]))
    mean = sums.reshape(-1, len(scale)).sum(0) / mass
    residual = scale * jnp.where(mean > 0, jnp.sqrt(jnp.where(mean > 0, mean, 1)), 0)
    free = count - used > 0.5
    noise = residual * jnp.sqrt(mass / jnp.where(free, count - used, 1))
    return residual, jnp.where(free, noise, jnp.inf)


@kernel()
@auto_sharded
def inverse(factor: Float[Array, "c c"]) -> Float[Array, "c c"]:
    """That of an upper triangle."""
    return lapack.solve_triangular(factor, jnp.eye(len(factor), dtype=factor.dtype))


@kernel("smooth")
def root_and_freedom(
    factor: Float[Array, "c c"],
    design: Design,
    data: Samples | None,
    smoothing: Float[Array, ""],
    smooth: bool,
) -> tuple[Float[Array, "c c"], Float[Array, ""]]:
    """L, with L Lᵀ = (RᵀR)⁻¹ for that factor R, and the degrees of freedom used.

    R is a constant. Given the `data`, L gets the derivatives that it should have.
    """

    @auto_sharded
    def run(factor: Array, design: Design, data: Samples | None, smoothing: Array):  # noqa: ANN202
        root, bent = inverse(factor), bending(design.basis, factor.dtype, smooth)
        if data is not None:
            hessian = design.gram(data) + smoothing * einsum("ra,rb->ab", bent, bent)
            change = einsum(
                "ai,ab,bj->ij", root, hessian - stop_gradient(hessian), root
            )
            unit = jnp.eye(len(root), dtype=root.dtype)
            step = inverse(lapack.cholesky(unit + change, upper=True))
            root = if_differentiated(einsum("ab,bc->ac", root, step), root)
        return root, len(root) - smoothing * (
            einsum("ra,ab->rb", bent, root) ** 2
        ).sum()

    return run(factor, design, data, smoothing)
