"""The refinement loop outside a trace, where the buffer grows with the grid."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from .._checks import has_room
from .._inputs import default_float, precision
from .._kernels.interval import from_unit
from .._kernels.rectangle import nodes
from .._ladder import MOST_OUTPUTS, RUNGS
from .._sampling import TILE, Sampler
from .options import Options
from .scatter import scatter
from .survey import PROBES, survey
from .verdict import Verdict, conclude

# Up to this degree buffers are square, as a new shape costs far more than the zeros.
_SQUARE_UP_TO = 512


def _doubled(
    sample: Sampler,
    values: Inexact[np.ndarray, "*out n m"],
    ends: Float[np.ndarray, "2 2"],
    axes: Bool[np.ndarray, " 2"],
) -> Inexact[np.ndarray, "*out i j"]:
    """Double the grid along those axes, sampling only the new points."""
    i, j = (1 + axes).tolist()
    x, y = nodes((i * (values.shape[-2] - 1), j * (values.shape[-1] - 1)), ends)
    parts: list[tuple[slice, slice, np.ndarray]] = [(np.s_[::i], np.s_[::j], values)]
    if axes[0]:
        parts.append((np.s_[1::2], np.s_[:], sample(x[1::2], y)))
    if axes[1]:
        parts.append((np.s_[::i], np.s_[1::2], sample(x[::i], y[1::2])))
    dtype = np.result_type(*(part for _, _, part in parts))
    merged = np.empty((*values.shape[:-2], len(x), len(y)), dtype)
    for rows, columns, part in parts:
        merged[..., rows, columns] = part
    return merged


def _buffer(values: np.ndarray, grid: Int[np.ndarray, " 2"]) -> tuple[np.ndarray, bool]:
    """The samples, spread over the ladder's first rung at least, with zeros between.

    Also whether that is the one buffer, and compiled shape, of all coarse grids.
    """
    values = values.reshape(-1, *values.shape[-2:])
    least = RUNGS[0] if len(values) <= MOST_OUTPUTS else TILE - 1
    if least < grid.max() <= _SQUARE_UP_TO and len(values) == 1:
        least = grid.max()
    n, m = np.maximum(grid, least).tolist()
    shared = n == m == RUNGS[0]
    if grid.min() >= least:
        return values, shared
    buffer = np.zeros((len(values), n + 1, m + 1), values.dtype)
    buffer[:, :: n // grid[0], :: m // grid[1]] = values
    return buffer, shared


def refine(
    sample: Sampler, ends: Float[np.ndarray, "2 2"], options: Options
) -> Verdict:
    """Refine until the series passes its check, or no grid is left to try."""
    values = sample(*nodes(options.first, ends))
    shape = values.shape[:-2]
    noise = scatter(sample.program, sample, ends)
    if noise is None:
        noise = np.zeros(math.prod(shape), precision(values))
    box = ends.astype(default_float())
    top, limit = np.array([options.top, options.limit], np.int32)

    def possible(wanted: Any, grid: np.ndarray) -> Bool[np.ndarray, " 2"]:
        axes = np.asarray(wanted) & (grid < top)
        return axes & has_room(tuple((grid << axes).tolist()), shape)

    while True:
        grid = np.array(values.shape[-2:], np.int32) - 1
        tolerances = np.array(options.tolerances(values.dtype), precision(values))
        buffer, shared = _buffer(values, grid)
        found = survey(buffer, grid, top, box, tolerances, noise, shared)
        axes = possible(~np.asarray(found.resolved), grid)
        if not axes.any():
            probes = from_unit(np.asarray(found.probes, float), ends[:, None])
            probed = sample(*probes).reshape(len(buffer), PROBES, PROBES)
            verdict = conclude(
                buffer, grid, found, probed, limit, tolerances[1], shared
            )
            axes = possible(verdict.refine, grid)
            if not axes.any():
                verdict = jax.tree.map(np.asarray, verdict)
                coeffs = verdict.coeffs.reshape(*shape, *buffer.shape[1:])
                return verdict._replace(coeffs=coeffs)
        values = _doubled(sample, values, ends, axes)
