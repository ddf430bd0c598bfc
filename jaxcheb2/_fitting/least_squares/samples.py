"""The data of a fit, and passes over them that need no memory for each point."""

import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, PyTree

from ..._kernels.blocks import THREADED_BLOCK, fold_blocks
from ..._runtime.jit import kernel
from ..._runtime.point_padding import are_paddable_points, padded_points
from ..._runtime.tracing import in_trace, namespace

_PIECE = 2**20


class Census(NamedTuple):
    """What one pass tells of the points that have positive weight."""

    number: Float[Array, ""]
    mass: Float[Array, ""]  # The sum of their weights.
    weight: Float[Array, ""]  # A typical one, even if a few are huge.
    box: Float[Array, "2 2"]  # Their bounding box, or the domain where that is flat.
    scale: Float[Array, " outputs"]


class Samples(NamedTuple):
    """Scattered points, as vectors, or a grid, as a column x and a row y."""

    x: Float[Array, "*#points"]
    y: Float[Array, "*#points"]
    z: Inexact[Array, "outputs *points"]
    weights: Float[Array, "*points"] | None

    @property
    def on_grid(self) -> bool:
        """Whether the points form a grid."""
        return self.x.ndim == 2

    @property
    def w(self) -> Float[Array, "*points"]:
        """The weights, which are 1 unless given."""
        return jnp.ones_like(self.x + self.y) if self.weights is None else self.weights

    def fold(
        self, f: Callable[[PyTree, "Samples"], PyTree], state: PyTree, size: int
    ) -> PyTree:
        """Fold `f` over blocks of scattered points. Returns each device's state."""

        def step(state: PyTree, fresh: Array, *block: Array) -> PyTree:
            part = jax.tree.unflatten(layout, block)
            return f(state, part._replace(weights=jnp.where(fresh, part.w, 0)))

        arrays, layout = jax.tree.flatten(self)
        return fold_blocks(step, state, size, *arrays)

    def total(
        self, f: Callable[["Samples"], Array], reduce: Callable[..., Array] = jnp.sum
    ) -> Array:
        """`f(self)`, for an `f` that is a sum over the points, or else their maximum.

        Points of weight 0 must not count in it.
        """
        if self.on_grid or len(self.x) <= THREADED_BLOCK:
            return f(self)
        like = jax.eval_shape(f, self)
        start = jnp.full(like.shape, 0 if reduce is jnp.sum else -jnp.inf, like.dtype)
        step = lambda state, part: reduce(jnp.stack([state, f(part)]), 0).astype(
            like.dtype
        )
        return reduce(self.fold(step, start, THREADED_BLOCK), 0)

    def pieces(self, size: int = _PIECE) -> Iterator["Samples"]:
        """Data on the host, about `size` points at a time. JAX copies what it gets."""
        if namespace(self) is not np or in_trace():
            yield self
            return
        step = max(size // (self.y.size if self.on_grid else 1), 1)
        for start in range(0, len(self.x), step):
            rows = slice(start, start + step)
            x, weights = jax.tree.map(operator.itemgetter(rows), (self.x, self.weights))
            y = self.y if self.on_grid else self.y[rows]
            z: Any = None if self.z is None else self.z[:, rows]
            yield Samples(x, y, z, weights)

    def standard(self) -> "Samples":
        """A few points outside a trace, padded to a standard count with weight 0."""
        if self.on_grid or in_trace(self) or not are_paddable_points(self.x, self.y):
            return self
        ones = np.ones(self.x.size, self.x.dtype)
        weights = ones if self.weights is None else self.weights
        return jax.tree.map(padded_points, self._replace(weights=weights))

    def scale(self) -> Float[Array, " outputs"]:
        """Each output's largest size at points of positive weight, or else 1."""

        def largest(part: Samples) -> Array:
            return jnp.where(part.w[None] > 0, abs(part.z), 0).max(
                range(1, part.z.ndim)
            )

        size = self.total(largest, jnp.max)
        return jnp.where(size > 0, size, 1)

    def box(self) -> Float[Array, "2 2"]:
        """The ends of the least rectangle that holds the points of positive weight."""

        def reach(part: Samples) -> Array:
            live = [part.w > 0] * 2
            if part.on_grid:  # Whole rows and columns first, which is far quicker.
                live = [live[0].any(axis, keepdims=True) for axis in (1, 0)]
            top = lambda z, live: jnp.where(live, z, -jnp.inf).max()
            pairs = zip((part.x, part.y), live, strict=True)
            return jnp.array([[top(-z, rows), top(z, rows)] for z, rows in pairs])

        box = self.total(reach, jnp.max)
        return box.at[:, 0].multiply(-1)


@kernel()
def take_census(data: Samples, ends: Float[Array, "2 2"]) -> Census:
    """The census of data on the domain `ends`."""

    def logs(part: Samples) -> Array:
        # Of a large table a sample will do, and logarithms are slow.
        large = part.on_grid and part.w.size > THREADED_BLOCK
        w = part.w.ravel()[::37] if large else part.w
        return jnp.stack([jnp.log(jnp.where(w > 0, w, 1)).sum(), jnp.sign(w).sum()])

    count, mass = data.total(
        lambda part: jnp.stack([jnp.sign(part.w).sum(), part.w.sum()])
    )
    (total, sampled), box = data.total(logs), data.box()
    weight = jnp.where(sampled > 0, jnp.exp(total / sampled), mass / count)
    box = jnp.where(box[:, :1] == box[:, 1:], ends, box)
    return Census(count, mass, weight, box, data.scale())
