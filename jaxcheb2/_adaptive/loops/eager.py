"""The refinement loop outside a trace: double the degree of each unresolved axis.

The samples are a NumPy array that grows with the grid, so f may be any Python function.
Each step applies, in this order:

1. the resolution test, which names the unresolved axes;
2. the recognition of noise, if those axes end in a plateau, which may end the loop;
3. the convergence test, once no axis is both unresolved and able to double. If it
   fails, the axes at fault are doubled.

The two tests are compiled, so the samples are copied into buffers of a few shapes.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from ..._inputs.precision import default_float, precision
from ..._kernels.interval import from_unit
from ..._kernels.rectangle import nodes
from ..._runtime.limits import fits_size_limit
from ..._runtime.padding import MAX_PADDED_OUTPUTS, STANDARD_DEGREES, resize
from ..._sampling import TILE, Sampler
from ..convergence.noise import MAX_NOISE_SAMPLES, recognise_noise
from ..convergence.resolution import (
    VALIDATION_POINTS_PER_AXIS,
    Resolution,
    resolution_test,
)
from ..convergence.rounding import ROUNDING_SAMPLES, measure_rounding
from ..convergence.validation import convergence_test
from ..options import AdaptiveOptions
from ..result import LoopResult

Table = Inexact[np.ndarray, "k n m"]
Degrees = Int[np.ndarray, " 2"]
AxisFlags = Bool[np.ndarray, " 2"]

# Up to this degree the buffer of a single output is square, as compiling a new shape
# costs far more than transforming the zeros. It only affects speed, which the
# `construction` benchmark measures.
_MAX_SQUARE_BUFFER_DEGREE = 512

# Where samples are costly, only 16 of the validation points are used. Indices 1 to 4
# of row 0 and of column 0 lie on each axis's worst line, around its worst node. The
# other 8 lie on the diagonal.
_SPARSE_VALIDATION_MASK = np.diag(np.arange(VALIDATION_POINTS_PER_AXIS) > 2)
_SPARSE_VALIDATION_MASK[0, 1:5] = True
_SPARSE_VALIDATION_MASK[1:5, 0] = True


def refine(
    sampler: Sampler, ends: Float[np.ndarray, "2 2"], options: AdaptiveOptions
) -> LoopResult:
    """Refine from the first grid until the series converges, or no grid is left."""
    x, y = nodes(options.first_grid, ends)
    values = sampler.finite_grid(x, y)
    refiner = GridRefiner(sampler, ends, options, output_shape=values.shape[:-2])
    return refiner.refine_from(values.reshape(-1, *values.shape[-2:]))


class GridRefiner:
    """Tests and doubles full grids of samples. The incremental loop uses it too."""

    def __init__(
        self,
        sampler: Sampler,
        ends: Float[np.ndarray, "2 2"],
        options: AdaptiveOptions,
        output_shape: tuple[int, ...],
    ) -> None:
        self._sampler = sampler
        self._ends = ends
        self._options = options
        self._output_shape = output_shape
        self._finest_grid = np.array(options.finest_grid, np.int32)
        self._max_degree = np.array(options.max_degree, np.int32)

        self._validation_count = VALIDATION_POINTS_PER_AXIS**2
        if options.is_incremental:
            self._validation_count = int(_SPARSE_VALIDATION_MASK.sum())
        # What the budget must have left for a grid to be tested.
        self._samples_per_step = self._validation_count + MAX_NOISE_SAMPLES

        # The measurement may take up to half of what is left of the budget.
        self._measured_rounding = None
        if sampler.affords(2 * ROUNDING_SAMPLES):
            self._measured_rounding = measure_rounding(
                sampler.program, sampler.finite_grid, ends
            )

    def refine_from(self, values: Table) -> LoopResult:
        """Double this grid until the series converges, or no grid is left."""
        while not isinstance(step := self._step(values), LoopResult):
            values = self._double(values, axes=step)
        return step

    def result_if_final(self, values: Table) -> LoopResult | None:
        """Test this grid alone. Return None if a finer one may do better."""
        # If this does not end the caller's loop, that still needs its own validation.
        if not self._sampler.affords(self._samples_per_step + self._validation_count):
            return None
        step = self._step(values)
        if not isinstance(step, LoopResult):
            return None
        # A budget with no room for a doubling may still have room for a smaller step.
        return step if step.converged or not step.out_of_samples else None

    def _step(self, values: Table) -> LoopResult | AxisFlags:
        """Test a grid. Return the final result, or else the axes to double."""
        grid = np.array(values.shape[1:], np.int32) - 1
        buffer = _as_buffer(values, grid)
        is_shared_buffer = buffer.shape[1:] == (STANDARD_DEGREES[0] + 1,) * 2
        tolerances = np.array(self._options.tolerances(values.dtype), precision(values))
        measured_rounding = self._measured_rounding
        if measured_rounding is None:
            measured_rounding = np.zeros(len(values), tolerances.dtype)

        resolution = resolution_test(
            buffer,
            grid,
            self._finest_grid,
            self._ends.astype(default_float()),
            tolerances,
            measured_rounding,
            is_shared_buffer=is_shared_buffer,
        )
        unresolved = ~np.asarray(resolution.is_resolved)
        if (
            result := self._result_if_noise(values, resolution, unresolved)
        ) is not None:
            return result
        axes = self._within_budget(self._within_limits(unresolved, grid), grid)
        if axes.any():
            return axes

        _, atol = tolerances
        series = convergence_test(
            buffer,
            grid,
            resolution,
            self._validation_samples(resolution, len(values)),
            self._max_degree,
            atol,
            is_shared_buffer=is_shared_buffer,
        )
        series = jax.tree.map(np.asarray, series)
        converged = bool(series.converged)
        if self._options.is_incremental and unresolved.any():
            # So few validation points are no evidence against the resolution test.
            converged = False
        at_fault = series.axes_to_refine | (unresolved & (not converged))
        within_limits = self._within_limits(at_fault, grid)
        axes = self._within_budget(within_limits, grid)
        if axes.any():
            return axes
        result = LoopResult(
            coeffs=resize(series.coeffs, tuple(series.degree.tolist())),
            error=float(series.error),
            converged=converged,
            out_of_samples=bool(within_limits.any()),
        )
        return result.with_output_shape(self._output_shape)

    def _result_if_noise(
        self, values: Table, resolution: Resolution, unresolved: AxisFlags
    ) -> LoopResult | None:
        """The final result, if every unresolved axis ends in a plateau of noise."""
        if not (unresolved.any() and np.asarray(resolution.is_flat)[unresolved].all()):
            return None
        if not self._sampler.affords(self._samples_per_step):
            return None
        result = recognise_noise(
            self._sampler, values, self._ends, resolution, self._options
        )
        if result is None:
            return None
        result = result._replace(coeffs=result.coeffs.astype(values.dtype))
        return result.with_output_shape(self._output_shape)

    def _within_limits(self, axes: Any, grid: Degrees) -> AxisFlags:
        """Those of the axes that the limits on degree and size allow to double."""
        axes = np.asarray(axes) & (grid < self._finest_grid)
        doubled = grid << axes
        return axes & fits_size_limit(tuple(doubled.tolist()), self._output_shape)

    def _within_budget(self, axes: AxisFlags, grid: Degrees) -> AxisFlags:
        """The axes if `max_samples` lets them double, or else the coarser, or none."""
        coarser = np.arange(2) == np.where(axes, grid, np.inf).argmin()
        for candidate in axes, axes & coarser:
            doubled = grid << candidate
            new_nodes = (doubled + 1).prod(dtype=int) - (grid + 1).prod(dtype=int)
            if self._sampler.affords(new_nodes + self._samples_per_step):
                return candidate
        return np.zeros(2, bool)

    def _validation_samples(
        self, resolution: Resolution, output_count: int
    ) -> Inexact[np.ndarray, "k points points"]:
        """f at the validation points, with NaN at those that are left out."""
        points = np.asarray(resolution.validation_points, float)
        x, y = from_unit(points, self._ends[:, None])
        shape = output_count, len(x), len(y)
        if not self._options.is_incremental:
            return self._sampler.finite_grid(x, y).reshape(shape)
        i, j = _SPARSE_VALIDATION_MASK.nonzero()
        samples = self._sampler.finite_at(x[i], y[j]).reshape(output_count, -1)
        table = np.full(shape, np.nan, samples.dtype)
        table[:, i, j] = samples
        return table

    def _double(self, values: Table, axes: AxisFlags) -> Table:
        """Double the grid's degree along those axes, sampling only the new nodes."""
        output_count, rows, columns = values.shape
        factor_x, factor_y = (1 + axes).tolist()
        x, y = nodes((factor_x * (rows - 1), factor_y * (columns - 1)), self._ends)
        old_rows = np.s_[::factor_x]
        old_columns = np.s_[::factor_y]
        odd = np.s_[1::2]

        # Each block is (its rows, its columns, its samples).
        blocks: list[tuple[slice, slice, np.ndarray]] = [
            (old_rows, old_columns, values)
        ]
        if axes[0]:
            blocks.append((odd, np.s_[:], self._sampler.finite_grid(x[odd], y)))
        if axes[1]:
            new_columns = self._sampler.finite_grid(x[old_rows], y[odd])
            blocks.append((old_rows, odd, new_columns))

        # A Python function may turn out to be complex only at the new nodes.
        dtype = np.result_type(*(samples for _, _, samples in blocks))
        doubled = np.empty((output_count, len(x), len(y)), dtype)
        for i, j, samples in blocks:
            doubled[:, i, j] = samples.reshape(output_count, *samples.shape[-2:])
        return doubled


def _as_buffer(values: Table, grid: Degrees) -> Table:
    """The samples in a buffer for the compiled tests, as `convergence.lines` describes.

    All grids up to the first standard degree share one shape, unless f has so many
    outputs that the zeros would cost more than the compilation saved.
    """
    output_count = len(values)
    min_degree = STANDARD_DEGREES[0] if output_count <= MAX_PADDED_OUTPUTS else TILE - 1
    if output_count == 1 and min_degree < grid.max() <= _MAX_SQUARE_BUFFER_DEGREE:
        min_degree = grid.max()
    if grid.min() >= min_degree:
        return values
    n, m = np.maximum(grid, min_degree).tolist()
    buffer = np.zeros((output_count, n + 1, m + 1), values.dtype)
    buffer[:, :: n // grid[0], :: m // grid[1]] = values
    return buffer
