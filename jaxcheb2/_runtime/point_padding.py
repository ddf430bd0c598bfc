"""Padding of sets of points to a few standard sizes, outside a trace.

The reason is that of `padding`: a new number of points then compiles nothing.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array

from .padding import STANDARD_DEGREES, resize, standard_degree
from .placement import is_committed

# More points than this are worth a program compiled for their exact number.
MAX_PADDED_POINTS = 2**14

# Scattered points are evaluated as one small batch, or else as several large ones.
_SMALL_BATCH = 64
_LARGE_BATCH = 1024

# A fit needs all its points at once, so they are padded to one of these counts.
_STANDARD_POINT_COUNTS = 512, 4096, MAX_PADDED_POINTS


def in_rows(z: np.ndarray, length: int) -> np.ndarray:
    """The entries in rows of that length, with the last one repeated to fill up."""
    padded_size = z.size + -z.size % length
    return z.take(np.arange(padded_size), mode="clip").reshape(-1, length)


def padded_points(array: Array) -> np.ndarray:
    """Data along the last axis, in NumPy, with zeros up to a standard count."""
    count = next(n for n in _STANDARD_POINT_COUNTS if n >= array.shape[-1])
    return resize(np.asarray(array), (count - 1,))


def _is_tensor_grid(x: Any, y: Any) -> bool:
    """Whether x is a column and y a row."""
    return np.shape(x)[1:] == (1,) == np.shape(y)[:-1]


def are_paddable_points(x: Any, y: Any) -> bool:
    """Whether concrete points are few enough to pad, and not committed to a device."""
    if is_committed(x) or is_committed(y):
        return False
    shape = np.broadcast_shapes(np.shape(x), np.shape(y))
    if 0 in shape:
        return False
    if _is_tensor_grid(x, y):
        return max(shape) <= STANDARD_DEGREES[-1]
    return math.prod(shape) <= MAX_PADDED_POINTS


def at_padded_points(
    f: Callable[[np.ndarray, np.ndarray], Array], x: np.ndarray, y: np.ndarray
) -> np.ndarray:
    """A pointwise f(x, y), by calls on a standard grid or on standard batches."""
    if _is_tensor_grid(x, y):
        x_row, y_row = (in_rows(z, standard_degree(z.size)) for z in (x, y))
        return np.asarray(f(x_row.T, y_row))[..., : x.size, : y.size]
    x, y = np.broadcast_arrays(x, y)
    batch = _SMALL_BATCH if x.size <= _SMALL_BATCH else _LARGE_BATCH
    batches = list(map(f, in_rows(x, batch), in_rows(y, batch)))
    values = np.concatenate(batches, -1)[..., : x.size]
    return values.reshape((*values.shape[:-1], *x.shape))
