"""Reduce evaluation with broadcasting to a batch of grids or of lists of points.

The series, both coordinates and the domain have equally many leading axes, which
broadcast. The role of each axis follows from what varies along it:

| What varies | The axis lists |
|---|---|
| only the series | outputs, which share their points |
| only x, y or both | points, which share their series |
| the domain, or both series and points | separate problems, which are mapped over |

The axes of each role are merged into one, so that the kernels see fixed ranks. If x and
y vary along different axes, as in `p(x[:, None], y)`, the points are a tensor grid.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.export import is_symbolic_dim
from jaxtyping import Array, Float

from . import scattered, tensor_grid
from .mode import EvaluationMode

# A grid is evaluated in one step. If its Vandermonde matrices would have this many more
# entries than its result, it is taken as a list of points, which is evaluated in
# blocks. It affects only memory and speed.
_MAX_EXTRA_GRID_ENTRIES = 2**24


class _AxisRoles(NamedTuple):
    """The leading axes, grouped by role. An axis of length 1 is in no group.

    Attributes:
        shape: The broadcast shape of the leading axes, which is that of the values.
        problems: The axes that list separate problems.
        outputs: The axes that list outputs.
        points: One group of axes for a list of points. For a grid there are two, with
            the axes of x and those of y.
    """

    shape: tuple[int, ...]
    problems: list[int]
    outputs: list[int]
    points: tuple[list[int], ...]

    @property
    def is_grid(self) -> bool:
        return len(self.points) == 2

    def count(self, axes: list[int]) -> int:
        """The length of the axis that these merge into."""
        return math.prod(self.shape[axis] for axis in axes)

    def merge(self, array: Array, *groups: list[int]) -> Array:
        """Make one axis of the problems and one of each group. Keep trailing axes."""
        groups = (self.problems, *groups)
        trailing = array.shape[len(self.shape) :]
        axes = [axis for group in groups for axis in group]
        full = [size if axis in axes else 1 for axis, size in enumerate(self.shape)]
        array = jnp.broadcast_to(array, (*full, *trailing))
        array = jnp.moveaxis(array, axes, range(len(axes)))
        return array.reshape(*map(self.count, groups), *trailing)

    def unmerge(self, array: Array, *groups: list[int]) -> Array:
        """Undo `merge`. The leading axes that are in no group get length 1."""
        axes = [axis for group in (self.problems, *groups) for axis in group]
        sizes = [self.shape[axis] for axis in axes]
        sizes += [1] * (len(self.shape) - len(axes))
        array = array.reshape(*sizes, *array.shape[len(groups) + 1 :])
        return jnp.moveaxis(array, range(len(axes)), axes)

    def merge_geometry(self, x: Array, y: Array, ends: Array) -> tuple[Array, ...]:
        """x, y and the ends, each with one leading axis of problems."""
        x_axes = self.points[0]
        y_axes = self.points[-1]
        return self.merge(x, x_axes), self.merge(y, y_axes), self.merge(ends)


def _assign_roles(
    coeffs_shape: tuple[int, ...], x: Array, y: Array, ends: Array
) -> _AxisRoles:
    *leading, n, m = coeffs_shape
    shape = jnp.broadcast_shapes(tuple(leading), x.shape, y.shape, ends.shape[:-2])
    problems: list[int] = []
    outputs: list[int] = []
    points: list[int] = []
    for axis, size in enumerate(shape):
        if size == 1:
            continue
        points_vary = x.shape[axis] != 1 or y.shape[axis] != 1
        if ends.shape[axis] != 1 or (points_vary and leading[axis] != 1):
            problems.append(axis)
        elif points_vary:
            points.append(axis)
        else:
            outputs.append(axis)

    x_axes = [axis for axis in points if x.shape[axis] != 1]
    y_axes = [axis for axis in points if y.shape[axis] != 1]
    grid = _AxisRoles(
        shape=shape, problems=problems, outputs=outputs, points=(x_axes, y_axes)
    )
    rows = grid.count(x_axes)
    columns = grid.count(y_axes)
    extra_entries = grid.count(problems) * (rows * n + columns * m - rows * columns)
    fits = is_symbolic_dim(extra_entries) or extra_entries <= _MAX_EXTRA_GRID_ENTRIES
    if x_axes and y_axes and set(x_axes).isdisjoint(y_axes) and fits:
        return grid
    return grid._replace(points=(points,))


def _map_over_problems(kernel: Callable[..., Array], *arrays: Array) -> Array:
    """Apply the kernel along the first axis of the arrays.

    A single problem avoids `vmap`, which would run both branches of every `cond` and
    turn every dynamic slice into a gather.
    """
    if arrays[0].shape[0] == 1:
        return kernel(*(array[0] for array in arrays))[None]
    return jax.vmap(kernel)(*arrays)


def evaluate(
    coeffs: Float[Array, "*#lead n m"],
    x: Float[Array, "*#lead"],
    y: Float[Array, "*#lead"],
    ends: Float[Array, "*#lead 2 2"],
    *,
    mode: EvaluationMode,
) -> Float[Array, "*lead"]:
    """The value of each series at its points."""
    roles = _assign_roles(coeffs.shape, x, y, ends)
    if 0 in roles.shape:
        return jnp.zeros(roles.shape, coeffs.dtype)
    if roles.is_grid:
        kernel = functools.partial(tensor_grid.evaluate, mode=mode)
    else:
        batch = roles.count(roles.problems)
        kernel = functools.partial(scattered.evaluate, mode=mode, batch=batch)
    coeffs = roles.merge(coeffs, roles.outputs)
    values = _map_over_problems(kernel, coeffs, *roles.merge_geometry(x, y, ends))
    return roles.unmerge(values, roles.outputs, *roles.points)


def moments(
    weights: Float[Array, "*lead"],
    x: Float[Array, "*#lead"],
    y: Float[Array, "*#lead"],
    ends: Float[Array, "*#lead 2 2"],
    *,
    shape: tuple[int, ...],
    mode: EvaluationMode,
) -> Float[Array, "*#lead n m"]:
    """The transpose of `evaluate`, for coefficients of the given shape."""
    roles = _assign_roles(shape, x, y, ends)
    if 0 in roles.shape:
        return jnp.zeros(shape, weights.dtype)
    size = (shape[-2], shape[-1])
    if roles.is_grid:
        kernel = functools.partial(tensor_grid.moments, size=size, mode=mode)
    else:
        batch = roles.count(roles.problems)
        kernel = functools.partial(scattered.moments, size=size, mode=mode, batch=batch)
    weights = roles.merge(weights, roles.outputs, *roles.points)
    sums = _map_over_problems(kernel, weights, *roles.merge_geometry(x, y, ends))
    # Where problems share one series, the transpose of that broadcast is a sum.
    shared_axes = [axis for axis in roles.problems if shape[axis] == 1]
    return roles.unmerge(sums, roles.outputs).sum(shared_axes, keepdims=True)
