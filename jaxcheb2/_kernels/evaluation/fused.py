"""Evaluation by three-term recurrences, unrolled into one loop over the points.

T_i(u) and T_j(v) come from the forward recurrence, and the double sum is written out
term by term. This is not Clenshaw's algorithm: the T_j(v) are computed once and shared
by all rows of the series. XLA fuses the whole expression into one vectorised loop,
which writes nothing to memory but its result. That makes it the fastest kernel for
small series.

The time to compile grows with the number of unrolled terms. So a larger series is cut
into chunks of rows, and one compiled *pass* over the points is run for each chunk.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._runtime.padding import resize
from ..backend.blocks import THREADED_BLOCK_POINTS
from ..basis import chebyshev_t_and_u, three_term_recurrence, unrolled_dot
from . import matrix
from .planning import (
    MIN_UNROLLED_POINTS,
    EvaluationSizes,
    Evaluator,
    KernelPlan,
    MomentAccumulator,
)

CAN_EXTRAPOLATE = True

# All the constants below affect only the time to compile and to run. They are
# empirical, and the `kernels`, `gradients` and `compilation` benchmarks show them.

# The most terms that one pass unrolls.
_MAX_TERMS_PER_PASS = 320

# A row counts as this many extra terms, for its step of the recurrence in u and its
# product with T_i(u).
_EXTRA_TERMS_PER_ROW = 2

# Up to this many terms in all, unrolling is worth while even for few points, and the
# transpose can be unrolled too.
_MAX_SMALL_SERIES_TERMS = 64

# The kernel is never chosen for rows of more terms than this.
_MAX_ROW_TERMS = 64

# The transpose cuts its points into up to this many parts, for threads to share.
_MAX_REDUCTION_PARTS = 16

# The costs are nanoseconds for one point and one output in float64 on a CPU, fitted to
# the `kernels` benchmark: for each row, for each term, and for each pass.
_NS_PER_ROW = 0.1
_NS_PER_TERM = 0.02
_NS_PER_PASS = 1

# The T_j(v) of a longer row no longer fit the registers. The cost of rows and terms is
# then multiplied by the square of the ratio, which is a fit to the same benchmark.
_MAX_ROW_TERMS_IN_REGISTERS = 38


def _split_into_passes(n: int, m: int) -> tuple[int, int]:
    """The number of passes for n rows of m terms, and the number of rows in each."""
    max_rows = max(_MAX_TERMS_PER_PASS // (m + _EXTRA_TERMS_PER_ROW), 1)
    passes = -(-n // max_rows)
    return passes, -(-n // passes)


def _cost(sizes: EvaluationSizes, passes: int) -> float:
    k, n, m = sizes.shape
    if sizes.has_few_points:
        return 0 if n * m <= _MAX_SMALL_SERIES_TERMS else math.inf
    if not sizes.cpu:
        return 0 if passes == 1 else math.inf
    if m > _MAX_ROW_TERMS:
        return math.inf
    spill_factor = max(1, m / _MAX_ROW_TERMS_IN_REGISTERS) ** 2
    arithmetic = n * (_NS_PER_ROW + _NS_PER_TERM * m) * spill_factor
    cost_per_value = arithmetic + _NS_PER_PASS * passes
    return sizes.precision_factor * k * sizes.points * cost_per_value


def plan(sizes: EvaluationSizes) -> KernelPlan:
    """The cost and blocking of `evaluator`."""
    _, n, m = sizes.shape
    passes, _ = _split_into_passes(n, m)
    return KernelPlan(
        cost=_cost(sizes, passes),
        # A single pass keeps nothing in memory, so it needs no blocks.
        block=None if passes == 1 else THREADED_BLOCK_POINTS,
        unfused=sizes.cpu and not sizes.has_few_points,
    )


def _has_unrolled_transpose(sizes: EvaluationSizes) -> bool:
    _, n, m = sizes.shape
    return sizes.cpu and n * m <= _MAX_SMALL_SERIES_TERMS


def transpose_plan(sizes: EvaluationSizes) -> KernelPlan:
    """The cost and blocking of `accumulator`."""
    if not _has_unrolled_transpose(sizes):
        return matrix.transpose_plan(sizes)._replace(cost=math.inf)
    cost = 0 if sizes.points >= MIN_UNROLLED_POINTS else math.inf
    return KernelPlan(cost=cost, block=THREADED_BLOCK_POINTS)


def _row_sums(coeffs: Float[Array, "n m"], v: Float[Array, " p"]) -> list[Array]:
    """Σ_j coeffs[i, j] T_j(v), for each row i."""
    basis_v = three_term_recurrence(v, coeffs.shape[1])
    return [unrolled_dot(jnp.unstack(row), basis_v) for row in jnp.unstack(coeffs)]


def _evaluate_one_output(
    coeffs: Float[Array, "n m"], u: Float[Array, " p"], v: Float[Array, " p"]
) -> Float[Array, " p"]:
    n, m = coeffs.shape
    passes, rows = _split_into_passes(n, m)
    if passes == 1:
        return unrolled_dot(three_term_recurrence(u, n), _row_sums(coeffs, v))
    chunks = resize(coeffs, (passes * rows - 1, m - 1)).reshape(passes, rows, m)

    def add_pass(i: Array, total: Float[Array, " p"]) -> Float[Array, " p"]:
        # s and t equal u and v, but seem to depend on the pass. Otherwise XLA hoists
        # their recurrences out of the loop, and reading those back from memory costs
        # more than computing them.
        s = jnp.where(i < passes, u, 0)
        t = jnp.where(i < passes, v, 0)
        # The chunks of high degree, usually the smallest, are added first.
        chunk = passes - 1 - i
        # Start the recurrence at the chunk's first degree k, by the identity
        # T_{k+1} = s T_k - (1 - s²) U_{k-1}.
        first, second_kind = chebyshev_t_and_u(s, chunk * rows, n)
        second = s * first - (1 - s) * (1 + s) * second_kind
        basis_u = three_term_recurrence(s, rows, start=(first, second))
        return total + unrolled_dot(basis_u, _row_sums(chunks[chunk], t))

    return jax.lax.fori_loop(0, passes, add_pass, jnp.zeros_like(u))


def evaluator(coeffs: Float[Array, "k n m"], _: EvaluationSizes) -> Evaluator:
    """The function from points (u, v) to the values of the k series."""
    if len(coeffs) == 1:
        return lambda u, v: _evaluate_one_output(coeffs[0], u, v)[None]
    each_output = jax.vmap(_evaluate_one_output, in_axes=(0, None, None))
    return functools.partial(each_output, coeffs)


def accumulator(sizes: EvaluationSizes) -> MomentAccumulator:
    """The transpose of `evaluator`. Unless the series is small, it is `matrix`'s."""
    if not _has_unrolled_transpose(sizes):
        return matrix.accumulator(sizes)
    k, n, m = sizes.shape

    def add(total: Array, weights: Float[Array, "k p"], u: Array, v: Array) -> Array:
        parts = math.gcd(len(u), _MAX_REDUCTION_PARTS)
        weights, u, v = (a.reshape(-1, parts, len(u) // parts) for a in (weights, u, v))
        basis_v = three_term_recurrence(v, m)
        basis_u = three_term_recurrence(u, n)
        terms = [weights * a * b for a in basis_u for b in basis_v]
        # One reduction with n × m results is the only loop in which XLA keeps all the
        # sums in registers.
        zeros = [np.zeros((), sizes.dtype)] * len(terms)
        add_each = lambda a, b: [s + t for s, t in zip(a, b, strict=True)]
        sums = jax.lax.reduce(terms, zeros, add_each, dimensions=(2,))
        return total + jnp.stack(sums, -1).sum(1).reshape(k, n, m)

    zero = jnp.zeros(sizes.shape, sizes.dtype)
    return MomentAccumulator(zero=zero, add=add, finish=lambda total: total)
