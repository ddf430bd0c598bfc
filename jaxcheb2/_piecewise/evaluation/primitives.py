"""Evaluation on patches, and its transpose, as a pair of JAX primitives.

With a table c of series, and a row r(k) and a point (x_k, y_k) for each k, they are

    values[k]        = Σ_ij c[r(k), i, j] T_i(x_k) T_j(y_k)
    moments[r, i, j] = Σ_{k: r(k) = r} w[k] T_i(x_k) T_j(y_k)

where T_i is mapped to the box of that row, and may be differentiated. The first is
linear in c and the second in w, and each is the transpose of the other. A derivative in
x or y only raises the order of the derivative of T. So the pair is closed under
differentiation, and no kernel's code is ever differentiated.

Under `vmap`, mapped series become further rows of the table, as outputs do. The kernel
is thus chosen after all `vmap`s, when the true number of points is known.

Both primitives take (c or w, maps, row, x, y), in that order.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad
from jaxtyping import Array, Float, Int

from ..._kernels.backend.primitive import (
    PATCH_PRIMITIVE_NAME,
    PrimitiveRules,
    mapped_axis_first,
    register_primitive,
)
from ..._kernels.backend.sharding import match_varying_axes
from ..._runtime.jit import standard_promotion
from .kernel import AffineMaps, PatchBasis, TableShape, evaluate, moments

_values_p = Primitive(PATCH_PRIMITIVE_NAME)
_moments_p = Primitive("patch_moments")


def patch_values(
    table: Float[Array, "rows n m"],
    maps: AffineMaps,
    row: Int[Array, "*#points"],
    x: Float[Array, "*#points"],
    y: Float[Array, "*#points"],
    *,
    clip: bool,
) -> Float[Array, "*points"]:
    """The series `table[row]` at (x, y). `row`, x and y must have the same rank.

    Row r lies on patch r modulo the number of patches. `clip` is as in `PatchBasis`.
    """
    basis = PatchBasis(orders=(0, 0), clip=clip)
    return _values_p.bind(*match_varying_axes(table, maps, row, x, y), basis=basis)


# The types of the results, as cheap expressions from which JAX also infers sharding


def _like_values(
    table: Array, maps: AffineMaps, row: Array, x: Array, y: Array, basis: PatchBasis
) -> Array:
    return table.sum() + row.astype(x.dtype) + x + y


def _like_moments(
    weights: Array, *points: Array, shape: TableShape, basis: PatchBasis
) -> Array:
    return weights.sum() + jnp.zeros(shape, weights.dtype)


# Forward derivatives, by the product rule


def _coordinate_tangents(
    tangents: Sequence[Any], basis: PatchBasis
) -> list[tuple[Array, PatchBasis]]:
    """The tangent of x and that of y, unless zero, each with the basis' derivative."""
    *_, x_tangent, y_tangent = tangents
    order_in_x, order_in_y = basis.orders
    pairs = [
        (x_tangent, basis._replace(orders=(order_in_x + 1, order_in_y))),
        (y_tangent, basis._replace(orders=(order_in_x, order_in_y + 1))),
    ]
    return [pair for pair in pairs if not isinstance(pair[0], ad.Zero)]


@standard_promotion
def _values_jvp(
    primals: Any, tangents: Any, *, basis: PatchBasis
) -> tuple[Array, Array]:
    table, maps, row, x, y = primals
    table_tangent = tangents[0]

    def values(table: Array, basis: PatchBasis) -> Array:
        return _values_p.bind(table, maps, row, x, y, basis=basis)

    terms = [
        values(table, derivative) * tangent
        for tangent, derivative in _coordinate_tangents(tangents, basis)
    ]
    if not isinstance(table_tangent, ad.Zero):
        terms.append(values(table_tangent, basis))
    return values(table, basis), sum(terms[1:], start=terms[0])


@standard_promotion
def _moments_jvp(
    primals: Any, tangents: Any, *, shape: TableShape, basis: PatchBasis
) -> tuple[Array, Array]:
    weights, maps, row, x, y = primals
    weights_tangent = tangents[0]

    def sums(weights: Array, basis: PatchBasis) -> Array:
        return _moments_p.bind(weights, maps, row, x, y, shape=shape, basis=basis)

    terms = [
        sums(weights * tangent, derivative)
        for tangent, derivative in _coordinate_tangents(tangents, basis)
    ]
    if not isinstance(weights_tangent, ad.Zero):
        terms.append(sums(weights_tangent, basis))
    return sums(weights, basis), sum(terms[1:], start=terms[0])


# Transposes. Each primitive is linear in its first argument only.


def _values_transpose(
    cotangent: Any, *arguments: Any, basis: PatchBasis
) -> list[Array | None]:
    table, maps, row, x, y = arguments
    weights = ad.instantiate_zeros(cotangent)
    shape = table.aval.shape
    sums = _moments_p.bind(weights, maps, row, x, y, shape=shape, basis=basis)
    return [sums, None, None, None, None]


def _moments_transpose(
    cotangent: Any, *arguments: Any, shape: TableShape, basis: PatchBasis
) -> list[Array | None]:
    _, maps, row, x, y = arguments
    table = ad.instantiate_zeros(cotangent)
    values = _values_p.bind(table, maps, row, x, y, basis=basis)
    return [values, None, None, None, None]


# Rules for `vmap`. The maps come from a static layout, so they are never mapped.


def _rows_in_stack(row: Array, table_count: int, rows_per_table: int) -> Array:
    """Row numbers in concatenated tables, where `row[k]` refers to table k."""
    first_rows = rows_per_table * jnp.arange(table_count, dtype=row.dtype)
    return row + jax.lax.expand_dims(first_rows, range(1, row.ndim))


def _values_batch(
    arrays: Any, mapped_axes: Any, *, basis: PatchBasis
) -> tuple[Array, int]:
    tables, maps, row, x, y = mapped_axis_first(arrays, mapped_axes)
    table_count, rows_per_table, n, m = tables.shape
    is_table_mapped = mapped_axes[0] is not None
    if is_table_mapped:
        row = _rows_in_stack(row, table_count, rows_per_table)
    table = tables.reshape(-1, n, m)
    return _values_p.bind(
        *match_varying_axes(table, maps[0], row, x, y), basis=basis
    ), 0


def _moments_batch(
    arrays: Any, mapped_axes: Any, *, shape: TableShape, basis: PatchBasis
) -> tuple[Array, int]:
    # Whichever argument is mapped, each member of the batch has a table of its own.
    arrays = mapped_axis_first(arrays, mapped_axes)
    table_count: Any = jnp.broadcast_shapes(*(array.shape[:1] for array in arrays))[0]
    rows_per_table, n, m = shape
    weights, maps, row, x, y = arrays
    weights = jnp.broadcast_to(weights, (table_count, *weights.shape[1:]))
    maps = maps[0]
    row = _rows_in_stack(row, table_count, rows_per_table)
    stacked_shape = table_count * rows_per_table, n, m
    sums = _moments_p.bind(weights, maps, row, x, y, shape=stacked_shape, basis=basis)
    return sums.reshape(table_count, *shape), 0


register_primitive(
    _values_p,
    evaluate,
    PrimitiveRules(_like_values, _values_jvp, _values_transpose, _values_batch),
    static=("basis",),
)
register_primitive(
    _moments_p,
    moments,
    PrimitiveRules(_like_moments, _moments_jvp, _moments_transpose, _moments_batch),
    static=("shape", "basis"),
)
