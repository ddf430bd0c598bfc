"""The terms T_i T_j that a fit uses, and the bending energy of their combinations."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.polynomial import legendre

from ..._kernels import lapack
from ..._kernels.basis import einsum, vandermonde
from ..._kernels.calculus import BENDING, derivative

Terms = tuple[Int[np.ndarray, " c"], Int[np.ndarray, " c"]]


def terms(degree: tuple[int, int], total: int) -> Terms:
    """The (i, j) with i + j ≤ total, by rising total degree: the planes come first."""
    i, j = np.indices((min(degree[0], total) + 1, min(degree[1], total) + 1)).reshape(
        2, -1
    )
    order = np.argsort(i + j, kind="stable")[: (i + j <= total).sum()]
    return i[order], j[order]


def planes(basis: Terms) -> int:
    """How many of the terms have no bending energy."""
    return int((basis[0] + basis[1] <= 1).sum())


def _quadrature_rows(
    size: int, order: int, dtype: np.dtype
) -> Float[Array, "size size"]:
    """R such that |R a|² is the integral of the squared derivative of the series a."""
    points, weights = legendre.leggauss(size)
    slopes = derivative(jnp.eye(size, dtype=dtype), 0, order)
    table = vandermonde(jnp.asarray(points, dtype), len(slopes))
    return einsum("p,kp,ki->pi", jnp.asarray(np.sqrt(weights), dtype), table, slopes)


def bending(basis: Terms, dtype: np.dtype, smooth: bool) -> Float[Array, "bent c"]:
    """An upper trapezoidal B such that |B c|² is the bending energy, if it counts."""
    if not smooth or planes(basis) == len(basis[0]):
        return jnp.zeros((0, len(basis[0])), dtype)
    i, j = (k[planes(basis) :] for k in basis)
    rows = []
    for in_u, in_v, weight in BENDING:
        across = _quadrature_rows(int(i.max()) + 1, in_u, dtype)[:, i]
        along = _quadrature_rows(int(j.max()) + 1, in_v, dtype)[:, j]
        rows.append(weight**0.5 * (across[:, None] * along[None]).reshape(-1, len(i)))
    return jnp.pad(
        lapack.qr(jnp.concatenate(rows), mode="r"), ((0, 0), (planes(basis), 0))
    )
