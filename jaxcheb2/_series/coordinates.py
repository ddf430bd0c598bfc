"""The points at which a series is called: their form, their shape and their precision.

Single and piecewise series read their points alike. Types are promoted as in JAX. A
Python number, or an integer, takes the precision of the series. An array of floats
keeps its own, and the work is done in the wider of the two.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._inputs.arrays import as_real, as_vector
from .._inputs.labels import paired_with
from .._inputs.precision import default_float, precision, working_dtype
from .._kernels.interval import contains
from .._runtime.differentiation import stop_gradient
from .._runtime.padding import numpy_if_paddable

# Before the kernel is called


def read_points(x: Any, y: Any) -> tuple[Any, Any]:
    """Coordinates in any container, as real arrays or Python floats.

    If both have labels, as pandas and xarray data do, y is put in the order of x.
    """
    if not isinstance(y, float):
        y = _as_coordinate(paired_with(y, x, "y"), "y")
    if not isinstance(x, float):
        x = _as_coordinate(x, "x")
    return x, y


def _as_coordinate(z: Any, name: str) -> Any:
    """One coordinate. JAX arrays and Python integers keep their weak types."""
    if isinstance(z, jax.Array) and z.dtype.kind != "c":
        return z
    # `as_real` converts anything else, and refuses complex numbers.
    return float(z) if isinstance(z, int) else as_real(z, name)


def read_grid(x: Any, y: Any) -> tuple[Float[Array, "i 1"], Float[Array, "1 j"]]:
    """The axes of a tensor grid, as a column and a row that broadcast to its points."""
    # In NumPy, adding an axis compiles nothing.
    x = numpy_if_paddable(as_vector(x, "x"), 1)
    y = numpy_if_paddable(as_vector(y, "y"), 1)
    return x[:, None], y[None]


def common_shape(x: Any, y: Any) -> tuple[int, ...]:
    """The shape that the coordinates broadcast to."""
    shape = getattr(x, "shape", ())
    # Equal shapes are the usual case, and this test is quicker than broadcasting.
    if shape == getattr(y, "shape", ()):
        return shape
    try:
        return jnp.broadcast_shapes(np.shape(x), np.shape(y))
    except ValueError:
        raise ValueError(
            f"x and y must broadcast, but have shapes {np.shape(x)} and {np.shape(y)}. "
            "For all pairs of them use p.grid(x, y)."
        ) from None


def common_precision(coeffs: Array, x: Any, y: Any) -> np.dtype:
    """The real type that `to_common_precision` will choose, found without tracing."""
    point_types = [
        z.dtype
        for z in (x, y)
        if not (type(z) is float or getattr(z, "weak_type", False))
    ]
    is_double = np.float64 in (precision(coeffs), *point_types)
    return default_float() if is_double else np.dtype(np.float32)


def as_numpy_coordinate(z: Any, series_precision: np.dtype) -> np.ndarray:
    """A concrete coordinate in NumPy, in a type that leaves the promotion unchanged.

    NumPy arrays have no weak types, so a Python float would otherwise become float64,
    and raise the precision of the result.
    """
    is_weak = type(z) is float or (isinstance(z, jax.Array) and z.weak_type)
    array = np.asarray(z)
    if is_weak or not jnp.issubdtype(array.dtype, jnp.floating):
        return array.astype(series_precision)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype))


# Inside the kernel


def to_common_precision(
    coeffs: Array, x: Any, y: Any, ends: Float[Array, "2 2"], outside: str
) -> tuple[Array, Array, Array, Array, np.dtype]:
    """`coeffs`, x, y and `ends` in the precision to work in, and the result's type.

    The two differ for half precision, where the work is done in float32.
    """
    x = jnp.asarray(x)
    y = jnp.asarray(y)
    promoted = jnp.result_type(coeffs, x, y)
    coeffs = coeffs.astype(working_dtype(promoted))
    ends = ends.astype(precision(coeffs))
    if outside == "nan":
        x = _widened_and_snapped(x, ends[0])
        y = _widened_and_snapped(y, ends[1])
    result_type = promoted if jnp.issubdtype(promoted, jnp.inexact) else coeffs.dtype
    return coeffs, x.astype(ends.dtype), y.astype(ends.dtype), ends, result_type


def _widened_and_snapped(z: Array, ends: Float[Array, " 2"]) -> Float[Array, "..."]:
    """A coordinate in the precision of `ends`, and on an end if it rounded past that.

    For example, float32(0.1) lies beyond the float64 end 0.1, but is meant to be on it.
    So each coordinate is allowed the rounding error of its own type.
    """
    widened = z.astype(ends.dtype)
    if not jnp.issubdtype(z.dtype, jnp.floating) or precision(z) == ends.dtype:
        return widened
    is_inside = contains(widened, ends, float(jnp.finfo(precision(z)).eps))
    shift = jnp.where(is_inside, jnp.clip(widened, ends.min(), ends.max()) - widened, 0)
    # A point on the boundary keeps its full derivative, which clipping would lose.
    return widened + stop_gradient(shift)
