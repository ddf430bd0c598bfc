"""Adaptive construction: choose the loop, give it derivatives, and report failure."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._inputs.precision import default_float
from .._kernels.rectangle import nodes
from .._kernels.sharding import auto_sharded
from .._kernels.transform import to_coeffs
from .._runtime.display import show_fields
from .._runtime.errors import ConvergenceError, not_converged, require
from .._runtime.limits import require_size_limit
from .._runtime.padding import degree_of, resize
from .._runtime.placement import to_device
from .._runtime.tracing import in_trace
from .._sampling import Program, Sampler, require_faithful, trace
from . import eager, frugal, staged
from .options import Options, unresolvable
from .outcome import Outcome, explain
from .tangents import Inputs, derivatives_resolved

T = TypeVar("T")


class Report(eqx.Module):
    """How an adaptive construction went. Inside a trace the fields are arrays.

    Attributes:
        converged: Whether the series met its tolerance, or the rounding error of f.
            Under differentiation, `pad_to` must be enough for the derivatives too.
        error: An estimate of the largest absolute error, over all outputs.
        degree: The degree (n, m) that was needed, without any padding. For a
            `Cheb1` it is one number.
        samples: The number of points at which f was sampled.
    """

    converged: bool | Bool[Array, ""]
    error: float | Float[Array, ""]
    degree: Any
    samples: int | Int[Array, ""]

    def __repr__(self) -> str:
        return show_fields(self)


def _run_eagerly(
    f: Callable[..., Any], program: Program | None, ends: Array, options: Options
) -> tuple[Array, Report, Outcome]:
    refine = frugal.refine if options.frugal else eager.refine
    with Sampler(f, program, options.progress, options.max_samples) as sample:
        outcome = refine(sample, np.asarray(ends, float), options)
    coeffs: Any = outcome.coeffs
    report = Report(
        outcome.passed, float(outcome.error), degree_of(coeffs), sample.count
    )
    return resize(coeffs, options.limit) if options.padded else coeffs, report, outcome


@eqx.filter_custom_jvp
def _run_padded(
    inputs: Inputs, *, program: Program, options: Options
) -> tuple[Array, Report, Array]:
    """The coefficients, the report, and whether f was finite."""
    if not in_trace(inputs):  # As under `grad` without `jit`.
        known = program.with_consts(inputs[0])
        coeffs, report, _ = _run_eagerly(known, known, inputs[1], options)
        return to_device((coeffs, report, True))
    refine = lambda c, ends: staged.refine(program.with_consts(c), ends, options)
    verdict, samples, finite = auto_sharded(refine)(*inputs)
    n, m = verdict.degree
    report = Report(verdict.passed, verdict.error, (n, m), samples)
    return resize(verdict.coeffs, options.limit), report, finite


@_run_padded.def_jvp
def _run_padded_jvp(
    primals: Any, tangents: Any, *, program: Program, options: Options
) -> tuple[Any, Any]:
    # The tangent is interpolated at the full degree. `tangents.py` says why.
    def interpolate(inputs: Inputs) -> Array:
        consts, ends = inputs
        return to_coeffs(program.with_consts(consts).grid(*nodes(options.limit, ends)))

    coeffs, *rest = _run_padded(*primals, program=program, options=options)
    _, tangent = eqx.filter_jvp(interpolate, primals, tangents)
    tangent = jnp.zeros_like(coeffs) if tangent is None else tangent
    return (coeffs, *rest), (tangent, *jax.tree.map(lambda _: None, rest))


def _above_rounding(coeffs: Array, options: Options, sources: Any = None) -> Array:
    """The coefficients, unless `atol` is all the tolerance, and cannot be met."""
    if options.rtol != 0:
        return coeffs
    coarse = options.atol < float(jnp.finfo(coeffs.dtype).eps) * abs(coeffs).max()
    return require(coeffs, coarse, unresolvable("atol", coeffs.dtype), sources=sources)


def _adapt_in_trace(
    program: Program, ends: Float[Array, "2 2"], options: Options, strict: bool
) -> tuple[Array, Report]:
    inputs = program.consts, jnp.asarray(ends, default_float())
    coeffs, report, finite = _run_padded(inputs, program=program, options=options)
    resolved = derivatives_resolved(program, inputs, coeffs, options)
    coeffs, report = require(
        (coeffs, report),
        ~finite,
        "f is not finite at some point of the domain. Call approximate outside the "
        "trace to see where.",
        sources=inputs,
    )
    coeffs = _above_rounding(coeffs, options, inputs)
    if strict:
        failed, message = jnp.logical_not(report.converged), explain(None, options)
        coeffs = require(coeffs, failed, message, ConvergenceError, sources=inputs)
        message = (
            f"pad_to={options.limit} is enough for f, but not for its derivative in "
            "what it closes over, which would be wrong. Raise pad_to, or loosen rtol."
        )
        coeffs = require(coeffs, ~resolved, message, ConvergenceError, sources=inputs)
    return coeffs, dataclasses.replace(report, converged=report.converged & resolved)


def adapt(
    f: Callable[..., Any],
    ends: Float[Array, "2 2"],
    options: Options,
    strict: bool,
    build: Callable[[Inexact[Array, "*out n m"]], T],
) -> tuple[T, Report]:
    """What `build` makes of f's coefficients on the domain `ends`, and the report.

    If `strict`, they have converged.
    """
    program = trace(f, ends)
    if program is not None:
        require_size_limit(
            options.top if options.padded else options.first, program.shape
        )
    if program is None or not in_trace(ends, program.consts):
        coeffs, report, outcome = _run_eagerly(f, program, ends, options)
        series = build(_above_rounding(coeffs, options))
        if strict and not report.converged:
            raise not_converged(explain(outcome, options), series, report)
        return series, report
    if options.max_samples is not None:
        raise ValueError(
            "Inside jit, grad or vmap, it is pad_to that limits the samples. Leave out "
            "max_samples."
        )
    if not options.padded:
        raise ValueError(
            "Inside jit, grad or vmap the degree cannot depend on the data. Pass "
            "pad_to=degree, a fixed degree that is large enough."
        )
    require_faithful(f, program, ends)
    coeffs, report = _adapt_in_trace(program, ends, options, strict)
    return build(coeffs), report
