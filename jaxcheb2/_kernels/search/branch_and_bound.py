"""Depth-first branch and bound over the cells of one band.

A *box* is a rectangle within a cell. The boxes that wait are on a stack, which starts
with the whole cells. Each step of the loop does this:

1. Pop a batch of boxes, and restrict their cells' local models to them.
2. Bound: the caller's `examine` records what it finds, and says of each box whether to
   keep it, and which part of it.
3. Branch: push that part. If it has not shrunk to half the box along the axis that
   `examine` names, push its two halves instead.

A compiled loop needs fixed shapes, so the stack and the batch have fixed sizes. Going
depth first keeps the stack short. A box is always restricted from its cell, not from
its parent, so rounding errors do not accumulate with the depth.

The file ends with the bounds on coefficients that both bounding steps use.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..backend.compiler import einsum
from ..interval import from_unit
from .cells import CellBand, restriction_matrices

# The search of a band is abandoned after this many steps.
# Empirical; no test pins its value.
_MAX_STEPS = 200_000

# The stack has room for a batch of boxes at each of this many levels, and the search is
# abandoned if it overflows. Halving both axes down to eps takes about 104 levels in
# float64, and the rest is a margin.
_MAX_DEPTH = 160

# A batch has one box for this many cells of the band, within the limits below. They
# affect only speed, and the order in which boxes are examined.
_CELLS_PER_BATCH_BOX = 4
_MIN_BATCH = 8
_MAX_BATCH = 32


class BoxBatch(NamedTuple):
    """The boxes that are examined in one step.

    Attributes:
        models: Each of the f series on each box, with the box mapped to the square.
        ends: The intervals of u and v that each box covers.
        cell: The index, in the band, of the cell that each box is part of.
        is_used: False for the boxes that only pad a short batch.
    """

    models: Float[Array, "b f d d"]
    ends: Float[Array, "b 2 2"]
    cell: Int[Array, " b"]
    is_used: Bool[Array, " b"]


class BoxDecision(NamedTuple):
    """What the bounding step decides for each box.

    Attributes:
        keep: Whether the box needs a further search.
        part: The part of it that does, in the box's own coordinates.
        split_axis: True for the one axis along which to halve that part.
    """

    keep: Bool[Array, " b"]
    part: Float[Array, "b 2 2"]
    split_axis: Bool[Array, "b 2"]


class _BoxStack(NamedTuple):
    """The boxes that wait. They fill the first `number` slots, with the top last.

    Each has the index of its cell, and its ends in the coordinates of that cell.
    """

    cell: Int[Array, " slots"]
    box: Float[Array, "slots 2 2"]
    number: Int[Array, ""]


def _initial_stack(cells: CellBand, cutoff: Array, slots: int) -> _BoxStack:
    """The whole cells whose bound is below the cutoff, with the lowest on top."""
    number = (cells.bounds < cutoff).sum(dtype=np.int32)
    ranks = number - 1 - jnp.arange(slots)
    cell = jnp.argsort(cells.bounds).take(ranks, mode="clip").astype(np.int32)
    whole_cells = jnp.broadcast_to(jnp.array([-1, 1], cells.ends.dtype), (slots, 2, 2))
    return _BoxStack(cell=cell, box=whole_cells, number=number)


def _branch(
    cell: Int[Array, " b"], box: Float[Array, "b 2 2"], decision: BoxDecision
) -> _BoxStack:
    """The children of a batch of boxes: none, one or two of each."""
    part = from_unit(decision.part, box[:, :, None])
    middle = part.mean(-1, keepdims=True)
    # A box has width 2 in its own coordinates, so a part of width 1 is already halved.
    is_wide = decision.part[..., 1] - decision.part[..., 0] > 1
    is_split = decision.split_axis & is_wide
    # The first child has its lower end moved to the middle, and the second its upper.
    is_moved = is_split[None, ..., None] & np.eye(2, dtype=bool)[:, None, None]
    children = jnp.where(is_moved, middle[None], part[None]).reshape(-1, 2, 2)
    exists = jnp.concatenate([decision.keep, decision.keep & is_split.any(1)])
    order = true_first(exists)
    return _BoxStack(
        cell=jnp.tile(cell, 2)[order],
        box=children[order],
        number=exists.sum(dtype=np.int32),
    )


def _push(stack: _BoxStack, boxes: _BoxStack, start: Array) -> _BoxStack:
    """The first `start` boxes of the stack, with `boxes` on top of them."""
    return _BoxStack(
        cell=jax.lax.dynamic_update_slice_in_dim(stack.cell, boxes.cell, start, 0),
        box=jax.lax.dynamic_update_slice_in_dim(stack.box, boxes.box, start, 0),
        number=start + boxes.number,
    )


def _restrict_models(
    cells: CellBand, cell: Int[Array, " b"], box: Float[Array, "b 2 2"]
) -> Float[Array, "b f d d"]:
    size = cells.models[0].shape[1]
    restrict_u, restrict_v = jnp.moveaxis(restriction_matrices(box, size, size), 2, 0)
    models = jnp.stack([series[cell] for series in cells.models], 1)
    return einsum("bfij,ibk,jbl->bfkl", models, restrict_u, restrict_v)


def branch_and_bound(
    cells: CellBand,
    examine: Callable[[Any, BoxBatch], tuple[Any, BoxDecision]],
    state: Any,
) -> tuple[Any, Bool[Array, ""]]:
    """Fold `examine` over batches of boxes, until it keeps none.

    Args:
        cells: The band to search.
        examine: The bounding step. It returns the new state and its decision.
        state: What has been found so far. Its field `cutoff` selects the cells whose
            bound is lower. If `examine` sets it to -inf, the search stops at once.

    Returns:
        The last state, and whether the search finished, with no box left.
    """
    cell_count = len(cells.models[0])
    batch = min(max(cell_count // _CELLS_PER_BATCH_BOX, _MIN_BATCH), _MAX_BATCH)
    capacity = cell_count + batch * _MAX_DEPTH

    def step(carry: tuple[Any, _BoxStack, Array]) -> tuple[Any, _BoxStack, Array]:
        state, stack, steps = carry
        start = jnp.maximum(stack.number - batch, 0)
        cell = jax.lax.dynamic_slice_in_dim(stack.cell, start, batch)
        box = jax.lax.dynamic_slice_in_dim(stack.box, start, batch)
        models = _restrict_models(cells, cell, box)
        is_used = start + jnp.arange(batch) < stack.number
        ends = from_unit(box, cells.ends[cell][:, :, None])
        boxes = BoxBatch(models=models, ends=ends, cell=cell, is_used=is_used)
        state, decision = examine(state, boxes)
        children = _branch(cell, box, decision._replace(keep=decision.keep & is_used))
        return state, _push(stack, children, start), steps + 1

    def should_continue(carry: tuple[Any, _BoxStack, Array]) -> Array:
        state, stack, steps = carry
        within_limits = (stack.number <= capacity) & (steps < _MAX_STEPS)
        return (stack.number > 0) & within_limits & (state.cutoff > -np.inf)

    # The extra slots hold the children of the step that exceeds the capacity.
    stack = _initial_stack(cells, state.cutoff, slots=capacity + 2 * batch)
    state, stack, _ = jax.lax.while_loop(
        should_continue, step, (state, stack, jnp.int32(0))
    )
    return state, stack.number == 0


def true_first(flags: Bool[Array, " b"]) -> Int[Array, " b"]:
    """The indices of the true flags, then the rest. `nonzero` compiles slower."""
    return jnp.argsort(~flags)


def term_sizes(
    models: Float[Array, "*b d d"], min_degree: int
) -> Float[Array, "*b d d"]:
    """The sizes of the terms of total degree `min_degree` or more; zero for the rest.

    Since every |T_k| ≤ 1, their sum bounds that part of the series on the square.
    """
    k = np.arange(models.shape[-1])
    is_chosen = jax.lax.expand_dims(
        k[:, None] + k >= min_degree, range(models.ndim - 2)
    )
    return jnp.where(is_chosen, abs(models), 0)


def variation_bound(models: Float[Array, "*b d d"]) -> Float[Array, "*b"]:
    """A bound on how far each series can be from its constant term."""
    return term_sizes(models, min_degree=1).sum((-2, -1))


def dominant_axis(sizes: Float[Array, "b d d"]) -> Bool[Array, "b 2"]:
    """True for the axis along which halving shrinks terms of these sizes the most.

    Halving shrinks a term more, the higher its degree along that axis. So this is the
    axis of the greater mean degree, weighted by size.
    """
    k = jnp.arange(sizes.shape[-1], dtype=sizes.dtype)
    is_first = (sizes * (k[:, None] - k[None])[None]).sum((1, 2)) >= 0
    return jnp.stack([is_first, ~is_first], 1)
