"""Evaluation and its transpose, as a pair of JAX primitives.

Differentiating the kernels' code would store every block, and would meet arccos at the
edge. Batching it would keep the kernel that was chosen for one point. As primitives
they follow the mathematics instead:

- evaluation is linear in the coefficients, and its transpose takes moments;
- its derivative in a point is the spectral derivative, evaluated there;
- `vmap` only adds an axis, and the kernel is chosen last, from the final shapes and
  the platform.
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
from ..calculus import derivative
from ..primitive import EVALUATION, Rules, define, to_front, with_rank
from ..sharding import varying_alike
from . import broadcast
from .mode import Mode, defined, moving

_evaluate_p = Primitive(EVALUATION)
_moments_p = Primitive("chebyshev_moments")


def evaluate(
    coeffs: Inexact[Array, "*out n m"],
    x: Float[Array, "*#points"],
    y: Float[Array, "*#points"],
    ends: Float[Array, "2 2"],
    mode: Mode,
) -> Inexact[Array, "*out_and_points"]:
    """The series on the domain `ends`, at the points. All share one precision."""
    if jnp.iscomplexobj(coeffs):
        parts = evaluate(jnp.stack([coeffs.real, coeffs.imag]), x, y, ends, mode)
        return jax.lax.complex(parts[0], parts[1])
    outputs, rank = coeffs.ndim - 2, coeffs.ndim - 2 + max(x.ndim, y.ndim)
    coeffs = jax.lax.expand_dims(coeffs, range(outputs, rank))
    where = with_rank(x, rank), with_rank(y, rank), with_rank(ends, rank + 2)
    return _evaluate_p.bind(*varying_alike(coeffs, *where), mode=mode)


def moments(
    weights: Float[Array, "k *points"],
    x: Float[Array, "*#points"],
    y: Float[Array, "*#points"],
    ends: Float[Array, "2 2"],
    degree: tuple[int, int],
    mode: Mode,
) -> Float[Array, "k n m"]:
    """The sums over the points of weights · T_i(u) T_j(v), up to `degree`."""
    k, rank, size = len(weights), weights.ndim, (degree[0] + 1, degree[1] + 1)
    where = with_rank(x, rank), with_rank(y, rank), with_rank(ends, rank + 2)
    shape = (k, *[1] * (rank - 1), *size)
    return _moments_p.bind(weights, *where, shape=shape, mode=mode).reshape(k, *size)


def _motions(
    where: Sequence[Array], tangents: Sequence[Any], mode: Mode
) -> Iterator[tuple[int, Array]]:
    """For each coefficient axis whose unit coordinate is perturbed, that tangent."""
    x, y, ends = where
    dx, dy, dends = (None if isinstance(t, ad.Zero) else t for t in tangents)
    for axis, z, dz in (-2, x, dx), (-1, y, dy):
        unit = lambda z, ends, axis=axis: moving(z, ends[..., axis, :], mode)
        if dz is not None or dends is not None:
            yield axis, eqx.filter_jvp(unit, (z, ends), (dz, dends))[1]


def _where_defined(values: Array, where: Sequence[Array], mode: Mode) -> Array:
    """Zero the rest, so that a NaN cotangent there reaches nothing else."""
    x, y, ends = where
    known = defined(x, ends[..., 0, :], mode) & defined(y, ends[..., 1, :], mode)
    return jnp.where(known, values, 0)


@standard_promotion
def _evaluate_jvp(
    primals: Sequence[Array], tangents: Sequence[Any], *, mode: Mode
) -> tuple[Array, Array]:
    coeffs, *where = primals
    linear = lambda c: _evaluate_p.bind(c, *where, mode=mode._replace(fill=False))
    terms = [
        _where_defined(linear(derivative(coeffs, axis)) * motion, where, mode)
        for axis, motion in _motions(where, tangents[1:], mode)
    ]
    if not isinstance(tangents[0], ad.Zero):
        terms.append(linear(tangents[0]))
    return _evaluate_p.bind(*primals, mode=mode), sum(terms[1:], start=terms[0])


@standard_promotion
def _moments_jvp(
    primals: Sequence[Array],
    tangents: Sequence[Any],
    *,
    shape: tuple[int, ...],
    mode: Mode,
) -> tuple[Array, Array]:
    weights, *where = primals
    linear = lambda w, shape: _moments_p.bind(w, *where, shape=shape, mode=mode)
    sums, terms = linear(weights, shape), []
    for axis, motion in _motions(where, tangents[1:], mode):
        slope, transpose = jax.vjp(functools.partial(derivative, axis=axis), sums)
        moved = _where_defined(weights, where, mode) * motion
        terms += transpose(linear(moved, slope.shape))
    if not isinstance(tangents[0], ad.Zero):
        terms.append(linear(tangents[0], shape))
    return sums, sum(terms[1:], start=terms[0])


def _evaluate_transpose(
    cotangent: Any, coeffs: Any, *where: Array, mode: Mode
) -> list[Array | None]:
    weights, shape = ad.instantiate_zeros(cotangent), coeffs.aval.shape
    mode = mode._replace(fill=False)
    return [_moments_p.bind(weights, *where, shape=shape, mode=mode), None, None, None]


def _moments_transpose(
    cotangent: Any, _: Any, *where: Array, shape: tuple[int, ...], mode: Mode
) -> list[Array | None]:
    coeffs = ad.instantiate_zeros(cotangent)
    return [_evaluate_p.bind(coeffs, *where, mode=mode), None, None, None]


def _evaluate_batch(
    arrays: Sequence[Array], axes: Sequence[int | None], *, mode: Mode
) -> tuple[Array, int]:
    return _evaluate_p.bind(*to_front(arrays, axes), mode=mode), 0


def _moments_batch(
    arrays: Sequence[Array],
    axes: Sequence[int | None],
    *,
    shape: tuple[int, ...],
    mode: Mode,
) -> tuple[Array, int]:
    weights, *where = to_front(arrays, axes)
    (size,) = jnp.broadcast_shapes(*(a.shape[:1] for a in (weights, *where)))
    weights = jnp.broadcast_to(weights, (size, *weights.shape[1:]))
    return _moments_p.bind(weights, *where, shape=(size, *shape), mode=mode), 0


def _like_values(coeffs: Array, x: Array, y: Array, ends: Array, **_: Any) -> Array:
    return coeffs.sum((-2, -1)) + x + y + ends.sum((-2, -1))


def _like_moments(
    weights: Array, *_: Array, shape: tuple[int, ...], **__: Any
) -> Array:
    summed = [axis for axis in range(weights.ndim) if shape[axis] == 1]
    return weights.sum(summed, keepdims=True)[..., None, None] + np.zeros(
        (1,) * weights.ndim + shape[-2:], weights.dtype
    )


def _on_platform(kernel: Callable[..., Array]) -> Callable[..., Array]:
    def run(*arrays: Array, cpu: bool, mode: Mode, **params: Any) -> Array:
        return kernel(*arrays, mode=mode._replace(cpu=cpu and mode.cpu), **params)

    return run


define(
    _evaluate_p,
    _on_platform(broadcast.evaluate),
    Rules(_like_values, _evaluate_jvp, _evaluate_transpose, _evaluate_batch),
    static=("mode",),
)
define(
    _moments_p,
    _on_platform(broadcast.moments),
    Rules(_like_moments, _moments_jvp, _moments_transpose, _moments_batch),
    static=("mode", "shape"),
)
