"""Least squares on a full, unweighted grid: a small problem along each axis."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from ..._kernels import lapack
from ..._kernels.basis import einsum, vandermonde
from ..._kernels.evaluation import Mode, evaluate
from ..._kernels.interval import from_unit, to_unit
from ..._kernels.sharding import auto_sharded
from ..._kernels.transform import points
from ..._runtime.jit import kernel
from .noise import HARMLESS_GAIN, SIDE, Sizes, is_magnified
from .samples import Samples
from .solve import Solution, has_gap


def _across(z: Float[Array, "..."]) -> Float[Array, " side"]:
    """Points that span these coordinates, crowded towards the ends."""
    return from_unit(jnp.asarray(points(SIDE), z.dtype), jnp.stack([z.min(), z.max()]))


def _gain(r: Float[Array, "n n"], u: Float[Array, " p"]) -> Float[Array, ""]:
    """The most that a fit at the points u, with R factor `r`, magnifies their noise."""
    response = lapack.solve_triangular(r, vandermonde(_across(u), len(r)), trans=1)
    return jnp.linalg.norm(response, axis=0).max()


def _sizes(coeffs: Inexact[Array, "k n m"], data: Samples, ends: Array) -> Sizes:
    scale = data.scale()[:, None, None]
    series = lambda x, y: evaluate(coeffs / scale, x, y, ends, Mode("clip"))
    z = data.z / scale
    mean = z.mean((1, 2), keepdims=True)
    spread = lambda a: jnp.sqrt((abs(a) ** 2).mean((1, 2)))
    swing = abs(series(_across(data.x)[:, None], _across(data.y)[None]) - mean)
    return Sizes(
        spread(z - series(data.x, data.y)), spread(z - mean), swing.max((1, 2))
    )


def _solve(data: Samples, ends: Array, *, degree: tuple[int, int]) -> Solution:
    coeffs, determined, factors = data.z, jnp.bool(True), ()
    condition = gain = jnp.ones((), ends.dtype)
    for z, interval, n in zip((data.y, data.x), ends[::-1], degree[::-1], strict=True):
        u = to_unit(z.ravel(), interval)
        q, r = lapack.qr(vandermonde(u, n + 1).T)
        rotated = einsum("pi,kap->ika", q, coeffs)
        solved = lapack.solve_triangular(
            r.astype(rotated.dtype), rotated.reshape(n + 1, -1)
        )
        coeffs = solved.reshape(rotated.shape).swapaxes(0, 1)
        factors = r, *factors
        r, u = jax.lax.stop_gradient((r, u))
        sigma = lapack.svdvals(r)
        determined &= ~has_gap(sigma)
        condition, gain = condition * (sigma[0] / sigma[-1]), gain * _gain(r, u)
    fixed = jax.lax.stop_gradient((coeffs, data, ends))
    judge = lambda: is_magnified(gain, _sizes(*fixed))
    magnified = jax.lax.cond(gain > HARMLESS_GAIN, judge, lambda: jnp.bool(False))
    none = jnp.zeros((), ends.dtype)
    return Solution(coeffs, condition, none, determined, magnified, factors)


@kernel("degree")
def solve_separable(
    data: Samples, ends: Float[Array, "2 2"], *, degree: tuple[int, int]
) -> Solution:
    """Fit a table by one QR factorisation for each axis."""
    return auto_sharded(functools.partial(_solve, degree=degree))(data, ends)
