"""Make the series that a survey calls for, and check it against f off the grid."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._kernels.basis import einsum, rotate
from .._kernels.transform import to_coeffs, to_values
from .._runtime.jit import kernel
from .._runtime.padding import degree_of, resize
from .spectrum import grid_factors, in_tail, on_half_if_possible
from .survey import PROBES, WORST_NOISE, Sizes, Survey

Coeffs = Inexact[Array, "k n m"]


class Verdict(NamedTuple):
    """The series, and how it fared off the grid."""

    coeffs: Coeffs
    degree: Int[Array, " 2"]
    error: Float[Array, ""]
    passed: Bool[Array, ""]
    refine: Bool[Array, " 2"]


def _outer(across: Array, along: Array) -> Array:
    return (across[:, None] * along[None])[None]


def _interpolant(values: Coeffs, grid: Int[Array, " 2"]) -> Coeffs:
    (_, n, m), real = values.shape, jnp.finfo(values.dtype).dtype
    factors = _outer(grid_factors(n, grid[0], real), grid_factors(m, grid[1], real))
    return to_coeffs(values) * factors


def _rounding_level(coeffs: Coeffs, grid: Int[Array, " 2"], scale: Sizes) -> Sizes:
    """The size of a coefficient that is only rounding, read from the highest terms."""
    _, n, m = coeffs.shape
    corner = abs(coeffs) * _outer(in_tail(n, grid[0]), in_tail(m, grid[1]))
    margin = 8  # The corner is a small sample of the errors, and misses the largest.
    return jnp.minimum(margin * corner.max((1, 2)), jnp.finfo(scale.dtype).eps * scale)


def _without_rounding(coeffs: Coeffs, level: Sizes, allowance: Sizes) -> Coeffs:
    """Zero the entries up to that level, unless together they add up to something."""
    small = jnp.where(abs(coeffs) <= level[:, None, None], coeffs, 0)
    change = abs(to_values(small, degree_of(small))).max((1, 2))
    harmless = change <= allowance / 12  # The share that a survey calls negligible.
    return coeffs - small * harmless[:, None, None]


def _series(
    values: Coeffs, grid: Int[Array, " 2"], degree: Int[Array, " 2"], found: Survey
) -> Coeffs:
    """The interpolant, truncated to `degree`, and cleaned if it is resolved."""
    (_, n, m), coeffs = values.shape, _interpolant(values, grid)
    level = _rounding_level(coeffs, grid, found.scale)
    coeffs *= _outer(jnp.arange(n) <= degree[0], jnp.arange(m) <= degree[1])
    clean = lambda: _without_rounding(coeffs, level, found.allowance)
    return jax.lax.cond(found.resolved.all(), clean, lambda: coeffs)


def _at_probes(
    coeffs: Coeffs, found: Survey
) -> tuple[Inexact[Array, "k probes probes"], Sizes]:
    """The series' values, and the most that rounding a probe's place changes them."""
    _, n, m = coeffs.shape
    k = jnp.arange(max(n, m), dtype=np.int32)[None, :, None]
    cos, sin = rotate(found.probes[:, None], k, max(n, m))
    across, along = jnp.concatenate([cos, k * sin], -1)  # T_k, and T_k' = k U_{k-1}.
    table = einsum("kij,ia,jb->kab", coeffs, across[:n], along[:m])
    in_x, in_y = abs(table[:, PROBES:, :PROBES]), abs(table[:, :PROBES, PROBES:])
    change = in_x * found.blur[0] + in_y * found.blur[1]
    return table[:, :PROBES, :PROBES], change.max((1, 2))


def _axes_at_fault(
    errors: Float[Array, "k probes probes"], allowance: Sizes
) -> Bool[Array, " 2"]:
    """An error on a grid line is due to the axis along it. With none, blame both."""
    lines = jnp.stack([errors[..., 0], errors[:, 0]], 1)
    blamed = (lines > allowance[:, None, None] / 2).any((0, 2))
    return blamed | ~blamed.any()


@kernel("shared")
def conclude(
    values: Coeffs,
    grid: Int[Array, " 2"],
    found: Survey,
    probed: Inexact[Array, "k probes probes"],
    limit: Int[Array, " 2"],
    atol: float,
    shared: bool = False,
) -> Verdict:
    """The series, up to degree `limit`, and how it compares with f at the probes."""
    matters = found.scale > atol
    degree = jnp.where(matters.any(), jnp.minimum(found.degree, limit), 0)
    series = lambda part: resize(_series(part, grid, degree, found), degree_of(values))
    coeffs = on_half_if_possible(series, values, grid, shared) * matters[:, None, None]
    predicted, blurred = _at_probes(coeffs, found)
    errors = jnp.where(jnp.isnan(probed), 0, abs(predicted - probed))  # If not taken.
    # Near an edge f can be far steeper than on average, and so far noisier.
    allowance = found.allowance + jnp.minimum(blurred, found.scale * WORST_NOISE)
    passed = (errors <= allowance[:, None, None]).all()
    error = jnp.maximum(errors.max(), found.dropped.max())
    return Verdict(
        coeffs, degree, error, passed, ~passed & _axes_at_fault(errors, allowance)
    )
