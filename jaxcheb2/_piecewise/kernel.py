"""Many small series, each point in its own: a primitive, and its transpose.

As for one series, derivatives follow the mathematics, and the code is chosen after all
`vmap`s. Outputs and mapped series are only further rows of the table.
"""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad
from jaxtyping import Array, Float, Int
from numpy.polynomial import chebyshev

from .._compile import promoting
from .._kernels.basis import einsum, recurrence, vandermonde
from .._kernels.blocks import (
    THREADED_BLOCK,
    WIDE_TABLE,
    fold_blocks,
    isolated,
    map_blocks,
    nominal,
)
from .._kernels.evaluation.mode import MANY_POINTS
from .._kernels.primitive import Rules, define, to_front
from .._kernels.sharding import varying_alike
from .._ladder import resize
from .lookup import take

Orders = tuple[int, int]

_values_p = Primitive("patch_values")
_moments_p = Primitive("patch_moments")

_LANES = 4
# Longer series are not unrolled. On a CPU, a block of them should stay in its cache.
_MOST_UNROLLED, _CPU_TABLE = 576, 2**16


def values(
    table: Float[Array, "rows n m"],
    row: Int[Array, "*#points"],
    u: Float[Array, "*#points"],
    v: Float[Array, "*#points"],
) -> Float[Array, "*points"]:
    """The series `table[row]` at (u, v). The last three have one rank."""
    return _values_p.bind(*varying_alike(table, row, u, v), orders=(0, 0))


def _derivative(f: Any, z: Array, order: int) -> Any:
    if not order:
        return f(z)
    return _derivative(lambda z: jax.jvp(f, (z,), (jnp.ones_like(z),))[1], z, order - 1)


def _dot(left: Sequence[Array], right: Sequence[Array]) -> Array:
    """Σ left[i] right[i], with the first terms, usually the largest, added last."""
    products = [a * b for a, b in zip(left, right, strict=True)]
    return functools.reduce(operator.add, products[::-1])


def _in_lanes(v: Float[Array, "p 1"], groups: int) -> list[Float[Array, "p lanes"]]:
    """T_0 to T_3, then T_4 to T_7 and so on, by T_{k+4} = 2 T_4 T_k - T_{k-4}."""
    powers = np.stack(
        [np.pad(chebyshev.cheb2poly(c), (0, 4 - k)) for k, c in enumerate(np.eye(5))]
    )
    horner = lambda rows: functools.reduce(
        lambda total, c: total * v + c[None], rows.T[::-1].astype(v.dtype), 0 * v
    )
    terms = [horner(powers[:0:-1]), horner(powers[:4, :4])]
    twice = 2 * recurrence(v, _LANES + 1)[-1]
    while len(terms) <= groups:
        terms.append(twice * terms[-1] - terms[-2])
    return terms[1:]


def _unrolled(orders: Orders, table: Array, u: Array, v: Array, row: Array) -> Array:
    """Four neighbouring terms at a time. XLA makes each such gather one vector load,
    if the sum over the four is kept out of the loop. That is twice as fast as single
    terms, and the sum in the same loop would be thirty times as slow."""
    rows, n, m = table.shape
    groups = -(-m // _LANES)
    table = resize(table, (groups * _LANES - 1,)).reshape(rows, n * groups, _LANES)

    def sums(table: Array, u: Array, v: Array, row: Array) -> Float[Array, "p lanes"]:
        across = _derivative(lambda u: recurrence(u, n), u[:, None], orders[0])
        along = _derivative(lambda v: _in_lanes(v, groups), v[:, None], orders[1])
        column = lambda j: [take(table[:, i * groups + j], row) for i in range(n)]
        return _dot(along, [_dot(across, column(j)) for j in range(groups)])

    lanes = jnp.unstack(isolated(sums, table, u, v, row), axis=1)
    return functools.reduce(operator.add, lanes[::-1])


def _bases(shape: Sequence[int], orders: Orders, u: Array, v: Array) -> list[Array]:
    return [
        _derivative(functools.partial(vandermonde, size=size), z, order)
        for size, z, order in zip(shape[1:], (u, v), orders, strict=True)
    ]


def _gathered(orders: Orders, table: Array, u: Array, v: Array, row: Array) -> Array:
    return einsum("pij,ip,jp->p", take(table, row), *_bases(table.shape, orders, u, v))


def _block(shape: Sequence[int], cpu: bool) -> int:
    return max((_CPU_TABLE if cpu else WIDE_TABLE) // math.prod(shape[1:]), 16)


def _flat(*arrays: Array) -> list[Array]:
    return [a.ravel() for a in jnp.broadcast_arrays(*arrays)]


def _values(
    table: Array, row: Array, u: Array, v: Array, *, orders: Orders, cpu: bool
) -> Array:
    shape, points = jnp.broadcast_shapes(row.shape, u.shape, v.shape), _flat(u, v, row)
    if not (count := nominal(points[0].size)):
        return jnp.zeros(shape, table.dtype)
    if cpu and count >= MANY_POINTS and math.prod(table.shape[1:]) <= _MOST_UNROLLED:
        method, block = _unrolled, THREADED_BLOCK
    else:
        method, block = _gathered, _block(table.shape, cpu)
    f = lambda *block: method(orders, table, *block)[None]
    return map_blocks(f, 1, block, *points).reshape(shape)


def _moments(
    weights: Array,
    row: Array,
    u: Array,
    v: Array,
    *,
    shape: tuple[int, ...],
    orders: Orders,
    cpu: bool,
) -> Array:
    def add(
        total: Array, fresh: Array, w: Array, row: Array, u: Array, v: Array
    ) -> Any:
        across, along = _bases(shape, orders, u, v)
        across = across * jnp.where(fresh, w, 0)[None]
        terms = across.T[:, :, None] * along.T[:, None, :]
        return total.at[row].add(terms, mode="promise_in_bounds")

    zero, points = jnp.zeros(shape, weights.dtype), _flat(weights, row, u, v)
    if not nominal(points[0].size):
        return zero
    return fold_blocks(add, zero, _block(shape, cpu), *points).sum(0)


def _like_values(table: Array, row: Array, u: Array, v: Array, **_: Any) -> Array:
    return table.sum() + row.astype(u.dtype) + u + v


def _like_moments(
    weights: Array, *_: Array, shape: tuple[int, ...], **__: Any
) -> Array:
    return weights.sum() + jnp.zeros(shape, weights.dtype)


def _moved(tangents: Sequence[Any], orders: Orders) -> list[tuple[Array, Orders]]:
    """The tangent of each coordinate that has one, with the orders that it needs."""
    higher = (orders[0] + 1, orders[1]), (orders[0], orders[1] + 1)
    pairs = zip(tangents[2:], higher, strict=True)
    return [pair for pair in pairs if not isinstance(pair[0], ad.Zero)]


@promoting
def _values_jvp(primals: Any, tangents: Any, *, orders: Orders) -> tuple[Array, Array]:
    terms = [
        _values_p.bind(*primals, orders=higher) * move
        for move, higher in _moved(tangents, orders)
    ]
    if not isinstance(tangents[0], ad.Zero):
        terms.append(_values_p.bind(tangents[0], *primals[1:], orders=orders))
    return _values_p.bind(*primals, orders=orders), sum(terms[1:], start=terms[0])


@promoting
def _moments_jvp(
    primals: Any, tangents: Any, *, shape: tuple[int, ...], orders: Orders
) -> tuple[Array, Array]:
    weights, *where = primals
    sums = lambda w, orders: _moments_p.bind(w, *where, shape=shape, orders=orders)
    terms = [sums(weights * move, higher) for move, higher in _moved(tangents, orders)]
    if not isinstance(tangents[0], ad.Zero):
        terms.append(sums(tangents[0], orders))
    return sums(weights, orders), sum(terms[1:], start=terms[0])


def _values_transpose(cotangent: Any, table: Any, *where: Array, orders: Orders) -> Any:
    weights, shape = ad.instantiate_zeros(cotangent), table.aval.shape
    return [_moments_p.bind(weights, *where, shape=shape, orders=orders), *[None] * 3]


def _moments_transpose(
    cotangent: Any, _: Any, *where: Array, shape: Any, orders: Orders
) -> Any:
    table = ad.instantiate_zeros(cotangent)
    return [_values_p.bind(table, *where, orders=orders), *[None] * 3]


def _in_stack(row: Array, count: int, rows: int) -> Array:
    """The rows in a stack of `count` tables: each mapped point has its own table."""
    first = rows * jnp.arange(count, dtype=row.dtype)
    return row + jax.lax.expand_dims(first, range(1, row.ndim))


def _values_batch(arrays: Any, axes: Any, *, orders: Orders) -> tuple[Array, int]:
    tables, row, u, v = to_front(arrays, axes)
    if axes[0] is not None:
        row = _in_stack(row, *tables.shape[:2])
    table = tables.reshape(-1, *tables.shape[2:])
    return _values_p.bind(*varying_alike(table, row, u, v), orders=orders), 0


def _moments_batch(
    arrays: Any, axes: Any, *, shape: tuple[int, ...], orders: Orders
) -> tuple[Array, int]:
    weights, row, u, v = moved = to_front(arrays, axes)
    (count,) = jnp.broadcast_shapes(*(a.shape[:1] for a in moved))
    weights = jnp.broadcast_to(weights, (count, *weights.shape[1:]))
    where, stack = (
        (_in_stack(row, count, shape[0]), u, v),
        (count * shape[0], *shape[1:]),
    )
    sums = _moments_p.bind(weights, *where, shape=stack, orders=orders)
    return sums.reshape(count, *shape), 0


define(
    _values_p,
    _values,
    Rules(_like_values, _values_jvp, _values_transpose, _values_batch),
    static=("orders",),
)
define(
    _moments_p,
    _moments,
    Rules(_like_moments, _moments_jvp, _moments_transpose, _moments_batch),
    static=("shape", "orders"),
)
