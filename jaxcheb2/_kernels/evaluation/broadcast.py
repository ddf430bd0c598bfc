"""Reduce evaluation with broadcasting to batches of scattered points or of grids.

The series, both coordinates and the domain have leading axes of one rank, which
broadcast. What varies along an axis decides its role: only the series, and it lists
outputs; only coordinates, and it lists points; otherwise it lists separate problems.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.export import is_symbolic_dim
from jaxtyping import Array, Float

from . import scattered, tensor
from .mode import Mode

# The entries that a grid's Vandermonde tables may have beyond the size of its result.
_TABLE_LIMIT = 2**24


class _Layout(NamedTuple):
    shape: tuple[int, ...]  # Of the result.
    problems: list[int]
    outputs: list[int]
    points: tuple[list[int], ...]  # One group if scattered; for a grid, x's and y's.

    def count(self, axes: list[int]) -> int:
        return math.prod(self.shape[axis] for axis in axes)

    def merge(self, array: Array, *groups: list[int]) -> Array:
        """Make one axis of the problems and one of each group. Keep trailing axes."""
        groups, rank = (self.problems, *groups), len(self.shape)
        axes = [axis for group in groups for axis in group]
        full = [size if axis in axes else 1 for axis, size in enumerate(self.shape)]
        array = jnp.broadcast_to(array, (*full, *array.shape[rank:]))
        array = jnp.moveaxis(array, axes, range(len(axes)))
        return array.reshape(*map(self.count, groups), *array.shape[rank:])

    def split(self, array: Array, *groups: list[int]) -> Array:
        """Undo `merge`."""
        axes = [axis for group in (self.problems, *groups) for axis in group]
        sizes = [self.shape[axis] for axis in axes]
        sizes += [1] * (len(self.shape) - len(axes))
        array = array.reshape(*sizes, *array.shape[len(groups) + 1 :])
        return jnp.moveaxis(array, range(len(axes)), axes)

    def coordinates(self, x: Array, y: Array, ends: Array) -> tuple[Array, ...]:
        first, last = self.points[0], self.points[-1]
        return self.merge(x, first), self.merge(y, last), self.merge(ends)


def _layout(series: tuple[int, ...], x: Array, y: Array, ends: Array) -> _Layout:
    *lead, n, m = series
    shape = jnp.broadcast_shapes(tuple(lead), x.shape, y.shape, ends.shape[:-2])
    problems, outputs, points = [], [], []
    for axis in (axis for axis, size in enumerate(shape) if size != 1):
        moves = x.shape[axis] != 1 or y.shape[axis] != 1
        if ends.shape[axis] != 1 or (moves and lead[axis] != 1):
            problems.append(axis)
        else:
            (points if moves else outputs).append(axis)
    rows, columns = ([axis for axis in points if z.shape[axis] != 1] for z in (x, y))
    grid = _Layout(shape, problems, outputs, (rows, columns))
    a, b = grid.count(rows), grid.count(columns)
    tables = grid.count(problems) * (a * n + b * m - a * b)
    affordable = is_symbolic_dim(tables) or tables <= _TABLE_LIMIT
    if rows and columns and not set(rows) & set(columns) and affordable:
        return grid
    return grid._replace(points=(points,))


def evaluate(
    coeffs: Float[Array, "*#lead n m"],
    x: Float[Array, "*#lead"],
    y: Float[Array, "*#lead"],
    ends: Float[Array, "*#lead 2 2"],
    *,
    mode: Mode,
) -> Float[Array, "*lead"]:
    """Each series at its points."""
    layout = _layout(coeffs.shape, x, y, ends)
    if 0 in layout.shape:
        return jnp.zeros(layout.shape, coeffs.dtype)
    batch = layout.count(layout.problems)
    kernel = functools.partial(scattered.evaluate, mode=mode, batch=batch)
    if len(layout.points) == 2:
        kernel = functools.partial(tensor.evaluate, mode=mode)
    series = layout.merge(coeffs, layout.outputs)
    values = _each(kernel, series, *layout.coordinates(x, y, ends))
    return layout.split(values, layout.outputs, *layout.points)


def moments(
    weights: Float[Array, "*lead"],
    x: Float[Array, "*#lead"],
    y: Float[Array, "*#lead"],
    ends: Float[Array, "*#lead 2 2"],
    *,
    shape: tuple[int, ...],
    mode: Mode,
) -> Float[Array, "*#lead n m"]:
    """The transpose of `evaluate`, for coefficients of that shape."""
    layout = _layout(shape, x, y, ends)
    if 0 in layout.shape:
        return jnp.zeros(shape, weights.dtype)
    size, batch = (shape[-2], shape[-1]), layout.count(layout.problems)
    kernel = functools.partial(scattered.moments, size=size, mode=mode, batch=batch)
    if len(layout.points) == 2:
        kernel = functools.partial(tensor.moments, size=size, mode=mode)
    weights = layout.merge(weights, layout.outputs, *layout.points)
    sums = _each(kernel, weights, *layout.coordinates(x, y, ends))
    shared = [axis for axis in layout.problems if shape[axis] == 1]
    return layout.split(sums, layout.outputs).sum(shared, keepdims=True)


def _each(kernel: functools.partial[Array], *problems: Array) -> Array:
    """Map over the problems. A lone one skips `vmap`, which would run both branches
    of a `cond` and make every slice a gather."""
    if problems[0].shape[0] == 1:
        return kernel(*(array[0] for array in problems))[None]
    return jax.vmap(kernel)(*problems)
