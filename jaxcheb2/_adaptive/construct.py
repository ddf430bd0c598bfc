"""Adaptive construction: choose the loop, give it derivatives, and report failure."""

import functools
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
from .._kernels.transform import resize, to_coeffs
from . import eager, staged
from .options import Options, unresolvable
from .program import Program
from .sampling import Sampler, trace


class Report(eqx.Module):
    """How an adaptive construction went. Inside a trace the fields are arrays.

    Attributes:
        converged: Whether the series met its tolerance, or the rounding error of f.
        error: An estimate of the largest absolute error, over all outputs.
        degree: The degree (n, m) that was needed, without any padding.
        samples: The number of points at which f was sampled.
    """

    converged: bool | Bool[Array, ""]
    error: float | Float[Array, ""]
    degree: tuple[int, int] | tuple[Int[Array, ""], Int[Array, ""]]
    samples: int | Int[Array, ""]


def _run_eagerly(
    f: Callable[..., Any], program: Program | None, ends: Array, options: Options
) -> tuple[Array, Report]:
    with Sampler(f, program, options.progress) as sample:
        verdict = eager.refine(sample, np.asarray(ends, float), options)
    n, m = verdict.degree.tolist()
    # Cut on the host, where a new shape compiles nothing.
    rows, columns = options.limit if options.padded else (n, m)
    kept = verdict.coeffs[..., : n + 1, : m + 1]
    coeffs = np.zeros((*kept.shape[:-2], rows + 1, columns + 1), kept.dtype)
    coeffs[..., : n + 1, : m + 1] = kept
    report = Report(bool(verdict.passed), float(verdict.error), (n, m), sample.count)
    return jax.device_put(coeffs), report


@eqx.filter_custom_jvp
def _run_padded(
    inputs: tuple[list[Any], Array], *, program: Program, options: Options
) -> tuple[Array, Report]:
    consts, ends = inputs
    if not in_trace(inputs):  # As under `grad` without `jit`.
        f = functools.partial(program.at, consts)
        coeffs, report = _run_eagerly(f, Program(f), ends, options)
        return coeffs, jax.tree.map(jnp.asarray, report)
    refine = lambda consts, ends: staged.refine(program, consts, ends, options)
    verdict, samples, finite = automatically(refine)(consts, ends)
    n, m = verdict.degree
    report = Report(verdict.passed, verdict.error, (n, m), samples)
    return require(
        (resize(verdict.coeffs, options.limit), report),
        ~finite,
        "f is not finite at some point of the domain. Call approximate outside the "
        "trace to see where.",
    )


@_run_padded.def_jvp
def _run_padded_jvp(
    primals: Any, tangents: Any, *, program: Program, options: Options
) -> tuple[Any, Any]:
    # The degree that f needs says nothing of its tangent's: exp(a cos 20x) is constant
    # at a = 0. So the tangent is interpolated at the full degree.
    def interpolate(inputs: tuple[list[Any], Array]) -> Array:
        consts, ends = inputs
        return to_coeffs(program.grid(consts, *nodes(options.limit, ends)))

    coeffs, report = _run_padded(*primals, program=program, options=options)
    _, tangent = eqx.filter_jvp(interpolate, primals, tangents)
    tangent = jnp.zeros_like(coeffs) if tangent is None else tangent
    return (coeffs, report), (tangent, jax.tree.map(lambda _: None, report))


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
        f"If f is smooth, raise {limit}. If it has a kink or a jump, split the domain "
        "there or loosen rtol. If it is noisy, or zero but for rounding, set atol "
        "above the noise. full_output=True returns the best series instead."
    )


def adapt(
    f: Callable[..., Any], ends: Float[Array, "2 2"], options: Options, strict: bool
) -> tuple[Inexact[Array, "*out n m"], Report]:
    """The coefficients of f on the domain `ends`. If `strict`, they have converged."""
    program = trace(f, ends)
    if program is not None:
        require_room(options.top if options.padded else options.first, program.shape)
    if program is None or not in_trace(ends, program.consts):
        coeffs, report = _run_eagerly(f, program, ends, options)
    elif options.padded:
        inputs = program.consts, jnp.asarray(ends, default_float())
        coeffs, report = _run_padded(inputs, program=program, options=options)
    else:
        raise ValueError(
            "Inside jit, grad or vmap the degree cannot depend on the data. Pass "
            "pad_to=degree, a fixed degree that is large enough."
        )
    if options.rtol == 0:
        coarse = options.atol < jnp.finfo(coeffs.dtype).eps * abs(coeffs).max()
        coeffs = require(coeffs, coarse, unresolvable("atol", coeffs.dtype))
    if strict and report.converged is not True:
        message = _failure(report, coeffs, options)
        failed = jnp.logical_not(report.converged)
        coeffs = require(coeffs, failed, message, ConvergenceError)
    return coeffs, report
