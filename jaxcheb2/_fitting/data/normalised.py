"""One output's data as `auto` sees them: de-duplicated, centred and of size about 1.

The prior's parameters are then independent of the user's units. The samples are not
copied: each pass normalises one block at a time, in float64 whatever JAX's precision.
"""

import functools
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Array, Float

from .blocks import DataBlock, RealCoeffs, iterate_blocks
from .degeneracy import are_collinear_in_numpy, find_curve_degree
from .duplicates import downweight_duplicates
from .samples import FitSamples
from .summary import point_rounding, summarise_in_numpy

# A curve through all the points is sought among about this many of them, for speed.
# Empirical; no test pins its value.
_CURVE_POINTS = 1000


class NormalisedData:
    """One output's samples on [-1, 1]².

    Attributes:
        count: The number of distinct active rows.
        mean: What has been subtracted from each real part of the values.
        scale: What the values have then been divided by.
        mean_weight: What the weights have been divided by, so that they sum to `count`.
        weight_imbalance: The mean weight over a typical one.
        extent: The share of each axis that the points span.
        levels: The distinct coordinates along each axis.
        eps: The relative rounding error of the values as they were given.
        coordinate_error: The rounding error of the coordinates u and v.
    """

    def __init__(self, samples: FitSamples, ends: Float[Array, "2 2"]) -> None:
        in_numpy = jax.tree.map(np.asarray, samples)
        self._samples, self.count = downweight_duplicates(in_numpy)
        self._ends = np.asarray(ends, float)
        summary = summarise_in_numpy(iterate_blocks(self._samples, self._ends))
        self.mean = summary.mean
        self.scale = summary.scale
        self.mean_weight = summary.total_weight / self.count
        self.weight_imbalance = self.mean_weight / summary.typical_weight
        self.extent = summary.extent
        self.levels = summary.levels
        self.eps = float(np.finfo(samples.z.dtype).eps)
        self.coordinate_error = self.eps * point_rounding(self._ends)

    def blocks(self, subsample: int | None = None) -> Iterator[DataBlock]:
        """The normalised blocks. See `iterate_blocks` for `subsample`."""
        for u, v, z, w in iterate_blocks(self._samples, self._ends, subsample):
            mean = self.mean.reshape(-1, *[1] * w.ndim)
            z = (z - mean * (w > 0)) / self.scale
            yield DataBlock(u, v, z, w / self.mean_weight)

    @property
    def has_discrete_axis(self) -> bool:
        """Whether either axis has few levels."""
        return any(levels.is_discrete for levels in self.levels)

    def are_collinear(self) -> bool:
        """Whether the points lie on one line, but for rounding."""
        return are_collinear_in_numpy(self.blocks(), self.eps + self.coordinate_error)

    @functools.cached_property
    def curve_degree(self) -> int:
        """The total degree of an algebraic curve through all the points, or 0."""
        if self._samples.on_grid:
            return 0
        return find_curve_degree(self.blocks(_CURVE_POINTS), self.eps)

    def residual_sum_of_squares(self, coeffs: RealCoeffs) -> float:
        """Σ w (z - p)², for the series p with those coefficients."""
        degree = np.array(coeffs.shape[1:]) - 1

        def in_block(block: DataBlock) -> float:
            residuals = block.residuals(coeffs, *block.vandermonde(degree))
            return float((block.w * residuals**2).sum())

        return sum(in_block(block) for block in self.blocks())
