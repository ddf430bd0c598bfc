"""Minimise Σ w |z - p(x, y)|² + smoothing · roughness(p), differentiably."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Bool, Float, Inexact

from ..._compile import kernel
from ..._kernels.basis import einsum
from ..._kernels.scramble import wobble
from ..._kernels.sharding import automatically
from .design import Design, Reduced, as_reals, squares
from .noise import magnifies_noise
from .samples import Samples
from .smoothing import cross_validate, distinct_rows
from .terms import penalty, planes, terms

_DRAWS = 6


class Solution(NamedTuple):
    """The fit, valid if `determined`, and its diagnostics."""

    coeffs: Inexact[Array, "outputs n m"]
    condition: Float[Array, ""]
    smoothing: Float[Array, ""]
    determined: Bool[Array, ""]
    magnified: Bool[Array, ""]  # Noise makes it wrong between the points.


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
    r = jnp.linalg.qr(jnp.concatenate([matrix, target], 1), mode="r")[:count]
    sigma, factor = jnp.linalg.svdvals(r[:, :count]), r[:, :count] * scale
    return solve_triangular(factor, r[:, count:]), factor, sigma


def _collinear(design: Design, data: Samples) -> Bool[Array, ""]:
    """Whether the points lie on one line, however little of the domain they cover."""
    box = design.box(data)
    spectrum = jnp.linalg.eigvalsh(
        design._replace(basis=terms((1, 1), 1), ends=box).gram(data)
    )
    return spectrum[0] < 256 * jnp.finfo(spectrum.dtype).eps * spectrum[-1]


def _with_derivatives(
    c: Array, factor: Array, gradient: Callable[[Array], Array]
) -> Float[Array, "c k"]:
    """`c`, moving so that the objective's gradient stays zero. Its Hessian is RᵀR."""

    def invert(hessian: Callable[[Array], Array], b: Array) -> Array:
        first = cho_solve((factor, False), b)
        return first + cho_solve((factor, False), b - hessian(first))

    tangent_solve = lambda g, b: jax.lax.custom_linear_solve(
        g, b, invert, symmetric=True
    )
    return jax.lax.custom_root(gradient, c, lambda _, c: c, tangent_solve)


def _solve(
    data: Samples,
    ends: Array,
    smoothing: Array | None,
    *,
    degree: tuple[int, int],
    total: int,
    smooth: bool,
) -> Solution:
    # The factorisation is not differentiated: `_with_derivatives` supplies that.
    basis, dtype, fixed = terms(degree, total), ends.dtype, jax.lax.stop_gradient(data)
    frozen = Design(basis, jax.lax.stop_gradient(ends), fixed.scale())
    reduced = frozen.reduce(fixed)
    bends = smooth and planes(basis) < len(basis[0])
    bending = penalty(basis, dtype) if bends else jnp.zeros((0, len(basis[0])), dtype)
    if smoothing is None:
        count = distinct_rows(frozen, fixed)
        smoothing = (
            cross_validate(reduced, bending, count) if bends else jnp.zeros((), dtype)
        )
    extra = jnp.sqrt(jax.lax.stop_gradient(smoothing)) * bending
    # Fit some pure noise beside the data, to see what becomes of it.
    targets = jnp.concatenate(
        [reduced.target, wobble((len(basis[0]), _DRAWS), 0, dtype)], 1
    )
    mass = fixed.total(lambda part: part.w.sum())
    c, factor, sigma = _factor(reduced._replace(target=targets), extra, mass)
    c, echoes = c[:, :-_DRAWS], c[:, -_DRAWS:]
    magnified = magnifies_noise(frozen, fixed, reduced, c, echoes)
    condition = sigma[0] / sigma[-1]
    suspect = condition * jnp.finfo(dtype).eps > 1 / 1024
    on_line = jax.lax.cond(suspect, lambda: _collinear(frozen, fixed), lambda: False)
    determined = ~(has_gap(sigma) | on_line)

    def gradient(c: Array) -> Array:
        stiffness = einsum("ra,rk->ak", bending, einsum("rb,bk->rk", bending, c))
        return smoothing * stiffness - frozen._replace(ends=ends).descent(c, data)

    c = _with_derivatives(c, factor, gradient)
    c = jax.lax.complex(*jnp.split(c, 2, 1)) if jnp.iscomplexobj(data.z) else c
    coeffs = frozen.coefficients(c * frozen.scale[None], degree)
    return Solution(coeffs, condition, smoothing, determined, magnified)


@kernel("degree", "total", "smooth")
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
    run = functools.partial(_solve, degree=degree, total=total, smooth=smooth)
    return automatically(run)(data, ends, smoothing)


@kernel()
@automatically
def misfit(
    coeffs: Inexact[Array, "outputs n m"], data: Samples, ends: Float[Array, "2 2"]
) -> Float[Array, " outputs"]:
    """The weighted root mean square of each output's residuals."""
    scale = jax.lax.stop_gradient(data).scale()
    unit = as_reals(coeffs / scale[:, None, None])
    sums = data.total(lambda part: squares(unit, part, ends, scale))
    mean = sums.reshape(-1, len(scale)).sum(0) / data.total(lambda part: part.w.sum())
    return scale * jnp.where(mean > 0, jnp.sqrt(jnp.where(mean > 0, mean, 1)), 0)
