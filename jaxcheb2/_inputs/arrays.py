"""Read data and coordinates, in any container, as floating arrays."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._runtime.tracing import traced
from .containers import as_numbers
from .precision import require_range, working_dtype


def as_floating(value: Any) -> Inexact[Array, "..."]:
    """What JAX code returned, as a floating array that is not weakly typed."""
    array = value if isinstance(value, jax.Array) else jnp.asarray(value)
    dtype = working_dtype(array.dtype)
    ready = array.dtype == dtype and not jax.typeof(array).weak_type
    return array if ready else array.astype(dtype)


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
