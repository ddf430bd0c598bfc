"""Check that a fixed degree resolves the derivatives of f in what it closes over.

The degree that f needs says nothing about the degree that a derivative needs:
exp(a cos 20x) is constant at a = 0, but its derivative in a is not. So a derivative is
interpolated at the whole degree `pad_to`, and here that interpolant is compared with
the true derivative at validation points.

The check is the JVP rule of a function that just returns True. It therefore costs
nothing unless the construction is differentiated, and it runs again for each higher
order. The rule cannot look at the actual tangents, since reverse mode needs everything
done to them to be linear. Fixed pseudorandom probe vectors stand in for them.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, PyTree

from ..._inputs.precision import precision
from ..._kernels.backend.pseudorandom import probe_vectors
from ..._kernels.interval import from_unit
from ..._kernels.rectangle import nodes
from ..._kernels.transform import to_coeffs
from ..._kernels.unit_square import evaluate_on_square
from ..._runtime.differentiation import stop_gradient
from ..._runtime.jaxpr_cache import call_compiled
from ..._runtime.jit import kernel, standard_promotion
from ..._sampling import Program
from ..options import AdaptiveOptions

# What a construction can be differentiated in: the arrays that f closes over, and the
# ends of the domain.
Inputs = tuple[list[Any], Float[Array, "2 2"]]

# The validation points are a 16 × 16 tensor grid. Each axis has one in each of 16 equal
# arcs, jittered by multiples of the golden ratio so that no Chebyshev grid contains it.
_JITTER = np.arange(32).reshape(2, 16) * 0.618 % 1
_VALIDATION_ANGLES = (np.arange(16) + 0.2 + 0.6 * _JITTER) / 16
_VALIDATION_POINTS = -np.cos(np.pi * _VALIDATION_ANGLES)

# To measure rounding, the points are moved by this power of eps: far enough to round
# differently, but too little to change the error of interpolation.
# Empirical; no test pins its value.
_SHIFT_EPS_POWER = 2 / 3

# A derivative may miss the tolerances by this factor. Where f only just converges, its
# derivative is some tens of times less accurate, and that is not a fault.
# Test: test_a_degree_just_enough_for_f_still_works.
_TOLERANCE_FACTOR = 100

# A derivative may always have a relative error of tolerance^(2/3). At the default, that
# is 2e-10 in float64, and with the factor above, 2e-4 in float32.
# Empirical; no test pins its value.
_TOLERANCE_POWER = 2 / 3

# At a loose tolerance the factor above would accept anything. So the relative error is
# capped at this value, or at this multiple of the tolerance if that is larger.
# Empirical; no test pins their values.
_MAX_RELATIVE_ERROR = 0.1
_MIN_TOLERANCE_FACTOR = 10

# An error of up to this many times the measured rounding is accepted too, since a
# derivative that is zero but for rounding has no relative accuracy.
# Test: test_a_degree_just_enough_for_f_still_works.
_ROUNDING_FACTOR = 32


class InterpolantComparison(NamedTuple):
    """f, or a derivative of it, beside its interpolant. The last axis lists points.

    Each field is linear in f, so the derivative of a comparison is the comparison of
    the derivative.

    Attributes:
        values: Samples of the function, which give its scale.
        errors: The errors of the interpolant at validation points.
        noise: Differences over steps so short that they hold only rounding errors.
    """

    values: Inexact[Array, "*out _"]
    errors: Inexact[Array, "*out _"]
    noise: Inexact[Array, "*out _"]


class _DerivativeCheck(NamedTuple):
    """The static arguments of the check.

    Attributes:
        compare: Takes the inputs to the comparison whose derivative is to be checked.
            It is None if no further order can be checked.
        is_series: For each input, whether it holds decaying coefficients of a series.
        has_only_vjp: Whether f has a `custom_vjp`, which bars forward mode.
        atol: The absolute tolerance.
    """

    compare: Callable[[PyTree], InterpolantComparison] | None
    is_series: PyTree
    has_only_vjp: bool
    atol: float


def are_derivatives_resolved(
    program: Program, inputs: Inputs, coeffs: Array, options: AdaptiveOptions
) -> Bool[Array, ""]:
    """The check for `approximate`, which interpolates at the degree `pad_to`."""
    # A series of higher degree than `pad_to` is probed like any other array.
    fits_degree = lambda const: (
        max(jnp.shape(const)[-2:]) <= max(options.max_degree) + 1
    )
    consts = zip(program.consts, program.coefficient_consts, strict=True)
    consts_are_series = [
        is_series and fits_degree(const) for const, is_series in consts
    ]
    ends_are_series = False
    return passes_when_differentiated(
        compare=functools.partial(_compare, program, options.max_degree),
        inputs=inputs,
        decays=(consts_are_series, ends_are_series),
        program=program,
        tolerances=options.tolerances(program.dtype),
        scale=abs(stop_gradient(coeffs)).sum((-2, -1)),
    )


def passes_when_differentiated(
    compare: Callable[[Any], InterpolantComparison],
    inputs: PyTree,
    decays: PyTree,
    program: Program,
    tolerances: tuple[float, float],
    scale: Float[Array, "*out"],
) -> Bool[Array, ""]:
    """True, unless this call is differentiated and a derivative is not resolved.

    Args:
        compare: Takes the inputs to the comparison of f with its interpolant.
        inputs: The arrays that f and its interpolant depend on.
        decays: For each of those, whether it holds the coefficients of a series.
        program: The program of f.
        tolerances: rtol and atol.
        scale: A bound on |f|, for each output.
    """
    rtol, atol = tolerances
    # For an output that is below atol, atol / scale would be a tolerance above 1.
    tol = jnp.maximum(rtol, atol / jnp.where(scale > atol, scale, np.inf))
    check = _DerivativeCheck(
        compare=compare,
        is_series=decays,
        has_only_vjp=program.uses("custom_vjp_call"),
        atol=atol,
    )
    return _is_resolved((inputs, tol), check=check)


@eqx.filter_custom_jvp
def _is_resolved(inputs_and_tol: tuple[PyTree, Array], **_: Any) -> Bool[Array, ""]:
    """True. Under differentiation, the rule below supplies the value instead."""
    return jnp.bool(True)


@_is_resolved.def_jvp
def _is_resolved_jvp(
    primals: Any, tangents: Any, *, check: _DerivativeCheck
) -> tuple[Array, None]:
    inputs, tol = primals[0]
    input_tangents, _ = tangents[0]
    # An input that is not being differentiated has None for its tangent.
    is_perturbed = jax.tree.map(
        lambda _, tangent: eqx.is_inexact_array(tangent), inputs, input_tangents
    )
    compare = check.compare
    if compare is None or not any(jax.tree.leaves(is_perturbed)):
        return _is_resolved(*primals, check=check), None

    def compare_derivative(inputs: PyTree) -> InterpolantComparison:
        perturbed, fixed = eqx.partition(inputs, is_perturbed)
        perturbed = jax.tree.map(jnp.asarray, perturbed)
        is_series = eqx.filter(check.is_series, is_perturbed)
        scales = jax.tree.map(_probe_scales, perturbed, is_series)
        of_perturbed = lambda perturbed: compare(eqx.combine(perturbed, fixed))
        differentiate = _by_reverse_mode if check.has_only_vjp else _by_forward_mode
        return differentiate(of_perturbed, perturbed, scales)

    def check_this_order(inputs: PyTree, tol: Array) -> Array:
        comparison = compare_derivative(inputs)
        # Reverse mode sums over the outputs, so the loosest tolerance must serve.
        tol = tol.max() if check.has_only_vjp else tol
        return _is_accurate(comparison, tol, check.atol)

    this_order = call_compiled(check_this_order, *stop_gradient((inputs, tol)))
    # If this rule is itself differentiated, the call below checks the next order. The
    # result of reverse mode is not linear in f, so it cannot be taken further.
    next_compare = None if check.has_only_vjp else compare_derivative
    next_order = _is_resolved(*primals, check=check._replace(compare=next_compare))
    return this_order & next_order, None


def _compare(
    program: Program, degree: tuple[int, int], inputs: Inputs
) -> InterpolantComparison:
    """Compare f with its interpolant of that degree."""
    consts, ends = inputs
    program = program.with_consts(consts)
    on_nodes = program.grid(*nodes(degree, ends))
    shift = float(jnp.finfo(program.dtype).eps) ** _SHIFT_EPS_POWER
    point_sets = np.stack([_VALIDATION_POINTS, _VALIDATION_POINTS + shift])
    point_sets = jnp.asarray(point_sets, ends.dtype)

    def sample(points: Array) -> Array:
        x, y = standard_promotion(from_unit)(points, ends[:, None])
        return program.grid(x, y)

    return _compare_samples(on_nodes, program.map(sample, (0,))(point_sets), point_sets)


@kernel()
def _compare_samples(
    on_nodes: Inexact[Array, "*out n m"],
    on_point_sets: Inexact[Array, "sets *out p p"],
    point_sets: Float[Array, "sets 2 p"],
) -> InterpolantComparison:
    """The two sets are the validation points, and the same after a tiny shift."""

    def interpolant(points: Array) -> Array:
        return evaluate_on_square(
            to_coeffs(on_nodes), points[0, :, None], points[1, None]
        )

    errors = jax.vmap(interpolant)(point_sets) - on_point_sets
    flatten = lambda table: table.reshape(*table.shape[:-2], -1)
    return InterpolantComparison(
        values=jnp.concatenate([flatten(on_nodes), flatten(on_point_sets[0])], -1),
        errors=flatten(errors[0]),
        noise=flatten(errors[1] - errors[0]),
    )


def _probe_scales(leaf: Array, is_series: bool) -> Float[Array, "2 ..."]:
    """Two scalings of an input's probe vector: by 1, and by each entry's own size.

    With both, an input is not hidden by being zero, nor by the units of the others.

    The coefficients of a series decay, and so do their tangents. Steps of 1 in them all
    would be far rougher than any real tangent, so they are taken only if the series is
    zero, and gives no sizes to go by.
    """
    size = abs(stop_gradient(leaf))
    unit = jnp.full_like(size, (size == 0).all() if is_series else 1)
    return jnp.stack([unit, size])


@standard_promotion
def _probes_like(tree: PyTree) -> PyTree:
    """A fixed probe vector for each leaf, of its shape and type."""

    def probe_like(leaf: Array, index: int) -> Array:
        real = probe_vectors(leaf.shape, 2 * index, precision(leaf))
        imag = probe_vectors(leaf.shape, 2 * index + 1, precision(leaf))
        return (real + 1j * imag if jnp.iscomplexobj(leaf) else real).astype(leaf.dtype)

    leaves, structure = jax.tree.flatten(tree)
    probes = [probe_like(leaf, index) for index, leaf in enumerate(leaves)]
    return jax.tree.unflatten(structure, probes)


def _by_forward_mode(
    compare: Callable[[PyTree], InterpolantComparison], inputs: PyTree, scales: PyTree
) -> InterpolantComparison:
    """The comparisons of two directional derivatives, one for each scaling."""
    scaled = lambda probe, scale: probe[None] * scale.astype(probe.dtype)
    directions = jax.tree.map(scaled, _probes_like(inputs), scales)
    derivative_along = lambda direction: jax.jvp(compare, (inputs,), (direction,))[1]
    return jax.vmap(derivative_along)(directions)


def _by_reverse_mode(
    compare: Callable[[PyTree], InterpolantComparison], inputs: PyTree, scales: PyTree
) -> InterpolantComparison:
    """A substitute for `_by_forward_mode`, for an f that has only a VJP.

    Each field is summed against a probe vector, and replaced by the scaled gradient of
    that sum. So the last axis of the result lists the inputs' entries, and not points.
    """
    comparison, vjp = jax.vjp(compare, inputs)
    field_count = len(comparison)

    def only_in_row(row: int, probe: Array) -> Array:
        return jnp.stack([probe if i == row else 0 * probe for i in range(field_count)])

    # This is a batch of cotangents, of which the i-th is zero except in field i.
    cotangents = InterpolantComparison(
        *(only_in_row(row, probe) for row, probe in enumerate(_probes_like(comparison)))
    )
    (gradients,) = jax.vmap(vjp)(cotangents)

    def scaled(gradient: Array, scale: Array) -> Float[Array, "fields 2 entries"]:
        sizes = abs(gradient)[:, None] * scale[None]
        return sizes.reshape(field_count, len(scale), -1)

    entries = jax.tree.leaves(jax.tree.map(scaled, gradients, scales))
    values, errors, noise = standard_promotion(jnp.concatenate)(entries, -1)
    return InterpolantComparison(values=values, errors=errors, noise=noise)


@kernel()
def _is_accurate(
    comparison: InterpolantComparison, tol: Float[Array, "*out"], atol: float
) -> Bool[Array, ""]:
    """Whether no error is far above what f's own relative tolerance `tol` allows."""
    size = abs(comparison.values).max(-1)
    error = abs(comparison.errors).max(-1)
    rounding = abs(comparison.noise).max(-1)
    rtol = jnp.clip(
        _TOLERANCE_FACTOR * tol,
        tol**_TOLERANCE_POWER,
        jnp.maximum(_MAX_RELATIVE_ERROR, _MIN_TOLERANCE_FACTOR * tol),
    )
    # Each order of differentiation has added a leading axis, of its two directions.
    rtol = jax.lax.expand_dims(rtol, range(size.ndim - rtol.ndim))
    allowed = rtol * size + _TOLERANCE_FACTOR * atol + _ROUNDING_FACTOR * rounding
    return ~(error > allowed).any()
