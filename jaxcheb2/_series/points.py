"""From the points that a user passes to a call of the evaluation kernel."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._checks import namespace, require, spoil, traced
from .._compile import kernel
from .._inputs import as_real, precision, working_dtype
from .._kernels.evaluation import Mode, evaluate
from .._kernels.interval import contains
from .._labels import paired_with
from .domain import Domain, Outside, as_outside, ends_of


def _snapped(z: Array, ends: Float[Array, " 2"]) -> Float[Array, "..."]:
    """The coordinate in the precision of `ends`, and on an end if only its own rounding
    put it beyond. So each axis has its own slack."""
    exact = z.astype(ends.dtype)
    if not jnp.issubdtype(z.dtype, jnp.floating) or precision(z) == ends.dtype:
        return exact
    inside = contains(exact, ends, float(jnp.finfo(precision(z)).eps))
    shift = jnp.where(inside, jnp.clip(exact, ends.min(), ends.max()) - exact, 0)
    return exact + jax.lax.stop_gradient(shift)


def _values(coeffs: Array, x: Any, y: Any, ends: Array, outside: Outside) -> Any:
    """The values, and for "raise" also the number of points outside."""
    x, y = jnp.asarray(x), jnp.asarray(y)
    if jnp.iscomplexobj(x) or jnp.iscomplexobj(y):
        raise TypeError("x and y must be real, not complex. Pass their real parts.")
    try:
        jnp.broadcast_shapes(x.shape, y.shape)
    except ValueError:
        raise ValueError(
            f"x and y must broadcast, but have shapes {x.shape} and {y.shape}. "
            "For all pairs of them use p.grid(x, y)."
        ) from None
    # Python numbers and integers take the series' precision; other floats may raise it.
    dtype = jnp.result_type(coeffs, x, y)
    coeffs, eps = coeffs.astype(working_dtype(dtype)), float(jnp.finfo(ends.dtype).eps)
    ends = ends.astype(precision(coeffs))
    if outside in ("nan", "raise"):
        x, y = _snapped(x, ends[0]), _snapped(y, ends[1])
    x, y = x.astype(ends.dtype), y.astype(ends.dtype)
    mode = Mode("nan" if outside == "raise" else outside, eps, fill=True)
    values = evaluate(coeffs, x, y, ends, mode)
    values = values.astype(dtype) if jnp.issubdtype(dtype, jnp.inexact) else values
    if outside != "raise":
        return values
    return values, (~(contains(x, ends[0], eps) & contains(y, ends[1], eps))).sum()


@functools.cache
def _compiled(outside: Outside) -> Callable[..., Any]:
    """One jitted function for each mode, since a static argument slows every call."""
    return kernel()(functools.partial(_values, outside=as_outside(outside)))


def values_at(
    coeffs: Inexact[Array, "*out n m"],
    x: Any,
    y: Any,
    ends: Float[Array, "2 2"],
    outside: Outside,
) -> Inexact[Array, "*out_and_points"]:
    """Evaluate at points in any form."""
    if not isinstance(y, float | jax.Array):
        y = _as_points(paired_with(y, x, "y"), "y")
    if not isinstance(x, float | jax.Array):
        x = _as_points(x, "x")
    values, sources = _compiled(outside)(coeffs, x, y, ends), (coeffs, x, y, ends)
    if outside == "raise":
        values, strays = values
        if traced(strays) and not traced(x, y, ends):  # Then check while tracing.
            with jax.core.eval_context():
                one = np.ones((1, 1), precision(coeffs))
                _, strays = _compiled(outside)(one, x, y, ends)
        message = (
            "Found {count} of the points outside the domain. Keep them inside, or pass "
            'outside="nan", "clip" or "extrapolate".'
        )
        values = require(values, strays, message, sources=sources)
    if isinstance(ends, jax.core.Tracer):  # The domain may have failed its check.
        values = spoil(values, ~jnp.isnan(ends).any(), sources)
    return values


def _as_points(x: Any, name: str) -> Any:
    return float(x) if isinstance(x, int) else as_real(x, name)


def values_on_line(
    coeffs: Inexact[Array, "*out n"], x: Any, interval: Domain, outside: Outside
) -> Inexact[Array, "*out_and_points"]:
    """Evaluate series of one variable, as series of two that ignore the second."""
    (ends,) = ends_of(interval, precision(coeffs))
    ends = namespace(ends).stack([ends, np.array([-1, 1], ends.dtype)])
    return values_at(coeffs[..., None], x, 0.0, ends, outside)
