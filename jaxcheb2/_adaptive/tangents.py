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

from .._inputs.precision import precision
from .._kernels.interval import from_unit
from .._kernels.jets import at
from .._kernels.pseudorandom import probe_vectors
from .._kernels.rectangle import nodes
from .._kernels.transform import to_coeffs
from .._runtime.differentiation import stop_gradient
from .._runtime.jaxpr_cache import call_compiled
from .._runtime.jit import kernel, standard_promotion
from .._sampling import Program
from .options import Options

Inputs = tuple[list[Any], Float[Array, "2 2"]]

# One point in each of 16 equal arcs, at an irregular place that no grid contains.
_ANGLES = (np.arange(16) + 0.2 + 0.6 * (np.arange(32).reshape(2, 16) * 0.618 % 1)) / 16
_PROBES = -np.cos(np.pi * _ANGLES)


class Comparison(NamedTuple):
    """f, or a derivative, beside its interpolant. The last axis lists samples."""

    values: Inexact[Array, "*out _"]
    errors: Inexact[Array, "*out _"]
    noise: Inexact[Array, "*out _"]  # How errors change in a step too small to matter.


def _compare(program: Program, degree: tuple[int, int], inputs: Inputs) -> Comparison:
    program, ends = program.with_consts(inputs[0]), inputs[1]
    values = program.grid(*nodes(degree, ends))
    nudge = float(jnp.finfo(program.dtype).eps) ** (2 / 3)
    probes = jnp.asarray(np.stack([_PROBES, _PROBES + nudge]), ends.dtype)
    exact = lambda z: program.grid(*standard_promotion(from_unit)(z, ends[:, None]))
    return _differences(values, program.map(exact, (0,))(probes), probes)


@kernel()
def _differences(values: Array, exact: Array, probes: Array) -> Comparison:
    interpolant = jax.vmap(lambda z: at(to_coeffs(values), z[0, :, None], z[1, None]))
    errors = interpolant(probes) - exact
    flat = lambda a: a.reshape(*a.shape[:-2], -1)
    both = jnp.concatenate([flat(values), flat(exact[0])], -1)
    return Comparison(both, flat(errors[0]), flat(errors[1] - errors[0]))


def _step_sizes(leaf: Array, decays: bool) -> Float[Array, "2 ..."]:
    """Steps of 1, and steps of each entry's own size, so that units hide no input.

    The coefficients of a series decay, and so do their tangents. Steps of 1 in them all
    would be far rougher than any that can arrive, unless there is nothing to go by.
    """
    size = abs(stop_gradient(leaf))
    unit = jnp.full_like(size, (size == 0).all() if decays else 1)
    return jnp.stack([unit, size])


@standard_promotion
def _random_like(tree: PyTree) -> PyTree:
    def like(seed: int, leaf: Array) -> Array:
        real, imag = (
            probe_vectors(leaf.shape, 2 * seed + k, precision(leaf)) for k in (0, 1)
        )
        return (real + 1j * imag if jnp.iscomplexobj(leaf) else real).astype(leaf.dtype)

    leaves, layout = jax.tree.flatten(tree)
    return jax.tree.unflatten(layout, [like(*pair) for pair in enumerate(leaves)])


def _forward(
    compare: Callable[[PyTree], Comparison], moving: PyTree, sizes: PyTree
) -> Comparison:
    """The comparison for the derivatives in two random directions."""
    scaled = lambda step, size: step[None] * size.astype(step.dtype)
    steps = jax.tree.map(scaled, _random_like(moving), sizes)
    return jax.vmap(lambda step: jax.jvp(compare, (moving,), (step,))[1])(steps)


def _backward(
    compare: Callable[[PyTree], Comparison], moving: PyTree, sizes: PyTree
) -> Comparison:
    """Likewise where there is only a VJP: gradients of a random sum of each field."""
    parts, pull = jax.vjp(compare, moving)
    alone = lambda k, a: jnp.stack([a if i == k else 0 * a for i in range(3)])
    sums = Comparison(*(alone(*pair) for pair in enumerate(_random_like(parts))))
    scaled = lambda gradient, size: (abs(gradient)[:, None] * size[None]).reshape(
        3, 2, -1
    )
    entries = jax.tree.leaves(jax.tree.map(scaled, jax.vmap(pull)(sums)[0], sizes))
    return Comparison(*standard_promotion(jnp.concatenate)(entries, -1))


@kernel()
def _acceptable(
    found: Comparison, tol: Float[Array, "*out"], atol: float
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


class _Check(NamedTuple):
    """What is to be checked, should it be differentiated."""

    compare: Callable[[Inputs], Comparison] | None  # None if nothing more can be.
    decays: PyTree
    reverse: bool  # Whether f has only a VJP.
    atol: float


@_resolved.def_jvp
def _resolved_jvp(primals: Any, tangents: Any, *, check: _Check) -> tuple[Array, None]:
    (inputs, tol), (moves, _) = primals[0], tangents[0]
    perturbed = jax.tree.map(lambda _, move: eqx.is_inexact_array(move), inputs, moves)
    compare = check.compare
    if compare is None or not any(jax.tree.leaves(perturbed)):
        return _resolved(*primals, check=check), None

    def derivative(inputs: Inputs) -> Comparison:
        moving, fixed = eqx.partition(inputs, perturbed)
        moving = jax.tree.map(jnp.asarray, moving)
        sizes = jax.tree.map(_step_sizes, moving, eqx.filter(check.decays, perturbed))
        of_moving = lambda moving: compare(eqx.combine(moving, fixed))
        return (_backward if check.reverse else _forward)(of_moving, moving, sizes)

    def judge(inputs: Inputs, tol: Array) -> Array:
        return _acceptable(
            derivative(inputs), tol.max() if check.reverse else tol, check.atol
        )

    # Should this rule be differentiated too, that checks the next order.
    further = check._replace(compare=None if check.reverse else derivative)
    return call_compiled(judge, *stop_gradient((inputs, tol))) & _resolved(
        *primals, check=further
    ), None


def passes_when_differentiated(
    compare: Callable[[Any], Comparison],
    inputs: PyTree,
    decays: PyTree,
    program: Program,
    tolerances: tuple[float, float],
    scale: Float[Array, "*out"],
) -> Bool[Array, ""]:
    """False only under differentiation, and if a derivative of some order is wrong.

    `decays` marks those of the inputs that are coefficients of a series.
    """
    rtol, atol = tolerances
    tol = jnp.maximum(rtol, atol / jnp.where(scale > atol, scale, np.inf))
    check = _Check(compare, decays, program.uses("custom_vjp_call"), atol)
    return _resolved((inputs, tol), check=check)


def derivatives_resolved(
    program: Program, inputs: Inputs, coeffs: Array, options: Options
) -> Bool[Array, ""]:
    """That check, for interpolation at the degree `pad_to`."""
    fits = lambda leaf: max(jnp.shape(leaf)[-2:]) - 1 <= max(options.limit)
    series = zip(program.consts, program.coefficient_consts, strict=True)
    return passes_when_differentiated(
        functools.partial(_compare, program, options.limit),
        inputs,
        ([is_series and fits(leaf) for leaf, is_series in series], False),
        program,
        options.tolerances(program.dtype),
        abs(stop_gradient(coeffs)).sum((-2, -1)),
    )
