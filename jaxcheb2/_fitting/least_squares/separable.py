"""Least squares on a whole, unweighted table, by one small QR factorisation an axis.

The design matrix is then the Kronecker product of a Vandermonde matrix in x and one in
y. So the fit is a fit along y followed by one along x, and its condition number and its
gain are the products of theirs. JAX differentiates the factorisations directly.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from ..._kernels.backend import lapack
from ..._kernels.backend.compiler import einsum
from ..._kernels.backend.sharding import auto_sharded
from ..._kernels.basis import vandermonde
from ..._kernels.evaluation import evaluate
from ..._kernels.interval import to_unit
from ..._runtime.differentiation import stop_gradient
from ..._runtime.jit import kernel
from ..data.samples import CLIP, FitSamples
from .amplification import MAX_SAFE_GAIN, FitMagnitudes, examined_nodes, is_amplified
from .solution import LeastSquaresSolution, is_rank_deficient


@kernel("degree")
def solve_separable(
    samples: FitSamples, ends: Float[Array, "2 2"], *, degree: tuple[int, int]
) -> LeastSquaresSolution:
    """Fit all the terms up to `degree` to a table, with no weights or smoothing."""
    return auto_sharded(functools.partial(_solve, degree=degree))(samples, ends)


def _solve(
    samples: FitSamples, ends: Array, *, degree: tuple[int, int]
) -> LeastSquaresSolution:
    coeffs = samples.z
    is_determined = jnp.bool(True)
    condition = gain = jnp.ones((), ends.dtype)
    factors = ()
    y_then_x = zip((samples.y, samples.x), ends[::-1], degree[::-1], strict=True)
    for coordinates, interval, n in y_then_x:
        u = to_unit(coordinates.ravel(), interval)
        coeffs, r = _fit_last_axis(coeffs, u, n)
        factors = r, *factors
        r, u = stop_gradient((r, u))
        sigma = lapack.svdvals(r)
        is_determined &= ~is_rank_deficient(sigma)
        condition = condition * (sigma[0] / sigma[-1])
        gain = gain * _largest_gain(r, u)

    fitted, samples, ends = stop_gradient((coeffs, samples, ends))
    amplifies_noise = jax.lax.cond(
        gain > MAX_SAFE_GAIN,
        lambda: is_amplified(gain, _magnitudes(fitted, samples, ends)),
        lambda: jnp.bool(False),
    )
    return LeastSquaresSolution(
        coeffs=coeffs,
        condition=condition,
        smoothing=jnp.zeros((), ends.dtype),
        is_determined=is_determined,
        amplifies_noise=amplifies_noise,
        factors=factors,
    )


def _fit_last_axis(
    values: Inexact[Array, "outputs a p"], u: Float[Array, " p"], degree: int
) -> tuple[Inexact[Array, "outputs n a"], Float[Array, "n n"]]:
    """Fit along the last axis, and swap it with the other. Also returns its R."""
    q, r = lapack.qr(vandermonde(u, degree + 1).T)
    rotated = einsum("pi,kap->ika", q, values)
    solved = lapack.solve_triangular(
        r.astype(rotated.dtype), rotated.reshape(degree + 1, -1)
    )
    return solved.reshape(rotated.shape).swapaxes(0, 1), r


def _nodes_spanning(z: Float[Array, "..."]) -> Float[Array, " side"]:
    return examined_nodes(jnp.stack([z.min(), z.max()]))


def _largest_gain(r: Float[Array, "n n"], u: Float[Array, " p"]) -> Float[Array, ""]:
    """The largest gain of a fit at the points u. At t the gain is |R⁻ᵀ T(t)|."""
    table = vandermonde(_nodes_spanning(u), len(r))
    return jnp.linalg.norm(lapack.solve_triangular(r, table, trans=1), axis=0).max()


def _magnitudes(
    coeffs: Inexact[Array, "outputs n m"], samples: FitSamples, ends: Array
) -> FitMagnitudes:
    scale = samples.value_scale()[:, None, None]
    series = lambda x, y: evaluate(coeffs / scale, x, y, ends, CLIP)
    rms = lambda a: jnp.sqrt((abs(a) ** 2).mean((1, 2)))
    z = samples.z / scale
    mean = z.mean((1, 2), keepdims=True)
    x = _nodes_spanning(samples.x)[:, None]
    y = _nodes_spanning(samples.y)[None]
    excursion = abs(series(x, y) - mean)
    return FitMagnitudes(
        noise=rms(z - series(samples.x, samples.y)),
        variation=rms(z - mean),
        excursion=excursion.max((1, 2)),
    )
