"""The common zeros of two series on the closed square.

On a small box each series is a plane plus a remainder that its coefficients bound, so
the zeros lie in a parallelogram. The box shrinks to that, quadratically at a simple
zero, or is halved, until the remainders are below rounding. Boxes that end up touching
are one zero. Rounding is allowed for throughout, so no zero on an edge, or of even
multiplicity, is lost to it.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._compile import kernel
from .basis import einsum
from .interval import from_unit, half_width
from .jets import at, gradient, jet_at, jet_coeffs
from .subdivision import Boxes, Decision, busier_axis, enclose, search

# Slots beyond `size`, for parts of one zero that have not met yet.
_SPARE = 64


class _Found(NamedTuple):
    """Boxes that hold a zero each. Slots from `used` on are NaN."""

    boxes: Float[Array, "2 2 slots"]
    used: Int[Array, ""]
    pieces: Int[Array, ""]  # How many small boxes went into them.
    overflow: Bool[Array, ""]
    extended: Bool[Array, ""]  # The zeros fill a curve or a region.


class Zeros(NamedTuple):
    """The zeros in order, padded with NaN. They are valid if no flag is set."""

    points: Float[Array, "size 2"]
    overflow: Bool[Array, ""]
    extended: Bool[Array, ""]


def _record(found: _Found, box: Float[Array, "2 2"]) -> _Found:
    """Add a box, merged with any that is within their own width of it."""
    eps = float(jnp.finfo(box.dtype).eps)

    def neighbour(boxes: Array, box: Array) -> tuple[Array, Array]:
        low, high, start, stop = boxes[:, 0], boxes[:, 1], box[:, :1], box[:, 1:]
        reach = jnp.maximum(high - low, stop - start) + 4 * eps
        close = jnp.maximum(low - stop, start - high) <= reach
        near = close[0] & close[1]
        index = jnp.where(near, jnp.arange(len(near), dtype=np.int32), -1).max()
        return index >= 0, index

    def absorb(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        boxes, count, box, _, index = carry
        other = boxes[..., index]
        box = jnp.stack(
            [jnp.minimum(box, other)[:, 0], jnp.maximum(box, other)[:, 1]], 1
        )
        # The last box fills the gap.
        boxes = boxes.at[..., index].set(boxes[..., count - 1])
        boxes = boxes.at[..., count - 1].set(np.nan)
        return boxes, count - 1, box, *neighbour(boxes, box)

    start = found.boxes, found.used, box, *neighbour(found.boxes, box)
    boxes, count, box, _, _ = jax.lax.while_loop(lambda carry: carry[3], absorb, start)
    # Rounding blurs a zero of multiplicity k over eps^(1/k). Beyond about k = 6 that
    # cannot be told from a curve, which is long or else comes in very many pieces.
    long = (box[:, 1] - box[:, 0]).max() > eps**0.125
    return _Found(
        boxes.at[..., count].set(box, mode="drop"),
        jnp.minimum(count + 1, boxes.shape[-1]),
        found.pieces + 1,
        found.overflow | (count == boxes.shape[-1]),
        found.extended | long | (found.pieces > 4096 + 64 * count),
    )


def _nonlinear(models: Float[Array, "*b d d"]) -> Float[Array, "*b d d"]:
    k = np.arange(models.shape[-1])
    return abs(models) * jax.lax.expand_dims(k[:, None] + k > 1, range(models.ndim - 2))


def _shrink(
    models: Float[Array, "b 2 d d"], noise: Float[Array, "b 2"]
) -> tuple[Float[Array, "b 2 2"], Bool[Array, " b"]]:
    """The part of each box that can hold a zero, and whether there is any."""
    # Four series vanish at a common zero: the two, and the combinations of them that
    # have no slope in u, or none in v.
    slopes = jnp.stack([models[..., 1, 0], models[..., 0, 1]], 1)
    crossed = jnp.stack([slopes[..., 1], -slopes[..., 0]], -1)
    crossed /= jnp.maximum(
        abs(crossed).max(-1, keepdims=True), jnp.finfo(noise.dtype).tiny
    )
    mix = jnp.concatenate(
        [jnp.zeros_like(crossed) + np.eye(2, dtype=noise.dtype)[None], crossed], 1
    )
    rows = sum(mix[:, :, f, None, None] * models[:, None, f] for f in (0, 1))
    rows = jnp.asarray(rows)
    remainder = _nonlinear(rows).sum((2, 3)) + (abs(mix) * noise[:, None]).sum(-1)
    # Each gives |c + a u + b v| ≤ remainder, and so bounds u, and v.
    c, a = rows[..., 0, 0, None], jnp.stack([rows[..., 1, 0], rows[..., 0, 1]], -1)
    radius = remainder[..., None] + abs(a[..., ::-1])
    possible = (abs(c) <= radius + abs(a)).all((1, 2))
    centre = -c * jnp.sign(a)
    low = jnp.where(a == 0, -1, (centre - radius) / abs(a)).max(1)
    high = jnp.where(a == 0, 1, (centre + radius) / abs(a)).min(1)
    part = jnp.clip(jnp.stack([low, high], -1), -1, 1)
    return part, possible & (low <= high).all(1)


def _examine(
    found: _Found, boxes: Boxes, noise: Float[Array, " 2"]
) -> tuple[_Found, Decision]:
    # A box's own place is rounded too, which matters where the series is steep.
    eps = jnp.finfo(noise.dtype).eps
    blur = 2 * eps / jnp.maximum(half_width(boxes.ends), eps)
    slopes = (
        boxes.models[..., 1, 0] * blur[:, :1],
        boxes.models[..., 0, 1] * blur[:, 1:],
    )
    noise = noise[None] + abs(slopes[0]) + abs(slopes[1])
    part, possible = _shrink(boxes.models, noise)
    excess = _nonlinear(boxes.models) / noise[..., None, None]
    linear = (excess.sum((2, 3)) <= 0.5).all(1)
    final = possible & linear & boxes.real
    (order,) = jnp.nonzero(final, size=len(final))
    places = from_unit(part, boxes.ends[:, :, None])[order]
    found = jax.lax.fori_loop(0, final.sum(), lambda i, f: _record(f, places[i]), found)
    return found, Decision(possible & ~linear, part, busier_axis(excess.sum(1)))


def _polish(
    coeffs: Float[Array, "2 n m"], boxes: Float[Array, "size 2 2"], noise: Array
) -> Float[Array, "size 2"]:
    """Find the zero in each box, to rounding.

    Newton's method does that for a simple zero. At a tangency it stalls at √eps, but
    the Jacobian's determinant vanishes too, and with it as a third equation the zero
    is simple again. Both are tried.
    """
    jet, eps = jet_coeffs(coeffs), float(jnp.finfo(coeffs.dtype).eps)
    low, high = boxes[None, ..., 0], boxes[None, ..., 1]
    tangent = np.array([False, True])[:, None]

    def step(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        z, best, least = carry
        value, slope, bend = jet_at(jet, z)
        cross = lambda p, q: p[0] * q[1] - p[1] * q[0]
        det = cross(slope[:, 0], slope[:, 1])
        det_slope = jnp.stack(
            [cross(b[:, 0], slope[:, 1]) + cross(slope[:, 0], b[:, 1]) for b in bend]
        )
        weight = tangent / jnp.maximum(jnp.hypot(*det_slope), eps**2)
        residual = jnp.stack([*value, det * weight], -1)
        jacobian = jnp.stack([*slope.swapaxes(0, 1), det_slope * weight[None]], -1)
        inverse = jnp.linalg.pinv(jnp.moveaxis(jacobian, 0, -1), rtol=eps)
        miss = (abs(value) / noise[:, None, None]).max(0)
        miss = jnp.maximum(miss, 64 * abs(det * weight) / ((high - low).max(-1) + eps))
        best = jnp.where((miss <= least)[..., None], z, best)
        z = jnp.clip(z - einsum("tpij,tpj->tpi", inverse, residual), low, high)
        return z, best, jnp.minimum(miss, least)

    z = jnp.broadcast_to((low + high) / 2, (2, len(boxes), 2))
    _, z, miss = jax.lax.fori_loop(0, 6, step, (z, z, jnp.full_like(z[..., 0], np.inf)))
    return jnp.where((miss[1] <= 1)[:, None], z[1], z[0])


def _locate(coeffs: Float[Array, "2 n m"], size: int) -> Zeros:
    (_, n, m), dtype = coeffs.shape, coeffs.dtype
    if n < m:
        zeros = _locate(coeffs.mT, size)
        return zeros._replace(points=zeros.points[:, ::-1])
    norm = abs(coeffs).sum((1, 2), keepdims=True)
    coeffs = coeffs / jnp.where(norm > 0, norm, 1)
    # What rounding in the coefficients, and in the point, can do to a value.
    degree = jnp.arange(n, dtype=dtype)[:, None] + jnp.arange(m, dtype=dtype)[None]
    noise = jnp.finfo(dtype).eps * (16 + (abs(coeffs) * degree[None]).sum((1, 2)))
    low, high = jax.vmap(enclose)(coeffs)
    distance = (jnp.maximum(low, -high) / noise[:, None, None]).max(0)

    empty = jnp.full((2, 2, size + _SPARE), np.nan, dtype)
    found = _Found(empty, jnp.int32(0), jnp.int32(0), jnp.bool(False), jnp.bool(False))
    cutoff = lambda found: jnp.where(found.overflow | found.extended, -np.inf, 1)
    examine = functools.partial(_examine, noise=noise)
    found, finished = search(coeffs, distance, cutoff, examine, found)

    real = jnp.arange(size) < found.used
    boxes = jnp.nan_to_num(jnp.moveaxis(found.boxes[..., :size], -1, 0))
    z = _polish(coeffs, boxes, noise)
    overflow = found.overflow | (found.used > size)
    extended = found.extended | ~(finished | found.overflow)
    return Zeros(jnp.where(real[:, None], z, np.nan), overflow, extended)


def _sorted(
    z: Float[Array, "size 2"], direction: Float[Array, " 2"]
) -> Float[Array, "size 2"]:
    """By x, then by y. Values of x that differ only by rounding are made equal."""
    z = z * direction[None]
    x, y = z[jnp.argsort(z[:, 0])].T
    fresh = ~(jnp.diff(x, prepend=-np.inf) <= 16 * jnp.finfo(z.dtype).eps)
    first = jax.lax.cummax(jnp.where(fresh, jnp.arange(len(x)), 0))
    return jnp.stack([x[first], y], 1)[jnp.lexsort((y, first))] * direction[None]


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _zeros(
    coeffs: Float[Array, "2 n m"], direction: Float[Array, " 2"], size: int
) -> Zeros:
    zeros = _locate(coeffs, size)
    return zeros._replace(points=_sorted(zeros.points, direction))


@_zeros.defjvp
def _zeros_jvp(
    size: int, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Zeros, Zeros]:
    # The implicit function theorem: J dz = -(the change of the series at z).
    zeros = _zeros(*primals, size)
    real = ~jnp.isnan(zeros.points[:, 0])
    z = jnp.where(real[:, None], zeros.points, 0)
    norm = abs(jax.lax.stop_gradient(primals[0])).max((1, 2), keepdims=True)
    (pu, qu), (pv, qv) = at(gradient(primals[0] / norm), *z.T)
    dp, dq = at(tangents[0] / norm, *z.T)
    det = jnp.where(real, pu * qv - pv * qu, 1)
    move = jnp.stack([(pv * dq - qv * dp) / det, (qu * dp - pu * dq) / det], 1)
    none = np.zeros((), jax.dtypes.float0)
    return zeros, Zeros(jnp.where(real[:, None], move, 0), none, none)  # pyright: ignore[reportArgumentType]


@kernel("size")
def common_zeros(
    coeffs: Float[Array, "2 n m"], ends: Float[Array, "2 2"], size: int
) -> Zeros:
    """Up to `size` common zeros of two series on the domain `ends`."""
    zeros = _zeros(coeffs, jnp.sign(ends[:, 1] - ends[:, 0]), size)
    real = ~jnp.isnan(zeros.points)
    points = from_unit(jnp.where(real, zeros.points, 0), ends[None])
    return zeros._replace(points=jnp.where(real, points, np.nan))
