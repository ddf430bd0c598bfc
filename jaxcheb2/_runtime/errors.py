"""Errors and warnings that work both outside a trace and inside one.

A check on a concrete value raises at once. A check on a traced value becomes a
callback, by `equinox.error_if`, and raises when the compiled program runs. With the
environment variable EQX_ON_ERROR=nan there are no callbacks, and a failed check turns
the result and its derivatives into NaN.
"""

import inspect
import itertools
import os
import traceback
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .tracing import traced

T = TypeVar("T")

# The remedy that ends every message about the limits of float32.
USE_X64 = 'call jax.config.update("jax_enable_x64", True) at start-up'

# A warning is attributed to the first stack frame outside these folders.
_LIBRARY_FOLDERS = (
    os.path.dirname(os.path.dirname(__file__)) + os.sep,
    os.path.dirname(eqx.__file__) + os.sep,
)


class ConvergenceError(RuntimeError):
    """An adaptive construction or an iteration stopped short of its tolerance.

    Attributes:
        series: The best series that was found, or None if there is none.
        report: Its report, likewise.
    """

    series: Any = None
    report: Any = None


def not_converged(message: str, series: Any, report: Any) -> ConvergenceError:
    """The error to raise when there is a best series, so that the work is not lost."""
    error = ConvergenceError(message)
    error.series, error.report = series, report
    return error


def _callbacks_are_barred() -> bool:
    """Whether compiled code must not call Python. Callbacks bar export and caching."""
    return os.environ.get("EQX_ON_ERROR") == "nan"


@eqx.filter_custom_jvp
def _zero_with_nan_derivatives(sources: Any, ok: Bool[Array, ""]) -> Float[Array, ""]:
    """Zero. Its derivatives in all the sources are 0 if `ok`, and otherwise NaN."""
    # Adding -0.0 changes no number. Adding +0.0 would change -0.0.
    return jnp.float32(-0.0)


@_zero_with_nan_derivatives.def_jvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    sources, ok = primals
    source_tangents = filter(eqx.is_inexact_array, jax.tree.leaves(tangents[0]))
    sums = (tangent.real.sum().astype(np.float32) for tangent in source_tangents)
    total = sum(sums, jnp.float32(0))
    tangent = jnp.where(ok, 0, total * jnp.where(ok, 1, np.nan))
    return _zero_with_nan_derivatives(sources, ok), tangent


def nan_unless(value: T, ok: Bool[Array, ""], sources: Any = None) -> T:
    """`value` if `ok`, and otherwise NaN, with NaN derivatives.

    In reverse mode the NaN travels back through the computation of `value`, and can be
    lost there: evaluation, for one, has zero derivatives outside the domain. Arrays
    given as `sources` receive a NaN gradient directly.
    """
    zero = None if sources is None else _zero_with_nan_derivatives(sources, ok)

    def marked(leaf: Any) -> Any:
        if not eqx.is_inexact_array(leaf):
            return leaf
        # Multiply by NaN, since selecting a constant NaN would give zero derivatives.
        leaf = jax.lax.mul(leaf, jnp.where(ok, 1, np.nan).astype(leaf.dtype))
        return leaf if zero is None else jax.lax.add(leaf, zero.astype(leaf.dtype))

    return jax.tree.map(marked, value)


def require(
    value: T,
    faults: Any,
    message: str,
    error: Callable[[str], Exception] = ValueError,
    *,
    sources: Any = None,
) -> T:
    """Return `value`, unless `faults`, a count or a flag, is not zero.

    If `faults` is traced, the error is raised at run time, when the value returned is
    used. So use that value, or the compiler removes the check.

    Args:
        value: What the check guards.
        faults: How many things are wrong, or whether anything is.
        message: The error's text. It may have a `{count}` field.
        error: The error's class, when `faults` is concrete.
        sources: As for `nan_unless`, which replaces the error under EQX_ON_ERROR=nan.
    """
    if not traced(faults):
        if faults:
            raise error(message.replace("{count}", str(int(faults))))
        return value
    if _callbacks_are_barred():
        return nan_unless(value, jnp.logical_not(faults), sources)
    # The check is attached to a scalar, since `error_if` copies its operand to the
    # host. The scalar is derived from the value, so that earlier checks fire first.
    first_leaf = jax.tree.leaves(value)[:1]
    token = jnp.isnan(first_leaf[0] if first_leaf else 0).any().astype(jnp.float32)
    token = eqx.error_if(token, faults.astype(bool), message.replace("{count}", "some"))
    # The token is 0 or 1, so this leaves the value as it is, but waits for the check.
    return nan_unless(value, token <= 1)


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Warn at the user's line, as Python shows a warning only once for each line."""
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    library_frames = itertools.takewhile(
        lambda frame: frame.f_code.co_filename.startswith(_LIBRARY_FOLDERS), frames
    )
    warnings.warn(message, category, stacklevel=1 + len(list(library_frames)))


def warn_if(flag: Any, message: str) -> None:
    """Give a `RuntimeWarning` if `flag` is set: inside a trace, at run time."""
    # Under `vmap` both sides of a `cond` run, so the callback tests the flag again.
    check = lambda flag: warn(message) if flag else None
    if not traced(flag):
        check(flag)
    elif not _callbacks_are_barred():
        jax.lax.cond(flag, lambda: jax.debug.callback(check, flag), lambda: None)
