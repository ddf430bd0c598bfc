"""Whether a fit amplifies the noise in its data until it is wrong between the points.

A high degree can match every point and be far off between them, while the condition
number is still modest. So this looks at the *gain*: the standard deviation of the
fitted value at a place, over that of the noise in a typical point. A fit is at fault if
its gain is large, and the data have enough noise for that to matter.

The general solver estimates the gain stochastically, from its solutions for a few probe
vectors. `separable` computes it exactly, and shares `is_amplified`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._kernels.interval import from_unit, to_unit
from ..._kernels.transform import chebyshev_points
from ..._runtime.jit import kernel
from ..data.samples import FitSamples
from ..data.summary import DataSummary
from .design import DesignMatrix
from .reduction import ReducedSystem

# A fit is examined at the nodes of this degree on its points' bounding box. They crowd
# towards the edges, where the gain peaks.
# Empirical; no test pins its value.
_GRID_DEGREE = 64

# To find the region that the data cover, the points are binned with about this many to
# a bin. With fewer, bins inside the region would often be empty by chance.
# Empirical; no test pins its value.
_POINTS_PER_BIN = 4

# A fit whose gain is at most this is never at fault, and is not examined further.
# Empirical; no test pins its value.
MAX_SAFE_GAIN = 50

# A fit is at fault if its amplified noise is this many standard deviations of the data.
# Test: test_a_hole_is_between_the_points_and_a_corner_is_not.
_MAX_AMPLIFIED_NOISE = 2

# A fit is also at fault if it departs from the data's mean by this many standard
# deviations. With hardly more points than terms the residuals show no noise, but this
# does.
# Test: test_a_table_warns_too.
_MAX_EXCURSION = 30


class FitMagnitudes(NamedTuple):
    """Sizes of each right-hand side, in units of its largest value.

    Attributes:
        noise: The root mean square of the residuals.
        variation: The standard deviation of the data.
        excursion: The furthest that the series gets from the data's mean.
    """

    noise: Float[Array, " k"]
    variation: Float[Array, " k"]
    excursion: Float[Array, " k"]


def is_amplified(gain: Float[Array, ""], sizes: FitMagnitudes) -> Bool[Array, ""]:
    """Whether any output is at fault, given the largest gain."""
    # Constant data vary only by rounding, which must not count against them.
    variation = jnp.maximum(sizes.variation, jnp.finfo(gain.dtype).eps ** 0.5)
    is_noisy = gain * sizes.noise > _MAX_AMPLIFIED_NOISE * variation
    is_wrong = is_noisy | (sizes.excursion > _MAX_EXCURSION * variation)
    return (gain > MAX_SAFE_GAIN) & is_wrong.any()


def examined_nodes(ends: Float[Array, " 2"]) -> Float[Array, " side"]:
    """The coordinates on an interval at which a fit is examined."""
    return from_unit(jnp.asarray(chebyshev_points(_GRID_DEGREE), ends.dtype), ends)


def estimate_gain(
    design: DesignMatrix,
    summary: DataSummary,
    probe_solutions: Float[Array, "c probes"],
) -> Float[Array, "side side"]:
    """The gain on the examined grid, from the solutions for the probe vectors.

    Those are fits to pure noise whose variance is about 1 / weight.
    """
    values = _on_grid(design, probe_solutions, summary.box)
    return jnp.sqrt(summary.typical_weight * (values**2).mean(0))


@kernel()
def amplifies_noise(
    design: DesignMatrix,
    samples: FitSamples,
    summary: DataSummary,
    system: ReducedSystem,
    c: Float[Array, "c k"],
    gain: Float[Array, "side side"],
) -> Bool[Array, ""]:
    """Whether the fit c, which has that `gain`, is at fault between the points."""
    between = _is_between_points(samples, summary)
    # The first term is the constant. So the first equation gives the data's mean, and
    # the others hold their sum of squares about it.
    mean = system.rhs[0] / system.factor[0, 0]
    squares_about_mean = system.remainder + (system.rhs[1:] ** 2).sum(0)
    excursion = abs(_on_grid(design, c, summary.box) - mean[:, None, None])
    rms = lambda total: jnp.sqrt(total / (summary.point_count * summary.typical_weight))
    sizes = FitMagnitudes(
        noise=rms(system.residual_sum_of_squares(c)),
        variation=rms(squares_about_mean),
        excursion=jnp.where(between[None], excursion, 0).max((1, 2)),
    )
    return is_amplified(jnp.where(between, gain, 0).max(), sizes)


def _is_between_points(
    samples: FitSamples, summary: DataSummary
) -> Bool[Array, "side side"]:
    """Which nodes of the grid are near data, or have data on two opposite sides.

    Elsewhere, as in the corners around a disc, a fit is not expected to hold.
    """
    box = summary.box
    bins = jnp.floor(jnp.sqrt(summary.point_count / _POINTS_PER_BIN))
    bins = jnp.clip(bins, 1, _GRID_DEGREE)
    bin_of = lambda u: jnp.clip((u + 1) / 2 * bins, 0, bins - 1).astype(np.int32)

    def largest_weights(block: FitSamples) -> Array:
        i = bin_of(to_unit(block.x, box[0]))
        j = bin_of(to_unit(block.y, box[1]))
        return jnp.zeros((_GRID_DEGREE, _GRID_DEGREE), box.dtype).at[i, j].max(block.w)

    occupied = samples.max_over_blocks(largest_weights)

    def has_data_on_both_sides(axis: int) -> Array:
        before = jax.lax.cummax(occupied, axis) > 0
        after = jax.lax.cummax(occupied, axis, reverse=True) > 0
        return before & after

    is_between = has_data_on_both_sides(0) | has_data_on_both_sides(1)
    index = bin_of(jnp.asarray(chebyshev_points(_GRID_DEGREE), box.dtype))
    return is_between[index[:, None], index[None]]


def _on_grid(
    design: DesignMatrix, c: Float[Array, "c k"], box: Array
) -> Float[Array, "k side side"]:
    x, y = (examined_nodes(ends) for ends in box)
    return design.evaluate(c, x[:, None], y[None])
