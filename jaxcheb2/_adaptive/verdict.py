"""Make the series that a survey calls for, and check it against f off the grid."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._compile import kernel
from .._kernels.algebra import degree_of
from .._kernels.basis import einsum, rotate
from .._kernels.transform import to_coeffs, to_values
from .survey import PROBES, WORST_NOISE, Survey, in_tail, unstuff


class Verdict(NamedTuple):
    """The series, and how it fared off the grid."""

    coeffs: Inexact[Array, "k n m"]
    degree: Int[Array, " 2"]
    error: Float[Array, ""]
    passed: Bool[Array, ""]
    refine: Bool[Array, " 2"]


def _outer(across: Array, along: Array) -> Array:
    return (across[:, None] * along[None])[None]


def _sparsify(
    coeffs: Inexact[Array, "k n m"], floor: Float[Array, " k"], found: Survey
) -> Inexact[Array, "k n m"]:
    """Zero the entries below `floor`, unless together they add up to something."""
    small = jnp.where(abs(coeffs) <= floor[:, None, None], coeffs, 0)
    change = abs(to_values(small, degree_of(small))).max((1, 2))
    return coeffs - small * (change <= found.allowance / 12)[:, None, None]


def _series(
    values: Inexact[Array, "k n m"],
    grid: Int[Array, " 2"],
    degree: Int[Array, " 2"],
    found: Survey,
) -> Inexact[Array, "k n m"]:
    """The interpolant, truncated to `degree`, without its rounding errors."""
    (_, n, m), real = values.shape, found.scale.dtype
    coeffs = to_coeffs(values)
    coeffs *= _outer(unstuff(n, grid[0], real), unstuff(m, grid[1], real))
    corner = abs(coeffs) * _outer(in_tail(n, grid[0]), in_tail(m, grid[1]))
    floor = jnp.minimum(8 * corner.max((1, 2)), jnp.finfo(real).eps * found.scale)
    coeffs *= _outer(jnp.arange(n) <= degree[0], jnp.arange(m) <= degree[1])
    thin = lambda coeffs: _sparsify(coeffs, floor, found)
    return jax.lax.cond(found.resolved.all(), thin, lambda coeffs: coeffs, coeffs)


def _at_probes(
    coeffs: Inexact[Array, "k n m"], found: Survey
) -> tuple[Inexact[Array, "k probes probes"], Float[Array, " k"]]:
    """The series' values, and the most that rounding a probe's place changes them."""
    _, n, m = coeffs.shape
    k = jnp.arange(max(n, m), dtype=np.int32)[None, :, None]
    cos, sin = rotate(found.probes[:, None], k, max(n, m))
    across, along = jnp.concatenate([cos, k * sin], -1)  # T_k, and T_k' = k U_{k-1}.
    table = einsum("kij,ia,jb->kab", coeffs, across[:n], along[:m])
    in_x, in_y = abs(table[:, PROBES:, :PROBES]), abs(table[:, :PROBES, PROBES:])
    change = in_x * found.blur[0] + in_y * found.blur[1]
    return table[:, :PROBES, :PROBES], change.max((1, 2))


@kernel()
def conclude(
    values: Inexact[Array, "k n m"],
    grid: Int[Array, " 2"],
    found: Survey,
    probed: Inexact[Array, "k probes probes"],
    limit: Int[Array, " 2"],
    atol: float,
) -> Verdict:
    """The series, up to degree `limit`, and how it compares with f at the probes."""
    matters = found.scale > atol
    degree = jnp.where(matters.any(), jnp.minimum(found.degree, limit), 0)
    coeffs = _series(values, grid, degree, found) * matters[:, None, None]
    predicted, blurred = _at_probes(coeffs, found)
    errors = abs(predicted - probed)
    # Near an edge f can be far steeper than on average, and so far noisier.
    allowance = found.allowance + jnp.minimum(blurred, found.scale * WORST_NOISE)
    passed = (errors <= allowance[:, None, None]).all()
    # An error on a line of the grid shows which axis is at fault.
    lines = jnp.stack([errors[..., 0], errors[:, 0]], 1)
    blamed = (lines > allowance[:, None, None] / 2).any((0, 2))
    error = jnp.maximum(errors.max(), found.dropped.max())
    return Verdict(coeffs, degree, error, passed, ~passed & (blamed | ~blamed.any()))
