"""Zero padding of coefficients to a few standard degrees, outside a trace.

JAX compiles a program for every shape, and every new function has a new degree. So
outside a trace a series of moderate size is copied to NumPy and padded with zeros to a
standard degree. The kernel that was compiled for that degree runs, and the padding is
cut from its result. This is often called shape bucketing.

Coefficients in a NumPy array are the sign of this path. Any JAX array, whether traced,
large or sharded, stays where it is, and the kernel is compiled for its exact shape.
"""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Inexact

from .tracing import in_trace

# The first holds the product of two series of degree 64. Work at that size takes
# milliseconds at most, a hundredth of the time to compile it.
STANDARD_DEGREES = 128, 256, 384, 512, 768, 1024, 1280

# With more outputs, work on the zeros would cost more than the compilation saved.
MAX_PADDED_OUTPUTS = 16

# The numbers of patches that a series on patches is padded to.
_STANDARD_PATCH_COUNTS = 512, 4096, 16384

# Patches are not padded past this many coefficients in all: 64 MiB in float64.
_MAX_PADDED_PATCH_ENTRIES = 2**23


def standard_degree(degree: int) -> int:
    """The least standard degree from this one up, or itself if there is none."""
    return next((n for n in STANDARD_DEGREES if n >= degree), degree)


def standard_patch_count(count: int, entries: int) -> int:
    """The least standard number of patches above `count`, or `count` if there is none.

    Each patch has `entries` coefficients.
    """
    candidates = (
        n
        for n in _STANDARD_PATCH_COUNTS
        if n > count and n * entries <= _MAX_PADDED_PATCH_ENTRIES
    )
    return next(candidates, count)


def is_paddable(array: Array | np.ndarray, axes: int) -> bool:
    """Whether a concrete array is small enough to pad, and is not sharded.

    Its last `axes` axes hold the terms, and those before them the outputs.
    """
    split = array.ndim - axes
    outputs = math.prod(array.shape[:split])
    terms = max(array.shape[split:], default=1)
    is_sharded = isinstance(array, jax.Array) and len(array.sharding.device_set) > 1
    return (
        not is_sharded
        and 0 < outputs <= MAX_PADDED_OUTPUTS
        and terms <= STANDARD_DEGREES[-1] + 1
    )


def numpy_if_paddable(array: Array, axes: int, *others: Any) -> Any:
    """The array in NumPy if it is to take the padded path, and otherwise unchanged.

    `others` are the other arguments of the operation, none of which may be traced.
    """
    if in_trace(array, others) or not is_paddable(array, axes):
        return array
    return np.asarray(array)


def resize(coeffs: Inexact[Array | np.ndarray, "..."], degree: tuple[int, ...]) -> Any:
    """Truncate the last `len(degree)` axes to that degree, or pad them with zeros."""
    output_shape = coeffs.shape[: coeffs.ndim - len(degree)]
    shape = (*output_shape, *(n + 1 for n in degree))
    if isinstance(coeffs, np.ndarray):
        result = np.zeros(shape, coeffs.dtype)
        common = tuple(map(slice, map(min, shape, coeffs.shape)))
        result[common] = coeffs[common]
        return result
    # A negative width makes `lax.pad` truncate.
    widths = [(0, new - old, 0) for new, old in zip(shape, coeffs.shape, strict=True)]
    return jax.lax.pad(coeffs, np.zeros((), coeffs.dtype), widths)


def degree_of(coeffs: Inexact[Array, "*out n m"]) -> tuple[int, int]:
    """The degree in each variable."""
    return coeffs.shape[-2] - 1, coeffs.shape[-1] - 1


def padded(coeffs: Inexact[Array, "*out n m"]) -> Inexact[Array, "*out i j"]:
    """The coefficients at standard degrees, if they are in NumPy and small enough."""
    if not (isinstance(coeffs, np.ndarray) and is_paddable(coeffs, 2)):
        return coeffs
    return resize(coeffs, tuple(map(standard_degree, degree_of(coeffs))))
