"""Reduce any number of points to one small triangular system.

The quick way is the Cholesky factorisation of the normal equations, whose matrix costs
only a table of moments. That squares the condition number, so the solution is improved
by iterative refinement against the true residuals.

Where the Gram matrix is too ill-conditioned for that, the rows of [A z] stream through
Householder QR factorisations a block at a time (sequential tall-skinny QR). That is
backward stable, but its cost for each point is quadratic in the number of terms.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._kernels.backend import lapack
from ..._kernels.backend.blocks import ACCELERATOR_BLOCK_ENTRIES
from ..._kernels.backend.compiler import einsum
from ..._runtime.jit import kernel
from ..._runtime.tracing import branch
from ..data.samples import FitSamples
from .design import DesignMatrix, residual_sum_of_squares

# The normal equations are used if the Gram matrix has a condition number κ < eps^-0.5.
# Each step of refinement multiplies the error by about κ · eps, so every step then
# gains at least half the digits.
# Test: test_as_accurate_as_qr_where_data_cover_little.
_MAX_CONDITION_POWER = 0.5

# If κ < eps^-0.25, one step of refinement after the first solve is enough. Otherwise
# there are two. It saves a pass over the points.
# Empirical; no test pins its value.
_WELL_CONDITIONED_POWER = 0.25

# The equations that a CPU factors at a time. It only affects speed and memory.
_QR_BLOCK_SIZE = 4096


class ReducedSystem(NamedTuple):
    """A system equivalent to the data: Σ w (z - A c)² = |R c - rhs|² + remainder.

    Attributes:
        factor: R, which is upper triangular, with RᵀR = Aᵀ W A.
        rhs: A column for each real right-hand side.
        remainder: The residual sum of squares that no choice of c removes.
    """

    factor: Float[Array, "c c"]
    rhs: Float[Array, "c k"]
    remainder: Float[Array, " k"]

    def residual_sum_of_squares(self, c: Float[Array, "c k"]) -> Float[Array, " k"]:
        """Σ w (z - A c)²."""
        residuals = einsum("ab,bk->ak", self.factor, c) - self.rhs
        return self.remainder + (residuals**2).sum(0)


def reduce_to_triangle(design: DesignMatrix, samples: FitSamples) -> ReducedSystem:
    """Reduce by the normal equations where they are safe, and otherwise by QR."""
    gram, is_safe, solves = _assess_normal_equations(design, samples)
    by_qr = _table_by_qr if samples.on_grid else _scattered_by_qr
    return branch(
        is_safe,
        lambda: _by_cholesky(design, samples, gram, solves),
        lambda: by_qr(design, samples),
    )


@kernel()
def _assess_normal_equations(
    design: DesignMatrix, samples: FitSamples
) -> tuple[Float[Array, "c c"], Bool[Array, ""], Int[Array, ""]]:
    """The Gram matrix, whether it is safe to use, and how many solves it needs."""
    gram = design.gram(samples)
    eps = float(jnp.finfo(samples.x.dtype).eps)
    spectrum = lapack.eigvalsh(gram)
    has_condition_below = lambda power: spectrum[0] > eps**power * spectrum[-1]
    solves = jnp.where(has_condition_below(_WELL_CONDITIONED_POWER), 2, 3)
    return gram, has_condition_below(_MAX_CONDITION_POWER), solves


@kernel()
def _by_cholesky(
    design: DesignMatrix, samples: FitSamples, gram: Array, solves: Array
) -> ReducedSystem:
    factor = lapack.cholesky(gram, upper=True)

    def refine(_: Array, c: Array) -> Array:
        residual = samples.sum_over_blocks(lambda b: design.normal_residual(c, b))
        return c + lapack.cho_solve(factor, residual)

    start = jnp.zeros((design.term_count, _rhs_count(samples)), samples.x.dtype)
    c = jax.lax.fori_loop(0, solves, refine, start)
    remainder = residual_sum_of_squares(
        design.as_coeffs(c), samples, design.ends, design.scale
    )
    return ReducedSystem(factor, einsum("ab,bk->ak", factor, c), remainder)


@kernel()
def _scattered_by_qr(design: DesignMatrix, samples: FitSamples) -> ReducedSystem:
    i, j = design.terms

    def equations(block: FitSamples) -> Array:
        terms = design.vandermonde(block.x, 0)[i] * design.vandermonde(block.y, 1)[j]
        augmented = jnp.concatenate([terms, block.scaled_values(design.scale)])
        return augmented * jnp.sqrt(block.w)[None]

    return _streaming_qr(equations, samples, design.term_count, _rhs_count(samples))


@kernel()
def _table_by_qr(design: DesignMatrix, samples: FitSamples) -> ReducedSystem:
    """Compress each row of the table along y, and then stream what is left.

    The points of one row share the factor T_i(x). So a small QR factorisation of the
    rest leaves only as many equations for that row as there are terms in y.
    """
    i, j = design.terms
    in_y = design.vandermonde(samples.y[0], 1)
    y_terms = len(in_y)
    weights = samples.w
    values = samples.scaled_values(design.scale).swapaxes(0, 1)

    def compress_row(row: tuple[Array, Array]) -> tuple[Array, Array]:
        w, z = row
        augmented = jnp.concatenate([in_y, z]) * jnp.sqrt(w)[None]
        return _triangularise(augmented.T, y_terms)

    def compress_rows(batch_size: int | None) -> tuple[Array, Array]:
        return jax.lax.map(compress_row, (weights, values), batch_size=batch_size)

    accelerator_batch = max(
        ACCELERATOR_BLOCK_ENTRIES // (in_y.size + values[0].size), 1
    )
    triangles, remainders = jax.lax.platform_dependent(
        cpu=lambda: compress_rows(None),
        default=lambda: compress_rows(accelerator_batch),
    )

    # Each compressed equation is passed on as a scattered point, in order to use
    # `fold`. Its z holds its entries for the terms in y and then its right-hand sides.
    # Its y is not used, and its weight is 1, or 0 where it only fills a block.
    x = jnp.repeat(samples.x[:, 0], triangles.shape[1])
    compressed = FitSamples(x=x, y=x, z=triangles.reshape(len(x), -1).T, weights=None)

    def equations(block: FitSamples) -> Array:
        terms = design.vandermonde(block.x, 0)[i] * block.z[j]
        return jnp.concatenate([terms, block.z[y_terms:]]) * block.w[None]

    system = _streaming_qr(
        equations, compressed, design.term_count, _rhs_count(samples)
    )
    return system._replace(remainder=system.remainder + remainders.sum(0))


def _streaming_qr(
    equations: Callable[[FitSamples], Array],
    samples: FitSamples,
    term_count: int,
    rhs_count: int,
) -> ReducedSystem:
    """Reduce a system, of which `equations(block)` gives √W [A z], transposed."""
    width = term_count + rhs_count
    dtype = samples.x.dtype
    start = jnp.zeros((term_count, width), dtype), jnp.zeros(rhs_count, dtype)

    def absorb(state: tuple[Array, Array], block: FitSamples) -> tuple[Array, Array]:
        triangle, remainder = state
        stacked = jnp.concatenate([triangle, equations(block).T])
        triangle, more = _triangularise(stacked, term_count)
        return triangle, remainder + more

    def absorb_all(block_size: int) -> tuple[Array, Array]:
        # The triangle is factored again with each block, so blocks must outweigh it.
        return samples.fold(absorb, start, max(block_size, 2 * term_count))

    triangles, remainders = jax.lax.platform_dependent(
        cpu=lambda: absorb_all(_QR_BLOCK_SIZE),
        default=lambda: absorb_all(ACCELERATOR_BLOCK_ENTRIES // width),
    )
    # Each device has made a triangle of its own points.
    triangle, more = _triangularise(jnp.concatenate(triangles), term_count)
    return ReducedSystem(
        factor=triangle[:, :term_count],
        rhs=triangle[:, term_count:],
        remainder=remainders.sum(0) + more,
    )


def _triangularise(
    augmented: Float[Array, "rows columns"], term_count: int
) -> tuple[Array, Array]:
    """[A z] rotated to a row for each term, and the rest of each z's sum of squares."""
    r = lapack.qr(augmented, mode="r")
    return r[:term_count], (r[term_count:, term_count:] ** 2).sum(0)


def _rhs_count(samples: FitSamples) -> int:
    """The number of real right-hand sides."""
    return len(samples.z) * (2 if jnp.iscomplexobj(samples.z) else 1)
