"""Data as users have them, made into arrays that a fit can trust."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._checks import require, traced
from ._inputs import as_array, as_real, as_vector, precision
from ._kernels.interval import contains
from ._kernels.least_squares import Samples
from ._kernels.sharding import automatically
from ._series.domain import Domain, Rectangle, as_domain, ends_of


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


def _read_weights(weights: Any, shape: tuple[int, ...], *sources: Any) -> Array | None:
    """The weights, with zeros wherever they or any of the sources are masked."""
    masks = [np.ma.getmaskarray(a) for a in (*sources, weights) if np.ma.is_masked(a)]
    if weights is None and not masks:
        return None
    array = as_real(np.ones((), np.float32) if weights is None else weights, "weights")
    if array.shape not in ((), shape):
        hint = (
            "Transpose them."
            if array.shape == shape[::-1]
            else "Give one for each point."
        )
        raise ValueError(
            f"weights has shape {array.shape} but the points have {shape}. {hint}"
        )
    xp = jnp if isinstance(array, jax.Array) else np
    for mask in masks:
        array = xp.where(mask.reshape(-1, *shape).any(0), 0, array)
    return xp.broadcast_to(array, shape)  # pyright: ignore


def read_scattered(x: Any, y: Any, z: Any, weights: Any) -> Data:
    """Points of any one shape, flattened. z may have output axes in front."""
    xs, ys, zs = as_real(x, "x"), as_real(y, "y"), as_array(z, "z")
    sparse_mesh = xs.ndim == ys.ndim > 1 and all(
        1 in sizes or sizes[0] == sizes[1]
        for sizes in zip(xs.shape, ys.shape, strict=True)
    )
    if xs.shape != ys.shape and not sparse_mesh:
        raise ValueError(
            f"x and y must have one shape, not {xs.shape} and {ys.shape}. "
            "For the axes of a table, use fit_grid."
        )
    shape = np.broadcast_shapes(xs.shape, ys.shape)
    outputs = zs.shape[: max(zs.ndim - len(shape), 0)]
    if zs.shape != outputs + shape:
        transposed = zs.shape[: len(shape)] == shape or zs.shape[::-1] == shape
        hint = (
            "Transpose it: output axes come first."
            if transposed
            else "Give a value for each point."
        )
        raise ValueError(f"z has shape {zs.shape} but the points have {shape}. {hint}")
    spread = lambda a: (
        (jnp if isinstance(a, jax.Array) else np).broadcast_to(a, shape).ravel()
    )
    masked = [
        np.ma.masked_array(spread(a.data), spread(a.mask))
        for a in (x, y)
        if np.ma.is_masked(a)
    ]
    ws = _read_weights(weights, shape, *masked, z)
    xs, ys = spread(xs), spread(ys)
    return _unify(
        xs, ys, zs.reshape(*outputs, len(xs)), None if ws is None else ws.ravel()
    )  # pyright: ignore


def read_grid(x: Any, y: Any, values: Any, weights: Any) -> Data:
    """A table with values[..., i, j] at (x[i], y[j])."""
    xs, ys, zs = as_vector(x, "x"), as_vector(y, "y"), as_array(values, "values")
    shape = len(xs), len(ys)
    if zs.shape[-2:] != shape:
        hint = (
            "The table is transposed: swap its last two axes."
            if zs.shape[-2:] == shape[::-1]
            else "Output axes come first."
        )
        raise ValueError(
            f"values[..., i, j] belongs to (x[i], y[j]), so its shape must end in {shape}, "
            f"but it is {zs.shape}. {hint}"
        )
    return _unify(xs[:, None], ys[None], zs, _read_weights(weights, shape, values))


@jax.jit
@automatically
def _count_points(samples: Samples) -> tuple[Array, ...]:
    """(Bad weights, points not finite, points that count, their box)."""

    def count(part: Samples) -> Array:
        live, finite = part.w > 0, jnp.isfinite(part.x) & jnp.isfinite(part.y)
        bad = ~((part.w >= 0) & (part.w < np.inf))
        return jnp.stack([flags.sum() for flags in (bad, live & ~finite, live)])

    return *samples.total(count), samples.box()


@jax.jit
@automatically
def _count_values(samples: Samples, ends: Array, eps: float) -> Array:
    """(Points outside the domain, values not finite)."""

    def count(part: Samples) -> Array:
        live, inside = (
            part.w > 0,
            contains(part.x, ends[0], eps) & contains(part.y, ends[1], eps),
        )
        return jnp.stack(
            [(live & ~inside).sum(), (live[None] & ~jnp.isfinite(part.z)).sum()]
        )

    return samples.total(count)


def audit(
    data: Data, domain: Rectangle | None, needed: int
) -> tuple[Domain, Float[Array, "2 2"]]:
    """Check the data, of which `needed` points must count. Return a domain and its ends.

    Inside a trace the checks run when those ends are used.
    """
    samples = data.samples
    if samples.z.size == 0:
        raise ValueError("There are no points to fit. Pass at least one.")
    # Points that are not traced give a static domain, even under jit.
    with jax.ensure_compile_time_eval():
        bad, lost, count, box = _count_points(samples._replace(z=None))
        scarce, flat = count < needed, (box[:, 0] == box[:, 1]).any()
    box = require(
        box,
        bad,
        "Found {count} of the weights negative or not finite. Use 0 to ignore a point.",
    )
    box = require(
        box,
        lost,
        "Found {count} of the points with x or y not finite. Drop them, or give them weight 0.",
    )
    found = "" if traced(count) else f" ({count})"
    box = require(
        box,
        scarce,
        f"There are fewer points with positive weight{found} than the {needed} coefficients "
        "that they must determine. Lower the degree, add points, or pass smoothing.",
    )
    if domain is None:
        box = require(
            box,
            flat,
            "All the points lie on one line, so their bounding box is empty. "
            "Add points off the line, or pass a domain and degree 0 across it.",
        )
        domain = box if traced(box) else np.asarray(box) + 0.0  # No -0.0.
    checked = as_domain(domain, samples.z.dtype)
    ends = jnp.asarray(ends_of(checked, precision(samples.z)))
    if traced(
        box
    ):  # Keep the checks on the box alive, even where it is not the domain.
        ends = jnp.where(box[0, 0] <= box[0, 1], ends, np.nan)
    strays, lost = _count_values(samples, ends, data.eps)
    ends = require(
        ends,
        strays,
        "Found {count} of the points outside the domain. Widen it, or give them weight 0.",
    )
    ends = require(
        ends,
        lost,
        "Found {count} of the values NaN or infinite. Drop them, or give them weight 0.",
    )
    return checked, ends
