"""From the points that a user passes to a call of the evaluation kernel."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._inputs.arrays import as_real
from .._inputs.labels import paired_with
from .._inputs.precision import precision, working_dtype
from .._kernels.evaluation import Mode, evaluate
from .._kernels.interval import contains
from .._runtime.errors import nan_unless, require
from .._runtime.jit import kernel
from .._runtime.padded_cache import MAX_UNPADDED_DEGREE, PaddedSeries, cached_padded
from .._runtime.padding import is_paddable, numpy_if_paddable, padded
from .._runtime.placement import to_device
from .._runtime.point_padding import are_paddable_points, at_padded_points
from .._runtime.tracing import eager_unless_traced, in_trace, namespace, traced
from .domain import Outside, as_outside


def _snapped(z: Array, ends: Float[Array, " 2"]) -> Float[Array, "..."]:
    """The coordinate in the precision of `ends`, and on an end if only its own rounding
    put it beyond. So each axis has its own slack."""
    exact = z.astype(ends.dtype)
    if not jnp.issubdtype(z.dtype, jnp.floating) or precision(z) == ends.dtype:
        return exact
    inside = contains(exact, ends, float(jnp.finfo(precision(z)).eps))
    shift = jnp.where(inside, jnp.clip(exact, ends.min(), ends.max()) - exact, 0)
    return exact + jax.lax.stop_gradient(shift)


def in_one_precision(
    coeffs: Array, x: Any, y: Any, ends: Array, outside: str
) -> tuple[Array, Array, Array, Array, np.dtype]:
    """The four arrays in the precision to work in, and the type of the result."""
    x, y = jnp.asarray(x), jnp.asarray(y)
    # Python numbers and integers take the series' precision; other floats may raise it.
    dtype = jnp.result_type(coeffs, x, y)
    coeffs = coeffs.astype(working_dtype(dtype))
    ends = ends.astype(precision(coeffs))
    if outside == "nan":
        x, y = _snapped(x, ends[0]), _snapped(y, ends[1])
    dtype = dtype if jnp.issubdtype(dtype, jnp.inexact) else coeffs.dtype
    return coeffs, x.astype(ends.dtype), y.astype(ends.dtype), ends, dtype


def _values(coeffs: Array, x: Any, y: Any, ends: Array, outside: str) -> Array:
    mode = Mode(outside, float(jnp.finfo(ends.dtype).eps), fill=True)
    coeffs, x, y, ends, dtype = in_one_precision(coeffs, x, y, ends, outside)
    return evaluate(coeffs, x, y, ends, mode).astype(dtype)


def _value(series: PaddedSeries, x: Any, y: Any, outside: str) -> Array:
    """At one point. A short series skips its padding, which would triple the time."""
    at = lambda n: (
        lambda: _values(series.coeffs[..., :n, :n], x, y, series.ends, outside)
    )
    return jax.lax.cond(series.is_short, at(MAX_UNPADDED_DEGREE + 1), at(None))


@functools.cache
def _compiled(f: Callable[..., Array], outside: str) -> Callable[..., Array]:
    """One jitted function for each mode, since a static argument slows every call."""
    return kernel()(functools.partial(f, outside=as_outside(outside)))


def _as_points(z: Any, name: str) -> Any:
    if isinstance(z, jax.Array):
        return as_real(z, name) if z.dtype.kind == "c" else z  # That refuses it.
    return float(z) if isinstance(z, int) else as_real(z, name)


def read_points(x: Any, y: Any) -> tuple[Any, Any]:
    """Coordinates in any container, as real arrays or Python floats."""
    if not isinstance(y, float):
        y = _as_points(paired_with(y, x, "y"), "y")
    return (x if isinstance(x, float) else _as_points(x, "x")), y


def common_shape(x: Any, y: Any) -> tuple[int, ...]:
    """The shape that the coordinates broadcast to."""
    if (shape := getattr(x, "shape", ())) == getattr(y, "shape", ()):
        return shape
    try:
        return jnp.broadcast_shapes(np.shape(x), np.shape(y))
    except ValueError:
        raise ValueError(
            f"x and y must broadcast, but have shapes {np.shape(x)} and {np.shape(y)}. "
            "For all pairs of them use p.grid(x, y)."
        ) from None


def on_host(z: Any, dtype: np.dtype) -> np.ndarray:
    """A coordinate in NumPy, in the type that `_values` would take it for."""
    weak = type(z) is float or (isinstance(z, jax.Array) and z.weak_type)
    array = np.asarray(z)
    own = jnp.issubdtype(array.dtype, jnp.floating) and not weak
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype) if own else dtype)


def _evaluated(
    coeffs: Array, axes: int, x: Any, y: Any, ends: Array, outside: str
) -> Array:
    """On the ladder if possible. Beyond the domain its padded terms would overflow."""
    run, shape = _compiled(_values, outside), common_shape(x, y)
    table = lambda coeffs: coeffs if axes == 2 else coeffs[..., None]
    if outside == "extrapolate" or traced(coeffs, x, y, ends):
        return run(table(coeffs), x, y, ends)
    if not shape and (series := cached_padded(coeffs, axes, ends)):
        return _compiled(_value, outside)(series, x, y)
    usual_type = coeffs.dtype == working_dtype(coeffs.dtype)
    if in_trace() or not (
        usual_type and is_paddable(coeffs, axes) and are_paddable_points(x, y)
    ):
        return run(table(coeffs), x, y, ends)
    standard = padded(table(np.asarray(coeffs)))
    x, y = (on_host(z, precision(coeffs)) for z in (x, y))
    values = at_padded_points(lambda x, y: run(standard, x, y, ends), x, y)
    return to_device(values, like=coeffs)


def require_inside(values: Array, x: Any, y: Any, ends: Array, sources: Any) -> Array:
    """The values, if no point is outside: if the constant 1 has a value at each."""
    with eager_unless_traced(x, y, ends):
        one = to_device(np.ones((1, 1), ends.dtype))
        ones = numpy_if_paddable(
            _evaluated(one, 2, x, y, ends, "nan"), len(common_shape(x, y))
        )
        strays = namespace(ones).isnan(ones).sum()
    message = (
        "Found {count} of the points outside the domain. Keep them inside, or pass "
        'outside="nan", "clip" or "extrapolate".'
    )
    return require(values, strays, message, sources=sources)


def values_at(
    coeffs: Inexact[Array, "*out_and_terms"],
    axes: int,
    x: Any,
    y: Any,
    ends: Float[Array, "2 2"],
    outside: Outside,
) -> Inexact[Array, "*out_and_points"]:
    """Evaluate series of that many variables at points in any form."""
    usual = (
        type(x) is type(y) is float and outside == "nan" and type(ends) is np.ndarray
    )
    if usual and (
        series := cached_padded(coeffs, axes, ends)
    ):  # Where microseconds count.
        return _compiled(_value, outside)(series, x, y)
    x, y = read_points(x, y)
    values = _evaluated(
        coeffs, axes, x, y, ends, "nan" if outside == "raise" else outside
    )
    sources = coeffs, x, y, ends
    if outside == "raise":
        values = require_inside(values, x, y, ends, sources)
    if isinstance(ends, jax.core.Tracer):  # The domain may have failed its check.
        values = nan_unless(values, ~jnp.isnan(ends).any(), sources)
    return values
