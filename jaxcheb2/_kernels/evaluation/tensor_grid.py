"""Evaluation on a tensor grid, by sum factorisation.

The values of the series A at all (x[i], y[j]) are V(u)ᵀ A V(v), where V is the
Chebyshev-Vandermonde matrix. These two matrix products cost about as many operations a
point as the series has terms along one axis, not along both.
"""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..backend.compiler import call_unfused, einsum
from ..basis import vandermonde
from .mode import EvaluationMode, is_defined, unit_coordinate


def _bases_and_mask(
    x: Array, y: Array, ends: Array, size: tuple[int, ...], mode: EvaluationMode
) -> tuple[Float[Array, "n a"], Float[Array, "m b"], Bool[Array, "1 a b"]]:
    """V(u), V(v), and the points of the grid at which the series has a value."""
    mask = is_defined(x, ends[0], mode)[:, None] & is_defined(y, ends[1], mode)[None]
    u = unit_coordinate(x, ends[0], mode)
    v = unit_coordinate(y, ends[1], mode)
    return vandermonde(u, size[0]), vandermonde(v, size[1]), mask[None]


def _unfused_einsum(subscripts: str, *operands: Array) -> Array:
    """On a CPU, jaxlib 0.10.2 miscompiles the fusion of these products with a sum.

    The mean of a grid is such a sum, and its gradient would be NaN or wrong.
    """
    return call_unfused(functools.partial(einsum, subscripts), *operands)


def evaluate(
    coeffs: Float[Array, "k n m"],
    x: Float[Array, " a"],
    y: Float[Array, " b"],
    ends: Float[Array, "2 2"],
    mode: EvaluationMode,
) -> Float[Array, "k a b"]:
    """The values of the k series at every (x[i], y[j])."""
    basis_u, basis_v, mask = _bases_and_mask(x, y, ends, coeffs.shape[1:], mode)
    values = _unfused_einsum("kij,ia,jb->kab", coeffs, basis_u, basis_v)
    return jnp.where(mask, values, jnp.nan if mode.fill else 0)


def moments(
    weights: Float[Array, "k a b"],
    x: Float[Array, " a"],
    y: Float[Array, " b"],
    ends: Float[Array, "2 2"],
    size: tuple[int, int],
    mode: EvaluationMode,
) -> Float[Array, "k n m"]:
    """The transpose of `evaluate`, for series with `size` = (n, m) terms."""
    basis_u, basis_v, mask = _bases_and_mask(x, y, ends, size, mode)
    weights = jnp.where(mask, weights, 0)
    return _unfused_einsum("kab,ia,jb->kij", weights, basis_u, basis_v)
