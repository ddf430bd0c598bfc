"""Many small series, each point in its own: their values, and the transpose of that."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

from ..._kernels.basis import einsum, vandermonde
from ..._kernels.blocks import (
    THREADED_BLOCK,
    WIDE_TABLE,
    fold_blocks,
    isolated,
    map_blocks,
    nominal,
)
from ..._kernels.evaluation.mode import MANY_POINTS
from ..._runtime.padding import resize
from .lookup import take

Frames = Float[Array, "patches 4 lanes"]


class Form(NamedTuple):
    """The static settings of an evaluation."""

    orders: tuple[int, int]  # Of the derivative.
    clip: bool  # Whether points beyond a patch, and NaN, are taken to its edge.


_LANES = 4
# Longer series are not unrolled. On a CPU, a block of them should stay in its cache.
_MOST_UNROLLED, _CPU_TABLE = 576, 2**16


def frames(boxes: Float[np.ndarray, "p 2 2"]) -> Float[np.ndarray, "p 4 lanes"]:
    """Each box's first x and y and the factors that make its sides 2, in all lanes."""
    widths = np.diff(boxes.astype(float))[..., 0]
    widths[abs(widths) < 4 * np.finfo(boxes.dtype).tiny] = np.inf
    both = np.concatenate([boxes[..., 0], (2 / widths).astype(boxes.dtype)], 1)
    return both[..., None].repeat(_LANES, 2)


def _dot(left: Sequence[Array], right: Sequence[Array]) -> Array:
    """Σ left[i] right[i], with the first term, usually the largest, added last."""
    products = [a * b for a, b in zip(left, right, strict=True)]
    return functools.reduce(operator.add, [*products[1:], products[0]])


def _doubling(u: Array, size: int) -> list[Array]:
    """T_k(u) by T_{i+j} = 2 T_i T_j - T_{i-j}, in fewer dependent steps."""
    terms = [jnp.ones_like(u), u]
    for k in range(2, size):
        terms.append(2 * terms[k // 2] * terms[k - k // 2] - terms[k % 2])
    return terms[:size]


def _in_lanes(v: Float[Array, "p 1"], groups: int) -> list[Float[Array, "p lanes"]]:
    """T_0 to T_3, then T_4 to T_7 and so on, by T_{k+4} = 2 T_4 T_k - T_{k-4}."""
    powers = np.stack(
        [np.pad(chebyshev.cheb2poly(c), (0, 4 - k)) for k, c in enumerate(np.eye(5))]
    )

    def horner(rows: np.ndarray) -> Array:
        top, *rest = rows.T[::-1, None].astype(v.dtype)
        return functools.reduce(lambda total, c: total * v + c, rest, top)

    terms = [horner(powers[:0:-1]), horner(powers[:4, :4])]
    twice = 2 * _doubling(v, _LANES + 1)[-1]
    while len(terms) <= groups:
        terms.append(twice * terms[-1] - terms[-2])
    return terms[1:]


def _basis(
    terms: Callable[[Array], Any],
    form: Form,
    axis: int,
    frame: Callable[[int], Array],
    z: Array,
) -> Any:
    """`terms` of the unit coordinate, differentiated in z as `form` says."""
    stretch = frame(2 + axis)
    u = (z - frame(axis)) * stretch - 1
    if form.clip:
        u = jnp.where(u > -1, jnp.where(u < 1, u, 1), -1)
    for _ in range(form.orders[axis]):
        terms = lambda u, f=terms: jax.jvp(f, (u,), (stretch,))[1]
    return terms(u)


def _patch(table: Any, frames: Frames, row: Array) -> Array:
    return (
        row
        if table.shape[0] == len(frames)
        else jax.lax.rem(row, np.int32(len(frames)))
    )


def _unrolled(
    form: Form, table: Array, frames: Frames, x: Array, y: Array, row: Array
) -> Array:
    """Four neighbouring terms at a time, in one loop that has nothing but vectors.

    XLA makes each gather of four one load, which is twice as fast as single terms. But
    the sum over the four must stay out of that loop, or it is thirty times as slow.
    """
    rows, n, m = table.shape
    groups = -(-m // _LANES)
    table = resize(table, (groups * _LANES - 1,)).reshape(rows, n * groups, _LANES)

    def sums(
        table: Array, frames: Frames, x: Array, y: Array, row: Array, patch: Array
    ) -> Array:
        frame = lambda k: take(frames[:, k], patch)
        across = _basis(lambda u: _doubling(u, n), form, 0, frame, x[:, None])
        along = _basis(lambda v: _in_lanes(v, groups), form, 1, frame, y[:, None])
        column = lambda j: [take(table[:, i * groups + j], row) for i in range(n)]
        return _dot(along, [_dot(across, column(j)) for j in range(groups)])

    lanes = isolated(sums, table, frames, x, y, row, _patch(table, frames, row))
    return functools.reduce(operator.add, jnp.unstack(lanes, axis=1)[::-1])


def _tables(
    form: Form, table: Any, frames: Frames, x: Array, y: Array, row: Array
) -> list[Array]:
    frame = lambda k: take(frames[:, k, 0], _patch(table, frames, row))
    return [
        _basis(functools.partial(vandermonde, size=size), form, axis, frame, z)
        for axis, (size, z) in enumerate(zip(table.shape[1:], (x, y), strict=True))
    ]


def _gathered(
    form: Form, table: Array, frames: Frames, x: Array, y: Array, row: Array
) -> Array:
    return einsum(
        "pij,ip,jp->p", take(table, row), *_tables(form, table, frames, x, y, row)
    )


def _block(shape: Sequence[int], cpu: bool) -> int:
    return max((_CPU_TABLE if cpu else WIDE_TABLE) // math.prod(shape[1:]), 16)


def _flat(*arrays: Array) -> list[Array]:
    return [a.ravel() for a in jnp.broadcast_arrays(*arrays)]


def evaluate(
    table: Array,
    frames: Frames,
    row: Array,
    x: Array,
    y: Array,
    *,
    form: Form,
    cpu: bool,
) -> Array:
    """The series `table[row]` at (x, y). The frames repeat along the table."""
    shape, points = jnp.broadcast_shapes(row.shape, x.shape, y.shape), _flat(x, y, row)
    if not (count := nominal(points[0].size)):
        return jnp.zeros(shape, table.dtype)
    if cpu and count >= MANY_POINTS and math.prod(table.shape[1:]) <= _MOST_UNROLLED:
        method, block = _unrolled, THREADED_BLOCK
    else:
        method, block = _gathered, _block(table.shape, cpu)
    f = lambda *block: method(form, table, frames, *block)[None]
    return map_blocks(f, 1, block, *points).reshape(shape)


def moments(
    weights: Array, frames: Frames, *where: Array, shape: Any, form: Form, cpu: bool
) -> Array:
    """The sums of weights · T_i T_j over the points of each row."""

    def add(
        total: Array, fresh: Array, w: Array, row: Array, x: Array, y: Array
    ) -> Array:
        across, along = _tables(form, total, frames, x, y, row)
        across = across * jnp.where(fresh, w, 0)[None]
        terms = across.T[:, :, None] * along.T[:, None, :]
        return total.at[row].add(terms, mode="promise_in_bounds")

    zero, points = jnp.zeros(shape, weights.dtype), _flat(weights, *where)
    if not nominal(points[0].size):
        return zero
    return fold_blocks(add, zero, _block(shape, cpu), *points).sum(0)
