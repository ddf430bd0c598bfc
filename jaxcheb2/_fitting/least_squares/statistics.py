"""The statistics of a least-squares fit: its residual, noise and covariance.

With H = Aᵀ W A + smoothing · BᵀB = RᵀR, the coefficients' covariance is σ² H⁻¹. With
smoothing that is the Bayesian covariance behind Wahba's confidence intervals. The noise
σ² is the residual sum of squares over the residual degrees of freedom: the number of
points, less the trace of the hat matrix.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from ..._kernels.backend import lapack
from ..._kernels.backend.compiler import einsum
from ..._kernels.backend.sharding import auto_sharded
from ..._runtime.differentiation import if_differentiated, stop_gradient
from ..._runtime.jit import kernel
from ..data.samples import FitSamples, real_parts
from .cross_validation import MIN_RESIDUAL_FREEDOM
from .design import DesignMatrix, residual_sum_of_squares
from .penalty import penalty_matrix


@kernel()
@auto_sharded
def residual_and_noise(
    coeffs: Inexact[Array, "outputs n m"],
    samples: FitSamples,
    ends: Float[Array, "2 2"],
    model_freedom: Float[Array, ""],
) -> tuple[Float[Array, " outputs"], Float[Array, " outputs"]]:
    """Each output's weighted root mean square residual, and its noise at weight 1.

    The noise is infinite if the fit's `model_freedom` leaves no degree of freedom.
    """
    scale = stop_gradient(samples).value_scale()
    scaled_coeffs = real_parts(coeffs / scale[:, None, None])
    squares = residual_sum_of_squares(scaled_coeffs, samples, ends, scale)
    count, total_weight = samples.sum_over_blocks(
        lambda block: jnp.stack([(block.w > 0).sum(), block.w.sum()])
    )
    mean_square = squares.reshape(-1, len(scale)).sum(0) / total_weight
    # The inner `where` keeps the derivative of the square root finite at 0.
    residual = scale * jnp.where(
        mean_square > 0, jnp.sqrt(jnp.where(mean_square > 0, mean_square, 1)), 0
    )
    has_freedom = count - model_freedom > MIN_RESIDUAL_FREEDOM
    freedom = jnp.where(has_freedom, count - model_freedom, 1)
    noise = residual * jnp.sqrt(total_weight / freedom)
    return residual, jnp.where(has_freedom, noise, jnp.inf)


@kernel()
@auto_sharded
def invert_triangle(factor: Float[Array, "c c"]) -> Float[Array, "c c"]:
    """The inverse of an upper triangular matrix."""
    return lapack.solve_triangular(factor, jnp.eye(len(factor), dtype=factor.dtype))


@kernel("penalised")
def covariance_factor_and_freedom(
    factor: Float[Array, "c c"],
    design: DesignMatrix,
    samples: FitSamples | None,
    smoothing: Float[Array, ""],
    *,
    penalised: bool,
) -> tuple[Float[Array, "c c"], Float[Array, ""]]:
    """L = R⁻¹, so that L Lᵀ = H⁻¹, and the trace of the hat matrix.

    The solver's `factor` R has no derivatives. If the `samples` are given, L gets the
    derivatives that follow from those of H.
    """

    @auto_sharded
    def run(factor: Array, design: Any, samples: Any, smoothing: Array) -> Any:
        inverse = invert_triangle(factor)
        penalty = penalty_matrix(design.terms, factor.dtype, penalised=penalised)
        if samples is not None:
            gram = design.gram(samples)
            hessian = gram + smoothing * einsum("ra,rb->ab", penalty, penalty)
            inverse = _with_derivatives_of(hessian, inverse)
        # The trace is tr(H⁻¹ Aᵀ W A) = c - smoothing · |B L|².
        shrinkage = smoothing * (einsum("ra,ab->rb", penalty, inverse) ** 2).sum()
        return inverse, len(inverse) - shrinkage

    return run(factor, design, samples, smoothing)


def _with_derivatives_of(hessian: Array, inverse: Array) -> Array:
    """The constant L, with the derivatives that keep L Lᵀ equal to the inverse of H.

    H + dH is Rᵀ (I + Lᵀ dH L) R. So only the middle matrix is factored, and since its
    value is the identity, that is safe however ill-conditioned H is.
    """
    change = einsum("ai,ab,bj->ij", inverse, hessian - stop_gradient(hessian), inverse)
    identity = jnp.eye(len(inverse), dtype=inverse.dtype)
    correction = invert_triangle(lapack.cholesky(identity + change, upper=True))
    return if_differentiated(einsum("ab,bc->ac", inverse, correction), inverse)
