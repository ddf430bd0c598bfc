"""Sums of many small series, each point in its own, and the transpose of that.

The series are the rows of one table. A point is mapped from the box of its row to
(u, v) in [-1, 1]², and its value is Σ c[i, j] T_i(u) T_j(v). Neighbouring points may
lie on different patches, so the coefficients must be gathered for each point. There are
two kernels for that:

- `_gathered` copies each point's whole matrix, and contracts it with the two bases. It
  compiles quickly, and suits few points, high degrees and accelerators.
- `_unrolled` writes out every term, so that XLA fuses the gathers, the recurrences and
  the sums into one loop, with no intermediate arrays. It suits many points on a CPU.

Points are taken in blocks, so that the working memory does not grow with their number.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.polynomial import chebyshev

from ..._kernels.backend.blocks import (
    ACCELERATOR_BLOCK_ENTRIES,
    THREADED_BLOCK_POINTS,
    fold_blocks,
    map_blocks,
    planning_size,
)
from ..._kernels.backend.compiler import call_unfused, einsum
from ..._kernels.basis import unrolled_dot, vandermonde
from ..._kernels.evaluation.planning import MIN_UNROLLED_POINTS
from ..._runtime.padding import resize
from .lookup import take

# For each patch: x0, y0, 2 / (x1 - x0) and 2 / (y1 - y0). Each is repeated in all the
# lanes, so that `_unrolled` can load it as a vector.
AffineMaps = Float[Array, "patches 4 lanes"]

# The shape (rows, n, m) of a table of series.
TableShape = tuple[int, ...]

# `_unrolled` works on vectors of this many neighbouring terms in y, one in each lane.
_LANES = 4

# The next three affect only speed and memory. See the `patches` benchmark.

# Series with more terms than this, 24², are not unrolled, since the time to compile
# grows with the number of terms.
_MAX_UNROLLED_TERMS = 576

# On a CPU, a block of points gathers this many coefficients, which stay in its cache.
_CPU_BLOCK_ENTRIES = 2**16

# However long the series, a block has at least this many points.
_MIN_BLOCK_POINTS = 16

# A box narrower than this many times `finfo.tiny` counts as empty, so that the factor
# 2 / width cannot overflow. (`finfo.max` is about 4 / `finfo.tiny`.)
_MIN_WIDTH_IN_TINY = 4


class PatchBasis(NamedTuple):
    """Which functions multiply the coefficients. It is a static argument.

    Attributes:
        orders: The orders of the derivative of T_i in x, and of T_j in y.
        clip: Whether a point beyond its patch, or NaN, is moved to the patch's edge.
    """

    orders: tuple[int, int]
    clip: bool


def affine_maps(boxes: Float[np.ndarray, "p 2 2"]) -> Float[np.ndarray, "p 4 lanes"]:
    """The maps from the boxes to [-1, 1]², in the boxes' type. See `AffineMaps`."""
    widths = np.diff(boxes.astype(float))[..., 0]
    # Padding is empty, and rounding may close a box. Such a box gets the factor 0.
    widths[abs(widths) < _MIN_WIDTH_IN_TINY * np.finfo(boxes.dtype).tiny] = np.inf
    factors = (2 / widths).astype(boxes.dtype)
    maps = np.concatenate([boxes[..., 0], factors], 1)
    return maps[..., None].repeat(_LANES, 2)


def evaluate(
    table: Float[Array, "rows n m"],
    maps: AffineMaps,
    row: Int[Array, "*#points"],
    x: Float[Array, "*#points"],
    y: Float[Array, "*#points"],
    *,
    basis: PatchBasis,
    cpu: bool,
) -> Float[Array, "*points"]:
    """The series `table[row]` at (x, y), by the kernel that suits the job."""
    points_shape = jnp.broadcast_shapes(row.shape, x.shape, y.shape)
    x, y, row = _flattened(x, y, row)
    count = planning_size(x.size)
    if not count:
        return jnp.zeros(points_shape, table.dtype)

    terms = math.prod(table.shape[1:])
    if cpu and count >= MIN_UNROLLED_POINTS and terms <= _MAX_UNROLLED_TERMS:
        method = _unrolled
        block_size = THREADED_BLOCK_POINTS
    else:
        method = _gathered
        block_size = _block_size(table.shape, cpu=cpu)

    def on_block(x: Array, y: Array, row: Array) -> Float[Array, "1 block"]:
        return method(basis, table, maps, x, y, row)[None]

    return map_blocks(on_block, 1, block_size, x, y, row).reshape(points_shape)


def moments(
    weights: Float[Array, "*points"],
    maps: AffineMaps,
    row: Int[Array, "*#points"],
    x: Float[Array, "*#points"],
    y: Float[Array, "*#points"],
    *,
    shape: TableShape,
    basis: PatchBasis,
    cpu: bool,
) -> Float[Array, "rows n m"]:
    """The transpose of `evaluate`: Σ weights · T_i T_j over the points of each row."""

    def add_block(
        total: Array,
        is_new: Bool[Array, " block"],
        weights: Array,
        row: Array,
        x: Array,
        y: Array,
    ) -> Array:
        in_x, in_y = _basis_matrices(basis, shape, maps, x, y, row)
        # The last block overlaps the one before it, whose points must not count twice.
        in_x = in_x * jnp.where(is_new, weights, 0)[None]
        outer_products = in_x.T[:, :, None] * in_y.T[:, None, :]
        return total.at[row].add(outer_products, mode="promise_in_bounds")

    zero = jnp.zeros(shape, weights.dtype)
    weights, row, x, y = _flattened(weights, row, x, y)
    if not planning_size(weights.size):
        return zero
    block_size = _block_size(shape, cpu=cpu)
    # The fold returns a total for each device's share of the points.
    return fold_blocks(add_block, zero, block_size, weights, row, x, y).sum(0)


# What the kernels share


def _flattened(*arrays: Array) -> list[Array]:
    """The arrays broadcast against each other, as vectors."""
    return [array.ravel() for array in jnp.broadcast_arrays(*arrays)]


def _block_size(shape: TableShape, *, cpu: bool) -> int:
    """The points in a block, if each of them needs a whole matrix of coefficients."""
    entries = _CPU_BLOCK_ENTRIES if cpu else ACCELERATOR_BLOCK_ENTRIES
    return max(entries // math.prod(shape[1:]), _MIN_BLOCK_POINTS)


def _patch_of(row: Array, shape: TableShape, maps: AffineMaps) -> Array:
    """The patch of each row. The table lists the patches once for each output."""
    if shape[0] == len(maps):
        return row
    return jax.lax.rem(row, np.int32(len(maps)))


def _basis_values(
    polynomials: Callable[[Array], Any],
    basis: PatchBasis,
    axis: int,
    map_entry: Callable[[int], Array],
    z: Array,
) -> Any:
    """The basis functions of one variable, at its coordinates z.

    Args:
        polynomials: Gives the Chebyshev polynomials at u in [-1, 1], as any pytree.
        basis: Says how often to differentiate them in z, and whether to clip.
        axis: 0 for x, or 1 for y.
        map_entry: Gathers that entry of `AffineMaps` for each point.
        z: The coordinates.
    """
    factor = map_entry(2 + axis)
    u = (z - map_entry(axis)) * factor - 1
    if basis.clip:
        # Unlike `jnp.clip`, this turns NaN into a number too.
        u = jnp.where(u > -1, jnp.where(u < 1, u, 1), -1)

    def derivative_in_z(f: Callable[[Array], Any]) -> Callable[[Array], Any]:
        return lambda u: jax.jvp(f, (u,), (factor,))[1]

    for _ in range(basis.orders[axis]):
        polynomials = derivative_in_z(polynomials)
    return polynomials(u)


# The kernel that gathers whole matrices


def _gathered(
    basis: PatchBasis, table: Array, maps: AffineMaps, x: Array, y: Array, row: Array
) -> Float[Array, " block"]:
    """The values at a block of points, by one gather and one contraction."""
    coeffs = take(table, row)
    in_x, in_y = _basis_matrices(basis, table.shape, maps, x, y, row)
    return einsum("pij,ip,jp->p", coeffs, in_x, in_y)


def _basis_matrices(
    basis: PatchBasis,
    shape: TableShape,
    maps: AffineMaps,
    x: Array,
    y: Array,
    row: Array,
) -> tuple[Float[Array, "n block"], Float[Array, "m block"]]:
    """The Chebyshev-Vandermonde matrices in x and in y, each point on its own patch."""
    _, n, m = shape
    map_entry = lambda entry: take(maps[:, entry, 0], _patch_of(row, shape, maps))
    in_x = _basis_values(lambda u: vandermonde(u, n), basis, 0, map_entry, x)
    in_y = _basis_values(lambda v: vandermonde(v, m), basis, 1, map_entry, y)
    return in_x, in_y


# The unrolled kernel


def _unrolled(
    basis: PatchBasis, table: Array, maps: AffineMaps, x: Array, y: Array, row: Array
) -> Float[Array, " block"]:
    """The values at a block of points, in one fused loop that has only vectors.

    The terms in y are taken in groups of four, and lane l sums those with j = l mod 4.
    XLA makes the gather of a group one vector load, which is twice as fast as gathering
    single terms.
    """
    rows, n, m = table.shape
    groups = math.ceil(m / _LANES)
    table = resize(table, (groups * _LANES - 1,)).reshape(rows, n * groups, _LANES)

    def lane_sums(
        table: Array, maps: AffineMaps, x: Array, y: Array, row: Array, patch: Array
    ) -> Float[Array, "block lanes"]:
        map_entry = lambda entry: take(maps[:, entry], patch)
        singly = lambda u: _chebyshev_by_doubling(u, n)
        in_groups = lambda v: _chebyshev_in_groups(v, groups)
        in_x = _basis_values(singly, basis, 0, map_entry, x[:, None])
        in_y = _basis_values(in_groups, basis, 1, map_entry, y[:, None])

        def sum_over_x(group: int) -> Array:
            coeffs = [take(table[:, i * groups + group], row) for i in range(n)]
            return unrolled_dot(in_x, coeffs)

        return unrolled_dot(in_y, [sum_over_x(group) for group in range(groups)])

    # If XLA fuses the sum over the lanes into the loop, it is thirty times as slow.
    patch = _patch_of(row, table.shape, maps)
    lanes = call_unfused(lane_sums, table, maps, x, y, row, patch)
    # The first lane has the constant term, usually the largest, so it is added last.
    return functools.reduce(operator.add, jnp.unstack(lanes, axis=1)[::-1])


def _chebyshev_by_doubling(u: Array, count: int) -> list[Array]:
    """The first `count` polynomials at u, by T_{i+j} = 2 T_i T_j - T_{i-j}.

    With i and j as near as possible, T_k depends on a chain of about log₂ k steps,
    where the three-term recurrence has k. So the processor can overlap them.
    """
    terms = [jnp.ones_like(u), u]
    for k in range(2, count):
        terms.append(2 * terms[k // 2] * terms[k - k // 2] - terms[k % 2])
    return terms[:count]


def _chebyshev_in_groups(
    v: Float[Array, "block lanes"], groups: int
) -> list[Float[Array, "block lanes"]]:
    """The vectors (T_0, ..., T_3), (T_4, ..., T_7) and so on, at v.

    Each follows from the two before it, by T_{k+4} = 2 T_4 T_k - T_{k-4}. The first two
    are computed by Horner's rule, with a different polynomial in each lane.
    """
    # Row k has the coefficients of T_k in powers of v, for k from 0 to 4.
    monomial_coeffs = np.stack(
        [
            np.pad(chebyshev.cheb2poly(unit_vector), (0, _LANES - k))
            for k, unit_vector in enumerate(np.eye(_LANES + 1))
        ]
    )

    def horner(coeffs_of_lanes: np.ndarray) -> Array:
        leading, *lower = coeffs_of_lanes.T[::-1, None].astype(v.dtype)
        return functools.reduce(lambda total, c: total * v + c, lower, leading)

    # Since T_{-k} = T_k, the group before the first is (T_4, T_3, T_2, T_1).
    before_first = horner(monomial_coeffs[:0:-1])
    first = horner(monomial_coeffs[:_LANES, :_LANES])
    twice_t4 = 2 * _chebyshev_by_doubling(v, _LANES + 1)[-1]
    vectors = [before_first, first]
    for _ in range(groups - 1):
        vectors.append(twice_t4 * vectors[-1] - vectors[-2])
    return vectors[1:]
