"""Loops over many points a block at a time, so that working memory stays bounded.

This is loop blocking, or strip mining. `map_blocks` computes a value at each point, and
`fold_blocks` accumulates over the points. The points lie along the last axis.

The points are first cut into contiguous *shards*, one for each device, and every block
takes the same range of every shard. Sharded points therefore stay where they are: each
device loops over its own.

`jax.export` may leave the number of points symbolic. There are then no shards, and the
points are padded to a whole number of blocks.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.export import is_symbolic_dim
from jaxtyping import Array, Bool, Float, PyTree

# XLA shares a fused loop among a CPU's threads only from about this many points.
# It affects only speed, which the `kernels` and `scaling` benchmarks show.
THREADED_BLOCK_POINTS = 2**17

# An accelerator is quickest in few, large steps. The temporary arrays of one block may
# have this many entries there. It affects only speed and memory.
ACCELERATOR_BLOCK_ENTRIES = 2**25

# Kernels and blocks are chosen for a symbolic size as if it had this value.
# It affects only speed.
_ASSUMED_SYMBOLIC_SIZE = 2**14

# Block sizes are rounded up to a multiple of this, to fill whole vector registers.
# It affects only speed.
_BLOCK_ALIGNMENT = 16


def planning_size(size: Any) -> int:
    """The size itself, or a typical value to plan by if it is symbolic."""
    return _ASSUMED_SYMBOLIC_SIZE if is_symbolic_dim(size) else size


def _padded_blocks(arrays: tuple[Array, ...], size: int) -> list[Array]:
    """Pad a symbolic number of points with zeros, to shape (blocks, ..., size)."""
    length = arrays[0].shape[-1]
    size = min(size, _ASSUMED_SYMBOLIC_SIZE)
    count = (length + size - 1) // size
    indices = jnp.arange(count * size).reshape(count, size)
    return [
        jnp.moveaxis(a.take(indices, -1, mode="fill", fill_value=False), -2, 0)
        for a in arrays
    ]


def _split_into_shards(arrays: tuple[Array, ...]) -> list[Array]:
    """Reshape (..., points) to (..., shards, points in a shard)."""
    shards = math.gcd(arrays[0].shape[-1], jax.device_count())
    return [a.reshape(*a.shape[:-1], shards, a.shape[-1] // shards) for a in arrays]


def _loop_over_blocks(
    step: Callable[..., Any], state: Any, shards: list[Array], size: int
) -> Any:
    """Fold `step(state, start, is_new, *block)` over blocks of about `size` points.

    The blocks of a compiled loop must have one size. Padding would copy the input, so
    the last block overlaps the one before. `is_new` is false on that overlap.
    """
    length = shards[0].shape[-1]
    count = -(-length // size)
    # Share the points evenly among the blocks, which keeps the overlap small.
    size = min(-(-length // (_BLOCK_ALIGNMENT * count)) * _BLOCK_ALIGNMENT, length)

    def body(index: Any, state: Any) -> Any:
        start = jnp.minimum(index * size, length - size)
        is_new: Bool[Array, " size"] = start + jnp.arange(size) >= index * size
        block = [jax.lax.dynamic_slice_in_dim(a, start, size, -1) for a in shards]
        return step(state, start, is_new, *block)

    return body(0, state) if count == 1 else jax.lax.fori_loop(0, count, body, state)


def map_blocks(
    f: Callable[..., Float[Array, "outputs block"]],
    outputs: int,
    size: int,
    *arrays: Float[Array, " points"],
) -> Float[Array, "outputs points"]:
    """f(*arrays) for a pointwise f, computed on `size` points of each shard at a time.

    f returns `outputs` values for each point.
    """
    length = arrays[0].shape[-1]
    if is_symbolic_dim(length):
        values = jax.lax.map(lambda block: f(*block), _padded_blocks(arrays, size))
        values = jnp.moveaxis(values, 0, 1).reshape(outputs, -1)
        return values.take(jnp.arange(length), 1)
    if length <= size:
        return f(*arrays)
    shards = _split_into_shards(arrays)
    on_each_shard = jax.vmap(f, in_axes=-2, out_axes=-2)

    def store_block(result: Array, start: Array, _: Array, *block: Array) -> Array:
        values = on_each_shard(*block)
        return jax.lax.dynamic_update_slice_in_dim(result, values, start, -1)

    result = jnp.zeros((outputs, *shards[0].shape), arrays[0].dtype)
    return _loop_over_blocks(store_block, result, shards, size).reshape(outputs, -1)


def fold_blocks(
    f: Callable[..., PyTree], state: PyTree, size: int, *arrays: Array
) -> PyTree:
    """Fold `f(state, is_new, *block)` over each shard, `size` points at a time.

    f must ignore the points at which `is_new` is false, which are repeats or padding.
    Every shard starts from `state`. The final states are stacked along a new leading
    axis, for the caller to combine.
    """
    length = arrays[0].shape[-1]
    if is_symbolic_dim(length):
        blocks = _padded_blocks((jnp.ones(length, bool), *arrays), size)
        scan_step = lambda state, block: (f(state, *block), None)
        state, _ = jax.lax.scan(scan_step, state, blocks)
        return jax.tree.map(lambda a: a[None], state)
    shards = _split_into_shards(arrays)
    on_each_shard = jax.vmap(f, in_axes=(0, None, *[-2] * len(shards)))
    states = jax.tree.map(lambda a: jax.lax.broadcast(a, shards[0].shape[-2:-1]), state)
    step = lambda states, _, is_new, *block: on_each_shard(states, is_new, *block)
    return _loop_over_blocks(step, states, shards, size)
