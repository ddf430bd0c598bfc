"""Padded copies of the latest series, kept on their device for calls at one point.

A Python loop, or a SciPy routine, may call a series at thousands of single points.
Padding the coefficients takes several times as long as such a call, so it is done once.
"""

import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.core
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from .padding import degree_of, is_paddable, padded
from .placement import to_device
from .tracing import traced

# Up to this degree, a call at one point sums only the leading terms of the padded
# copy. Summing them all would triple its time.
MAX_UNPADDED_DEGREE = 32

# The cache is emptied when it has this many series, to bound its memory.
_MAX_CACHED_SERIES = 32


class PaddedSeries(NamedTuple):
    """A series at standard degrees, on its device."""

    coeffs: Inexact[Array, "*out n m"]
    ends: Float[Array, "2 2"]
    # Whether its own degrees are at most `MAX_UNPADDED_DEGREE`.
    is_short: Bool[Array | np.bool, ""]


_CACHE: dict[Hashable, tuple[weakref.ref, PaddedSeries]] = {}


def cached_padded(coeffs: Array, variable_count: int, ends: Any) -> PaddedSeries | None:
    """The padded copy of a series in 1 or 2 variables, or None if it is not padded."""
    # The key has the precision, since with float64 off the copy is made in float32.
    key = id(coeffs), variable_count, ends.tobytes(), jax.enable_x64.value
    # Python reuses the id of a freed object, so the weak reference is checked too.
    if (entry := _CACHE.get(key)) and entry[0]() is coeffs:
        return entry[1]
    if traced(coeffs) or not isinstance(coeffs, jax.Array):
        return None
    if not is_paddable(coeffs, variable_count):
        return None
    matrix: Any = np.asarray(coeffs)
    if variable_count == 1:
        matrix = matrix[..., None]
    is_short = np.bool(max(degree_of(matrix)) <= MAX_UNPADDED_DEGREE)
    # The copy must be concrete, even if the call is inside a trace.
    with jax.core.eval_context():
        series = to_device(
            PaddedSeries(coeffs=padded(matrix), ends=ends, is_short=is_short),
            like=coeffs,
        )
    if len(_CACHE) >= _MAX_CACHED_SERIES:
        _CACHE.clear()
    _CACHE[key] = weakref.ref(coeffs, lambda _: _CACHE.pop(key, None)), series
    return series
