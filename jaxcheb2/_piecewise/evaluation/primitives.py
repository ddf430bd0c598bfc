"""The kernel and its transpose, as a pair of JAX primitives.

As for one series, derivatives follow the mathematics, and the code is chosen after all
`vmap`s. Outputs and mapped series are only further rows of the table.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad
from jaxtyping import Array, Float, Int

from ..._kernels.primitive import PATCH_EVALUATION, Rules, define, to_front
from ..._kernels.sharding import varying_alike
from ..._runtime.jit import standard_promotion
from .kernel import Form, Frames, evaluate, moments

_values_p = Primitive(PATCH_EVALUATION)
_moments_p = Primitive("patch_moments")


def values(
    table: Float[Array, "rows n m"],
    frames: Frames,
    row: Int[Array, "*#points"],
    x: Float[Array, "*#points"],
    y: Float[Array, "*#points"],
    clip: bool,
) -> Float[Array, "*points"]:
    """The series `table[row]` at (x, y), which all have one rank. The frames repeat."""
    return _values_p.bind(
        *varying_alike(table, frames, row, x, y), form=Form((0, 0), clip)
    )


def _like_values(
    table: Array, _: Frames, row: Array, x: Array, y: Array, **__: Any
) -> Array:
    return table.sum() + row.astype(x.dtype) + x + y


def _like_moments(weights: Array, *_: Array, shape: Any, **__: Any) -> Array:
    return weights.sum() + jnp.zeros(shape, weights.dtype)


def _moved(tangents: Sequence[Any], form: Form) -> list[tuple[Array, Form]]:
    """The tangent of each coordinate that has one, and the derivative it needs."""
    i, j = form.orders
    higher = form._replace(orders=(i + 1, j)), form._replace(orders=(i, j + 1))
    pairs = zip(tangents[3:], higher, strict=True)
    return [pair for pair in pairs if not isinstance(pair[0], ad.Zero)]


@standard_promotion
def _values_jvp(primals: Any, tangents: Any, *, form: Form) -> tuple[Array, Array]:
    at = lambda table, form: _values_p.bind(table, *primals[1:], form=form)
    terms = [at(primals[0], higher) * move for move, higher in _moved(tangents, form)]
    if not isinstance(tangents[0], ad.Zero):
        terms.append(at(tangents[0], form))
    return at(primals[0], form), sum(terms[1:], start=terms[0])


@standard_promotion
def _moments_jvp(
    primals: Any, tangents: Any, *, shape: Any, form: Form
) -> tuple[Array, Array]:
    sums = lambda w, form: _moments_p.bind(w, *primals[1:], shape=shape, form=form)
    terms = [sums(primals[0] * move, higher) for move, higher in _moved(tangents, form)]
    if not isinstance(tangents[0], ad.Zero):
        terms.append(sums(tangents[0], form))
    return sums(primals[0], form), sum(terms[1:], start=terms[0])


def _values_transpose(cotangent: Any, table: Any, *where: Array, form: Form) -> Any:
    weights, shape = ad.instantiate_zeros(cotangent), table.aval.shape
    return [_moments_p.bind(weights, *where, shape=shape, form=form), *[None] * 4]


def _moments_transpose(
    cotangent: Any, _: Any, *where: Array, shape: Any, form: Form
) -> Any:
    table = ad.instantiate_zeros(cotangent)
    return [_values_p.bind(table, *where, form=form), *[None] * 4]


def _in_stack(row: Array, count: int, rows: int) -> Array:
    """The rows in a stack of `count` tables: each mapped point has its own table."""
    first = rows * jnp.arange(count, dtype=row.dtype)
    return row + jax.lax.expand_dims(first, range(1, row.ndim))


def _values_batch(arrays: Any, axes: Any, *, form: Form) -> tuple[Array, int]:
    tables, frames, row, x, y = to_front(arrays, axes)
    if axes[0] is not None:
        row = _in_stack(row, *tables.shape[:2])
    table = tables.reshape(-1, *tables.shape[2:])
    return _values_p.bind(*varying_alike(table, frames[0], row, x, y), form=form), 0


def _moments_batch(
    arrays: Any, axes: Any, *, shape: Any, form: Form
) -> tuple[Array, int]:
    weights, frames, row, x, y = moved = to_front(arrays, axes)
    (count,) = jnp.broadcast_shapes(*(a.shape[:1] for a in moved))
    weights = jnp.broadcast_to(weights, (count, *weights.shape[1:]))
    where = frames[0], _in_stack(row, count, shape[0]), x, y
    sums = _moments_p.bind(
        weights, *where, shape=(count * shape[0], *shape[1:]), form=form
    )
    return sums.reshape(count, *shape), 0


define(
    _values_p,
    evaluate,
    Rules(_like_values, _values_jvp, _values_transpose, _values_batch),
    static=("form",),
)
define(
    _moments_p,
    moments,
    Rules(_like_moments, _moments_jvp, _moments_transpose, _moments_batch),
    static=("shape", "form"),
)
