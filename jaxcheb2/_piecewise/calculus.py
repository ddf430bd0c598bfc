"""Derivatives, integrals and norms of a piecewise series.

Each patch is a series on [-1, 1]², mapped to its box. So the kernels for that square
are applied to all patches at once, and the results are scaled patch by patch: a
derivative by the box's half width, and an integral by its area.

The patches of the padding have empty boxes. That is why widths are tested for zero.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._inputs.arrays import as_floating
from .._inputs.precision import precision
from .._kernels import calculus
from .._kernels.backend.compiler import einsum
from .._kernels.basis import vandermonde
from .._kernels.transform import scale_along
from .._runtime.differentiation import stop_gradient
from .._runtime.jit import kernel
from .._runtime.padding import degree_of, resize, standard_patch_count
from .layout import Layout
from .padding import Coeffs, pad_axis, padded_count, padded_patches, patchwise


def _kernel_coeffs(coeffs: Coeffs, *others: Any) -> Coeffs:
    """The coefficients, padded if possible, and in single precision at least."""
    return as_floating(padded_patches(coeffs, padded_count(coeffs, *others)))


def _kernel_boxes(layout: Layout, coeffs: Coeffs) -> Float[Array, "p 2 2"]:
    """The boxes, with the padding and the precision of those coefficients."""
    return pad_axis(layout.boxes, coeffs.shape[-3]).astype(precision(coeffs))


def _signed_area(layout: Layout) -> float:
    """The domain's area, which is negative if just one of its intervals descends."""
    return float(np.diff(layout.ends).prod())


def _area_weights(
    layout: Layout, coeffs: Coeffs, total: float
) -> Float[np.ndarray, " p"]:
    """Weights in proportion to the areas of the patches, which add up to `total`."""
    fractions = (np.diff(layout.boxes) / np.diff(layout.ends)).prod((1, 2))
    return pad_axis(fractions * total, coeffs.shape[-3])


# Derivatives


def partial_derivative(
    coeffs: Coeffs, layout: Layout, orders: tuple[int, int]
) -> Coeffs:
    """The derivative on each patch. It keeps the degree, and so all compiled code."""

    def differentiate(coeffs: Coeffs) -> Coeffs:
        for axis, order in zip((-2, -1), orders, strict=True):
            # After as many derivatives as it has terms, a polynomial is zero.
            for _ in range(min(order, coeffs.shape[axis])):
                coeffs = _first_derivative(coeffs, _kernel_boxes(layout, coeffs), axis)
        return coeffs

    return patchwise(differentiate, as_floating(coeffs))


@kernel("axis")
def _first_derivative(
    coeffs: Coeffs, boxes: Float[Array, "p 2 2"], axis: int
) -> Coeffs:
    """The derivative in x if `axis` is -2, or in y if it is -1."""
    half_widths = (boxes[:, axis, 1] - boxes[:, axis, 0]) / 2
    on_square = calculus.derivative(coeffs, axis)
    on_boxes = scale_along(
        on_square, jnp.where(half_widths == 0, 0, 1 / half_widths), -3
    )
    return resize(on_boxes, degree_of(coeffs))


# Integrals over the whole domain


def mean(coeffs: Coeffs, layout: Layout) -> Inexact[Array, "*out"]:
    """The average over the domain."""
    return _scaled_mean(coeffs, layout, 1.0)


def integral(coeffs: Coeffs, layout: Layout) -> Inexact[Array, "*out"]:
    """The oriented integral over the domain."""
    return _scaled_mean(coeffs, layout, _signed_area(layout))


def _scaled_mean(
    coeffs: Coeffs, layout: Layout, factor: float
) -> Inexact[Array, "*out"]:
    """`factor` times the average over the domain."""
    coeffs = _kernel_coeffs(coeffs)
    weights = _area_weights(layout, coeffs, total=factor)
    return _weighted_sum_of_means(coeffs, weights.astype(precision(coeffs)))


@kernel()
def _weighted_sum_of_means(
    coeffs: Coeffs, weights: Float[Array, " p"]
) -> Inexact[Array, "*out"]:
    patch_means = calculus.mean(calculus.mean(coeffs, -1), -1)
    return scale_along(patch_means, weights, -1).sum(-1)


def norm(coeffs: Coeffs, layout: Layout) -> Float[Array, "*out"]:
    """The L² norm, safe from overflow and underflow."""
    coeffs = _kernel_coeffs(coeffs)
    areas = _area_weights(layout, coeffs, total=abs(_signed_area(layout)))
    return _norm(coeffs, np.sqrt(areas).astype(precision(coeffs)))


@kernel()
def _norm(coeffs: Coeffs, sqrt_areas: Float[Array, " p"]) -> Float[Array, "*out"]:
    """The Euclidean norm of the patches' norms, scaled by the largest as in `hypot`."""
    patch_norms = scale_along(calculus.root_mean_square(coeffs), sqrt_areas, -1)
    largest = stop_gradient(patch_norms).max(-1, initial=0)
    is_zero = largest == 0
    ratios = patch_norms / jnp.where(is_zero, 1, largest)[..., None]
    sum_of_squares = (ratios**2).sum(-1)
    # The square root has no derivative at zero. This gives the zero series a zero one.
    return largest * jnp.sqrt(jnp.where(is_zero, 1, sum_of_squares))


def inner(a: Coeffs, b: Coeffs, layout: Layout) -> Inexact[Array, "*out"]:
    """The integral of conj(a) b, whichever way the intervals run."""
    # The kernel works at the broadcast outputs and the higher degrees. That may be more
    # entries than either operand has, so it limits the padding too.
    *output_shape, own_count = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    entries = math.prod([*output_shape, *map(max, a.shape[-2:], b.shape[-2:])])
    count = min(
        padded_count(a, b),
        padded_count(b, a),
        standard_patch_count(own_count, entries),
    )
    a = as_floating(padded_patches(a, count))
    b = as_floating(padded_patches(b, count))
    areas = _area_weights(layout, a, total=abs(_signed_area(layout)))
    return _inner(a, b, areas.astype(precision(a)))


@kernel()
def _inner(a: Coeffs, b: Coeffs, areas: Float[Array, " p"]) -> Inexact[Array, "*out"]:
    return scale_along(calculus.mean_product(a, b), areas, -1).sum(-1)


# The integral over a subdomain


def subdomain_integral(
    coeffs: Coeffs, layout: Layout, limits: Float[Array, "2 2"]
) -> Inexact[Array, "*out"]:
    """The oriented integral over a rectangle in the domain, whose ends may be traced.

    The rectangle meets each box in a smaller rectangle, which may be empty. So a patch
    adds Σ c[i, j] X[i] Y[j], where X and Y are the integrals of the basis polynomials
    over the sides of that intersection. No shape depends on the limits.
    """
    coeffs = _kernel_coeffs(coeffs, limits)
    return _subdomain_integral(coeffs, _kernel_boxes(layout, coeffs), limits)


@kernel()
def _subdomain_integral(
    coeffs: Coeffs, boxes: Float[Array, "p 2 2"], limits: Float[Array, "2 2"]
) -> Inexact[Array, "*out"]:
    def basis_integrals(axis: int, terms: int) -> Float[Array, "p terms"]:
        at_stop = _basis_antiderivatives(limits[axis, 1], boxes[:, axis], terms)
        at_start = _basis_antiderivatives(limits[axis, 0], boxes[:, axis], terms)
        return at_stop - at_start

    in_x = basis_integrals(0, coeffs.shape[-2])
    in_y = basis_integrals(1, coeffs.shape[-1])
    return einsum("...pij,pi,pj->...p", coeffs, in_x, in_y).sum(-1)


def _basis_antiderivatives(
    z: Float[Array, ""], intervals: Float[Array, "p 2"], terms: int
) -> Float[Array, "p terms"]:
    """An antiderivative at z of each T_k, which is taken as 0 beyond each interval."""
    low = intervals.min(1)
    high = intervals.max(1)
    widths = intervals[:, 1] - intervals[:, 0]

    # A limit may lie beyond the domain by rounding. Move it to the edge, but keep its
    # derivative.
    domain_high = jnp.where(widths == 0, -np.inf, high).max()
    domain_low = jnp.where(widths == 0, np.inf, low).min()
    z = z + stop_gradient(jnp.clip(z, domain_low, domain_high) - z)

    # Clip z to each interval. Where two intervals meet at z, only the upper one may
    # depend on it, or the derivative in z would count the integrand twice.
    contains_z = (low <= z) & ((z < high) | (high == domain_high))
    z = jnp.where(contains_z, z, jnp.where(z < low, low, high))
    u = (z - intervals[:, 0]) * (2 / jnp.where(widths == 0, 1, widths)) - 1

    # Column k holds the Chebyshev coefficients of the integral of T_k from -1.
    identity = jnp.eye(terms, dtype=u.dtype)
    integration = calculus.antiderivative(identity, 0, jnp.ones((), u.dtype))
    on_unit_interval = einsum("lp,lk->pk", vandermonde(u, terms + 1), integration)
    return on_unit_interval * widths[:, None] / 2
