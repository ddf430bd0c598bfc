"""Make a user's function into a program, and check that against plain calls.

A program records one run of f, with tracers for x and y. If f catches the error that a
tracer causes, prints its arguments or draws a NumPy random number, the program is of
another function. So its values on the first grid are spot checked against plain calls.

The two may also differ just by rounding, as compiled code can order its operations in
another way, and f may magnify that difference. So a mismatch is examined before it is
held against the program: f's sensitivity to rounding is measured there, by perturbing x
and y in their last digits, and the tolerance is widened to match.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._inputs.precision import default_float
from .._kernels.rectangle import nodes
from .._runtime.differentiation import stop_gradient
from .._runtime.tracing import in_trace, traced
from .black_box import NEVER_TRACED, is_costly
from .plain_calls import (
    OnCount,
    call_traceable_pointwise,
    entries_to_check,
    ignore_count,
    mismatches,
    rounding_tolerance,
)
from .tiles import TILE, evaluate_in_tiles
from .traced_program import Program

# The number of plain calls that check any program. They are enough for a fault that
# shows at every point, and more would slow down every construction.
# Test: test_a_correct_trace_is_used.
_MIN_CHECKS = 2

# The number that check a program which may be wrong in only a part of the domain.
# Test: test_what_a_trace_or_an_array_call_would_hide.
_MAX_CHECKS = 64

# At a mismatch, the tolerance is widened by this multiple of the largest change of f
# under perturbations of x and y.
# Empirical; no test pins its value.
_SENSITIVITY_FACTOR = 2

_NEEDS_JAX = (
    "Inside jit, grad or vmap, f must be JAX code. Write it with jax.numpy, or make "
    "the series outside the trace."
)


def trace(f: Callable[..., Any], ends: Array) -> Program | None:
    """f's program, or None if it must be called with plain numbers.

    Inside a JAX trace there are no plain numbers, so there the failure is raised. The
    domain's `ends` serve only to tell whether this is inside one.

    The package's own functions are passed in as a `Program` already. Such an f is its
    own program, and is never checked.
    """
    if not callable(f):
        raise TypeError(f"f must be a function f(x, y), not {type(f).__name__}.")
    if is_costly(f):
        if in_trace(ends):
            raise TypeError(NEVER_TRACED)
        return None
    try:
        return f if isinstance(f, Program) else Program(f)
    except Exception as error:
        # Libraries refuse tracers with many kinds of exception, so all are caught. If
        # this one is a real fault in f, the first plain call will raise it again.
        if not in_trace(ends):
            return None
        if isinstance(error, jax.errors.JAXTypeError):
            error.add_note(_NEEDS_JAX)
        raise


def _number_of_checks(program: Program) -> int:
    """How many plain calls a program is compared with."""
    # Printing x, or drawing a random number, shows at any point. But an unused value
    # may have gone to code whose refusal of it was caught, and that can matter in just
    # a part of the domain. Bare arithmetic is so cheap that it is checked as closely.
    deserves_many = program.has_unused_values or program.is_arithmetic
    # JAX compiles these operations again at every plain call, which is slow.
    recompiles = program.uses("while", "scan", "cond")
    return _MAX_CHECKS if deserves_many and not recompiles else _MIN_CHECKS


def _perturbations(z: Float[np.ndarray, " a"], index: int) -> Float[np.ndarray, " t"]:
    """A tile's side of points around z[index], one rounding error of z apart."""
    offsets = (np.arange(TILE) - TILE // 2) * float(np.finfo(default_float()).eps)
    return np.clip(z[index] + offsets * abs(z).max(), z.min(), z.max())


def _is_magnified_rounding(
    program: Program,
    x: Float[np.ndarray, " a"],
    y: Float[np.ndarray, " b"],
    values: Inexact[np.ndarray, "*out a b"],
    entry: tuple[int, int],
    expected: Inexact[np.ndarray, "*out 1"],
) -> bool:
    """Whether rounding explains why that entry of `values` is not as `expected`."""
    i, j = entry
    value = values[..., i, j, None]
    nearby = evaluate_in_tiles(
        program.compiled_grid, _perturbations(x, i), _perturbations(y, j)
    )
    sensitivity = abs(nearby - value[..., None]).max((-2, -1))[..., None]
    # Some of f's operations may be in a lower precision than its result.
    rounding = rounding_tolerance(values, program.eps)
    tolerance = rounding + _SENSITIVITY_FACTOR * sensitivity
    return not mismatches(value, expected, tolerance).any()


def program_matches_plain_calls(
    f: Callable[..., Any],
    program: Program,
    x: Float[np.ndarray, " a"],
    y: Float[np.ndarray, " b"],
    values: Inexact[np.ndarray, "*out a b"],
    before_calls: OnCount = ignore_count,
) -> bool:
    """Whether the program's `values` on a grid are, to rounding, what f gives there.

    `before_calls` is given the number of calls of f that are about to be made.
    """
    tolerance = rounding_tolerance(values, float(np.finfo(values.dtype).eps))
    entries = entries_to_check(values.shape, _number_of_checks(program))
    # The first few are compared on their own, so that a wrong program wastes few calls
    # of an f that may be slow.
    for rows, columns in np.split(entries, [_MIN_CHECKS], 1):
        if not len(rows):
            break
        before_calls(len(rows))
        # A NaN is no fault of the program, and is reported later with its point.
        with jax.debug_nans(False):
            expected = call_traceable_pointwise(f, x[rows], y[columns])
        if expected.shape[:-1] != program.shape:
            return False
        differs = mismatches(values[..., rows, columns], expected, tolerance)
        for k in np.flatnonzero(differs):
            entry = rows[k], columns[k]
            plain_value = expected[..., k, None]
            if not _is_magnified_rounding(program, x, y, values, entry, plain_value):
                return False
    return True


def require_faithful(f: Callable[..., Any], program: Program, ends: Array) -> None:
    """Inside a JAX trace, refuse an f whose program disagrees with plain calls.

    Outside one, `Sampler` falls back on plain calls, but here there is no other way.
    The check is skipped if it cannot be made: if f or the domain depends on a value
    that is not known yet, or if f has side effects, which the check would repeat.
    """
    if f is program or program.jaxpr.effects:
        return
    matches = True
    # An f that cannot be called here at all, as it needs a mapped axis, is accepted.
    with jax.ensure_compile_time_eval(), contextlib.suppress(Exception):
        # Under `grad` alone, the values are concrete once the derivatives are dropped.
        consts, ends = stop_gradient((program.consts, ends))
        if not traced(consts, ends):
            program = program.with_consts(consts)
            x, y = nodes((TILE - 1, TILE - 1), np.asarray(ends, float))
            values = evaluate_in_tiles(program.compiled_grid, x, y)
            concrete_f = lambda x, y: stop_gradient(f(x, y))
            with np.errstate(all="ignore"):
                matches = program_matches_plain_calls(concrete_f, program, x, y, values)
    if not matches:
        raise TypeError(
            "f gives other values when it is traced than when it is called with "
            "numbers. It may catch exceptions, print its arguments or draw random "
            f"numbers. {_NEEDS_JAX}"
        )
