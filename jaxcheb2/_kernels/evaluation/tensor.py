"""Evaluation on a tensor grid, where it is two matrix products."""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..basis import einsum, vandermonde
from ..blocks import isolated
from .mode import Mode, defined, locate


def _tables(
    x: Array, y: Array, ends: Array, size: tuple[int, ...], mode: Mode
) -> tuple[Array, Array, Array]:
    known = defined(x, ends[0], mode)[:, None] & defined(y, ends[1], mode)[None]
    u, v = locate(x, ends[0], mode), locate(y, ends[1], mode)
    return vandermonde(u, size[0]), vandermonde(v, size[1]), known[None]


def _products(subscripts: str, *operands: Array) -> Array:
    """jaxlib 0.10.2 can give garbage on a CPU if it fuses these with the user's sum."""
    return isolated(functools.partial(einsum, subscripts), *operands)


def evaluate(
    coeffs: Float[Array, "k n m"],
    x: Float[Array, " a"],
    y: Float[Array, " b"],
    ends: Float[Array, "2 2"],
    mode: Mode,
) -> Float[Array, "k a b"]:
    """The k series at every (x[i], y[j])."""
    across, along, known = _tables(x, y, ends, coeffs.shape[1:], mode)
    values = _products("kij,ia,jb->kab", coeffs, across, along)
    return jnp.where(known, values, jnp.nan if mode.fill else 0)


def moments(
    weights: Float[Array, "k a b"],
    x: Float[Array, " a"],
    y: Float[Array, " b"],
    ends: Float[Array, "2 2"],
    size: tuple[int, int],
    mode: Mode,
) -> Float[Array, "k n m"]:
    """The transpose of `evaluate`, for series with `size` = (n, m) terms."""
    across, along, known = _tables(x, y, ends, size, mode)
    return _products("kab,ia,jb->kij", jnp.where(known, weights, 0), across, along)
