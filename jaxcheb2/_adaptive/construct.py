"""The entry point of adaptive construction: choose a loop, and report how it went.

Outside a trace, a loop in NumPy runs and the result has the degree that f needs. Inside
one, the staged loop runs and the result is padded to the fixed degree `pad_to`.

The loops are never differentiated. Interpolation is linear in the samples, so the
derivative of the coefficients is the interpolant of the derivative of f, and a custom
rule computes that directly.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._inputs.precision import default_float
from .._kernels.backend.sharding import auto_sharded
from .._kernels.rectangle import nodes
from .._kernels.transform import to_coeffs
from .._runtime.display import show_fields
from .._runtime.errors import ConvergenceError, not_converged, require
from .._runtime.limits import require_size_limit
from .._runtime.padding import degree_of, resize
from .._runtime.placement import to_device
from .._runtime.tracing import in_trace
from .._sampling import Program, Sampler, require_faithful, trace
from .convergence.derivatives import Inputs, are_derivatives_resolved
from .loops import eager, incremental, staged
from .options import AdaptiveOptions, unresolvable
from .result import LoopResult, failure_message

T = TypeVar("T")


class Report(eqx.Module):
    """How an adaptive construction went. Inside a trace the fields are arrays.

    Attributes:
        converged: Whether the series met its tolerance, or reached the rounding error
            of f. Under differentiation, `pad_to` must be enough for the derivatives
            too.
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


def adapt(
    f: Callable[..., Any],
    ends: Float[Array, "2 2"],
    options: AdaptiveOptions,
    *,
    build: Callable[[Inexact[Array, "*out n m"]], T],
    must_converge: bool,
) -> tuple[T, Report]:
    """The series of f on a rectangle, and its report.

    Args:
        f: A function of two scalars.
        ends: The ends of the rectangle.
        options: From `read_options`.
        build: Makes a series from coefficients. It is passed in because this folder
            knows no series class, yet a `ConvergenceError` carries the best series.
        must_converge: Whether failure raises `ConvergenceError`. Otherwise it shows
            only in the report.
    """
    # The program is None if f is not JAX code.
    program = trace(f, ends)
    if program is not None:
        allocated = options.finest_grid if options.is_padded else options.first_grid
        require_size_limit(allocated, program.shape)

    if program is None or not in_trace(ends, program.consts):
        coeffs, report, result = _run_in_numpy(f, program, ends, options)
        series = build(_require_atol_above_rounding(coeffs, options))
        if must_converge and not report.converged:
            raise not_converged(failure_message(result, options), series, report)
        return series, report

    _require_options_for_a_trace(options)
    require_faithful(f, program, ends)
    coeffs, report = _adapt_in_trace(
        program, ends, options, must_converge=must_converge
    )
    return build(coeffs), report


def _run_in_numpy(
    f: Callable[..., Any],
    program: Program | None,
    ends: Float[Array, "2 2"],
    options: AdaptiveOptions,
) -> tuple[Array, Report, LoopResult]:
    """Run the eager or the incremental loop, and pad the coefficients if asked to."""
    refine = incremental.refine if options.is_incremental else eager.refine
    with Sampler(f, program, options.progress, options.max_samples) as sampler:
        result = refine(sampler, np.asarray(ends, float), options)
    coeffs: Any = result.coeffs
    report = Report(
        converged=result.converged,
        error=float(result.error),
        degree=degree_of(coeffs),
        samples=sampler.count,
    )
    if options.is_padded:
        coeffs = resize(coeffs, options.max_degree)
    return coeffs, report, result


def _require_atol_above_rounding(
    coeffs: Array, options: AdaptiveOptions, sources: Any = None
) -> Array:
    """Return the coefficients, unless rtol is 0 and atol is below their rounding."""
    if options.rtol != 0:
        return coeffs
    rounding = float(jnp.finfo(coeffs.dtype).eps) * abs(coeffs).max()
    message = unresolvable("atol", coeffs.dtype)
    return require(coeffs, options.atol < rounding, message, sources=sources)


def _require_options_for_a_trace(options: AdaptiveOptions) -> None:
    if options.max_samples is not None:
        raise ValueError(
            "Inside jit, grad or vmap, it is pad_to that limits the samples. Leave out "
            "max_samples."
        )
    if not options.is_padded:
        raise ValueError(
            "Inside jit, grad or vmap the degree cannot depend on the data. Pass "
            "pad_to=degree, a fixed degree that is large enough."
        )


def _adapt_in_trace(
    program: Program,
    ends: Float[Array, "2 2"],
    options: AdaptiveOptions,
    *,
    must_converge: bool,
) -> tuple[Array, Report]:
    """The padded coefficients, guarded by checks that raise at run time."""
    inputs = program.consts, jnp.asarray(ends, default_float())
    coeffs, report, is_finite = _run_padded(inputs, program=program, options=options)
    derivatives_resolved = are_derivatives_resolved(program, inputs, coeffs, options)

    message = (
        "f is not finite at some point of the domain. Call approximate outside the "
        "trace to see where."
    )
    coeffs, report = require((coeffs, report), ~is_finite, message, sources=inputs)
    coeffs = _require_atol_above_rounding(coeffs, options, sources=inputs)
    if must_converge:
        failed = jnp.logical_not(report.converged)
        message = failure_message(None, options)
        coeffs = require(coeffs, failed, message, ConvergenceError, sources=inputs)

        failed = ~derivatives_resolved
        message = (
            f"pad_to={options.max_degree} is enough for f, but not for its derivative "
            "in what it closes over, which would be wrong. Raise pad_to, or loosen "
            "rtol."
        )
        coeffs = require(coeffs, failed, message, ConvergenceError, sources=inputs)
    converged = report.converged & derivatives_resolved
    return coeffs, dataclasses.replace(report, converged=converged)


@eqx.filter_custom_jvp
def _run_padded(
    inputs: Inputs, *, program: Program, options: AdaptiveOptions
) -> tuple[Array, Report, Array]:
    """The coefficients at degree `pad_to`, the report, and whether f was finite."""
    consts, ends = inputs
    if not in_trace(inputs):
        # Under `grad` without `jit` the values are concrete here, so the staged loop
        # need not be compiled. The loops in NumPy raise if f is not finite.
        concrete = program.with_consts(consts)
        coeffs, report, _ = _run_in_numpy(concrete, concrete, ends, options)
        return to_device((coeffs, report, True))

    def refine(consts: list[Any], ends: Array) -> tuple[Any, Array, Array]:
        return staged.refine(program.with_consts(consts), ends, options)

    series, sample_count, is_finite = auto_sharded(refine)(consts, ends)
    n, m = series.degree
    report = Report(
        converged=series.converged,
        error=series.error,
        degree=(n, m),
        samples=sample_count,
    )
    return resize(series.coeffs, options.max_degree), report, is_finite


@_run_padded.def_jvp
def _run_padded_jvp(
    primals: Any, tangents: Any, *, program: Program, options: AdaptiveOptions
) -> tuple[Any, Any]:
    """Interpolate the derivative of f at the whole degree `pad_to`.

    The degree that f needed may be far too low for its derivative. See
    `convergence.derivatives`, which checks that `pad_to` is not.
    """

    def interpolate(inputs: Inputs) -> Array:
        consts, ends = inputs
        x, y = nodes(options.max_degree, ends)
        return to_coeffs(program.with_consts(consts).grid(x, y))

    coeffs, report, is_finite = _run_padded(*primals, program=program, options=options)
    _, tangent = eqx.filter_jvp(interpolate, primals, tangents)
    if tangent is None:
        tangent = jnp.zeros_like(coeffs)
    no_report_tangent = jax.tree.map(lambda _: None, report)
    return (coeffs, report, is_finite), (tangent, no_report_tangent, None)
