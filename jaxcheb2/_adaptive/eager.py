"""The refinement loop outside a trace, where the buffer grows with the grid."""

import jax
import numpy as np
from jaxtyping import Float, Inexact, Int

from .._checks import has_room
from .._inputs import default_float
from .._kernels.interval import from_unit
from .._kernels.rectangle import nodes
from .options import Options
from .resolution import Verdict, conclude, survey
from .sampling import Sampler

# Smaller grids share this buffer, and so its compiled code.
_LEAST_BUFFER = 64


def _refine(
    sample: Sampler,
    values: Inexact[np.ndarray, "*out n m"],
    ends: Float[np.ndarray, "2 2"],
    axis: int,
) -> Inexact[np.ndarray, "*out n m"]:
    """Double the grid along one axis, sampling only the new points."""
    sizes = list(values.shape[-2:])
    sizes[axis] = 2 * sizes[axis] - 1
    axes = list(nodes((sizes[0] - 1, sizes[1] - 1), ends))
    axes[axis] = axes[axis][1::2]
    new = sample(*axes)
    merged = np.empty((*values.shape[:-2], *sizes), np.result_type(values, new))
    for start, part in enumerate((values, new)):
        np.moveaxis(merged, axis - 2, 0)[start::2] = np.moveaxis(part, axis - 2, 0)
    return merged


def _buffer(values: np.ndarray, grid: Int[np.ndarray, " 2"]) -> np.ndarray:
    values = values.reshape(-1, *values.shape[-2:])
    if grid.min() >= _LEAST_BUFFER:
        return values
    n, m = np.maximum(grid, _LEAST_BUFFER)
    buffer = np.zeros((len(values), n + 1, m + 1), values.dtype)
    buffer[:, :: n // grid[0], :: m // grid[1]] = values
    return buffer


def refine(
    sample: Sampler, ends: Float[np.ndarray, "2 2"], options: Options
) -> Verdict:
    """Refine until the series passes its check, or no grid is left to try."""
    values = sample(*nodes(options.first, ends))
    shape, limit = values.shape[:-2], np.array(options.limit, np.int32)
    while True:
        grid = np.array(values.shape[-2:], np.int32) - 1
        rtol, atol = options.tolerances(values.dtype)
        buffer = _buffer(values, grid)
        found = survey(buffer, grid, ends.astype(default_float()), rtol, atol)

        def possible(
            wanted: jax.Array | np.ndarray, grid: np.ndarray = grid
        ) -> np.ndarray:
            axes = np.asarray(wanted) & (grid < options.top)
            return axes & has_room(tuple((grid << axes).tolist()), shape)

        axes = possible(~np.asarray(found.resolved))
        if not axes.any():
            probes = from_unit(np.asarray(found.probes, float), ends[:, None])
            probed = sample(*probes).reshape(len(buffer), *[probes.shape[1]] * 2)
            verdict = conclude(buffer, grid, found, probed, limit, atol)
            axes = possible(verdict.refine)
            if not axes.any():
                verdict = jax.tree.map(np.asarray, verdict)
                coeffs = verdict.coeffs.reshape(*shape, *buffer.shape[1:])
                return verdict._replace(coeffs=coeffs)
        for axis in np.flatnonzero(axes):
            values = _refine(sample, values, ends, axis)
