"""The convergence test: build the truncated series, and compare it with f off the grid.

The resolution test sees only the samples on the grid, so aliasing can mislead it. The
remedy has the same purpose as Chebfun's sample test, which compares an interpolant with
f at a few points off its grid. Here the points are an 11 × 11 tensor grid, chosen by
the resolution test, and it is the truncated series that is compared, so the check
covers the truncation too. One row and one column of the points lie on grid lines, which
shows which axis to refine if the comparison fails.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from ..._kernels.backend.compiler import einsum
from ..._kernels.basis import chebyshev_t_and_u
from ..._kernels.transform import to_coeffs, to_values
from ..._runtime.jit import kernel
from ..._runtime.padding import degree_of, resize
from .lines import buffer_to_grid_factors, on_half_buffer_if_possible, tail_mask
from .resolution import (
    MAX_ROUNDING_ERROR,
    TAIL_SAFETY_FACTOR,
    VALIDATION_POINTS_PER_AXIS,
    Resolution,
    Sizes,
)

Coeffs = Inexact[Array, "k n m"]

# A coefficient counts as rounding up to this many times the largest in the corner where
# both degrees are highest. That corner has few terms, and misses the largest errors.
# Empirical; no test pins its value.
_CORNER_SAFETY_FACTOR = 8


class ValidatedSeries(NamedTuple):
    """A truncated series, and the result of its convergence test.

    Attributes:
        coeffs: Its coefficients, padded with zeros to the shape of the buffer.
        degree: Its degrees, without that padding.
        error: An estimate of its largest absolute error, over all outputs.
        converged: Whether the error is within what is allowed at every point.
        axes_to_refine: If not, the axes that are at fault.
    """

    coeffs: Coeffs
    degree: Int[Array, " 2"]
    error: Float[Array, ""]
    converged: Bool[Array, ""]
    axes_to_refine: Bool[Array, " 2"]


@kernel("is_shared_buffer")
def convergence_test(
    buffer: Inexact[Array, "k n m"],
    grid: Int[Array, " 2"],
    resolution: Resolution,
    validation_samples: Inexact[Array, "k points points"],
    max_degree: Int[Array, " 2"],
    atol: float,
    *,
    is_shared_buffer: bool = False,
) -> ValidatedSeries:
    """Build the series that the resolution test calls for, and validate it.

    Args:
        buffer: The samples, laid out as `lines` describes.
        grid: The degrees of the grid.
        resolution: The result of the resolution test on those samples.
        validation_samples: f at its validation points, with NaN at any left out.
        max_degree: The largest degree that the series may have.
        atol: The absolute tolerance. An output that never exceeds it becomes zero.
        is_shared_buffer: See `on_half_buffer_if_possible`.
    """
    is_above_atol = resolution.scale > atol
    degree = jnp.where(
        is_above_atol.any(), jnp.minimum(resolution.degree, max_degree), 0
    )

    def build(samples: Array) -> Coeffs:
        coeffs = _truncated_interpolant(samples, grid, degree, resolution)
        return resize(coeffs, degree_of(buffer))

    coeffs = on_half_buffer_if_possible(
        build, buffer, grid, is_shared_buffer=is_shared_buffer
    )
    coeffs = coeffs * is_above_atol[:, None, None]

    values, point_rounding = _at_validation_points(coeffs, resolution)
    is_left_out = jnp.isnan(validation_samples)
    errors = jnp.where(is_left_out, 0, abs(values - validation_samples))
    # The allowed error assumes the average slope of f. Near an edge f can be far
    # steeper, and so far more sensitive to the rounding of a point.
    point_rounding = jnp.minimum(point_rounding, resolution.scale * MAX_ROUNDING_ERROR)
    allowed_error = resolution.allowed_error + point_rounding
    converged = (errors <= allowed_error[:, None, None]).all()
    return ValidatedSeries(
        coeffs=coeffs,
        degree=degree,
        error=jnp.maximum(errors.max(), resolution.truncation_error.max()),
        converged=converged,
        axes_to_refine=~converged & _axes_at_fault(errors, allowed_error),
    )


def _outer(in_x: Array, in_y: Array) -> Array:
    """The outer product, with a leading axis that broadcasts over the outputs."""
    return (in_x[:, None] * in_y[None])[None]


def _truncated_interpolant(
    buffer: Inexact[Array, "k n m"],
    grid: Int[Array, " 2"],
    degree: Int[Array, " 2"],
    resolution: Resolution,
) -> Coeffs:
    """The interpolant up to `degree`, without its rounding errors if it is resolved."""
    _, n, m = buffer.shape
    real = jnp.finfo(buffer.dtype).dtype
    factors = _outer(
        buffer_to_grid_factors(n, grid[0], real),
        buffer_to_grid_factors(m, grid[1], real),
    )
    coeffs = to_coeffs(buffer) * factors
    level = _rounding_level(coeffs, grid, resolution.scale)
    coeffs *= _outer(jnp.arange(n) <= degree[0], jnp.arange(m) <= degree[1])
    return jax.lax.cond(
        resolution.is_resolved.all(),
        lambda: _zero_small_terms(coeffs, level, resolution.allowed_error),
        lambda: coeffs,
    )


def _rounding_level(coeffs: Coeffs, grid: Int[Array, " 2"], scale: Sizes) -> Sizes:
    """The size of a coefficient that is only rounding: at most eps times max|f|."""
    _, n, m = coeffs.shape
    corner = abs(coeffs) * _outer(tail_mask(n, grid[0]), tail_mask(m, grid[1]))
    return jnp.minimum(
        _CORNER_SAFETY_FACTOR * corner.max((1, 2)), jnp.finfo(scale.dtype).eps * scale
    )


def _zero_small_terms(coeffs: Coeffs, level: Sizes, allowed_error: Sizes) -> Coeffs:
    """Zero the terms up to `level`, unless together they change the values too much.

    That keeps exact zeros exact, such as the odd terms of an even function.
    """
    small_terms = jnp.where(abs(coeffs) <= level[:, None, None], coeffs, 0)
    change = abs(to_values(small_terms, degree_of(small_terms))).max((1, 2))
    # This is the share of the tolerance at which a tail counts as negligible.
    is_negligible = change <= allowed_error / TAIL_SAFETY_FACTOR
    return coeffs - small_terms * is_negligible[:, None, None]


def _at_validation_points(
    coeffs: Coeffs, resolution: Resolution
) -> tuple[Inexact[Array, "k points points"], Sizes]:
    """The series' values, and the most that the rounding of a point changes any."""
    _, n, m = coeffs.shape
    j = jnp.arange(max(n, m), dtype=np.int32)[None, :, None]
    first_kind, second_kind = chebyshev_t_and_u(
        resolution.validation_points[:, None], j, max(n, m)
    )
    # Each basis has T_j at the points, followed by T_j' = j U_{j-1} at the points. So
    # the blocks of one product hold the values and both partial derivatives.
    basis_x, basis_y = jnp.concatenate([first_kind, j * second_kind], -1)
    blocks = einsum("kij,ia,jb->kab", coeffs, basis_x[:n], basis_y[:m])
    count = VALIDATION_POINTS_PER_AXIS
    slope_x = abs(blocks[:, count:, :count])
    slope_y = abs(blocks[:, :count, count:])
    change = slope_x * resolution.point_error[0] + slope_y * resolution.point_error[1]
    return blocks[:, :count, :count], change.max((1, 2))


def _axes_at_fault(
    errors: Float[Array, "k points points"], allowed_error: Sizes
) -> Bool[Array, " 2"]:
    """The axes that use over half of the allowed error, or both if neither does.

    The first coordinate on each axis is a node. On the grid line through it,
    interpolation across the line is exact, so any error is due to the axis along it.
    """
    on_grid_lines = jnp.stack([errors[..., 0], errors[:, 0]], 1)
    is_at_fault = (on_grid_lines > allowed_error[:, None, None] / 2).any((0, 2))
    return is_at_fault | ~is_at_fault.any()
