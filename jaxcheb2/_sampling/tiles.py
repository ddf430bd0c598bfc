"""Evaluate a compiled function at any number of points, in blocks of a fixed shape.

JAX compiles a function again for each shape of its arguments, and an adaptive
construction asks for many shapes. So a grid is cut into square tiles, and scattered
points into batches, with the last block padded. There are two sizes of each: a small
one that wastes little on padding, and a large one that needs fewer calls.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Float, Inexact

from .._inputs.precision import default_float
from .._runtime.point_padding import in_rows
from .plain_calls import OnCount, ignore_count

# The sides of the two tiles. They hold the Chebyshev grids of degree 32 and 128.
TILE = 33
_LARGE_TILE = 129

# The sizes of the two batches, and the number of points that makes the larger one worth
# compiling. They affect only speed.
_BATCH = 2048
_LARGE_BATCH = 2**15
_MIN_POINTS_FOR_LARGE_BATCH = 2**17


def evaluate_in_tiles(
    on_tile: Callable[..., Array],
    x: Float[np.ndarray, " a"],
    y: Float[np.ndarray, " b"],
    side: int = TILE,
    on_progress: OnCount = ignore_count,
) -> Inexact[np.ndarray, "*out a b"]:
    """The values at all (x[i], y[j]), from tiles of that side unless the grid is large.

    `on_progress` is called after each row of tiles, with its number of grid points.
    """
    # Doubling the degree from 128 adds 128 grid lines, which nearly fill a large tile.
    if min(len(x), len(y)) >= _LARGE_TILE - 1:
        side = _LARGE_TILE
    x_blocks, y_blocks = (in_rows(z.astype(default_float()), side) for z in (x, y))
    rows = []
    for index, x_block in enumerate(x_blocks):
        # JAX runs asynchronously, so start the whole row before waiting for any tile.
        started = [on_tile(x_block, y_block) for y_block in y_blocks]
        rows.append(np.concatenate(list(map(np.asarray, started)), -1))
        on_progress(min(side, len(x) - index * side) * len(y))
    return np.concatenate(rows, -2)[..., : len(x), : len(y)]


def evaluate_in_batches(
    on_batch: Callable[..., Array],
    x: Float[np.ndarray, " p"],
    y: Float[np.ndarray, " p"],
) -> Inexact[np.ndarray, "*out p"]:
    """The values at all (x[i], y[i])."""
    size = _LARGE_BATCH if len(x) >= _MIN_POINTS_FOR_LARGE_BATCH else _BATCH
    x_blocks, y_blocks = (in_rows(z.astype(default_float()), size) for z in (x, y))
    started = list(map(on_batch, x_blocks, y_blocks))
    return np.concatenate(list(map(np.asarray, started)), -1)[..., : len(x)]
