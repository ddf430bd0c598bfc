"""Branch and bound on a band of cells: shrink or halve boxes until none is left."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..basis import einsum
from ..interval import from_unit
from .cells import Cells, restriction

# A band whose search takes more steps, or goes deeper, is given up.
_MAX_STEPS, _MAX_DEPTH = 200_000, 160


class Boxes(NamedTuple):
    """A batch of boxes to examine."""

    models: Float[Array, "b f d d"]  # The series, with each box mapped to the square.
    ends: Float[Array, "b 2 2"]  # Where the boxes lie in the square.
    cell: Int[Array, " b"]  # The cell that each is part of.
    real: Bool[Array, " b"]  # False for the padding of a short batch.


class Decision(NamedTuple):
    """What is to become of each box."""

    keep: Bool[Array, " b"]
    part: Float[Array, "b 2 2"]  # The part that still matters, in its own coordinates.
    axis: Bool[Array, "b 2"]  # It is halved along this, unless it has shrunk as much.


class _Stack(NamedTuple):
    """The boxes that wait, each in the coordinates of its cell. The last goes first."""

    cell: Int[Array, " slots"]
    box: Float[Array, "slots 2 2"]
    number: Int[Array, ""]


def _children(
    cell: Int[Array, " b"], box: Float[Array, "b 2 2"], decision: Decision
) -> _Stack:
    part = from_unit(decision.part, box[:, :, None])
    middle = part.mean(-1, keepdims=True)
    split = decision.axis & (decision.part[..., 1] - decision.part[..., 0] > 1)
    moved = split[None, ..., None] & np.eye(2, dtype=bool)[:, None, None]
    halves = jnp.where(moved, middle[None], part[None]).reshape(-1, 2, 2)
    alive = jnp.concatenate([decision.keep, decision.keep & split.any(1)])
    order = marked_first(alive)
    return _Stack(jnp.tile(cell, 2)[order], halves[order], alive.sum(dtype=np.int32))


def subdivide(
    cells: Cells, examine: Callable[[Any, Boxes], tuple[Any, Decision]], state: Any
) -> tuple[Any, Bool[Array, ""]]:
    """Fold `examine` over boxes, until none is kept. Also say whether that happened.

    It starts from the cells whose bound is below `state.cutoff`, and goes best first
    and depth first. A cutoff of -inf ends it.
    """
    total, size, _ = cells.models[0].shape
    batch = min(max(total // 4, 8), 32)
    room = total + batch * _MAX_DEPTH

    def step(carry: tuple[Any, _Stack, Array]) -> tuple[Any, _Stack, Array]:
        state, stack, steps = carry
        start = jnp.maximum(stack.number - batch, 0)
        cell, box = (jax.lax.dynamic_slice_in_dim(a, start, batch) for a in stack[:2])
        across, along = jnp.moveaxis(restriction(box, size, size), 2, 0)
        models = jnp.stack([series[cell] for series in cells.models], 1)
        models = einsum("bfij,ibk,jbl->bfkl", models, across, along)
        real = start + jnp.arange(batch) < stack.number
        place = from_unit(box, cells.ends[cell][:, :, None])
        state, decision = examine(state, Boxes(models, place, cell, real))
        born = _children(cell, box, decision._replace(keep=decision.keep & real))
        push = lambda old, new: jax.lax.dynamic_update_slice_in_dim(old, new, start, 0)
        stack = _Stack(
            push(stack.cell, born.cell), push(stack.box, born.box), start + born.number
        )
        return state, stack, steps + 1

    def unfinished(carry: tuple[Any, _Stack, Array]) -> Array:
        state, stack, steps = carry
        within_limits = (stack.number <= room) & (steps < _MAX_STEPS)
        return (stack.number > 0) & within_limits & (state.cutoff > -np.inf)

    count = (cells.bounds < state.cutoff).sum(dtype=np.int32)
    ranks = count - 1 - jnp.arange(room + 2 * batch)
    best_last = jnp.argsort(cells.bounds).take(ranks, mode="clip").astype(np.int32)
    whole = jnp.broadcast_to(jnp.array([-1, 1], cells.ends.dtype), (len(ranks), 2, 2))
    start = state, _Stack(best_last, whole, count), jnp.int32(0)
    state, stack, _ = jax.lax.while_loop(unfinished, step, start)
    return state, stack.number == 0


def marked_first(marks: Bool[Array, " b"]) -> Int[Array, " b"]:
    """The indices with a mark, then the rest. This compiles sooner than `nonzero`."""
    return jnp.argsort(~marks)


def spread(models: Float[Array, "*b d d"]) -> Float[Array, "*b"]:
    """How far a series can be from its constant term, as every |T_k| ≤ 1."""
    return terms_from(models, 1).sum((-2, -1))


def terms_from(models: Float[Array, "*b d d"], degree: int) -> Float[Array, "*b d d"]:
    """The sizes of the terms of at least that total degree, and zero for the rest."""
    k = np.arange(models.shape[-1])
    chosen = jax.lax.expand_dims(k[:, None] + k >= degree, range(models.ndim - 2))
    return jnp.where(chosen, abs(models), 0)


def busier_axis(sizes: Float[Array, "b d d"]) -> Bool[Array, "b 2"]:
    """Mark the axis along which halving shrinks terms of these sizes the most."""
    k = jnp.arange(sizes.shape[-1], dtype=sizes.dtype)
    first = (sizes * (k[:, None] - k[None])[None]).sum((1, 2)) >= 0
    return jnp.stack([first, ~first], 1)
