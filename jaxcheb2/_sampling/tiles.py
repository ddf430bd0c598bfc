"""A traced function's values on a grid of any size, from tiles of a fixed one."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Inexact

from .._inputs import default_float
from .._ladder import in_rows

# Tiles have these two sides, so a function compiles twice at most.
TILE, _LARGE_TILE = 33, 129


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
