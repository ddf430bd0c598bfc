"""The arrays of a fit, and reductions over them that need no memory for each point.

A point of weight 0 is ignored, and its coordinates and values may be anything, NaN
included. That is how masks, padding and outliers are all expressed with fixed shapes.
The other points are called *active*.
"""

import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, PyTree

from ..._kernels.backend.blocks import THREADED_BLOCK_POINTS, fold_blocks
from ..._kernels.evaluation import EvaluationMode
from ..._runtime.point_padding import are_paddable_points, padded_points
from ..._runtime.tracing import in_trace, namespace

# How series are evaluated at the samples. Active points are known to lie in the domain,
# and clipping keeps the polynomials bounded at the others.
CLIP = EvaluationMode("clip")

# The points that are copied to a device at a time. It only affects memory and speed.
_CHUNK_SIZE = 2**20

# Active values are scaled to at most 1, so one above this has weight 0. It is replaced
# by 0, since 0 · inf is NaN. Derived: the square of this is finite in float32.
_MAX_SCALED_VALUE = 1e12


def real_parts(array: Inexact[Array, "outputs ..."]) -> Float[Array, "k ..."]:
    """The outputs' real parts, followed by their imaginary parts if they have any."""
    if jnp.iscomplexobj(array):
        return jnp.concatenate([array.real, array.imag])
    return array


class FitSamples(NamedTuple):
    """Values z at the points (x, y), with weights, or None for weights of 1.

    For scattered points x and y are vectors. For a table x is a column and y a row.
    """

    x: Float[Array, "*#points"]
    y: Float[Array, "*#points"]
    z: Inexact[Array, "outputs *points"]
    weights: Float[Array, "*points"] | None

    @property
    def on_grid(self) -> bool:
        """Whether the samples are a table."""
        return self.x.ndim == 2

    @property
    def w(self) -> Float[Array, "*points"]:
        """The weights as an array, whether or not any were given."""
        return jnp.ones_like(self.x + self.y) if self.weights is None else self.weights

    def scaled_values(
        self, scale: Float[Array, " outputs"]
    ) -> Float[Array, "k *points"]:
        """The `real_parts` of z / scale, which are the right-hand sides of a fit."""
        z = self.z / jax.lax.expand_dims(scale, range(1, self.z.ndim))
        return real_parts(jnp.where(abs(z) <= _MAX_SCALED_VALUE, z, 0))

    def fold(
        self, f: Callable[[PyTree, "FitSamples"], PyTree], state: PyTree, size: int
    ) -> PyTree:
        """Apply `state = f(state, block)` to blocks of `size` scattered points.

        Each device folds its own points, and the result is the stack of their states.
        """
        arrays, structure = jax.tree.flatten(self)

        def step(state: PyTree, is_new: Array, *block_arrays: Array) -> PyTree:
            # Blocks have one size. The entries that only fill the last get weight 0.
            block = jax.tree.unflatten(structure, block_arrays)
            return f(state, block._replace(weights=jnp.where(is_new, block.w, 0)))

        return fold_blocks(step, state, size, *arrays)

    def sum_over_blocks(self, f: Callable[["FitSamples"], Array]) -> Array:
        """`f(self)`, a block at a time, for an `f` that is a sum over active points."""
        return self._reduce(f, jnp.sum, 0)

    def max_over_blocks(self, f: Callable[["FitSamples"], Array]) -> Array:
        """`f(self)`, a block at a time, for an `f` that is a maximum over them."""
        return self._reduce(f, jnp.max, -jnp.inf)

    def _reduce(
        self,
        f: Callable[["FitSamples"], Array],
        reduce: Callable[..., Array],
        identity: float,
    ) -> Array:
        if self.on_grid or len(self.x) <= THREADED_BLOCK_POINTS:
            return f(self)
        result = jax.eval_shape(f, self)

        def step(state: Array, block: FitSamples) -> Array:
            return reduce(jnp.stack([state, f(block)]), 0).astype(result.dtype)

        start = jnp.full(result.shape, identity, result.dtype)
        return reduce(self.fold(step, start, THREADED_BLOCK_POINTS), 0)

    def chunks(self, size: int = _CHUNK_SIZE) -> Iterator["FitSamples"]:
        """Views of about `size` points each, if the samples are in NumPy.

        JAX copies the NumPy arrays that a kernel is given, so this bounds the memory.
        Samples in JAX, or inside a trace, are one chunk.
        """
        if namespace(self) is not np or in_trace():
            yield self
            return
        step = max(size // (self.y.size if self.on_grid else 1), 1)
        for start in range(0, len(self.x), step):
            rows = slice(start, start + step)
            x, weights = jax.tree.map(operator.itemgetter(rows), (self.x, self.weights))
            y = self.y if self.on_grid else self.y[rows]
            z: Any = None if self.z is None else self.z[:, rows]
            yield FitSamples(x, y, z, weights)

    def padded(self) -> "FitSamples":
        """The samples, padded with weight 0 to a standard count.

        That lets fits of similar sizes share compiled code. It applies only to small
        sets of scattered points, outside a trace.
        """
        if self.on_grid or in_trace(self) or not are_paddable_points(self.x, self.y):
            return self
        ones = np.ones(self.x.size, self.x.dtype)
        weights = ones if self.weights is None else self.weights
        return jax.tree.map(padded_points, self._replace(weights=weights))

    def value_scale(self) -> Float[Array, " outputs"]:
        """Each output's largest magnitude at the active points, or 1 if that is 0."""

        def largest(block: FitSamples) -> Array:
            magnitudes = jnp.where(block.w[None] > 0, abs(block.z), 0)
            return magnitudes.max(range(1, block.z.ndim))

        size = self.max_over_blocks(largest)
        return jnp.where(size > 0, size, 1)

    def bounding_box(self) -> Float[Array, "2 2"]:
        """The ends of the smallest rectangle that holds the active points."""

        def extremes(z: Array, is_active: Array) -> list[Array]:
            # The minimum is negated, so that both ends are maxima over the blocks.
            largest = lambda a: jnp.where(is_active, a, -jnp.inf).max()
            return [largest(-z), largest(z)]

        def signed_box(block: FitSamples) -> Array:
            in_x = in_y = is_active = block.w > 0
            if block.on_grid:
                # Reducing to whole rows and columns first is far quicker.
                in_x = is_active.any(1, keepdims=True)
                in_y = is_active.any(0, keepdims=True)
            return jnp.array([extremes(block.x, in_x), extremes(block.y, in_y)])

        return self.max_over_blocks(signed_box).at[:, 0].multiply(-1)
