"""Branch and bound over the square, for extrema and zeros.

The square is cut into cells about a wavelength wide. On each, the series equals one of
low degree to rounding, so a box costs the same whatever the original degree. Cells are
expanded a band at a time, and only where a cheap bound leaves something to find.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .algebra import degree_of
from .basis import einsum
from .interval import from_unit
from .transform import fast_size, points, resize, to_values

# The fastest term turns through this many radians across a cell.
_PHASE = 8
_SAMPLES_PER_CELL = 5
_CELLS_PER_BAND = 1024
# A band whose search takes more steps, or goes deeper, is given up.
_MAX_STEPS, _MAX_DEPTH = 200_000, 160


class Boxes(NamedTuple):
    """A batch of boxes to examine."""

    models: Float[Array, "b f d d"]  # The series, with each box mapped to the square.
    ends: Float[Array, "b 2 2"]  # Where the boxes lie in the square.
    real: Bool[Array, " b"]  # False for the padding of a short batch.


class Decision(NamedTuple):
    """What is to become of each box."""

    keep: Bool[Array, " b"]
    part: Float[Array, "b 2 2"]  # The part that still matters, in its own coordinates.
    axis: Bool[Array, "b 2"]  # It is halved along this, unless it has shrunk as much.


def _cells(degree: int) -> int:
    return fast_size(math.ceil(degree * math.pi / _PHASE))


def standard_shape(coeffs: Float[Array, "*out n m"]) -> Float[Array, "*out i j"]:
    """Pad a small series, so that searches of similar degrees share compiled code."""
    degree = degree_of(coeffs)
    common = next((n for n in (4, 12, 24) if n >= max(degree)), None)
    return coeffs if common is None else resize(coeffs, (common, common))


def enclose(
    coeffs: Float[Array, "n m"],
) -> tuple[Float[Array, "i j"], Float[Array, "i j"]]:
    """A lower and an upper bound of the series on each cell.

    In the angles arccos u and arccos v, bilinear interpolation with step h is wrong by
    at most h²/8 of the second derivative, which Σ k²|a| bounds.
    """
    n, m = (_SAMPLES_PER_CELL * _cells(degree) for degree in degree_of(coeffs))
    values = to_values(coeffs, (n, m))
    i, j = np.ogrid[: coeffs.shape[0], : coeffs.shape[1]]
    i, j = (jnp.asarray(k, coeffs.dtype) for k in (i * np.pi / n, j * np.pi / m))
    margin = (abs(coeffs) * (i**2 + j**2)).sum() / 8
    window, stride = (_SAMPLES_PER_CELL + 1,) * 2, (_SAMPLES_PER_CELL,) * 2
    least = lambda a: jax.lax.reduce_window(
        a, np.inf, jax.lax.min, window, stride, "VALID"
    )
    return least(values) - margin, margin - least(-values)


def _restriction(
    ends: Float[Array, "*b 2"], size: int, keep: int
) -> Float[Array, "size *b keep"]:
    """The first `keep` coefficients of each T_k, k < size, on the interval `ends`."""
    middle, half = (
        (ends[..., 1:] + ends[..., :1]) / 2,
        (ends[..., 1:] - ends[..., :1]) / 2,
    )

    def times_u(c: Array) -> Array:
        zero = jnp.zeros_like(c[..., :1])
        up = jnp.concatenate([zero, 2 * c[..., :1], c[..., 1:-1]], -1)
        down = jnp.concatenate([c[..., 1:], zero], -1)
        return middle * c + half * (up + down) / 2

    def step(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        return (pair[1], 2 * times_u(pair[1]) - pair[0]), pair[0]

    one = jnp.zeros((*ends.shape[:-1], keep), ends.dtype).at[..., 0].set(1)
    return jax.lax.scan(step, (one, times_u(one)), length=size)[1]


def _children(
    cell: Int[Array, " b"], box: Float[Array, "b 2 2"], decision: Decision
) -> tuple[Array, Array, Array]:
    """The cells and boxes to examine next, moved to the front, and their number."""
    part = from_unit(decision.part, box[:, :, None])
    middle = part.mean(-1, keepdims=True)
    split = decision.axis & (decision.part[..., 1] - decision.part[..., 0] > 1)
    moved = split[None, ..., None] & np.eye(2, dtype=bool)[:, None, None]
    halves = jnp.where(moved, middle[None], part[None]).reshape(-1, 2, 2)
    alive = jnp.concatenate([decision.keep, decision.keep & split.any(1)])
    (order,) = jnp.nonzero(alive, size=len(alive))
    return jnp.tile(cell, 2)[order], halves[order], alive.sum(dtype=cell.dtype)


def _search_band(
    models: Float[Array, "c f d d"],
    ends: Float[Array, "c 2 2"],
    wanted: Int[Array, " c"],
    count: Int[Array, ""],
    examine: Callable[[Any, Boxes], tuple[Any, Decision]],
    going: Callable[[Any], Array],
    state: Any,
) -> tuple[Any, Bool[Array, ""]]:
    """Search the cells `wanted[:count]`, last first and depth first."""
    batch, size = min(max(len(models) // 4, 8), 32), models.shape[-1]
    room = len(models) + batch * _MAX_DEPTH
    cells = jnp.pad(wanted, (0, room + 2 * batch - len(wanted)))
    boxes = jnp.broadcast_to(jnp.array([-1, 1], models.dtype), (len(cells), 2, 2))

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state, cells, boxes, count, steps = carry
        start = jnp.maximum(count - batch, 0)
        cell, box = (
            jax.lax.dynamic_slice_in_dim(a, start, batch) for a in (cells, boxes)
        )
        across, along = jnp.moveaxis(_restriction(box, size, size), 2, 0)
        local = einsum("bfij,ibk,jbl->bfkl", models[cell], across, along)
        real = start + jnp.arange(batch) < count
        place = from_unit(box, ends[cell][:, :, None])
        state, decision = examine(state, Boxes(local, place, real))
        cell, box, born = _children(
            cell, box, decision._replace(keep=decision.keep & real)
        )
        cells = jax.lax.dynamic_update_slice_in_dim(cells, cell, start, 0)
        boxes = jax.lax.dynamic_update_slice_in_dim(boxes, box, start, 0)
        return state, cells, boxes, start + born, steps + 1

    def unfinished(carry: tuple[Any, ...]) -> Array:
        state, _, _, count, steps = carry
        return going(state) & (count > 0) & (count <= room) & (steps < _MAX_STEPS)

    state, _, _, left, _ = jax.lax.while_loop(
        unfinished, step, (state, cells, boxes, count, 0)
    )
    return state, left == 0


def search(
    coeffs: Float[Array, "f n m"],
    bounds: Float[Array, "i j"],
    cutoff: Callable[[Any], Float[Array, ""]],
    examine: Callable[[Any, Boxes], tuple[Any, Decision]],
    state: Any,
) -> tuple[Any, Bool[Array, ""]]:
    """Fold `examine` over boxes, until none is kept. Also say whether that happened.

    Cells are taken in order of their `bounds`, and skipped unless the bound is below
    `cutoff(state)`. A cutoff of -inf ends the search. Memory is least if n ≥ m.
    """
    (_, n, m), (rows, columns) = coeffs.shape, bounds.shape
    # The local coefficients of the fastest term are Bessel functions J_k(_PHASE / 2).
    size = min(max(n, m, 3), 24 if coeffs.dtype == np.float64 else 16)
    across, along = (
        jnp.asarray(
            np.lib.stride_tricks.sliding_window_view(points(count), 2), coeffs.dtype
        )
        for count in (rows, columns)
    )
    to_columns = _restriction(along, m, size)
    height = max(min(_CELLS_PER_BAND // columns, 2**18 // n, rows), 1)
    bounds = jnp.pad(bounds, ((0, -rows % height), (0, 0)), constant_values=np.inf)
    bounds = bounds.reshape(-1, height * columns)

    def next_band(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        state, waiting, _ = carry
        band = waiting.argmin()
        strips = across[jnp.minimum(band * height + jnp.arange(height), rows - 1)]
        models = einsum("fij,iak->afkj", coeffs, _restriction(strips, n, size))
        models = einsum("afkj,jbl->abfkl", models, to_columns)
        ends = jnp.stack(jnp.broadcast_arrays(strips[:, None], along[None]), 2)
        count = (bounds[band] < cutoff(state)).sum(dtype=np.int32)
        best_last = jnp.roll(jnp.argsort(-bounds[band]), count).astype(np.int32)
        state, finished = _search_band(
            models.reshape(-1, len(coeffs), size, size),
            ends.reshape(-1, 2, 2),
            best_last,
            count,
            examine,
            lambda state: cutoff(state) > -np.inf,
            state,
        )
        return state, waiting.at[band].set(np.inf), finished

    unfinished = lambda carry: carry[2] & (carry[1].min() < cutoff(carry[0]))
    start = state, bounds.min(1), jnp.bool(True)
    state, _, finished = jax.lax.while_loop(unfinished, next_band, start)
    return state, finished


def spread(models: Float[Array, "*b d d"]) -> Float[Array, "*b"]:
    """How far a series can be from its constant term, as every |T_k| ≤ 1."""
    return abs(models).at[..., 0, 0].set(0).sum((-2, -1))


def busier_axis(sizes: Float[Array, "b d d"]) -> Bool[Array, "b 2"]:
    """Mark the axis along which halving shrinks terms of these sizes the most."""
    k = jnp.arange(sizes.shape[-1], dtype=sizes.dtype)
    first = (sizes * (k[:, None] - k[None])[None]).sum((1, 2)) >= 0
    return jnp.stack([first, ~first], 1)
