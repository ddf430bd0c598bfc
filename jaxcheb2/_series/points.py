"""From the points that a user passes to a call of the evaluation kernel."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._checks import require
from .._inputs import as_real, precision
from .._kernels.evaluation import Mode, evaluate
from .._kernels.interval import contains
from .domain import Domain, Outside, as_outside, ends_of


def _values(coeffs: Array, x: Any, y: Any, ends: Array, outside: Outside) -> Any:
    """The values, and for "raise" also the number of coordinates outside."""
    # Python numbers and integers take the series' precision; other floats may raise it.
    x, y = jnp.asarray(x), jnp.asarray(y)
    if jnp.iscomplexobj(x) or jnp.iscomplexobj(y):
        raise TypeError("x and y must be real, not complex. Pass their real parts.")
    try:
        np.broadcast_shapes(x.shape, y.shape)
    except ValueError:
        raise ValueError(
            f"x and y must broadcast, but have shapes {x.shape} and {y.shape}. "
            "For all pairs of them use p.grid(x, y)."
        ) from None
    coeffs = coeffs.astype(jnp.result_type(coeffs, x, y))
    real = precision(coeffs)
    single = np.float32 in (x.dtype, y.dtype, ends.dtype)
    eps = float(jnp.finfo(np.float32 if single else real).eps)
    x, y, ends = x.astype(real), y.astype(real), ends.astype(real)
    if outside != "raise":
        return evaluate(coeffs, x, y, ends, Mode(outside, eps, fill=True))
    strays = (~(contains(x, ends[0], eps) & contains(y, ends[1], eps))).sum()
    return evaluate(coeffs, x, y, ends, Mode("nan", eps, fill=True)), strays


@functools.cache
def _compiled(outside: Outside) -> Callable[..., Any]:
    """One jitted function for each mode, since a static argument slows every call."""
    return jax.jit(functools.partial(_values, outside=as_outside(outside)))


def values_at(
    coeffs: Inexact[Array, "*out n m"],
    x: Any,
    y: Any,
    ends: Float[Array, "2 2"],
    outside: Outside,
) -> Inexact[Array, "*out_and_points"]:
    """Evaluate at points in any form."""
    if not isinstance(x, float | jax.Array):
        x = _as_points(x, "x")
    if not isinstance(y, float | jax.Array):
        y = _as_points(y, "y")
    result = _compiled(outside)(coeffs, x, y, ends)
    if outside != "raise":
        return result
    values, strays = result
    return require(
        values,
        strays,
        "Found {count} of the points outside the domain. Keep them inside, or pass "
        'outside="nan", "clip" or "extrapolate".',
    )


def _as_points(x: Any, name: str) -> Any:
    return float(x) if isinstance(x, int) else as_real(x, name)


def values_on_line(
    coeffs: Inexact[Array, "*out n"], x: Any, interval: Domain, outside: Outside
) -> Inexact[Array, "*out_and_points"]:
    """Evaluate series of one variable, as series of two that ignore the second."""
    (ends,) = ends_of(interval, precision(coeffs))
    ends = jnp.stack([ends, jnp.array([-1, 1], ends.dtype)])
    return values_at(coeffs[..., None], x, 0.0, ends, outside)
