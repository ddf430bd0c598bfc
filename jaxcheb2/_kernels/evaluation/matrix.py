"""Evaluation by products with Chebyshev-Vandermonde matrices.

The value of the series A at a point is V(u)ᵀ A V(v), where V holds the T_k there. For a
block of points, the product with V(u) is one matrix multiplication, and V is shared by
all outputs. The program is short at any degree. So this kernel suits few points or many
outputs, and it is the fallback wherever another does not apply.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..backend.blocks import ACCELERATOR_BLOCK_ENTRIES
from ..backend.compiler import einsum
from ..basis import vandermonde
from .planning import EvaluationSizes, Evaluator, KernelPlan, MomentAccumulator

CAN_EXTRAPOLATE = True

# All the constants below affect only speed. The costs are nanoseconds for one point in
# float64 on a CPU, fitted to the `kernels` benchmark.

# For each of the n entries of V(u).
_NS_PER_BASIS_VALUE = 1.1

# For each of the k × m entries of V(u)ᵀ A, which is stored and contracted with V(v).
_NS_PER_PARTIAL_SUM = 1.3

# For each of the k × n × m multiplications in the matrix product.
_NS_PER_TERM = 0.022

# On a CPU a block's arrays have this many entries, about what a core's cache holds,
# unless the number of its points would then leave the range below.
_CPU_BLOCK_ENTRIES = 2**18
_MIN_CPU_BLOCK_POINTS = 256
_MAX_CPU_BLOCK_POINTS = 4096


def plan(sizes: EvaluationSizes) -> KernelPlan:
    """The cost and blocking of `evaluator`."""
    k, n, m = sizes.shape
    entries_per_point = k * m + n
    if not sizes.cpu:
        block = ACCELERATOR_BLOCK_ENTRIES // entries_per_point
        return KernelPlan(cost=sizes.points * k * n * m, block=block)
    cost_per_point = sizes.precision_factor * (
        _NS_PER_BASIS_VALUE * n + _NS_PER_PARTIAL_SUM * k * m + _NS_PER_TERM * k * n * m
    )
    block = _CPU_BLOCK_ENTRIES // entries_per_point
    block = min(max(block, _MIN_CPU_BLOCK_POINTS), _MAX_CPU_BLOCK_POINTS)
    return KernelPlan(cost=sizes.points * cost_per_point, block=block)


def transpose_plan(sizes: EvaluationSizes) -> KernelPlan:
    """The cost and blocking of `accumulator`, whose products have the same sizes."""
    return plan(sizes)


def evaluator(coeffs: Float[Array, "k n m"], sizes: EvaluationSizes) -> Evaluator:
    """The function from points (u, v) to the values of the k series."""
    _, n, m = sizes.shape

    def evaluate(u: Float[Array, " p"], v: Float[Array, " p"]) -> Float[Array, "k p"]:
        partial_sums = einsum("kij,ip->jkp", coeffs, vandermonde(u, n))
        terms = partial_sums * vandermonde(v, m)[:, None]
        # The sum is a product with ones, as XLA's own is several times slower in
        # float32.
        return einsum("j,jkp->kp", jnp.ones(m, u.dtype), terms)

    return evaluate


def accumulator(sizes: EvaluationSizes) -> MomentAccumulator:
    """The transpose of `evaluator`. Its running sum has the last two axes swapped."""
    k, n, m = sizes.shape

    def add(total: Array, weights: Float[Array, "k p"], u: Array, v: Array) -> Array:
        weighted_basis = weights[:, None] * vandermonde(v, m)[None]
        return total + einsum("kjp,ip->kji", weighted_basis, vandermonde(u, n))

    zero = jnp.zeros((k, m, n), sizes.dtype)
    return MomentAccumulator(zero=zero, add=add, finish=lambda total: total.mT)
