"""Minimise Σ w |z - p(x, y)|² + smoothing · roughness(p), differentiably."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Bool, Float, Inexact

from ..basis import einsum
from ..interval import bounding_box
from ..sharding import automatically
from .design import Design, Reduced
from .smoothing import cross_validate
from .terms import penalty, planes, terms


class Solution(NamedTuple):
    """The fit, valid if `determined`, and its diagnostics."""

    coeffs: Inexact[Array, "*out n m"]
    residual: Float[Array, "*out"]
    condition: Float[Array, ""]
    smoothing: Float[Array, ""]
    determined: Bool[Array, ""]


def singular(condition: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether a matrix of this condition number has lost rank, to rounding."""
    return ~(condition * jnp.finfo(condition.dtype).eps < 1 / 16)


def _factor(
    data: Reduced, extra: Float[Array, "rows c"], mass: Array
) -> tuple[Float[Array, "c k"], Float[Array, "c c"], Float[Array, ""]]:
    """The solution with the equations `extra c = 0` added, its R, and its condition."""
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
    return solve_triangular(factor, r[:, count:]), factor, sigma[0] / sigma[-1]


def _determined_in_own_box(design: Design) -> Bool[Array, ""]:
    """Whether the points fix the polynomial, however little of the domain they cover."""
    box = bounding_box(design.x, design.y, design.weights > 0)
    box = jnp.where(box[:, :1] == box[:, 1:], design.ends, box)
    spectrum = jnp.linalg.eigvalsh(design._replace(ends=box).gram())
    return spectrum[0] > 256 * jnp.finfo(spectrum.dtype).eps * spectrum[-1]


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
    x: Array,
    y: Array,
    z: Array,
    weights: Array,
    ends: Array,
    smoothing: Array | None,
    *,
    degree: tuple[int, int],
    total: int,
    smooth: bool,
) -> Solution:
    shape, basis, dtype = (
        z.shape[: z.ndim - weights.ndim],
        terms(degree, total),
        weights.dtype,
    )
    is_complex, live = jnp.iscomplexobj(z), (weights > 0)[None]
    z = jnp.where(jnp.isfinite(z), z, 0).reshape(-1, *weights.shape)
    scale = jnp.where(live, abs(jax.lax.stop_gradient(z)), 0).max(range(1, z.ndim))
    scale = jnp.where(scale > 0, scale, 1)
    z = z / jax.lax.expand_dims(scale, range(1, z.ndim))
    z = jnp.where(jnp.isfinite(z), z, 0)
    z = jnp.concatenate([z.real, z.imag]) if is_complex else z

    design = Design(x, y, weights, ends, basis)
    frozen = Design(*jax.lax.stop_gradient((x, y, weights, ends)), basis)
    data = frozen.reduce(jax.lax.stop_gradient(z))
    bends = smooth and planes(basis) < len(basis[0])
    bending = penalty(basis, dtype) if bends else jnp.zeros((0, len(basis[0])), dtype)
    if smoothing is None:
        smoothing = (
            cross_validate(data, bending, live.sum(dtype=dtype))
            if bends
            else jnp.zeros((), dtype)
        )
    extra = jnp.sqrt(jax.lax.stop_gradient(smoothing)) * bending
    c, factor, condition = _factor(data, extra, frozen.weights.sum())
    determined = jax.lax.cond(
        singular(condition), lambda: _determined_in_own_box(frozen), lambda: True
    )

    def gradient(c: Array) -> Array:
        stiffness = einsum("ra,rk->ak", bending, einsum("rb,bk->rk", bending, c))
        return smoothing * stiffness - design.project(design.residual(c, z))

    c = _with_derivatives(c, factor, gradient)
    squares = design.squares(design.residual(c, z)) / weights.sum()
    if is_complex:
        c, squares = jax.lax.complex(*jnp.split(c, 2, 1)), squares.reshape(2, -1).sum(0)
    residual = (
        jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0) * scale
    )
    size = degree[0] + 1, degree[1] + 1
    coeffs = (
        jnp.zeros((len(scale), *size), c.dtype).at[:, *basis].set((c * scale[None]).T)
    )
    return Solution(
        coeffs.reshape(*shape, *size),
        residual.reshape(shape),
        condition,
        smoothing,
        determined,
    )


@functools.partial(jax.jit, static_argnames=("degree", "total", "smooth"))
def solve(
    x: Float[Array, "*#points"],
    y: Float[Array, "*#points"],
    z: Inexact[Array, "*out_and_points"],
    weights: Float[Array, "*points"],
    ends: Float[Array, "2 2"],
    smoothing: Float[Array, ""] | None,
    *,
    degree: tuple[int, int],
    total: int,
    smooth: bool,
) -> Solution:
    """Fit the terms up to `degree` and the `total` degree, at points or on a grid.

    A `smoothing` of None is chosen by cross-validation. Without `smooth` it must be 0.
    """
    run = functools.partial(_solve, degree=degree, total=total, smooth=smooth)
    return automatically(run)(x, y, z, weights, ends, smoothing)
