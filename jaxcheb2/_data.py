"""Data as users have them, made into the arrays of a fit."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._inputs import as_array, as_real, as_vector, precision
from ._kernels.least_squares import Samples


class Data(NamedTuple):
    """Samples, with what the kernels need not know of them."""

    samples: Samples
    shape: tuple[int, ...]  # The output axes, which the samples have flattened.
    eps: float  # The precision in which the coordinates came.


def _unify(x: Array, y: Array, z: Array, weights: Array | None) -> Data:
    eps = float(max(np.finfo(x.dtype).eps, np.finfo(y.dtype).eps))
    dtype = jnp.result_type(x.dtype, y.dtype, z.dtype)
    shape, points = z.shape[: -x.ndim], z.shape[-x.ndim :]
    z = z.astype(dtype, copy=False).reshape(math.prod(shape), *points)
    cast = lambda a: a.astype(precision(z), copy=False)
    return Data(Samples(cast(x), cast(y), z, jax.tree.map(cast, weights)), shape, eps)


def _spread(array: Any, shape: tuple[int, ...]) -> Any:
    """Broadcast, without moving a NumPy array to JAX."""
    return (jnp if isinstance(array, jax.Array) else np).broadcast_to(array, shape)


def _mismatch(name: str, found: tuple[int, ...], points: tuple[int, ...]) -> ValueError:
    remedy = "Give one entry for each point."
    if points in (found[::-1][: len(points)], found[: len(points)]):
        remedy = "It seems transposed: output axes come first, then x, then y."
    return ValueError(
        f"{name} has shape {found} but the points have {points}. {remedy}"
    )


def _read_weights(weights: Any, shape: tuple[int, ...], *sources: Any) -> Array | None:
    """The weights, with zeros wherever they or any of the sources are masked."""
    masks = [np.ma.getmaskarray(a) for a in (*sources, weights) if np.ma.is_masked(a)]
    if weights is None and not masks:
        return None
    array = as_real(1 if weights is None else weights, "weights")
    if array.shape not in ((), shape):
        raise _mismatch("weights", array.shape, shape)
    xp = jnp if isinstance(array, jax.Array) else np
    for mask in masks:
        mask = np.broadcast_to(mask, np.broadcast_shapes(mask.shape, shape))
        array = xp.where(mask.reshape(-1, *shape).any(0), 0, array)
    return _spread(array, shape)


def read_scattered(x: Any, y: Any, z: Any, weights: Any) -> Data:
    """Points of any one shape, flattened. z may have output axes in front."""
    xs, ys, zs = as_real(x, "x"), as_real(y, "y"), as_array(z, "z")
    sizes = zip(xs.shape, ys.shape, strict=False)
    sparse_mesh = xs.ndim == ys.ndim > 1 and all(
        a == b or 1 in (a, b) for a, b in sizes
    )
    if xs.shape != ys.shape and not sparse_mesh:
        raise ValueError(
            f"x and y must have one shape, not {xs.shape} and {ys.shape}. "
            "For the axes of a table, use fit_grid."
        )
    shape = np.broadcast_shapes(xs.shape, ys.shape)
    outputs = zs.shape[: max(zs.ndim - len(shape), 0)]
    if zs.shape != outputs + shape:
        raise _mismatch("z", zs.shape, shape)
    flat = lambda a: _spread(a, shape).ravel()
    ws = jax.tree.map(flat, _read_weights(weights, shape, x, y, z))
    return _unify(flat(xs), flat(ys), zs.reshape(*outputs, math.prod(shape)), ws)


def read_grid(x: Any, y: Any, values: Any, weights: Any) -> Data:
    """A table with values[..., i, j] at (x[i], y[j])."""
    xs, ys, zs = as_vector(x, "x"), as_vector(y, "y"), as_array(values, "values")
    shape = len(xs), len(ys)
    if zs.shape[-2:] != shape:
        raise _mismatch("values", zs.shape, shape)
    rows = x[:, None] if np.ma.is_masked(x) else None
    ws = _read_weights(weights, shape, rows, y, values)
    return _unify(xs[:, None], ys[None], zs, ws)
