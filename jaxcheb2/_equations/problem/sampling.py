"""Evaluate a residual and its Jacobian coefficients on a tensor grid.

Inside a trace the program is mapped over the grid. Outside one, that would compile it
again for each degree, so the grid is flattened and cut into batches of one size.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..._inputs.precision import default_float
from ..._runtime.jaxpr_cache import compile_jaxpr
from ..._runtime.point_padding import in_rows
from ..._runtime.tracing import in_trace
from .residual import TracedResidual

# Values on a tensor grid. An axis along which they are constant may have length 1.
GridValues = Inexact[Array, "#a #b"]

# The number of points in a batch. It affects only speed (benchmark: equations).
_BATCH_SIZE = 4096


def _map_over_points(
    vectorise: Callable[..., Any], f: Callable[..., list[Array]], *args: Array
) -> list[Array]:
    """f at each point. This is no closure, since it is part of the key of a cache."""
    return vectorise(f, (0,) * len(args))(*args)


def _batch_from(start: int, column: np.ndarray) -> np.ndarray:
    """One batch of a column. The last batch is filled by repeating its last entry."""
    batch = column[start : start + _BATCH_SIZE]
    return batch if len(batch) == _BATCH_SIZE else in_rows(batch, _BATCH_SIZE)[0]


def _sample_in_batches(
    residual: TracedResidual, x: Array, y: Array, jet: Sequence[GridValues]
) -> list[Any]:
    """`sample_residual` outside a trace. The results are NumPy's, in 64 bits."""
    structure = residual.structure
    shape = len(x), len(y)
    count = len(x) * len(y)
    compiled = compile_jaxpr(
        structure.jaxpr, residual.parameters, _map_over_points, structure.vectorise
    )

    def flattened(array: Any, dtype: np.dtype) -> np.ndarray:
        return np.broadcast_to(np.asarray(array, dtype), shape).reshape(-1)

    columns = [flattened(z, default_float()) for z in (x[:, None], y[None])]
    columns += [flattened(entry, structure.dtype) for entry in jet]
    # A line search may try a step at which the residual is not finite. That is no bug.
    with jax.debug_nans(False), jax.debug_infs(False):
        batches = [
            compiled(*[_batch_from(start, column) for column in columns])
            for start in range(0, count, _BATCH_SIZE)
        ]

    double = np.result_type(structure.dtype, float)

    def on_grid(parts: Sequence[Any]) -> np.ndarray:
        return np.concatenate(parts, dtype=double)[:count].reshape(shape)

    values, *jacobian = zip(*batches, strict=True)
    if structure.has_constant_coefficients:
        constants = [np.asarray(parts[0], double)[:1, None] for parts in jacobian]
        return [on_grid(values), *constants]
    return [on_grid(values), *map(on_grid, jacobian)]


def _sample_in_trace(
    residual: TracedResidual, x: Array, y: Array, jet: Sequence[GridValues]
) -> list[Any]:
    """`sample_residual` inside a trace, in the working precision."""
    structure = residual.structure
    x, y = (jnp.asarray(z, default_float()) for z in (x, y))
    shape = len(x), len(y)
    jet = [jnp.broadcast_to(entry, shape).astype(structure.dtype) for entry in jet]
    jet_axes = [0] * len(jet)
    f = functools.partial(jax.core.eval_jaxpr, structure.jaxpr, residual.parameters)
    along_y = structure.vectorise(f, (None, 0, *jet_axes))
    on_grid = structure.vectorise(along_y, (0, None, *jet_axes))
    value, *jacobian = on_grid(x, y, *jet)
    if structure.has_constant_coefficients:
        jacobian = on_grid(x[:1], y[:1], *(entry[:1, :1] for entry in jet))[1:]
    return [value, *jacobian]


def sample_residual(
    residual: TracedResidual,
    x: Float[Array, " a"],
    y: Float[Array, " b"],
    jet: Sequence[GridValues],
) -> list[GridValues]:
    """The residual on the grid x × y, followed by its Jacobian coefficients.

    `jet` has the values on that grid of each term that the residual uses. If the
    residual has constant coefficients, each comes back with the shape (1, 1).
    """
    if in_trace(residual, x, y, jet):
        return _sample_in_trace(residual, x, y, jet)
    return _sample_in_batches(residual, x, y, jet)
