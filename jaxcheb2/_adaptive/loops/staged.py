"""The refinement loop inside a trace: the eager loop's doubling, with fixed shapes.

Inside a trace no shape may depend on the data. So the samples live in one buffer, of
the finest grid allowed, with zeros at the nodes not yet sampled. The degrees of the
current grid are traced integers. New nodes are sampled in tiles of a fixed shape, and
only the number of tiles varies, so f is called on about as many points as it needs.

There are two nested `while_loop`s. The inner doubles until the resolution test passes.
The outer then applies the convergence test, and goes round again if that fails. Either
ends at the finest grid, or at a sample that is not finite.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from ..._inputs.precision import precision
from ..._kernels.interval import from_unit
from ..._kernels.rectangle import nodes
from ..._runtime.jit import standard_promotion
from ..._sampling import TILE, Program
from ..convergence.resolution import (
    VALIDATION_POINTS_PER_AXIS,
    Resolution,
    resolution_test,
)
from ..convergence.rounding import ROUNDING_SAMPLES, measure_rounding
from ..convergence.validation import ValidatedSeries, convergence_test
from ..options import AdaptiveOptions

# Under `vmap` each tile copies the whole buffer, so large buffers take larger tiles:
# at most this many along an axis. It only affects speed.
_MAX_TILES_PER_AXIS = 16


class _StagedState(NamedTuple):
    """What the loops carry.

    Attributes:
        buffer: The samples, at their places on the finest grid.
        grid: The degrees of the grid sampled so far, or 0 before the first.
        next_grid: The degrees to sample next. If they equal `grid`, the loop ends.
        sample_count: The number of distinct samples taken.
        is_finite: Whether all of them are finite.
    """

    buffer: Inexact[Array, "k n m"]
    grid: Int[Array, " 2"]
    next_grid: Int[Array, " 2"]
    sample_count: Int[Array, ""]
    is_finite: Bool[Array, ""]


class _NewNodes(NamedTuple):
    """Two blocks of a buffer, as a range of indices for each block and each axis.

    The first block is the new rows in full. The second is the new columns of the old
    rows. Either may be empty.
    """

    start: Int[Array, "blocks 2"]
    step: Int[Array, "blocks 2"]
    length: Int[Array, "blocks 2"]


@standard_promotion
def refine(
    program: Program, ends: Float[Array, "2 2"], options: AdaptiveOptions
) -> tuple[ValidatedSeries, Int[Array, ""], Bool[Array, ""]]:
    """The series, the number of samples taken, and whether they were all finite."""
    output_count = math.prod(program.shape)
    finest_grid = np.array(options.finest_grid, np.int32)
    tolerances = np.array(options.tolerances(program.dtype), precision(program))
    _, atol = tolerances

    def f(x: Array, y: Array) -> Inexact[Array, "k a b"]:
        return program.grid(x, y).reshape(output_count, len(x), len(y))

    rounding = measure_rounding(program, f, ends)
    samples_so_far = ROUNDING_SAMPLES
    if rounding is None:
        rounding = jnp.zeros(output_count, precision(program))
        samples_so_far = 0

    buffer = jnp.zeros((output_count, *(finest_grid + 1)), program.dtype)
    first_grid = jnp.array(options.first_grid, np.int32)
    max_degree = jnp.array(options.max_degree, np.int32)

    # A loop's carry must have its final structure from the start.
    no_resolution = _zeros_like_result(
        resolution_test, buffer, first_grid, finest_grid, ends, tolerances, rounding
    )
    count = VALIDATION_POINTS_PER_AXIS
    no_samples = jnp.zeros((output_count, count, count), program.dtype)
    no_series = _zeros_like_result(
        convergence_test,
        buffer,
        first_grid,
        no_resolution,
        no_samples,
        max_degree,
        atol,
    )

    def plan_doubling(state: _StagedState, axes: Bool[Array, " 2"]) -> _StagedState:
        return state._replace(next_grid=jnp.minimum(state.grid << axes, finest_grid))

    def resolution_step(
        carry: tuple[_StagedState, Resolution],
    ) -> tuple[_StagedState, Resolution]:
        state = _sample_next_grid(carry[0], f, ends)
        resolution = resolution_test(
            state.buffer, state.grid, finest_grid, ends, tolerances, rounding
        )
        return plan_doubling(state, ~resolution.is_resolved), resolution

    def convergence_step(
        carry: tuple[_StagedState, ValidatedSeries],
    ) -> tuple[_StagedState, ValidatedSeries]:
        state, resolution = jax.lax.while_loop(
            _has_more_to_sample, resolution_step, (carry[0], no_resolution)
        )
        points = resolution.validation_points.astype(ends.dtype)
        x, y = from_unit(points, ends[:, None])
        samples = f(x, y)
        series = convergence_test(
            state.buffer, state.grid, resolution, samples, max_degree, atol
        )
        state = state._replace(
            is_finite=state.is_finite & jnp.isfinite(samples).all(),
            sample_count=state.sample_count + count**2,
        )
        return plan_doubling(state, series.axes_to_refine), series

    state = _StagedState(
        buffer=buffer,
        grid=0 * first_grid,
        next_grid=first_grid,
        sample_count=jnp.int32(samples_so_far),
        is_finite=jnp.bool(True),
    )
    state, series = jax.lax.while_loop(
        _has_more_to_sample, convergence_step, (state, no_series)
    )
    coeffs = series.coeffs.reshape(*program.shape, *(finest_grid + 1))
    return series._replace(coeffs=coeffs), state.sample_count, state.is_finite


def _zeros_like_result(function: Callable[..., Any], *args: Any) -> Any:
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *args))


def _has_more_to_sample(carry: tuple[_StagedState, Any]) -> Bool[Array, ""]:
    state, _ = carry
    return (state.next_grid > state.grid).any() & state.is_finite


def _new_nodes(state: _StagedState, finest_grid: Int[np.ndarray, " 2"]) -> _NewNodes:
    """The nodes of the next grid that the current one lacks."""
    stride = finest_grid // state.next_grid
    is_doubled = state.next_grid > state.grid
    zero = jnp.zeros_like(stride)
    has_samples = state.grid[0] > 0

    # Each of these has the rows (start, step, length), and a column for each axis.
    every = jnp.stack([zero, stride, state.next_grid + 1])
    old = jnp.stack([zero, stride << is_doubled, state.grid + 1]) * has_samples
    odd = jnp.stack([stride, 2 * stride, state.grid * is_doubled])
    # On the first grid all nodes are new, and none is old.
    new = jnp.where(has_samples, odd, every)

    new_rows = new[:, 0], every[:, 1]
    new_columns_of_old_rows = old[:, 0], new[:, 1]
    blocks = jnp.array([new_rows, new_columns_of_old_rows])
    start, step, length = blocks.transpose(2, 0, 1)
    return _NewNodes(start=start, step=step, length=length)


def _sample_next_grid(
    state: _StagedState, f: Callable[[Array, Array], Array], ends: Float[Array, "2 2"]
) -> _StagedState:
    """Fill in the new nodes of `state.next_grid`, a tile at a time."""
    finest_grid = np.array(state.buffer.shape[1:], np.int32) - 1
    x, y = map(jnp.asarray, nodes((int(finest_grid[0]), int(finest_grid[1])), ends))
    tile_shape = np.maximum(TILE, finest_grid // _MAX_TILES_PER_AXIS + 1)
    tile_shape = np.minimum(tile_shape, finest_grid + 1)

    new = _new_nodes(state, finest_grid)
    # For each block and axis, the length over the tile's side, rounded up.
    tile_counts = -(-new.length // tile_shape[None])
    tiles_in_first_block = tile_counts[0].prod()

    def sample_tile(tile: Array, buffer: Array) -> Array:
        # Tiles are numbered row by row, through the first block and then the second.
        block = (tile >= tiles_in_first_block).astype(np.int32)
        tile_in_block = tile - block * tiles_in_first_block
        row_and_column = jnp.divmod(tile_in_block, tile_counts[block, 1])

        def indices(axis: int) -> Int[Array, " side"]:
            start = new.start[block, axis]
            step = new.step[block, axis]
            side = tile_shape[axis]
            positions = row_and_column[axis] * side + np.arange(side)
            # A tile that overhangs its block repeats the block's last node.
            return start + step * jnp.minimum(positions, new.length[block, axis] - 1)

        i = indices(0)
        j = indices(1)
        return buffer.at[:, i[:, None], j[None]].set(f(x[i], y[j]))

    buffer = jax.lax.fori_loop(0, tile_counts.prod(1).sum(), sample_tile, state.buffer)
    return _StagedState(
        buffer=buffer,
        grid=state.next_grid,
        next_grid=state.next_grid,
        sample_count=state.sample_count + new.length.prod(1).sum().astype(np.int32),
        is_finite=jnp.isfinite(buffer).all(),
    )
