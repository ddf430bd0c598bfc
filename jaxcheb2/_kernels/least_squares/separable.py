"""Least squares on a full, unweighted grid: a small problem along each axis."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._compile import kernel
from ..basis import einsum, vandermonde
from ..interval import to_unit
from ..sharding import automatically
from .samples import Samples
from .solve import Solution, has_gap


def _solve(data: Samples, ends: Array, *, degree: tuple[int, int]) -> Solution:
    coeffs, spectra = data.z, []
    for z, interval, n in zip((data.y, data.x), ends[::-1], degree[::-1], strict=True):
        q, r = jnp.linalg.qr(vandermonde(to_unit(z.ravel(), interval), n + 1).T)
        rotated = einsum("pi,kap->ika", q, coeffs)
        solved = jax.scipy.linalg.solve_triangular(
            r.astype(rotated.dtype), rotated.reshape(n + 1, -1)
        )
        coeffs = solved.reshape(rotated.shape).swapaxes(0, 1)
        spectra.append(jnp.linalg.svdvals(jax.lax.stop_gradient(r)))
    determined = ~(has_gap(spectra[0]) | has_gap(spectra[1]))
    conditions = [sigma[0] / sigma[-1] for sigma in spectra]
    return Solution(
        coeffs, conditions[0] * conditions[1], jnp.zeros((), ends.dtype), determined
    )


@kernel("degree")
def solve_separable(
    data: Samples, ends: Float[Array, "2 2"], *, degree: tuple[int, int]
) -> Solution:
    """Fit a table by one QR factorisation for each axis."""
    return automatically(functools.partial(_solve, degree=degree))(data, ends)
