"""Derivatives and integrals: the kernels of the unit square, scaled patch by patch."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._inputs.arrays import as_floating
from .._inputs.precision import precision
from .._kernels import calculus
from .._kernels.basis import einsum, vandermonde
from .._kernels.transform import scale_along
from .._runtime.differentiation import stop_gradient
from .._runtime.jit import kernel
from .._runtime.padding import degree_of, resize, standard_patch_count
from .layout import Layout
from .padding import Coeffs, pad, patchwise, room_for, waiting


def _boxes(layout: Layout, coeffs: Coeffs) -> Float[Array, "p 2 2"]:
    """The boxes of the coefficients' patches. Those of the padding are empty."""
    return pad(layout.boxes, coeffs.shape[-3], 0).astype(precision(coeffs))


def _padded(coeffs: Coeffs, *company: Any) -> Coeffs:
    return as_floating(waiting(coeffs, room_for(coeffs, *company)))


@kernel("axis")
def _derivative(coeffs: Coeffs, boxes: Float[Array, "p 2 2"], axis: int) -> Coeffs:
    half = (boxes[:, axis, 1] - boxes[:, axis, 0]) / 2
    slope = calculus.derivative(coeffs, axis)
    slope = scale_along(slope, jnp.where(half == 0, 0, 1 / half), -3)
    return resize(slope, degree_of(coeffs))


def partial(coeffs: Coeffs, layout: Layout, orders: tuple[int, int]) -> Coeffs:
    """The partial derivative. It keeps the degree, and so all compiled code."""

    def repeated(a: Coeffs) -> Coeffs:
        for axis, order in zip((-2, -1), orders, strict=True):
            for _ in range(min(order, a.shape[axis])):  # By then it is zero.
                a = _derivative(a, _boxes(layout, a), axis)
        return a

    return patchwise(repeated, as_floating(coeffs))


def _up_to(
    z: Float[Array, ""], ends: Float[Array, "p 2"], size: int
) -> Float[Array, "p size"]:
    """The integral of each T_k over the part of each interval below z, plus a constant.

    Of two intervals that meet at z, only one moves with it.
    """
    low, high, width = ends.min(1), ends.max(1), ends[:, 1] - ends[:, 0]
    top = jnp.where(width == 0, -np.inf, high).max()
    z = z + stop_gradient(
        jnp.clip(z, jnp.where(width == 0, np.inf, low).min(), top) - z
    )
    holds = (low <= z) & ((z < high) | (high == top))
    z = jnp.where(holds, z, jnp.where(z < low, low, high))
    u = (z - ends[:, 0]) * (2 / jnp.where(width == 0, 1, width)) - 1
    integrals = calculus.antiderivative(
        jnp.eye(size, dtype=u.dtype), 0, jnp.ones((), u.dtype)
    )
    return einsum("lp,lk->pk", vandermonde(u, size + 1), integrals) * width[:, None] / 2


@kernel()
def _integral(
    coeffs: Coeffs, boxes: Float[Array, "p 2 2"], part: Float[Array, "2 2"]
) -> Inexact[Array, "*out"]:
    across, along = (
        _up_to(part[k, 1], boxes[:, k], size) - _up_to(part[k, 0], boxes[:, k], size)
        for k, size in enumerate(coeffs.shape[-2:])
    )
    return einsum("...pij,pi,pj->...p", coeffs, across, along).sum(-1)


def integral(coeffs: Coeffs, layout: Layout, part: Any) -> Inexact[Array, "*out"]:
    """The oriented integral over a part of the domain."""
    coeffs = _padded(coeffs, part)
    return _integral(coeffs, _boxes(layout, coeffs), part)


def _shares(layout: Layout, coeffs: Coeffs, total: float) -> Float[np.ndarray, " p"]:
    """`total`, shared among the patches by their areas."""
    shares = (np.diff(layout.boxes) / np.diff(layout.ends)).prod((1, 2))
    return pad(shares * total, coeffs.shape[-3], 0)


def area(layout: Layout) -> float:
    """The domain's, with the sign of its orientation."""
    return float(np.diff(layout.ends).prod())


@kernel()
def _weighted_mean(
    coeffs: Coeffs, weights: Float[Array, " p"]
) -> Inexact[Array, "*out"]:
    means = calculus.mean(calculus.mean(coeffs, -1), -1)
    return scale_along(means, weights, -1).sum(-1)


def mean(coeffs: Coeffs, layout: Layout, times: float = 1.0) -> Inexact[Array, "*out"]:
    """The average over the domain, times a number."""
    coeffs = _padded(coeffs)
    return _weighted_mean(
        coeffs, _shares(layout, coeffs, times).astype(precision(coeffs))
    )


@kernel()
def _norm(coeffs: Coeffs, roots: Float[Array, " p"]) -> Float[Array, "*out"]:
    parts = scale_along(calculus.root_mean_square(coeffs), roots, -1)
    size = stop_gradient(parts).max(-1, initial=0)
    zero = size == 0
    squares = ((parts / jnp.where(zero, 1, size)[..., None]) ** 2).sum(-1)
    return size * jnp.sqrt(jnp.where(zero, 1, squares))


def norm(coeffs: Coeffs, layout: Layout) -> Float[Array, "*out"]:
    """The L² norm, safe from overflow and underflow."""
    coeffs = _padded(coeffs)
    roots = np.sqrt(_shares(layout, coeffs, abs(area(layout))))
    return _norm(coeffs, roots.astype(precision(coeffs)))


@kernel()
def _inner(a: Coeffs, b: Coeffs, areas: Float[Array, " p"]) -> Inexact[Array, "*out"]:
    return scale_along(calculus.mean_product(a, b), areas, -1).sum(-1)


def inner(a: Coeffs, b: Coeffs, layout: Layout) -> Inexact[Array, "*out"]:
    """The integral of conj(a) b, whichever way the intervals run."""
    # The work is that of their sum, which may have more entries than either.
    *outputs, count = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    entries = math.prod([*outputs, *map(max, a.shape[-2:], b.shape[-2:])])
    room = min(room_for(a, b), room_for(b, a), standard_patch_count(count, entries))
    a, b = (as_floating(waiting(c, room)) for c in (a, b))
    return _inner(a, b, _shares(layout, a, abs(area(layout))).astype(precision(a)))
