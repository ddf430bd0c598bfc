"""Return results as JAX arrays, on the device where the user keeps the operands."""

from typing import Any

import jax
import numpy as np

from .tracing import in_trace, traced


def is_committed(array: Any) -> bool:
    """Whether it is a concrete JAX array that the user has placed on some devices."""
    return isinstance(array, jax.Array) and not traced(array) and array.committed


def to_device(tree: Any, like: Any = None) -> Any:
    """The leaves as JAX arrays. If `like` is committed to one device, on that one."""
    follows = (
        is_committed(like) and not in_trace() and len(like.sharding.device_set) == 1
    )
    sharding = like.sharding if follows else None

    def put(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array):
            return leaf
        return jax.device_put(np.array(leaf), sharding)

    return jax.tree.map(put, tree)
