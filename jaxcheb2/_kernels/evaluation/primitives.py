"""Evaluation and its transpose, as a pair of JAX primitives.

Automatic differentiation of the kernels' code would store every block, and would meet
the infinite slope of arccos at the edge. Batching that code would keep the kernel that
was chosen for a single point. As primitives, they follow the mathematics instead:

- evaluation is linear in the coefficients, and its transpose takes moments;
- its derivative in a point is the spectral derivative, evaluated there;
- `vmap` only adds an axis, and the kernel is chosen last, from the final shapes and
  the platform.

The rules of each primitive use only the two primitives, so derivatives of every order
exist. The operands are the coefficients or the weights, followed by the *geometry*: x,
y and the ends. All have equally many leading axes, which broadcast.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad
from jaxtyping import Array, Float, Inexact

from ..._runtime.jit import standard_promotion
from ..backend.primitive import (
    SERIES_PRIMITIVE_NAME,
    PrimitiveRules,
    mapped_axis_first,
    register_primitive,
    with_rank,
)
from ..backend.sharding import match_varying_axes
from ..calculus import derivative
from . import broadcast
from .mode import EvaluationMode, differentiable_unit_coordinate, is_defined

_evaluate_p = Primitive(SERIES_PRIMITIVE_NAME)
_moments_p = Primitive("chebyshev_moments")


def evaluate(
    coeffs: Inexact[Array, "*out n m"],
    x: Float[Array, "*#points"],
    y: Float[Array, "*#points"],
    ends: Float[Array, "2 2"],
    mode: EvaluationMode,
) -> Inexact[Array, "*out_and_points"]:
    """The values at (x, y) of the series on the domain `ends`.

    All the arrays must have the same precision.
    """
    if jnp.iscomplexobj(coeffs):
        # The kernels are real, so the two parts become two outputs.
        parts = evaluate(jnp.stack([coeffs.real, coeffs.imag]), x, y, ends, mode)
        return jax.lax.complex(parts[0], parts[1])
    output_rank = coeffs.ndim - 2
    rank = output_rank + max(x.ndim, y.ndim)
    coeffs = jax.lax.expand_dims(coeffs, range(output_rank, rank))
    geometry = _geometry_with_rank(x, y, ends, rank)
    return _evaluate_p.bind(*match_varying_axes(coeffs, *geometry), mode=mode)


def moments(
    weights: Float[Array, "k *points"],
    x: Float[Array, "*#points"],
    y: Float[Array, "*#points"],
    ends: Float[Array, "2 2"],
    degree: tuple[int, int],
    mode: EvaluationMode,
) -> Float[Array, "k n m"]:
    """The sums over the points of weights · T_i(u) T_j(v), up to `degree`."""
    outputs = len(weights)
    size = (degree[0] + 1, degree[1] + 1)
    geometry = _geometry_with_rank(x, y, ends, weights.ndim)
    # The primitive sums over each leading axis on which `shape` has length 1.
    shape = (outputs, *[1] * (weights.ndim - 1), *size)
    sums = _moments_p.bind(weights, *geometry, shape=shape, mode=mode)
    return sums.reshape(outputs, *size)


def _geometry_with_rank(x: Array, y: Array, ends: Array, rank: int) -> list[Array]:
    return [with_rank(x, rank), with_rank(y, rank), with_rank(ends, rank + 2)]


def _coordinate_tangents(
    geometry: Sequence[Array], tangents: Sequence[Any], mode: EvaluationMode
) -> Iterator[tuple[int, Array]]:
    """Yield (-2, du) and (-1, dv): an axis of the coefficients and its tangent.

    A coordinate is left out if neither it nor the domain is being differentiated.
    """
    x, y, ends = geometry
    dx, dy, dends = (None if isinstance(t, ad.Zero) else t for t in tangents)
    for axis, z, dz in (-2, x, dx), (-1, y, dy):

        def coordinate(z: Array, ends: Array, axis: int = axis) -> Array:
            return differentiable_unit_coordinate(z, ends[..., axis, :], mode)

        if dz is not None or dends is not None:
            _, tangent = eqx.filter_jvp(coordinate, (z, ends), (dz, dends))
            yield axis, tangent


def _zero_where_undefined(
    values: Array, geometry: Sequence[Array], mode: EvaluationMode
) -> Array:
    """Mask the points with no value, so that a NaN cotangent there does not spread."""
    x, y, ends = geometry
    is_defined_x = is_defined(x, ends[..., 0, :], mode)
    is_defined_y = is_defined(y, ends[..., 1, :], mode)
    return jnp.where(is_defined_x & is_defined_y, values, 0)


@standard_promotion
def _evaluate_jvp(
    primals: Sequence[Array], tangents: Sequence[Any], *, mode: EvaluationMode
) -> tuple[Array, Array]:
    """The tangent is p_u du + p_v dv, plus the series of the coefficients' tangents."""
    coeffs, *geometry = primals
    coeffs_tangent, *geometry_tangents = tangents
    linear = lambda c: _evaluate_p.bind(c, *geometry, mode=mode._replace(fill=False))
    terms = [
        _zero_where_undefined(linear(derivative(coeffs, axis)) * du, geometry, mode)
        for axis, du in _coordinate_tangents(geometry, geometry_tangents, mode)
    ]
    if not isinstance(coeffs_tangent, ad.Zero):
        terms.append(linear(coeffs_tangent))
    return _evaluate_p.bind(*primals, mode=mode), sum(terms[1:], start=terms[0])


@standard_promotion
def _moments_jvp(
    primals: Sequence[Array],
    tangents: Sequence[Any],
    *,
    shape: tuple[int, ...],
    mode: EvaluationMode,
) -> tuple[Array, Array]:
    """Moving the points adds the moments of weights · du against the derivatives T_i'.

    Those are the ordinary moments, times the transpose of the differentiation matrix.
    """
    weights, *geometry = primals
    weights_tangent, *geometry_tangents = tangents
    linear = lambda w, shape: _moments_p.bind(w, *geometry, shape=shape, mode=mode)
    sums = linear(weights, shape)
    terms = []
    for axis, du in _coordinate_tangents(geometry, geometry_tangents, mode):
        differentiate = functools.partial(derivative, axis=axis)
        differentiated, transpose = jax.vjp(differentiate, sums)
        scaled_weights = _zero_where_undefined(weights, geometry, mode) * du
        terms += transpose(linear(scaled_weights, differentiated.shape))
    if not isinstance(weights_tangent, ad.Zero):
        terms.append(linear(weights_tangent, shape))
    return sums, sum(terms[1:], start=terms[0])


def _evaluate_transpose(
    cotangent: Any, coeffs: Any, *geometry: Array, mode: EvaluationMode
) -> list[Array | None]:
    weights = ad.instantiate_zeros(cotangent)
    mode = mode._replace(fill=False)
    sums = _moments_p.bind(weights, *geometry, shape=coeffs.aval.shape, mode=mode)
    return [sums, None, None, None]


def _moments_transpose(
    cotangent: Any,
    _: Any,
    *geometry: Array,
    shape: tuple[int, ...],
    mode: EvaluationMode,
) -> list[Array | None]:
    coeffs = ad.instantiate_zeros(cotangent)
    return [_evaluate_p.bind(coeffs, *geometry, mode=mode), None, None, None]


def _evaluate_batch(
    arrays: Sequence[Array], axes: Sequence[int | None], *, mode: EvaluationMode
) -> tuple[Array, int]:
    return _evaluate_p.bind(*mapped_axis_first(arrays, axes), mode=mode), 0


def _moments_batch(
    arrays: Sequence[Array],
    axes: Sequence[int | None],
    *,
    shape: tuple[int, ...],
    mode: EvaluationMode,
) -> tuple[Array, int]:
    weights, *geometry = mapped_axis_first(arrays, axes)
    # The weights must have the full leading shape, even if only the points are mapped.
    (size,) = jnp.broadcast_shapes(*(a.shape[:1] for a in (weights, *geometry)))
    weights = jnp.broadcast_to(weights, (size, *weights.shape[1:]))
    return _moments_p.bind(weights, *geometry, shape=(size, *shape), mode=mode), 0


def _like_values(coeffs: Array, x: Array, y: Array, ends: Array, **_: Any) -> Array:
    """An expression with the shape, type and sharding of the values."""
    return coeffs.sum((-2, -1)) + x + y + ends.sum((-2, -1))


def _like_moments(
    weights: Array, *_: Array, shape: tuple[int, ...], **__: Any
) -> Array:
    """An expression with the shape, type and sharding of the moments."""
    summed_axes = [axis for axis in range(weights.ndim) if shape[axis] == 1]
    terms = np.zeros((1,) * weights.ndim + shape[-2:], weights.dtype)
    return weights.sum(summed_axes, keepdims=True)[..., None, None] + terms


def _with_platform_in_mode(kernel: Callable[..., Array]) -> Callable[..., Array]:
    """Pass the flag `cpu`, which the lowering supplies, as part of the mode."""

    def run(*arrays: Array, cpu: bool, mode: EvaluationMode, **params: Any) -> Array:
        return kernel(*arrays, mode=mode._replace(cpu=cpu and mode.cpu), **params)

    return run


register_primitive(
    _evaluate_p,
    _with_platform_in_mode(broadcast.evaluate),
    PrimitiveRules(
        like=_like_values,
        jvp=_evaluate_jvp,
        transpose=_evaluate_transpose,
        batch=_evaluate_batch,
    ),
    static=("mode",),
)
register_primitive(
    _moments_p,
    _with_platform_in_mode(broadcast.moments),
    PrimitiveRules(
        like=_like_moments,
        jvp=_moments_jvp,
        transpose=_moments_transpose,
        batch=_moments_batch,
    ),
    static=("mode", "shape"),
)
