"""Outside a trace, the number of patches is padded, so that series share their code."""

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
from .._runtime.padding import standard_patch_count
from .._runtime.placement import is_committed, to_device
from .._runtime.tracing import in_trace, to_numpy

Coeffs = Inexact[Array, "*out p n m"]

_PADDED: dict[Hashable, tuple[weakref.ref, Array]] = {}


def room_for(coeffs: Coeffs, *company: Any) -> int:
    """The number of patches that a kernel is to see."""
    count = coeffs.shape[-3]
    if in_trace(coeffs, company) or is_committed(coeffs):
        return count
    return standard_patch_count(count, coeffs.size // count)


def pad(array: Any, room: int, axis: int) -> Any:
    """On the host, with that many patches along `axis`."""
    widths = [(0, 0)] * array.ndim
    widths[axis] = 0, room - array.shape[axis]
    return np.pad(np.asarray(array), widths) if widths[axis][1] else array


def waiting(coeffs: Coeffs, room: int) -> Coeffs:
    """The padded coefficients, which stay on their device for as long as these live."""
    if room == coeffs.shape[-3]:
        return coeffs
    if not isinstance(coeffs, jax.Array):  # A NumPy array can be changed in place.
        return to_device(pad(coeffs, room, -3))
    key = id(coeffs), room, default_float()  # With float64 off, the copy is in float32.
    if key not in _PADDED:
        with jax.core.eval_context():
            padded = to_device(pad(coeffs, room, -3))
        _PADDED[key] = weakref.ref(coeffs, lambda _: _PADDED.pop(key, None)), padded
    return _PADDED[key][1]


def patchwise(f: Callable[..., Coeffs], *series: Coeffs) -> Coeffs:
    """f of the series, where it treats each patch alone, and keeps their axis."""
    count = series[0].shape[-3]
    room = min(room_for(a, series) for a in series)
    if room > count:
        with contextlib.suppress(SizeError):  # The result may fit without the padding.
            # It is traced after all if f closes over something that is.
            padded = to_numpy(f(*(waiting(a, room) for a in series)))
            return to_device(padded[..., :count, :, :])
    return f(*series)
