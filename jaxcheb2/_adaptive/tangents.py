"""Whether `pad_to` is enough for the derivatives of f in what it closes over.

The degree that f needs says nothing of a derivative's: exp(a cos 20x) is constant at
a = 0. So a derivative is interpolated at the full degree, and here it is compared with
the true one off the grid. The actual tangents cannot be looked at, since reverse mode
needs everything done to them to be linear. Fixed random ones stand in for them.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, PyTree

from .._cache import call
from .._compile import constant, kernel, promoting
from .._inputs import precision
from .._kernels.interval import from_unit
from .._kernels.jets import at
from .._kernels.rectangle import nodes
from .._kernels.scramble import wobble
from .._kernels.transform import to_coeffs
from .._sampling import Program
from .options import Options

Inputs = tuple[list[Any], Float[Array, "2 2"]]

# One point in each of 16 equal arcs, at an irregular place that no grid contains.
_ANGLES = (np.arange(16) + 0.2 + 0.6 * (np.arange(32).reshape(2, 16) * 0.618 % 1)) / 16
_PROBES = -np.cos(np.pi * _ANGLES)


class _Comparison(NamedTuple):
    """f, or a derivative, beside its interpolant. The last axis lists samples."""

    values: Inexact[Array, "*out _"]
    errors: Inexact[Array, "*out _"]
    noise: Inexact[Array, "*out _"]  # How errors change in a step too small to matter.


def _compare(program: Program, degree: tuple[int, int], inputs: Inputs) -> _Comparison:
    program, ends = program.with_consts(inputs[0]), inputs[1]
    values = program.grid(*nodes(degree, ends))
    nudge = float(jnp.finfo(program.dtype).eps) ** (2 / 3)
    probes = jnp.asarray(np.stack([_PROBES, _PROBES + nudge]), ends.dtype)
    exact = jax.vmap(lambda z: program.grid(*promoting(from_unit)(z, ends[:, None])))
    return _differences(values, exact(probes), probes)


@kernel()
def _differences(values: Array, exact: Array, probes: Array) -> _Comparison:
    interpolant = jax.vmap(lambda z: at(to_coeffs(values), z[0, :, None], z[1, None]))
    errors = interpolant(probes) - exact
    flat = lambda a: a.reshape(*a.shape[:-2], -1)
    both = jnp.concatenate([flat(values), flat(exact[0])], -1)
    return _Comparison(both, flat(errors[0]), flat(errors[1] - errors[0]))


def _weights(leaf: Array) -> Float[Array, "2 ..."]:
    """Steps of 1, and steps of each input's own size, so that units hide no input."""
    size = abs(jax.lax.stop_gradient(jnp.asarray(leaf)))
    return jnp.stack([jnp.ones_like(size), size])


@promoting
def _random_like(tree: PyTree) -> PyTree:
    def like(seed: int, leaf: Array) -> Array:
        draw = lambda seed: wobble(jnp.shape(leaf), seed, precision(jax.typeof(leaf)))
        value = (
            draw(2 * seed) + 1j * draw(2 * seed + 1)
            if jnp.iscomplexobj(leaf)
            else draw(2 * seed)
        )
        return value.astype(jax.typeof(leaf).dtype)

    leaves, layout = jax.tree.flatten(tree)
    return jax.tree.unflatten(layout, [like(*pair) for pair in enumerate(leaves)])


def _forward(compare: Callable[[PyTree], _Comparison], moving: PyTree) -> _Comparison:
    """The comparison for the derivatives in two random directions."""
    scaled = lambda step, leaf: step[None] * _weights(leaf).astype(step.dtype)
    steps = jax.tree.map(scaled, _random_like(moving), moving)
    return jax.vmap(lambda step: jax.jvp(compare, (moving,), (step,))[1])(steps)


def _backward(compare: Callable[[PyTree], _Comparison], moving: PyTree) -> _Comparison:
    """Likewise where there is only a VJP: gradients of random sums of the samples."""
    parts, pull = jax.vjp(compare, moving)
    alone = lambda k, a: jnp.stack([a if i == k else 0 * a for i in range(3)])
    sums = _Comparison(*(alone(*pair) for pair in enumerate(_random_like(parts))))
    gradients = jax.tree.leaves(jax.vmap(pull)(sums))
    sizes = [
        (abs(gradient)[:, None] * _weights(leaf)[None])
        .reshape(3, 2, -1)
        .astype(parts.values.dtype)
        for gradient, leaf in zip(gradients, jax.tree.leaves(moving), strict=True)
    ]
    return _Comparison(*jnp.concatenate(sizes, -1))


@kernel()
def _acceptable(
    found: _Comparison, tol: Float[Array, "*out"], atol: float
) -> Bool[Array, ""]:
    """Whether no error is well over the relative tolerance `tol` of f itself.

    Where f only just converges, a derivative is some tens of times less accurate, and
    that is not a fault. The limit is 2e-10 in float64, and 2e-4 in float32.
    """
    size, error, noise = (abs(part).max(-1) for part in found)
    limit = jnp.clip(100 * tol, tol ** (2 / 3), jnp.maximum(0.1, 10 * tol))
    limit = jax.lax.expand_dims(limit, range(size.ndim - limit.ndim))
    return ~(error > limit * size + 100 * atol + 32 * noise).any()


@eqx.filter_custom_jvp
def _resolved(arguments: tuple[PyTree, Array], **_: Any) -> Bool[Array, ""]:
    """True, unless it is differentiated."""
    return jnp.bool(True)


@_resolved.def_jvp
def _resolved_jvp(
    primals: Any, tangents: Any, *, compare: Any, reverse: bool, atol: float
) -> tuple[Array, None]:
    (inputs, tol), (moves, _) = primals[0], tangents[0]
    perturbed = jax.tree.map(lambda _, move: eqx.is_inexact_array(move), inputs, moves)

    def derivative(inputs: PyTree) -> _Comparison:
        moving, fixed = eqx.partition(inputs, perturbed)
        of_moving = lambda moving: compare(eqx.combine(moving, fixed))
        return (_backward if reverse else _forward)(of_moving, moving)

    if not any(jax.tree.leaves(perturbed)):
        return _resolved(*primals, compare=compare, reverse=reverse, atol=atol), None
    judge = lambda inputs, tol: _acceptable(
        derivative(inputs), tol.max() if reverse else tol, atol
    )
    ok = call(judge, *constant((inputs, tol)))
    if not reverse:  # Should this rule be differentiated too, check the next order.
        ok &= _resolved(*primals, compare=derivative, reverse=False, atol=atol)
    return ok, None


def derivatives_resolved(
    program: Program, inputs: Inputs, coeffs: Array, options: Options
) -> Bool[Array, ""]:
    """False only under differentiation, and if a derivative of some order is wrong."""
    rtol, atol = options.tolerances(program.dtype)
    scale = abs(jax.lax.stop_gradient(coeffs)).sum((-2, -1))
    tol = jnp.maximum(rtol, atol / jnp.where(scale > atol, scale, np.inf))
    return _resolved(
        (inputs, tol),
        compare=functools.partial(_compare, program, options.limit),
        reverse=program.uses("custom_vjp_call"),
        atol=atol,
    )
