"""Trace a user's function, and check that the trace is true to it."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from .._inputs.precision import default_float
from .._kernels.rectangle import nodes
from .._runtime.differentiation import stop_gradient
from .._runtime.tracing import in_trace, traced
from . import plain
from .costly import NEVER_TRACED, is_costly
from .program import Program
from .tiles import TILE, in_tiles

_NEEDS_JAX = (
    "Inside jit, grad or vmap, f must be JAX code. Write it with jax.numpy, or make "
    "the series outside the trace."
)


def trace(f: Callable[..., Any], ends: Array) -> Program | None:
    """Trace f, or return None if it must be called with plain numbers.

    The package's own functions come as a `Program`, and are never checked.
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
        # Libraries refuse tracers in many ways. If the exception is f's own, the
        # call with plain numbers raises it again.
        if not in_trace(ends):
            return None
        if isinstance(error, jax.errors.JAXTypeError):
            error.add_note(_NEEDS_JAX)
        raise


def _checks_for(program: Program) -> int:
    """How many plain calls a trace is compared with."""
    # Printing x, or drawing a random number, shows at any point. But a value that goes
    # nowhere may have gone to code that refused it in silence, and that can matter in
    # just a part of the domain. Bare arithmetic is too cheap not to check as closely.
    thorough = program.drops_values or program.is_arithmetic
    recompiles = program.uses("while", "scan", "cond")  # At every plain call.
    return 64 if thorough and not recompiles else 2


def _neighbours(z: Float[np.ndarray, " a"], index: int) -> Float[np.ndarray, " tile"]:
    """The points within a few roundings of z[index]."""
    steps = (np.arange(TILE) - TILE // 2) * float(np.finfo(default_float()).eps)
    return np.clip(z[index] + steps * abs(z).max(), z.min(), z.max())


def agrees(
    f: Callable[..., Any],
    program: Program,
    x: np.ndarray,
    y: np.ndarray,
    values: Any,
    spend: Callable[[int], Any] = int,
) -> bool:
    """Whether the program's `values` on a grid are, to rounding, what f gives there.

    `spend` hears of the calls of f before they are made.
    """
    slack = plain.rounding(values, float(np.finfo(values.dtype).eps))
    chosen = plain.spots(values.shape, _checks_for(program))
    for i, j in np.split(chosen, [2], 1):  # A costly f should be found out early.
        if not len(i):
            break
        spend(len(i))
        with jax.debug_nans(False):
            expected = plain.as_reference(f, x[i], y[j])
        if expected.shape[:-1] != program.shape:
            return False
        for k in np.flatnonzero(plain.differ(values[..., i, j], expected, slack)):
            # f may magnify rounding errors. Its values close by show how much.
            near = in_tiles(
                program.compiled, _neighbours(x, i[k]), _neighbours(y, j[k])
            )
            value = values[..., i[k], j[k], None]
            scatter = abs(near - value[..., None]).max((-2, -1))[..., None]
            wider = plain.rounding(values, program.eps) + 2 * scatter
            if plain.differ(value, expected[..., k, None], wider).any():
                return False
    return True


def require_faithful(f: Callable[..., Any], program: Program, ends: Array) -> None:
    """Inside a trace, refuse an f that its trace misrepresents, if that can be told.

    It cannot be if f or the domain depends on a value that is not known yet.
    """
    if f is program or program.jaxpr.effects:
        return
    faithful = True
    # An f that cannot be called at all here, as it needs a mapped axis, gets the doubt.
    with jax.ensure_compile_time_eval(), contextlib.suppress(Exception):
        consts, ends = stop_gradient((program.consts, ends))
        if not traced(consts, ends):
            program = program.with_consts(consts)
            x, y = nodes((TILE - 1, TILE - 1), np.asarray(ends, float))
            values = in_tiles(program.compiled, x, y)
            with np.errstate(all="ignore"):
                faithful = agrees(
                    lambda x, y: stop_gradient(f(x, y)), program, x, y, values
                )
    if not faithful:
        raise TypeError(
            "f gives other values when it is traced than when it is called with "
            "numbers. It may catch exceptions, print its arguments or draw random "
            f"numbers. {_NEEDS_JAX}"
        )
