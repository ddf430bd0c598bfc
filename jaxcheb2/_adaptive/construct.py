"""Adaptive construction: choose the loop, give it derivatives, and report failure."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._checks import ConvergenceError, in_trace, require, require_room, traced
from .._inputs import default_float
from .._kernels.rectangle import nodes
from .._kernels.sharding import automatically
from .._kernels.transform import to_coeffs
from .._ladder import resize, to_device
from .._sampling import Program, Sampler, require_faithful, trace
from .._show import show_fields
from . import eager, staged
from .options import Options, unresolvable
from .tangents import Inputs, derivatives_resolved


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
) -> tuple[Array, Report]:
    with Sampler(f, program, options.progress) as sample:
        verdict = eager.refine(sample, np.asarray(ends, float), options)
    n, m = verdict.degree.tolist()
    coeffs = resize(
        resize(verdict.coeffs, (n, m)), options.limit if options.padded else (n, m)
    )
    report = Report(bool(verdict.passed), float(verdict.error), (n, m), sample.count)
    return coeffs, report


@eqx.filter_custom_jvp
def _run_padded(
    inputs: Inputs, *, program: Program, options: Options
) -> tuple[Array, Report, Array]:
    """The coefficients, the report, and whether f was finite."""
    if not in_trace(inputs):  # As under `grad` without `jit`.
        known = program.with_consts(inputs[0])
        coeffs, report = _run_eagerly(known, known, inputs[1], options)
        return to_device((coeffs, report, True))
    refine = lambda c, ends: staged.refine(program.with_consts(c), ends, options)
    verdict, samples, finite = automatically(refine)(*inputs)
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


def _failure(report: Report, coeffs: Array, options: Options) -> str:
    limit = "pad_to" if options.padded else "max_degree"
    reached = ""
    if not traced(report):
        size = np.abs(np.asarray(jax.lax.stop_gradient(coeffs))).max()
        reached = (
            f": at degree {tuple(map(int, report.degree))} its error is about "
            f"{report.error:.1e}, and its largest coefficient {size:.1e}"
        )
    return (
        f"The series did not converge within {limit}={options.limit}{reached}. "
        f"If f is smooth, raise {limit}. If it has a kink, a jump or a singular edge, "
        "use jc.piecewise, or loosen rtol. If it is noisy, or zero but for rounding, "
        "set atol above the noise. full_output=True returns the best series instead."
    )


def _accepted(
    coeffs: Array, report: Report, options: Options, strict: bool, sources: Any = None
) -> Array:
    """The coefficients, if they are what the options ask for."""
    if options.rtol == 0:
        coarse = options.atol < float(jnp.finfo(coeffs.dtype).eps) * abs(coeffs).max()
        message = unresolvable("atol", coeffs.dtype)
        coeffs = require(coeffs, coarse, message, sources=sources)
    if strict and (traced(report.converged) or not report.converged):
        failed, message = (
            jnp.logical_not(report.converged),
            _failure(report, coeffs, options),
        )
        coeffs = require(coeffs, failed, message, ConvergenceError, sources=sources)
    return coeffs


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
    coeffs = _accepted(coeffs, report, options, strict, inputs)
    if strict:
        message = (
            f"pad_to={options.limit} is enough for f, but not for its derivative in "
            "what it closes over, which would be wrong. Raise pad_to, or loosen rtol."
        )
        coeffs = require(coeffs, ~resolved, message, ConvergenceError, sources=inputs)
    return coeffs, dataclasses.replace(report, converged=report.converged & resolved)


def adapt(
    f: Callable[..., Any], ends: Float[Array, "2 2"], options: Options, strict: bool
) -> tuple[Inexact[Array, "*out n m"], Report]:
    """The coefficients of f on the domain `ends`. If `strict`, they have converged."""
    program = trace(f, ends)
    if program is not None:
        require_room(options.top if options.padded else options.first, program.shape)
    if program is None or not in_trace(ends, program.consts):
        coeffs, report = _run_eagerly(f, program, ends, options)
        return _accepted(coeffs, report, options, strict), report
    if not options.padded:
        raise ValueError(
            "Inside jit, grad or vmap the degree cannot depend on the data. Pass "
            "pad_to=degree, a fixed degree that is large enough."
        )
    require_faithful(f, program, ends)
    return _adapt_in_trace(program, ends, options, strict)
