"""Data as users have them, made into arrays that a fit can trust."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ._checks import require, traced
from ._inputs import as_array, as_real, as_vector, precision
from ._kernels.interval import bounding_box, contains
from ._kernels.sharding import automatically
from ._series.domain import Domain, Rectangle, as_domain, ends_of


class Data(NamedTuple):
    """Scattered points, as vectors, or a grid, as a column x and a row y."""

    x: Float[Array, "*#points"]
    y: Float[Array, "*#points"]
    z: Inexact[Array, "*out_and_points"]
    weights: Float[Array, "*points"] | None
    eps: float  # The precision in which the coordinates came.


def _unify(x: Array, y: Array, z: Array, weights: Array | None) -> Data:
    eps = float(max(np.finfo(x.dtype).eps, np.finfo(y.dtype).eps))
    z = z.astype(jnp.result_type(x.dtype, y.dtype, z.dtype))
    cast = lambda a: a if a.dtype == precision(z) else a.astype(precision(z))
    return Data(cast(x), cast(y), z, None if weights is None else cast(weights), eps)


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


def _live(x: Array, y: Array, weights: Array | None) -> Array:
    return jnp.ones_like(x + y, bool) if weights is None else weights > 0


@jax.jit
def _audit_points(x: Array, y: Array, weights: Array | None) -> tuple[Array, ...]:
    live = _live(x, y, weights)
    bad = 0 if weights is None else (~((weights >= 0) & (weights < np.inf))).sum()
    lost = (live & ~(jnp.isfinite(x) & jnp.isfinite(y))).sum()
    return jnp.asarray(bad), lost, live.sum(), bounding_box(x, y, live)


@jax.jit
def _audit_values(data: Data, ends: Array) -> tuple[Array, Array]:
    def count(
        x: Array, y: Array, z: Array, weights: Array | None, eps: Any, ends: Array
    ) -> tuple[Array, Array]:
        live = _live(x, y, weights)
        inside = contains(x, ends[0], eps) & contains(y, ends[1], eps)
        lost = ~jnp.isfinite(z) & jax.lax.expand_dims(live, range(z.ndim - live.ndim))
        return (live & ~inside).sum(), lost.sum()

    return automatically(count)(*data, ends)


def audit(
    data: Data, domain: Rectangle | None, needed: int
) -> tuple[Domain, Float[Array, "2 2"]]:
    """Check the data, of which `needed` points must count. Return a domain and its ends.

    Inside a trace the checks run when those ends are used.
    """
    if data.x.size * data.y.size == 0:
        raise ValueError("There are no points to fit. Pass at least one.")
    # Points that are not traced give a static domain, even under jit.
    with jax.ensure_compile_time_eval():
        bad, lost, count, box = automatically(_audit_points)(
            data.x, data.y, data.weights
        )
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
        domain = box if traced(box) else np.asarray(box)
    checked = as_domain(domain, data.z.dtype)
    ends = jnp.asarray(ends_of(checked, precision(data.z)))
    if traced(
        box
    ):  # Keep the checks on the box alive, even where it is not the domain.
        ends = jnp.where(box[0, 0] <= box[0, 1], ends, np.nan)
    strays, lost = _audit_values(data, ends)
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
