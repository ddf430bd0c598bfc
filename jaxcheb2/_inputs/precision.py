"""The floating-point type that data are held in.

Precision follows JAX: float64 only if the user has enabled it. Half precision is
widened to float32, as a series in it would have no accuracy to speak of.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime.errors import USE_X64


def default_float() -> np.dtype:
    """float64 if the user has enabled it, else float32."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def precision(array: Any) -> np.dtype:
    """The real type of an array's entries, or of their parts: float32 at least."""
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


def require_range(array: np.ndarray, dtype: np.dtype, name: str) -> None:
    """Refuse data that would overflow in `dtype`, or would all underflow."""
    if array.dtype.kind in "fc" and array.dtype.itemsize > dtype.itemsize:
        size = np.abs(array).max(initial=0, where=np.isfinite(array))
        info = np.finfo(dtype)
        if size > info.max or 0 < size < info.tiny:
            raise ValueError(
                f"The size of {name}, {size:.1e}, is beyond the range of {dtype}. "
                f"Rescale, or {USE_X64}."
            )
