"""The data summary: how many points are active, and their weights, extent and scale.

Solvers use it to scale their equations. In both forms a *typical* weight is the
geometric mean, which a few huge weights hardly move.

`summarise` is a kernel, for all outputs at once. `summarise_in_numpy` is for one output
in float64. It also finds the mean and the levels, which only `auto` uses, and of which
the levels have a shape that depends on the data.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._kernels.backend.blocks import THREADED_BLOCK_POINTS
from ..._kernels.interval import coordinate_rounding
from ..._runtime.jit import kernel
from .blocks import DataBlock
from .levels import AxisLevels
from .samples import FitSamples

# Logarithms are slow, so a large table's typical weight comes from one entry in this
# many.
# Empirical; no test pins its value.
_WEIGHT_STRIDE = 37

# A floor on the share of an axis that the points span, which is used as a divisor.
# Empirical; no test pins its value.
_MIN_EXTENT = 1e-3


class DataSummary(NamedTuple):
    """The active points of all the outputs.

    Attributes:
        point_count: Their number.
        total_weight: The sum of their weights.
        typical_weight: The geometric mean of their weights.
        box: Their bounding box, with the domain's ends along an axis where it is empty.
        scale: Each output's largest magnitude, or 1 if that is 0.
    """

    point_count: Float[Array, ""]
    total_weight: Float[Array, ""]
    typical_weight: Float[Array, ""]
    box: Float[Array, "2 2"]
    scale: Float[Array, " outputs"]


@kernel()
def summarise(samples: FitSamples, ends: Float[Array, "2 2"]) -> DataSummary:
    """The summary of samples on the domain `ends`."""

    def count_and_weight(block: FitSamples) -> Array:
        return jnp.stack([jnp.sign(block.w).sum(), block.w.sum()])

    def log_weight_and_count(block: FitSamples) -> Array:
        is_large_table = block.on_grid and block.w.size > THREADED_BLOCK_POINTS
        w = block.w.ravel()[::_WEIGHT_STRIDE] if is_large_table else block.w
        return jnp.stack([jnp.log(jnp.where(w > 0, w, 1)).sum(), jnp.sign(w).sum()])

    count, total_weight = samples.sum_over_blocks(count_and_weight)
    log_sum, log_count = samples.sum_over_blocks(log_weight_and_count)
    box = samples.bounding_box()
    # The stride may have met no active point. The arithmetic mean then stands in.
    typical_weight = jnp.where(
        log_count > 0, jnp.exp(log_sum / log_count), total_weight / count
    )
    return DataSummary(
        point_count=count,
        total_weight=total_weight,
        typical_weight=typical_weight,
        box=jnp.where(box[:, :1] == box[:, 1:], ends, box),
        scale=samples.value_scale(),
    )


class OutputSummary(NamedTuple):
    """The active points of one output.

    Attributes:
        total_weight: The sum of their weights.
        typical_weight: The geometric mean of their weights.
        mean: The weighted mean of the values, for each real part.
        scale: The largest magnitude of any part, or 1 if that is 0.
        extent: The share of each axis of the domain that the points span.
        levels: The distinct coordinates along each axis.
    """

    total_weight: float
    typical_weight: float
    mean: Float[np.ndarray, " k"]
    scale: float
    extent: Float[np.ndarray, " 2"]
    levels: tuple[AxisLevels, AxisLevels]


def summarise_in_numpy(blocks: Iterable[DataBlock]) -> OutputSummary:
    """The summary of one output, in one pass over its blocks."""
    sums = []
    maxima = []
    x_levels = y_levels = AxisLevels(np.zeros(0))
    for block in blocks:
        u, v, z, w = block.scattered()
        is_active = w > 0
        x_levels = x_levels.including(u[is_active])
        y_levels = y_levels.including(v[is_active])
        weighted_sums = np.r_[[w], z * w].sum(1)
        sums.append([is_active.sum(), np.log(w[is_active]).sum(), *weighted_sums])
        candidates = np.array([u, v, -u, -v, abs(z).max(0)])
        maxima.append(candidates.max(1, initial=-1, where=is_active))

    count, log_sum, total_weight, *value_sums = np.sum(sums, 0)
    max_u, max_v, max_minus_u, max_minus_v, max_value = np.max(maxima, 0)
    widths = np.array([max_u + max_minus_u, max_v + max_minus_v])
    return OutputSummary(
        total_weight=total_weight,
        typical_weight=np.exp(log_sum / count),
        mean=np.array(value_sums) / total_weight,
        scale=max_value or 1.0,
        extent=np.maximum(widths / 2, _MIN_EXTENT),
        levels=(x_levels, y_levels),
    )


def point_rounding(ends: Any) -> Any:
    """How far rounding moves a point, in units of eps times the domain's sides.

    It is large for a domain far from the origin. A slope turns that move into noise.
    """
    # A side of [-1, 1]² has length 2.
    return coordinate_rounding(ends).sum() / 2
