"""Padding to a few standard numbers of patches, outside a trace.

The reason is that of `_runtime/padding`: JAX compiles a program for every shape, and
every new function has a new number of patches. So zero patches on empty boxes are
appended, and series of one degree share their compiled code. No point lies in such a
patch, and it adds nothing to an integral.

A single series is padded in NumPy for each operation. Patches can fill megabytes, so
their padded copy is made once, and stays on its device for as long as the series lives.
"""

import contextlib
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.core
import numpy as np
from jaxtyping import Array, Inexact

from .._inputs.precision import default_float
from .._runtime.limits import SizeError
from .._runtime.padding import resize, standard_patch_count
from .._runtime.placement import is_committed, to_device
from .._runtime.tracing import in_trace, to_numpy

# The coefficients of a piecewise series.
Coeffs = Inexact[Array, "*out p n m"]

# Each padded copy, with a weak reference to its original that removes the entry.
_PADDED_COPIES: dict[Hashable, tuple[weakref.ref, Array]] = {}


def padded_count(coeffs: Coeffs, *others: Any) -> int:
    """The number of patches to pad to, which is their own number if there is no need.

    `others` are the other arguments of the operation. Nothing is padded if any of them
    is traced, or if the user has placed the coefficients on particular devices.
    """
    count = coeffs.shape[-3]
    if in_trace(coeffs, others) or is_committed(coeffs):
        return count
    return standard_patch_count(count, coeffs.size // count)


def pad_axis(array: Any, length: int, axis: int = 0) -> Any:
    """The array with zeros appended along `axis`, in NumPy, or itself if it is full."""
    if length == array.shape[axis]:
        return array
    later_degrees = [size - 1 for size in array.shape[axis:][1:]]
    return resize(np.asarray(array), (length - 1, *later_degrees))


def padded_patches(coeffs: Coeffs, count: int) -> Coeffs:
    """The coefficients with `count` patches, on their device. The copy is cached."""
    if count == coeffs.shape[-3]:
        return coeffs
    # A NumPy array can be changed in place, so a cached copy of it could go stale.
    if not isinstance(coeffs, jax.Array):
        return to_device(pad_axis(coeffs, count, axis=-3))
    # The key has the precision, since with float64 off the copy is made in float32.
    key = id(coeffs), count, default_float()
    if key not in _PADDED_COPIES:
        # The copy must be concrete, even if the call is inside a trace.
        with jax.core.eval_context():
            copy = to_device(pad_axis(coeffs, count, axis=-3))
        original = weakref.ref(coeffs, lambda _: _PADDED_COPIES.pop(key, None))
        _PADDED_COPIES[key] = original, copy
    return _PADDED_COPIES[key][1]


def patchwise(f: Callable[..., Coeffs], *operands: Coeffs) -> Coeffs:
    """`f(*operands)`, computed at a standard number of patches if that is possible.

    f must treat each patch independently, and keep the patches on axis -3.
    """
    own_count = operands[0].shape[-3]
    count = min(padded_count(coeffs, operands) for coeffs in operands)
    if count > own_count:
        # The padded result may be past the size limit when the true one is not.
        with contextlib.suppress(SizeError):
            result = f(*(padded_patches(coeffs, count) for coeffs in operands))
            # In NumPy, cutting off the padding compiles nothing. If f closes over a
            # traced value, its result is traced and is left as it is.
            return to_device(to_numpy(result)[..., :own_count, :, :])
    return f(*operands)
