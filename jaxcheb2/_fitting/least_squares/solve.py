"""Minimise Σ w |z - p(x, y)|² + smoothing · roughness(p), differentiably."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from ..._kernels import lapack
from ..._kernels.basis import einsum
from ..._kernels.pseudorandom import probe_vectors
from ..._kernels.sharding import auto_sharded
from ..._runtime.differentiation import (
    derivative_only,
    if_differentiated,
    stop_gradient,
)
from ..._runtime.jit import kernel
from ..._runtime.padding import resize
from ..._runtime.placement import is_committed
from ..._runtime.tracing import branch, in_trace, to_numpy, traced
from .design import Design
from .noise import HARMLESS_GAIN, gains, magnifies_noise
from .reduce import Reduced, reduce
from .samples import Census, Samples, take_census
from .smoothing import cross_validate, distinct_rows
from .terms import bending

_DRAWS = 6


class Solution(NamedTuple):
    """The fit, valid if `determined`, and its diagnostics."""

    coeffs: Inexact[Array, "outputs n m"]
    condition: Float[Array, ""]
    smoothing: Float[Array, ""]
    determined: Bool[Array, ""]
    magnified: Bool[Array, ""]  # Noise makes it wrong between the points.
    # R, where the objective's Hessian is RᵀR. A whole table has one for each axis.
    factors: tuple[Float[Array, "c c"], ...]


def has_gap(sigma: Float[Array, " c"]) -> Bool[Array, ""]:
    """Whether singular values drop abruptly to rounding level: an exact dependence.

    Points that merely cover the domain badly make them fall gradually. The constants
    are empirical, and allow for the rounding errors of millions of equations.
    """
    negligible = sigma[1:] < 1024 * jnp.finfo(sigma.dtype).eps * sigma[0]
    return (negligible & (sigma[:-1] > 200 * sigma[1:])).any()


def _factor(
    data: Reduced, extra: Float[Array, "rows c"], mass: Array
) -> tuple[Float[Array, "c k"], Float[Array, "c c"], Float[Array, " c"]]:
    """The solution with the equations `extra c = 0` added; R; its singular values."""
    count, eps = len(data.factor), jnp.finfo(extra.dtype).eps
    # Scale columns by the most that they could be, so that a column of rounding errors
    # stays small. A ridge of one rounding error keeps every later step finite.
    scale = jnp.sqrt(mass + (extra**2).sum(0))[None]
    matrix = jnp.concatenate(
        [data.factor / scale, extra / scale, eps * jnp.eye(count, dtype=extra.dtype)]
    )
    target = jnp.pad(data.target, ((0, len(matrix) - count), (0, 0)))
    r = lapack.qr(jnp.concatenate([matrix, target], 1), mode="r")[:count]
    sigma, factor = lapack.svdvals(r[:, :count]), r[:, :count] * scale
    return lapack.solve_triangular(factor, r[:, count:]), factor, sigma


class _Factored(NamedTuple):
    c: Float[Array, "c k"]
    gain: Float[Array, "side side"]
    solution: Solution  # Before the checks that need the points.


def _series(design: Design, c: Float[Array, "c k"]) -> Inexact[Array, "outputs n m"]:
    c = jax.lax.complex(*jnp.split(c, 2, 1)) if c.shape[1] > len(design.scale) else c
    return design.coefficients(c * design.scale[None])


@kernel("smooth")
def _solve_reduced(
    design: Design,
    census: Census,
    reduced: Reduced,
    smoothing: Array | None,
    smooth: bool,
) -> _Factored:
    dtype = design.ends.dtype
    bent = bending(design.basis, dtype, smooth)
    if smoothing is None:
        zero = jnp.zeros((), dtype)
        smoothing = cross_validate(reduced, bent, census.number) if len(bent) else zero
    # Fit some pure noise beside the data, to see what becomes of it.
    both = jnp.concatenate(
        [reduced.target, probe_vectors((design.count, _DRAWS), 0, dtype)], 1
    )
    c, factor, sigma = _factor(
        reduced._replace(target=both), jnp.sqrt(smoothing) * bent, census.mass
    )
    c, echoes = c[:, :-_DRAWS], c[:, -_DRAWS:]
    solution = Solution(
        _series(design, c),
        sigma[0] / sigma[-1],
        smoothing,
        ~has_gap(sigma),
        jnp.bool(False),
        (factor,),
    )
    return _Factored(c, gains(design, census, echoes), solution)


@kernel()
def _collinear(data: Samples, census: Census) -> Bool[Array, ""]:
    """Whether the points lie on one line, however little of the domain they cover."""
    spectrum = lapack.eigvalsh(Design((1, 1), 1, census.box, census.scale).gram(data))
    return spectrum[0] < 256 * jnp.finfo(spectrum.dtype).eps * spectrum[-1]


def _in_stages(
    data: Samples,
    ends: Array,
    smoothing: Array | None,
    degree: tuple[int, int],
    total: int,
    smooth: bool,
) -> tuple[Design, _Factored]:
    """Outside a trace, each stage is compiled only if it is needed."""
    census = take_census(data, ends)
    design = Design(degree, total, ends, census.scale)
    reduced = reduce(design, data)
    rows = (
        census._replace(number=distinct_rows(data, census))
        if smoothing is None
        else census
    )
    found = to_numpy(_solve_reduced(design, rows, reduced, smoothing, smooth))
    solution, no = found.solution, lambda: np.False_
    suspect = solution.condition * float(jnp.finfo(ends.dtype).eps) > 1 / 1024
    on_line = to_numpy(branch(suspect, lambda: _collinear(data, census), no))
    judge = lambda: magnifies_noise(design, data, census, reduced, found.c, found.gain)
    magnified = to_numpy(branch(found.gain.max() > HARMLESS_GAIN, judge, no))
    solution = solution._replace(
        determined=solution.determined & ~on_line, magnified=magnified
    )
    return design, found._replace(solution=solution)


def _with_derivatives(
    c: Array, factor: Array, gradient: Callable[[Array], Array]
) -> Float[Array, "c k"]:
    """`c`, moving so that the objective's gradient stays zero. Its Hessian is RᵀR."""

    def invert(hessian: Callable[[Array], Array], b: Array) -> Array:
        first = lapack.cho_solve(factor, b)
        return first + lapack.cho_solve(factor, b - hessian(first))

    tangent_solve = lambda g, b: jax.lax.custom_linear_solve(
        g, b, invert, symmetric=True
    )

    # `_runtime.differentiation` says why these steps are needed. This is JAX's own form
    # of `implicit_jvp`, which suits a gradient that closes over the data.
    def newton_steps(gradient: Callable[[Array], Array], c: Array) -> Array:
        for _ in range(2):
            c = c - derivative_only(lapack.cho_solve(factor, gradient(c)))
        return c

    root = jax.lax.custom_root(gradient, c, newton_steps, tangent_solve)
    return if_differentiated(root, c)


@kernel("degree", "total", "smooth")
def _in_one_program(
    data: Samples,
    ends: Array,
    smoothing: Array | None,
    degree: tuple[int, int],
    total: int,
    smooth: bool,
) -> Solution:
    @auto_sharded
    def run(data: Samples, ends: Array, smoothing: Array | None) -> Solution:
        # The factorisation is not differentiated: `_with_derivatives` supplies that.
        design, found = _in_stages(
            *stop_gradient((data, ends, smoothing)), degree, total, smooth
        )
        weight = found.solution.smoothing if smoothing is None else smoothing
        bent = bending(design.basis, ends.dtype, smooth)
        moving = Design(degree, total, ends, design.scale)

        def gradient(c: Array) -> Array:
            stiffness = einsum("ra,rk->ak", bent, einsum("rb,bk->rk", bent, c))
            return weight * stiffness - moving.descent(c, data)

        c = _with_derivatives(found.c, found.solution.factors[0], gradient)
        return found.solution._replace(coeffs=_series(design, c), smoothing=weight)

    return run(data, ends, smoothing)


def solve(
    data: Samples,
    ends: Float[Array, "2 2"],
    smoothing: Float[Array, ""] | None,
    *,
    degree: tuple[int, int],
    total: int,
    smooth: bool,
) -> Solution:
    """Fit the terms up to `degree` and the `total` degree.

    A `smoothing` of None is chosen by cross-validation. Without `smooth` it must be 0.
    """
    held = min(degree[0], total), min(degree[1], total)
    placed = any(is_committed(a) for a in jax.tree.leaves(data) if not traced(a))
    if placed or in_trace(data, ends, smoothing):
        solution = _in_one_program(data, ends, smoothing, held, total, smooth)
    else:
        data = jax.device_put(data.standard())  # Once, for all the stages.
        solution = _in_stages(data, ends, smoothing, held, total, smooth)[1].solution
    return solution._replace(coeffs=resize(solution.coeffs, degree))
