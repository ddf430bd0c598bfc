"""Turn what users pass into arrays, degrees and tolerances, or say why not."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ._checks import USE_X64, traced
from ._containers import as_numbers

Degree = int | Sequence[int]


def default_float() -> np.dtype:
    """float64 if the user has enabled it, else float32."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def precision(array: Any) -> np.dtype:
    """The real type in which an array's entries are worked on."""
    return _real_type(array.dtype)


@functools.cache
def _real_type(dtype: np.dtype) -> np.dtype:
    real = jnp.finfo(dtype).dtype
    return real if real.itemsize >= 4 else np.dtype(np.float32)


def working_dtype(dtype: Any) -> np.dtype:
    """The type in which data of this type are held: single precision at least."""
    if not jnp.issubdtype(dtype, jnp.inexact):
        return default_float()
    wide = jnp.finfo(dtype).bits > 32
    if jnp.issubdtype(dtype, jnp.complexfloating):
        return jax.dtypes.canonicalize_dtype(np.complex128 if wide else np.complex64)
    return default_float() if wide else np.dtype(np.float32)


def as_floating(value: Any) -> Inexact[Array, "..."]:
    """What JAX code returned, as a floating array that is not weakly typed."""
    array = value if isinstance(value, jax.Array) else jnp.asarray(value)
    dtype = working_dtype(array.dtype)
    ready = array.dtype == dtype and not jax.typeof(array).weak_type
    return array if ready else array.astype(dtype)


def require_range(array: np.ndarray, dtype: np.dtype, name: str) -> None:
    """Refuse data that would overflow in `dtype`, or vanish as a whole."""
    if array.dtype.kind in "fc" and array.dtype.itemsize > dtype.itemsize:
        size, info = (
            np.abs(array).max(initial=0, where=np.isfinite(array)),
            np.finfo(dtype),
        )
        if size > info.max or 0 < size < info.tiny:
            raise ValueError(
                f"The size of {name}, {size:.1e}, is beyond the range of {dtype}. "
                f"Rescale, or {USE_X64}."
            )


def as_array(
    data: Any, name: str, *, check_range: bool = True
) -> Inexact[Array, "..."]:
    """Numbers in any container, as a floating array.

    Host data stay in NumPy, so that they are still concrete inside a trace.
    """
    if isinstance(data, list | tuple) and traced(data):
        data = jnp.asarray(data)
    if isinstance(data, jax.Array):
        return as_floating(data)
    array: Any = as_numbers(data, name)
    dtype = working_dtype(array.dtype)
    if check_range:
        require_range(array, dtype, name)
    with np.errstate(over="ignore"):
        return array.astype(dtype, copy=False)


def as_real(data: Any, name: str) -> Float[Array, "..."]:
    """Coordinates or weights, as a real floating array."""
    array = as_array(data, name, check_range=False)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real, not complex. Pass {name}.real.")
    return array


def as_vector(data: Any, name: str) -> Float[Array, " size"]:
    """The coordinates along one axis of a grid."""
    array = as_real(data, name)
    require_vector(array, name)
    return array


def require_vector(array: Array, name: str) -> None:
    """Refuse coordinates that are not those along one axis."""
    if array.ndim != 1:
        raise ValueError(
            f"{name} must be a 1-D array of coordinates, but has shape {array.shape}. "
            "Pass the axes of the grid, not the output of meshgrid."
        )


def as_count(value: Any, name: str) -> int:
    """A whole number from zero up, known before tracing."""
    if traced(value):
        raise TypeError(f"{name} sets a shape, so it cannot be traced. Make it static.")
    try:
        count = operator.index(value)
    except TypeError:
        count = None
    if count is None or isinstance(value, bool):
        raise TypeError(
            f"{name} must be an integer, not {value!r}. Round it to an int."
        )
    if count < 0:
        raise ValueError(f"{name} must be a non-negative integer, not {count}.")
    return count


def as_degree(degree: Degree, name: str = "degree") -> tuple[int, int]:
    """n or (n, m), as a pair."""
    pair: Any = degree
    if not isinstance(degree, list | tuple) and np.ndim(degree) == 0:
        pair = degree, degree
    if len(pair) != 2:
        raise ValueError(f"{name} must be n or a pair (n, m), not {degree!r}.")
    return as_count(pair[0], name), as_count(pair[1], name)


def as_tolerance(value: Any, name: str) -> float:
    """A finite number from zero up, known before tracing."""
    if traced(value) or np.ndim(value) or np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"{name} must be one plain, untraced number, not {value!r}.")
    if not 0 <= value < math.inf:
        raise ValueError(f"{name} must be finite and not negative, not {value}.")
    return float(value)
