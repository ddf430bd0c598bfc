"""Evaluation by a nonuniform FFT (NUFFT), at a fixed cost per point for any degree.

In t = arccos u a Chebyshev series is a cosine series, so its evaluation at arbitrary
points is a NUFFT of type 2. That has three steps:

1. Deconvolve: divide each coefficient by the Fourier transform of a narrow window.
2. Tabulate the resulting series by an FFT, on a uniform grid in t that is oversampled
   at least twice. This is the *fine grid*.
3. Interpolate: the value at a point is the sum of the nearby table entries, weighted by
   the window. Those entries are the point's *stencil*.

The transpose is a NUFFT of type 1. It spreads each point's weight over its stencil, and
then applies the transpose of the first two steps.

An axis with no more terms than the window is wide would gain nothing, so it stays in
the Chebyshev basis. Its stencil is then all its terms, with the weights T_j. All points
must lie in the square, where arccos is real.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..backend.blocks import ACCELERATOR_BLOCK_ENTRIES, THREADED_BLOCK_POINTS
from ..backend.compiler import call_unfused, einsum
from ..basis import three_term_recurrence, vandermonde
from ..transform import next_fast_size
from .nufft_window import (
    FLOAT32_WIDTH,
    FLOAT64_WIDTH,
    fourier_transform,
    polynomial_pieces,
    window_width,
)
from .planning import EvaluationSizes, Evaluator, KernelPlan, MomentAccumulator

CAN_EXTRAPOLATE = False

# The fine grid has this many steps for each term. The window is designed for it.
_OVERSAMPLING = 2

# All the constants below affect only speed. Those named NS are nanoseconds for one
# output on a CPU, fitted to the `kernels` and `gradients` benchmarks.

# To interpolate at one point from a stencil of width × width entries.
_NS_PER_SQUARE_STENCIL = {FLOAT32_WIDTH: 11.5, FLOAT64_WIDTH: 82}

# The same in float64 if the second axis stays in the Chebyshev basis: a fixed part, and
# a part for each of its terms.
_NS_PER_NARROW_STENCIL = 9.5
_NS_PER_STENCIL_COLUMN = 1.3

# To compute the table: for each entry in float64, and a fixed overhead.
_NS_PER_TABLE_ENTRY = 16
_NS_PER_TABLE = 5e4

# What spreading costs beyond interpolation: for each point, and each stencil entry.
_NS_PER_SPREAD_POINT = 20
_NS_PER_SPREAD_ENTRY = 0.3

# On an accelerator, reading a table entry at random is taken to cost this many
# multiplications, and computing an entry this many reads. Neither has been measured.
_MULTIPLICATIONS_PER_READ = 64
_READS_PER_TABLE_ENTRY = 4

# A CPU's scatter is quickest while its updates fit the first-level cache. So weights
# are computed for a block of points, and then scattered for a smaller group at a time.
_SPREAD_BLOCK_POINTS = 2048
_SPREAD_GROUP_POINTS = 64


def _stencil_entries(sizes: EvaluationSizes) -> int:
    """The number of table entries that one point reads, over all outputs."""
    k, _, m = sizes.shape
    width = window_width(sizes.dtype)
    return k * width * min(m, width)


def _cost(sizes: EvaluationSizes) -> float:
    """The cost of computing the table and interpolating from it."""
    k, n, m = sizes.shape
    width = window_width(sizes.dtype)
    if n <= width:
        # Neither axis would be transformed.
        return math.inf
    table_entries = _OVERSAMPLING * n * (_OVERSAMPLING * m if m > width else m)
    if not sizes.cpu:
        stencil_reads = sizes.points * _stencil_entries(sizes)
        table_reads = _READS_PER_TABLE_ENTRY * k * table_entries
        return _MULTIPLICATIONS_PER_READ * (stencil_reads + table_reads)
    if m > width:
        cost_per_point = _NS_PER_SQUARE_STENCIL[width]
    else:
        in_float64 = _NS_PER_NARROW_STENCIL + _NS_PER_STENCIL_COLUMN * m
        cost_per_point = sizes.precision_factor * in_float64
    table_cost = _NS_PER_TABLE_ENTRY * sizes.precision_factor * table_entries
    return k * (sizes.points * cost_per_point + table_cost + _NS_PER_TABLE)


def plan(sizes: EvaluationSizes) -> KernelPlan:
    """The cost and blocking of `evaluator`."""
    cost = math.inf if sizes.has_few_points else _cost(sizes)
    if not sizes.cpu:
        block = ACCELERATOR_BLOCK_ENTRIES // _stencil_entries(sizes)
        return KernelPlan(cost=cost, block=block)
    unfused = not sizes.has_few_points
    return KernelPlan(cost=cost, block=THREADED_BLOCK_POINTS, unfused=unfused)


def transpose_plan(sizes: EvaluationSizes) -> KernelPlan:
    """The cost and blocking of `accumulator`."""
    entries = _stencil_entries(sizes)
    if not sizes.cpu:
        return KernelPlan(cost=_cost(sizes), block=ACCELERATOR_BLOCK_ENTRIES // entries)
    outputs = sizes.shape[0]
    extra_per_point = _NS_PER_SPREAD_POINT * outputs + _NS_PER_SPREAD_ENTRY * entries
    cost = _cost(sizes) + sizes.points * extra_per_point
    return KernelPlan(cost=cost, block=_SPREAD_BLOCK_POINTS)


def _fine_steps(size: int) -> int:
    """The number of steps of the fine grid over [0, π], for an axis of `size` terms."""
    return _OVERSAMPLING * next_fast_size(size)


def _tabulate_last_axis(
    coeffs: Float[Array, "k other size"],
) -> Float[Array, "k fine other"]:
    """Deconvolve the last axis, take it to the fine grid, and swap the last two axes.

    The grid is t = (i + ½)π / steps. It goes on for half a window beyond each end of
    [0, π], so that no stencil has to wrap around.
    """
    size = coeffs.shape[-1]
    width = window_width(coeffs.dtype)
    if size <= width:
        return coeffs.mT
    steps = _fine_steps(size)
    frequency = np.arange(size) * (np.pi / steps)
    # The phase shifts the grid by half a step, and steps / 2 undoes `irfft`'s scaling.
    factors = (
        np.exp(0.5j * frequency) * (steps / 2) / fourier_transform(frequency, width)
    )
    # `irfft` counts each term twice, but for the constant and the Nyquist frequency.
    factors[0] *= 2
    if 2 * (size - 1) == steps:
        factors[-1] *= 2
    factors = factors.astype(np.result_type(coeffs.dtype, np.complex64))
    # A real FFT of length `steps` gives the points of even i, around the whole circle.
    # That is enough: the series is even, so point i has the value of point -(i + 1).
    even_points = jnp.fft.irfft(coeffs * factors[None, None], steps)
    i = np.arange(-width // 2, steps + width // 2)
    return even_points.mT[:, np.where(i % 2 == 0, i // 2, -(i + 1) // 2) % steps]


def _tabulate(coeffs: Float[Array, "k n m"]) -> Float[Array, "k rows columns"]:
    """The table of each output: steps 1 and 2, along both axes."""
    return _tabulate_last_axis(_tabulate_last_axis(coeffs))


def _horner(powers: Float[np.ndarray, "powers ..."], x: Array) -> Array:
    """The polynomial with these monomial coefficients, constant first, at x."""
    *lower, leading = powers.astype(x.dtype)
    return functools.reduce(lambda total, c: total * x + c, lower[::-1], leading)


def _arcsin(x: Float[Array, " p"]) -> Float[Array, " p"]:
    """arcsin for |x| ≤ ½, by its Taylor series, which unlike libm's vectorises."""
    # Each term gains at least two bits.
    terms = range(1, jnp.finfo(x.dtype).nmant // 2 - 1)
    powers = np.array([math.comb(2 * k, k) / (4**k * (2 * k + 1)) for k in terms])
    return x + x * (x * x) * _horner(powers, x * x)


def _locate_on_fine_grid(
    u: Float[Array, " p"], size: int
) -> tuple[Int[Array, " p"], Float[Array, " p"]]:
    """Where each point's stencil starts, and its offset on [-1, 1] within its step.

    The rounding error of t is proportional to its size, and the degree magnifies it. So
    t is measured from the nearest of 0, π/2 and π, whose grid positions are exact:

        t = π/2 - arcsin u                   for |u| ≤ ½,
        t = 2 arcsin √((1 - |u|) / 2)        for u > ½, and π minus that for u < -½.
    """
    steps = _fine_steps(size)
    is_central = abs(u) <= 0.5
    angle = _arcsin(jnp.where(is_central, u, jnp.sqrt((1 - abs(u)) / 2)))
    multiple = jnp.where(is_central, -1, jnp.where(u > 0, 2, -2))
    position = angle * multiple * (steps / np.pi)
    origin = jnp.where(is_central, steps // 2, jnp.where(u > 0, 0, steps))
    origin = origin.astype(np.int32)
    nearest = jnp.floor(position + 0.5)
    return origin + nearest.astype(np.int32), 2 * (position - nearest)


def _unrolled_stencil(
    u: Float[Array, " p"], size: int
) -> tuple[Int[Array, " p"], list[Array]]:
    """Along one axis, where each point's stencil starts, and a list of its weights."""
    width = window_width(u.dtype)
    if size <= width:
        return jnp.zeros(u.shape, np.int32), three_term_recurrence(u, size)
    start, s = _locate_on_fine_grid(u, size)
    # The window is even, so mirror-image pieces share their even and odd parts.
    left_half = polynomial_pieces(width).T[: width // 2]
    pieces = (np.trim_zeros(piece, "b") for piece in left_half)
    parts = [(_horner(c[::2], s * s), s * _horner(c[1::2], s * s)) for c in pieces]
    left_weights = [even + odd for even, odd in parts]
    right_weights = [even - odd for even, odd in reversed(parts)]
    return start, left_weights + right_weights


def _stacked_stencil(
    u: Float[Array, " p"], size: int
) -> tuple[Int[Array, " p"], Float[Array, "p width"]]:
    """`_unrolled_stencil` with the weights as one array. Stacking its list is slow."""
    width = window_width(u.dtype)
    if size <= width:
        return jnp.zeros(u.shape, np.int32), vandermonde(u, size).T
    start, s = _locate_on_fine_grid(u, size)
    return start, _horner(polynomial_pieces(width)[:, None], s[:, None])


def _interpolate_on_cpu(
    size: tuple[int, ...],
    table: Float[Array, "rows columns"],
    u: Float[Array, " p"],
    v: Float[Array, " p"],
) -> Float[Array, " p"]:
    """Step 3 for one output with `size` = (n, m) terms, unrolled over the stencil.

    There is one gather for each entry of the stencil, all with the same indices into
    shifted views of the table. XLA fuses these into a vectorised loop, which it does
    not do for one gather of whole stencils.
    """
    first_row, weights_u = _unrolled_stencil(u, size[0])
    first_column, weights_v = _unrolled_stencil(v, size[1])
    flat_table = table.ravel()
    columns = table.shape[1]
    corner = first_row * columns + first_column
    view_length = flat_table.size - (len(weights_u) - 1) * columns - len(weights_v) + 1

    def entry(row: int, column: int) -> Float[Array, " p"]:
        shift = row * columns + column
        view = jax.lax.slice(flat_table, [shift], [shift + view_length])
        return view.at[corner].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )

    def weighted_sum(weights: list[Array], term: Callable[[int], Array]) -> Array:
        products = [weight * term(index) for index, weight in enumerate(weights)]
        return sum(products[1:], start=products[0])

    row_sum = lambda row: weighted_sum(weights_v, functools.partial(entry, row))
    return weighted_sum(weights_u, row_sum)


def _interpolate_on_accelerator(
    size: tuple[int, ...], tables: Float[Array, "k rows columns"], u: Array, v: Array
) -> Float[Array, "k p"]:
    """Step 3 for all outputs, by one gather of whole stencils."""
    first_row, weights_u = _stacked_stencil(u, size[0])
    first_column, weights_v = _stacked_stencil(v, size[1])
    stencils = jax.lax.gather(
        tables,
        jnp.stack([first_row, first_column], 1),
        jax.lax.GatherDimensionNumbers(
            offset_dims=(1, 2, 3), collapsed_slice_dims=(), start_index_map=(1, 2)
        ),
        slice_sizes=(len(tables), weights_u.shape[1], weights_v.shape[1]),
        mode="promise_in_bounds",
    )
    return einsum("pkab,pa,pb->kp", stencils, weights_u, weights_v)


def evaluator(coeffs: Float[Array, "k n m"], sizes: EvaluationSizes) -> Evaluator:
    """The function from points (u, v) to the values of the k series."""
    tables = _tabulate(coeffs)
    if not sizes.cpu:
        return functools.partial(_interpolate_on_accelerator, sizes.shape[1:], tables)
    interpolate = functools.partial(_interpolate_on_cpu, sizes.shape[1:])
    if len(tables) == 1:
        return lambda u, v: interpolate(tables[0], u, v)[None]

    # Sharing the weights among the outputs would break the fused loop.
    def one_output_at_a_time(u: Array, v: Array) -> Array:
        return jax.lax.map(lambda table: call_unfused(interpolate, table, u, v), tables)

    return one_output_at_a_time


def _spread(tables: Float[Array, "k rows columns"], group: tuple[Array, ...]) -> Array:
    """The transpose of step 3: add each point's weight over its stencil."""
    corners, weights, weights_u, weights_v = group
    row_weights = weights[:, :, None] * weights_u[:, None]
    stencils = row_weights[..., None] * weights_v[:, None, None]
    dimensions = jax.lax.ScatterDimensionNumbers(
        update_window_dims=(1, 2, 3),
        inserted_window_dims=(),
        scatter_dims_to_operand_dims=(1, 2),
    )
    return jax.lax.scatter_add(
        tables, corners, stencils, dimensions, mode="promise_in_bounds"
    )


def accumulator(sizes: EvaluationSizes) -> MomentAccumulator:
    """The transpose of `evaluator`. Its running sum is a table on the fine grid."""
    _, n, m = sizes.shape
    coeffs_type = jax.ShapeDtypeStruct(sizes.shape, sizes.dtype)

    def add(tables: Array, weights: Float[Array, "k p"], u: Array, v: Array) -> Array:
        # Fill the last group with points of zero weight.
        padding = (0, -len(u) % _SPREAD_GROUP_POINTS)
        first_row, weights_u = _stacked_stencil(jnp.pad(u, padding), n)
        first_column, weights_v = _stacked_stencil(jnp.pad(v, padding), m)
        corners = jnp.stack([first_row, first_column], 1)
        block = (corners, jnp.pad(weights.T, (padding, (0, 0))), weights_u, weights_v)
        if not sizes.cpu:
            return _spread(tables, block)
        groups = tuple(a.reshape(-1, _SPREAD_GROUP_POINTS, a.shape[1]) for a in block)
        step = lambda tables, group: (_spread(tables, group), None)
        return jax.lax.scan(step, tables, groups)[0]

    def finish(tables: Array) -> Float[Array, "k n m"]:
        return jax.linear_transpose(_tabulate, coeffs_type)(tables)[0]

    zero = jnp.zeros(jax.eval_shape(_tabulate, coeffs_type).shape, sizes.dtype)
    return MomentAccumulator(zero=zero, add=add, finish=finish)
