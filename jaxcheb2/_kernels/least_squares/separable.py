"""Least squares on a full, unweighted grid, which is a small problem along each axis."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from ..basis import einsum, vandermonde
from ..interval import to_unit
from ..sharding import automatically
from .solve import Solution, singular


def _solve(
    x: Array, y: Array, values: Array, ends: Array, *, degree: tuple[int, int]
) -> Solution:
    coeffs, tables, conditions = values, [], []
    for z, interval, n in zip((y, x), ends[::-1], degree[::-1], strict=True):
        table = vandermonde(to_unit(z, interval), n + 1)
        q, r = jnp.linalg.qr(table.T)
        rotated = einsum("pi,...p->i...", q, coeffs)
        solved = jax.scipy.linalg.solve_triangular(
            r.astype(rotated.dtype), rotated.reshape(n + 1, -1)
        )
        coeffs = jnp.moveaxis(solved.reshape(rotated.shape), 0, -2)
        tables.append(table)
        conditions.append(jnp.linalg.cond(jax.lax.stop_gradient(r)))
    misfit = values - einsum("...ij,jb,ia->...ab", coeffs, *tables)
    scale = abs(jax.lax.stop_gradient(values)).max((-2, -1))
    scale = jnp.where(scale > 0, scale, 1)
    squares = (abs(misfit / scale[..., None, None]) ** 2).mean((-2, -1))
    residual = (
        jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0) * scale
    )
    determined = ~singular(jnp.maximum(*conditions))
    return Solution(
        coeffs,
        residual,
        conditions[0] * conditions[1],
        jnp.zeros((), x.dtype),
        determined,
    )


@functools.partial(jax.jit, static_argnames="degree")
def solve_separable(
    x: Float[Array, " a"],
    y: Float[Array, " b"],
    values: Inexact[Array, "*out a b"],
    ends: Float[Array, "2 2"],
    *,
    degree: tuple[int, int],
) -> Solution:
    """Fit a table by one QR factorisation for each axis."""
    return automatically(functools.partial(_solve, degree=degree))(x, y, values, ends)
