"""Evaluation of a single series: which compiled program a call runs.

The sums are computed in `_kernels/evaluation`. This module keeps calls outside a trace
from compiling a program for each new degree and number of points. There are three ways:

| Call | Coefficients | Points |
|---|---|---|
| at one concrete point | a padded copy, cached on its device | as given |
| at a moderate number of concrete points | padded in NumPy | in standard batches |
| traced, large, sharded or extrapolating | exact shape | exact shape |

Extrapolation is never padded. Beyond the domain T_k grows exponentially with k, so the
terms of the padding would be zero times infinity.

A call at one point takes microseconds, most of them in Python. So do not add function
calls to the first branch of `values_at`, or to the `__call__` methods that lead there.
The `latency` benchmark measures it.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._inputs.precision import precision, working_dtype
from .._kernels.evaluation import EvaluationMode, evaluate
from .._runtime.errors import nan_unless, require
from .._runtime.jit import kernel
from .._runtime.padded_cache import MAX_UNPADDED_DEGREE, PaddedSeries, cached_padded
from .._runtime.padding import is_paddable, numpy_if_paddable, padded
from .._runtime.placement import to_device
from .._runtime.point_padding import are_paddable_points, at_padded_points
from .._runtime.tracing import eager_unless_traced, in_trace, namespace, traced
from .coordinates import (
    as_numpy_coordinate,
    common_shape,
    read_points,
    to_common_precision,
)
from .domain import Outside, as_outside


def values_at(
    coeffs: Inexact[Array, "*out_and_terms"],
    variable_count: int,
    x: Any,
    y: Any,
    ends: Float[Array, "2 2"],
    outside: Outside,
) -> Inexact[Array, "*out_and_points"]:
    """The values of a series of 1 or 2 variables, at points in any form.

    A series of one variable takes y = 0.0, and the ends from `rectangle_ends`.
    """
    # Two Python floats, in the default mode and on a concrete domain, need no reading
    # and no checks.
    is_plain_call = (
        type(x) is type(y) is float and outside == "nan" and type(ends) is np.ndarray
    )
    if is_plain_call and (series := cached_padded(coeffs, variable_count, ends)):
        return compiled_for_mode(_value_at_one_point, outside)(series, x, y)

    x, y = read_points(x, y)
    kernel_outside = "nan" if outside == "raise" else outside
    values = _dispatch(coeffs, variable_count, x, y, ends, kernel_outside)
    sources = coeffs, x, y, ends
    if outside == "raise":
        values = require_inside(values, x, y, ends, sources=sources)
    # Under EQX_ON_ERROR=nan, a traced domain that failed its check has NaN ends. The
    # kernel would take all points to be outside, and give them zero derivatives.
    if isinstance(ends, jax.core.Tracer):
        values = nan_unless(values, ~jnp.isnan(ends).any(), sources)
    return values


def _dispatch(
    coeffs: Array, variable_count: int, x: Any, y: Any, ends: Array, outside: str
) -> Array:
    """Evaluate in one of the three ways. The mode is not "raise"."""
    run = compiled_for_mode(_values, outside)
    points_shape = common_shape(x, y)
    in_two_variables = lambda coeffs: (
        coeffs if variable_count == 2 else coeffs[..., None]
    )

    if outside == "extrapolate" or traced(coeffs, x, y, ends):
        return run(in_two_variables(coeffs), x, y, ends)
    if not points_shape and (series := cached_padded(coeffs, variable_count, ends)):
        return compiled_for_mode(_value_at_one_point, outside)(series, x, y)

    can_pad = (
        not in_trace()
        and has_working_dtype(coeffs)
        and is_paddable(coeffs, variable_count)
        and are_paddable_points(x, y)
    )
    if not can_pad:
        return run(in_two_variables(coeffs), x, y, ends)
    padded_coeffs = padded(in_two_variables(np.asarray(coeffs)))
    x = as_numpy_coordinate(x, precision(coeffs))
    y = as_numpy_coordinate(y, precision(coeffs))
    values = at_padded_points(lambda x, y: run(padded_coeffs, x, y, ends), x, y)
    return to_device(values, like=coeffs)


# The functions that are compiled


def _values(coeffs: Array, x: Any, y: Any, ends: Array, outside: str) -> Array:
    """The values at any points, for coefficients with two axes of terms."""
    # The slack at the boundary is that of the series' own precision, so it is read
    # before the ends are promoted.
    mode = EvaluationMode(outside, eps=float(jnp.finfo(ends.dtype).eps), fill=True)
    coeffs, x, y, ends, result_type = to_common_precision(coeffs, x, y, ends, outside)
    return evaluate(coeffs, x, y, ends, mode).astype(result_type)


def _value_at_one_point(series: PaddedSeries, x: Any, y: Any, outside: str) -> Array:
    """The value of a padded series. One program serves both short series and long.

    A short series sums only the leading terms, as the padding would triple its time.
    """

    def sum_terms(count: int | None) -> Array:
        return _values(series.coeffs[..., :count, :count], x, y, series.ends, outside)

    return jax.lax.cond(
        series.is_short,
        lambda: sum_terms(MAX_UNPADDED_DEGREE + 1),
        lambda: sum_terms(None),
    )


# What piecewise series use too


@functools.cache
def compiled_for_mode(f: Callable[..., Array], outside: str) -> Callable[..., Array]:
    """f as a kernel, with its argument `outside` checked and bound.

    Each mode has a jitted function of its own, as a static argument slows every call.
    """
    return kernel()(functools.partial(f, outside=as_outside(outside)))


def has_working_dtype(coeffs: Array) -> bool:
    """Whether the kernel takes the coefficients in their own type.

    If not, as in half precision, points must not be padded: `as_numpy_coordinate` would
    then change the type of the result.
    """
    return coeffs.dtype == working_dtype(coeffs.dtype)


def require_inside(
    values: Array, x: Any, y: Any, ends: Float[Array, "2 2"], *, sources: Any
) -> Array:
    """Return `values`, unless a point lies outside the domain.

    A point is outside if the constant series 1 is NaN there. So the rule is exactly
    that of the "nan" mode, and a NaN coefficient is not mistaken for a point outside.
    """
    with eager_unless_traced(x, y, ends):
        one = to_device(np.ones((1, 1), ends.dtype))
        ones = _dispatch(one, 2, x, y, ends, "nan")
        ones = numpy_if_paddable(ones, len(common_shape(x, y)))
        count_outside = namespace(ones).isnan(ones).sum()
    message = (
        "Found {count} of the points outside the domain. Keep them inside, or pass "
        'outside="nan", "clip" or "extrapolate".'
    )
    return require(values, count_outside, message, sources=sources)
