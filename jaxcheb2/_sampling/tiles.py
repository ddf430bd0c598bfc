"""A traced function's values at any number of points, from tiles of a fixed size."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Inexact

from .._inputs.precision import default_float
from .._runtime.point_padding import in_rows

# Tiles have these two sides, so a function compiles twice at most.
TILE, _LARGE_TILE = 33, 129
# Likewise for scattered points. Only many of those are worth compiling the second.
_BATCH, _LARGE_BATCH, _MANY = 2048, 2**15, 2**17


def in_tiles(
    tile: Callable[..., Array],
    x: np.ndarray,
    y: np.ndarray,
    side: int = TILE,
    advance: Callable[[int], Any] = int,
) -> Inexact[np.ndarray, "*out a b"]:
    """The values at all (x[i], y[j]). `advance` hears of each batch of them."""
    side = _LARGE_TILE if min(len(x), len(y)) >= _LARGE_TILE - 1 else side
    xs, ys = (in_rows(z.astype(default_float()), side) for z in (x, y))
    rows = []
    for index, row in enumerate(xs):
        started = [tile(row, column) for column in ys]  # All, before waiting for one.
        rows.append(np.concatenate(list(map(np.asarray, started)), -1))
        advance(min(side, len(x) - index * side) * len(y))
    return np.concatenate(rows, -2)[..., : len(x), : len(y)]


def in_batches(
    batch: Callable[..., Array], x: np.ndarray, y: np.ndarray
) -> Inexact[np.ndarray, "*out p"]:
    """The values at all (x[i], y[i])."""
    size = _LARGE_BATCH if len(x) >= _MANY else _BATCH
    xs, ys = (in_rows(z.astype(default_float()), size) for z in (x, y))
    started = list(map(batch, xs, ys))
    return np.concatenate(list(map(np.asarray, started)), -1)[..., : len(x)]
