"""The 1-D Chebyshev coefficients of a grid's lines, summarised for each axis.

An axis is tested on the coefficients of every grid line along it, and not on the 2-D
coefficients. The latter average over the other variable, and so hide a local feature.

The samples come in a *buffer*, whose degrees are multiples of the grid's, with zeros at
the nodes that the grid lacks. Up to a factor, the buffer's first coefficients are those
of the grid. So one compiled shape serves every grid that fits in the buffer, and the
grid's degrees can be traced values.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from ..._kernels.backend.compiler import einsum
from ..._kernels.transform import coeffs_along
from ..._runtime.padding import STANDARD_DEGREES, resize

T = TypeVar("T")

# The tail is the last n / 16 coefficients of a grid of degree n. A longer one would
# reach back into terms that are still decaying, and force needless doublings.
# The thresholds of `resolution` assume this value.
# Calibration: approximate/cusp, approximate/peak.
DEGREES_PER_TAIL_TERM = 16

# The tail has at least this many terms. A single one can be small by chance, and every
# second term of an even or an odd function is zero.
# Calibration: blackbox/cusp, approximate/peak.
_MIN_TAIL_TERMS = 4


class LineSummary(NamedTuple):
    """The coefficients of all the grid lines along one axis, for each output.

    Attributes:
        profile: For each degree, the largest absolute coefficient on any line.
        slope: The root mean square of df/dθ, where u = cos θ, on the steepest line.
        worst_line: The coefficients of the line whose tail has the largest sum.
        worst_line_angle: That line's place on the other axis, as an angle over π.
    """

    profile: Float[Array, "k n"]
    slope: Float[Array, " k"]
    worst_line: Inexact[Array, "k n"]
    worst_line_angle: Float[Array, " k"]


def buffer_to_grid_factors(
    size: int, degree: Int[Array, ""], dtype: np.dtype
) -> Float[Array, " size"]:
    """The factors that turn a buffer's coefficients into those of the grid in it.

    The transform averages over the buffer's nodes, of which only one in `stride` is not
    zero. The grid's own transform would also halve its last term, which the buffer's
    has done only if the stride is 1. Terms beyond that are aliases, and get 0.
    """
    index = jnp.arange(size)
    stride = ((size - 1) // degree).astype(dtype)
    return jnp.where(
        index < degree,
        stride,
        jnp.where(index == degree, jnp.maximum(stride / 2, 1), 0),
    )


def tail_mask(size: int, degree: Int[Array, ""]) -> Bool[Array, " size"]:
    """Mark the tail of a grid of that degree, and the zeros that follow it."""
    index = jnp.arange(size)
    tail_terms = jnp.maximum(degree // DEGREES_PER_TAIL_TERM, _MIN_TAIL_TERMS)
    return index > degree - tail_terms


def on_half_buffer_if_possible(
    function: Callable[[Array], T],
    buffer: Inexact[Array, "k n m"],
    grid: Int[Array, " 2"],
    *,
    is_shared_buffer: bool,
) -> T:
    """Apply a function to the buffer, or to every second row and column if that is all.

    Outside a trace all coarse grids share one shape of buffer, to save compilation.
    Skipping three quarters of it keeps the coarsest, which are the commonest, cheap.
    """
    if not is_shared_buffer:
        return function(buffer)
    fits_in_half = 2 * grid.max() < buffer.shape[1]
    return jax.lax.cond(
        fits_in_half, lambda: function(buffer[:, ::2, ::2]), lambda: function(buffer)
    )


def _summarise_axis(
    lines: Inexact[Array, "k lines size"], degree: Int[Array, ""], padded_degree: int
) -> LineSummary:
    output_count, line_count, size = lines.shape
    real = jnp.finfo(lines.dtype).dtype
    coeffs = coeffs_along(lines, -1)
    coeffs = coeffs * buffer_to_grid_factors(size, degree, real)[None, None]
    tail_sums = einsum("kln,n->kl", abs(coeffs), tail_mask(size, degree).astype(real))
    # By Parseval's identity, the mean square of df/dθ is half of Σ j² |a_j|².
    slope_sums = einsum(
        "kln,n->kl", abs(coeffs) ** 2, jnp.arange(size, dtype=real) ** 2
    )
    worst = tail_sums.argmax(1)
    return LineSummary(
        profile=resize(abs(coeffs).max(1), (padded_degree,)),
        slope=jnp.sqrt(slope_sums.max(1) / 2),
        worst_line=resize(coeffs[jnp.arange(output_count), worst], (padded_degree,)),
        worst_line_angle=worst.astype(real) / (line_count - 1),
    )


def summarise_lines(
    buffer: Inexact[Array, "k n m"], grid: Int[Array, " 2"], padded_degree: int
) -> LineSummary:
    """The summaries for x and for y, padded to one degree and stacked on a new axis."""
    summarise = lambda lines, degree: _summarise_axis(lines, degree, padded_degree)
    if buffer.shape[1] == buffer.shape[2] <= STANDARD_DEGREES[0] + 1:
        # One batch compiles sooner than two calls. On large grids it costs memory.
        return jax.vmap(summarise)(jnp.stack([buffer.mT, buffer]), grid)
    along_x = summarise(buffer.mT, grid[0])
    along_y = summarise(buffer, grid[1])
    return jax.tree.map(lambda x, y: jnp.stack([x, y]), along_x, along_y)
