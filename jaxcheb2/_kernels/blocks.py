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
from jaxtyping import Array, Bool, PyTree, Shaped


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
    f: Callable[..., Shaped[Array, "*out block"]], size: int, *arrays: Array
) -> Shaped[Array, "*out points"]:
    """Apply a pointwise `f` to arrays whose last axis runs over the points."""
    if arrays[0].shape[-1] <= size:
        return f(*arrays)
    lanes, each_lane = _lanes(arrays), jax.vmap(f, -2, -2)

    def step(out: Array, start: Array, _: Array, *block: Array) -> Array:
        return jax.lax.dynamic_update_slice_in_dim(out, each_lane(*block), start, -1)

    like = jax.eval_shape(each_lane, *(a[..., :1] for a in lanes))
    out = jnp.zeros((*like.shape[:-1], lanes[0].shape[-1]), like.dtype)
    return _loop(step, out, lanes, size).reshape(*like.shape[:-2], -1)


def fold_blocks(
    f: Callable[..., PyTree], state: PyTree, size: int, *arrays: Array
) -> PyTree:
    """Fold `f(state, fresh, *block)` over each lane, and stack the lanes' states."""
    lanes = _lanes(arrays)
    each_lane = jax.vmap(f, (0, None, *[-2] * len(lanes)))
    states = jax.tree.map(lambda a: jax.lax.broadcast(a, lanes[0].shape[-2:-1]), state)
    step = lambda states, _, *block: each_lane(states, *block)
    return _loop(step, states, lanes, size)
