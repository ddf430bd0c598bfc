"""Minimise Σ w |z - p(x, y)|² + smoothing · roughness(p), differentiably.

The stages are: summarise the data, reduce them to a triangular system, append the
penalty's rows and solve by QR, and then run any check that the solution calls for.
Outside a trace each stage is its own kernel, so that one that is not needed is never
compiled. Inside a trace, or for data that are committed to devices, they are compiled
together as one program.

No stage is differentiated. Derivatives come from the implicit function theorem on the
normal equations, and reuse the factor of the solution.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._kernels.backend import lapack
from ..._kernels.backend.compiler import einsum
from ..._kernels.backend.pseudorandom import probe_vectors
from ..._kernels.backend.sharding import auto_sharded
from ..._runtime.differentiation import (
    derivative_only,
    if_differentiated,
    stop_gradient,
)
from ..._runtime.jit import kernel
from ..._runtime.padding import resize
from ..._runtime.placement import is_committed
from ..._runtime.tracing import branch, in_trace, to_numpy, traced
from ..data.degeneracy import are_collinear
from ..data.duplicates import count_distinct_rows
from ..data.samples import FitSamples
from ..data.summary import DataSummary, summarise
from ..terms import reachable_degree
from .amplification import MAX_SAFE_GAIN, amplifies_noise, estimate_gain
from .cross_validation import choose_smoothing
from .design import DesignMatrix
from .penalty import penalty_matrix
from .reduction import ReducedSystem, reduce_to_triangle
from .solution import LeastSquaresSolution, is_rank_deficient

# The probe vectors that estimate the gain, of which only the order of magnitude
# matters.
# Empirical; no test pins its value.
_PROBE_COUNT = 6

# The points are tested for lying on a line only if the condition number times eps is
# above this, as it is when they do. It saves a pass over the points of a sound fit.
# Empirical; no test pins its value.
_SUSPECT_CONDITION_EPS = 1 / 1024


class _ScaledSolution(NamedTuple):
    """A solution, with the unknowns c and the gain that later stages work from."""

    c: Float[Array, "c k"]
    gain: Float[Array, "side side"]
    solution: LeastSquaresSolution


def solve_least_squares(
    samples: FitSamples,
    ends: Float[Array, "2 2"],
    smoothing: Float[Array, ""] | None,
    *,
    degree: tuple[int, int],
    total_degree: int,
    penalised: bool,
) -> LeastSquaresSolution:
    """Fit the terms up to `degree` and `total_degree`.

    A `smoothing` of None is chosen by cross-validation. Unless `penalised`, the
    smoothing must be 0.
    """
    options: dict[str, Any] = {
        "degree": reachable_degree(degree, total_degree),
        "total_degree": total_degree,
        "penalised": penalised,
    }
    is_placed = any(is_committed(a) for a in jax.tree.leaves(samples) if not traced(a))
    if is_placed or in_trace(samples, ends, smoothing):
        solution = _solve_differentiably(samples, ends, smoothing, **options)
    else:
        # Copy the samples to the device once, for all the stages.
        samples = jax.device_put(samples.padded())
        _, scaled = _run_stages(samples, ends, smoothing, **options)
        solution = scaled.solution
    return solution._replace(coeffs=resize(solution.coeffs, degree))


def _run_stages(
    samples: FitSamples,
    ends: Array,
    smoothing: Array | None,
    *,
    degree: tuple[int, int],
    total_degree: int,
    penalised: bool,
) -> tuple[DesignMatrix, _ScaledSolution]:
    summary = summarise(samples, ends)
    design = DesignMatrix(degree, total_degree, ends, summary.scale)
    system = reduce_to_triangle(design, samples)
    # Cross-validation must count a repeated row once.
    distinct = summary
    if smoothing is None:
        distinct = summary._replace(point_count=count_distinct_rows(samples, summary))
    scaled = to_numpy(_solve_reduced(design, distinct, system, smoothing, penalised))
    solution = scaled.solution

    # These checks pass over the points again, so they run only where there is doubt.
    eps = float(jnp.finfo(ends.dtype).eps)
    is_on_line = _check_if(
        solution.condition * eps > _SUSPECT_CONDITION_EPS,
        lambda: are_collinear(samples, summary),
    )
    is_amplified = _check_if(
        scaled.gain.max() > MAX_SAFE_GAIN,
        lambda: amplifies_noise(
            design, samples, summary, system, scaled.c, scaled.gain
        ),
    )
    solution = solution._replace(
        is_determined=solution.is_determined & ~is_on_line,
        amplifies_noise=is_amplified,
    )
    return design, scaled._replace(solution=solution)


def _check_if(is_in_doubt: Any, check: Callable[[], Any]) -> Any:
    """The result of the check if there is doubt, and otherwise False."""
    return to_numpy(branch(is_in_doubt, check, lambda: np.False_))


@kernel("penalised")
def _solve_reduced(
    design: DesignMatrix,
    summary: DataSummary,
    system: ReducedSystem,
    smoothing: Array | None,
    penalised: bool,
) -> _ScaledSolution:
    """The solution, before the checks that need the points."""
    dtype = design.ends.dtype
    penalty = penalty_matrix(design.terms, dtype, penalised=penalised)
    if smoothing is None:
        smoothing = jnp.zeros((), dtype)
        if len(penalty):
            smoothing = choose_smoothing(system, penalty, summary.point_count)

    # The reduction is orthogonal, so white noise in the data is white noise in the
    # reduced right-hand side. Solve for some beside the data, to estimate the gain.
    probes = probe_vectors((design.term_count, _PROBE_COUNT), 0, dtype)
    system = system._replace(rhs=jnp.concatenate([system.rhs, probes], 1))
    solutions, factor, sigma = _solve_by_qr(
        system, jnp.sqrt(smoothing) * penalty, summary.total_weight
    )
    c = solutions[:, :-_PROBE_COUNT]
    probe_solutions = solutions[:, -_PROBE_COUNT:]

    solution = LeastSquaresSolution(
        coeffs=design.as_output_coeffs(c),
        condition=sigma[0] / sigma[-1],
        smoothing=smoothing,
        is_determined=~is_rank_deficient(sigma),
        amplifies_noise=jnp.bool(False),
        factors=(factor,),
    )
    return _ScaledSolution(c, estimate_gain(design, summary, probe_solutions), solution)


def _solve_by_qr(
    system: ReducedSystem, penalty: Float[Array, "rows c"], total_weight: Array
) -> tuple[Float[Array, "c k"], Float[Array, "c c"], Float[Array, " c"]]:
    """Solve the system together with the equations `penalty c = 0`.

    Returns the solution, the factor R, and the singular values with columns scaled.
    """
    count = len(system.factor)
    eps = jnp.finfo(penalty.dtype).eps
    # Scale each column by the largest norm that it could have, and not by its own, so
    # that a column of rounding errors stays small.
    scale = jnp.sqrt(total_weight + (penalty**2).sum(0))[None]
    data_rows = system.factor / scale
    penalty_rows = penalty / scale
    # A ridge of one rounding error keeps every later step finite.
    ridge_rows = eps * jnp.eye(count, dtype=penalty.dtype)
    matrix = jnp.concatenate([data_rows, penalty_rows, ridge_rows])
    rhs = jnp.pad(system.rhs, ((0, len(matrix) - count), (0, 0)))

    r = lapack.qr(jnp.concatenate([matrix, rhs], 1), mode="r")[:count]
    sigma = lapack.svdvals(r[:, :count])
    factor = r[:, :count] * scale
    return lapack.solve_triangular(factor, r[:, count:]), factor, sigma


@kernel("degree", "total_degree", "penalised")
def _solve_differentiably(
    samples: FitSamples,
    ends: Array,
    smoothing: Array | None,
    *,
    degree: tuple[int, int],
    total_degree: int,
    penalised: bool,
) -> LeastSquaresSolution:
    @auto_sharded
    def run(
        samples: FitSamples, ends: Array, smoothing: Array | None
    ) -> LeastSquaresSolution:
        design, scaled = _run_stages(
            stop_gradient(samples),
            stop_gradient(ends),
            stop_gradient(smoothing),
            degree=degree,
            total_degree=total_degree,
            penalised=penalised,
        )
        solution = scaled.solution
        strength = solution.smoothing if smoothing is None else smoothing
        penalty = penalty_matrix(design.terms, ends.dtype, penalised=penalised)
        # The same matrix, but with the derivatives of the domain's ends.
        differentiable = DesignMatrix(degree, total_degree, ends, design.scale)

        def gradient(c: Array) -> Array:
            """Half the objective's gradient in c."""
            bending = einsum("ra,rk->ak", penalty, einsum("rb,bk->rk", penalty, c))
            return strength * bending - differentiable.normal_residual(c, samples)

        c = _with_implicit_derivatives(scaled.c, solution.factors[0], gradient)
        return solution._replace(coeffs=design.as_output_coeffs(c), smoothing=strength)

    return run(samples, ends, smoothing)


def _with_implicit_derivatives(
    c: Array, factor: Array, gradient: Callable[[Array], Array]
) -> Float[Array, "c k"]:
    """The root c of `gradient`, with its derivatives. The Jacobian in c is RᵀR.

    This uses `custom_root`, JAX's own form of `implicit_jvp`, since `gradient` closes
    over the data.
    """

    def solve_and_refine(hessian: Callable[[Array], Array], b: Array) -> Array:
        first = lapack.cho_solve(factor, b)
        return first + lapack.cho_solve(factor, b - hessian(first))

    def tangent_solve(hessian: Callable[[Array], Array], b: Array) -> Array:
        return jax.lax.custom_linear_solve(hessian, b, solve_and_refine, symmetric=True)

    # `_runtime.differentiation` says why two Newton steps are needed.
    def newton_steps(gradient: Callable[[Array], Array], c: Array) -> Array:
        for _ in range(2):
            c = c - derivative_only(lapack.cho_solve(factor, gradient(c)))
        return c

    root = jax.lax.custom_root(gradient, c, newton_steps, tangent_solve)
    return if_differentiated(root, c)
