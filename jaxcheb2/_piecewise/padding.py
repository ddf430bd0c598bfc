"""Outside a trace, the number of patches is padded, so that series share their code."""

import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.core
import numpy as np
from jaxtyping import Array, Inexact

from .._checks import in_trace
from .._compile import fetch
from .._ladder import count_rung, is_placed, to_device

Coeffs = Inexact[Array, "*out p n m"]

_PADDED: dict[int, tuple[weakref.ref, Array]] = {}


def room_for(coeffs: Coeffs, *company: Any) -> int:
    """The number of patches that a kernel is to see."""
    count = coeffs.shape[-3]
    if in_trace(coeffs, company) or is_placed(coeffs):
        return count
    return count_rung(count, coeffs.size // count)


def pad(array: Any, room: int, axis: int) -> Any:
    """On the host, with that many patches along `axis`."""
    widths = [(0, 0)] * array.ndim
    widths[axis] = 0, room - array.shape[axis]
    return np.pad(np.asarray(array), widths) if widths[axis][1] else array


def waiting(coeffs: Coeffs, room: int) -> Coeffs:
    """The padded coefficients, which stay on their device for as long as these live."""
    if room == coeffs.shape[-3]:
        return coeffs
    if (key := id(coeffs)) not in _PADDED:
        with jax.core.eval_context():
            padded = to_device(pad(coeffs, room, -3))
        _PADDED[key] = weakref.ref(coeffs, lambda _: _PADDED.pop(key, None)), padded
    return _PADDED[key][1]


def patchwise(f: Callable[..., Coeffs], *series: Coeffs) -> Coeffs:
    """f of the series, where it treats each patch alone, and keeps their axis."""
    count = series[0].shape[-3]
    room = min(room_for(a, series) for a in series)
    if room == count:
        return f(*series)
    # It is traced after all if f closes over something that is.
    return to_device(fetch(f(*(waiting(a, room) for a in series)))[..., :count, :, :])
