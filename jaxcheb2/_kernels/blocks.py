"""Loops over many points a block at a time, so that working memory stays flat.

The points are first cut into one lane for each device, and every block takes the same
stretch of every lane. Points sharded along their leading axis therefore stay where
they are: each device loops over its own.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.export import is_symbolic_dim
from jaxtyping import Array, Bool, Float, PyTree

# XLA shares a fused loop among a CPU's threads only from about this many points.
THREADED_BLOCK = 2**17
# An accelerator wants few, large steps. A block's table there has this many entries.
WIDE_TABLE = 2**25
# `jax.export` may leave a size open. It is then planned for as if it were this.
_NOMINAL = 2**14


def nominal(size: Any) -> int:
    """A size to plan by, even if it is symbolic."""
    return _NOMINAL if is_symbolic_dim(size) else size


def _whole_blocks(arrays: tuple[Array, ...], size: int) -> list[Array]:
    """Pad a symbolic number of points to (blocks, ..., points in a block)."""
    length, size = arrays[0].shape[-1], min(size, _NOMINAL)
    count = (length + size - 1) // size
    chosen = jnp.arange(count * size).reshape(count, size)
    return [
        jnp.moveaxis(a.take(chosen, -1, mode="fill", fill_value=False), -2, 0)
        for a in arrays
    ]


def isolated(f: Callable[..., Array], *arrays: Array) -> Array:
    """f(*arrays), compiled apart from the code around it.

    XLA takes a long chain of cheap operations for cheap. It would copy an unrolled
    kernel into each consumer, at many times the compile and run time. A branch whose
    outcome it cannot see stops that; on the CPU a barrier alone does not.
    """
    f = jax.jit(f)  # So that it is traced once.
    like = jax.eval_shape(f, *arrays)
    never = lambda *_: jnp.zeros(like.shape, like.dtype)
    return jax.lax.cond(jax.lax.optimization_barrier(jnp.bool(True)), f, never, *arrays)


def _lanes(arrays: tuple[Array, ...]) -> list[Array]:
    """Reshape (..., points) to (..., lanes, points in a lane)."""
    lanes = math.gcd(arrays[0].shape[-1], jax.device_count())
    return [a.reshape(*a.shape[:-1], lanes, a.shape[-1] // lanes) for a in arrays]


def _loop(step: Callable[..., Any], state: Any, lanes: list[Array], size: int) -> Any:
    """Fold `step(state, start, fresh, *block)` over blocks of equal size.

    The last block overlaps the one before, since padding would copy the input.
    `fresh` marks the points that have not been seen.
    """
    length = lanes[0].shape[-1]
    count = -(-length // size)
    size = min(-(-length // (16 * count)) * 16, length)

    def body(index: Any, state: Any) -> Any:
        start = jnp.minimum(index * size, length - size)
        fresh: Bool[Array, " size"] = start + jnp.arange(size) >= index * size
        block = [jax.lax.dynamic_slice_in_dim(a, start, size, -1) for a in lanes]
        return step(state, start, fresh, *block)

    return body(0, state) if count == 1 else jax.lax.fori_loop(0, count, body, state)


def map_blocks(
    f: Callable[..., Float[Array, "outputs block"]],
    outputs: int,
    size: int,
    *arrays: Float[Array, " points"],
) -> Float[Array, "outputs points"]:
    """Apply a pointwise `f`, to `size` points of each lane at a time."""
    if is_symbolic_dim(length := arrays[0].shape[-1]):
        values = jax.lax.map(lambda block: f(*block), _whole_blocks(arrays, size))
        return (
            jnp.moveaxis(values, 0, 1).reshape(outputs, -1).take(jnp.arange(length), 1)
        )
    if length <= size:
        return f(*arrays)
    lanes, each_lane = _lanes(arrays), jax.vmap(f, -2, -2)

    def step(out: Array, start: Array, _: Array, *block: Array) -> Array:
        values = each_lane(*block)
        return jax.lax.dynamic_update_slice_in_dim(out, values, start, -1)

    out = jnp.zeros((outputs, *lanes[0].shape), arrays[0].dtype)
    return _loop(step, out, lanes, size).reshape(outputs, -1)


def fold_blocks(
    f: Callable[..., PyTree], state: PyTree, size: int, *arrays: Array
) -> PyTree:
    """Fold `f(state, fresh, *block)` over each lane, and stack the lanes' states."""
    if is_symbolic_dim(length := arrays[0].shape[-1]):
        blocks = _whole_blocks((jnp.ones(length, bool), *arrays), size)
        state, _ = jax.lax.scan(
            lambda state, block: (f(state, *block), None), state, blocks
        )
        return jax.tree.map(lambda a: a[None], state)
    lanes = _lanes(arrays)
    each_lane = jax.vmap(f, (0, None, *[-2] * len(lanes)))
    states = jax.tree.map(lambda a: jax.lax.broadcast(a, lanes[0].shape[-2:-1]), state)
    step = lambda states, _, *block: each_lane(states, *block)
    return _loop(step, states, lanes, size)
