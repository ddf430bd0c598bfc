"""The rounding error of a function of series, measured.

A series is only as accurate as eps times its largest value. Where it is small, 1/p or
log p is therefore far noisier than a formula would be, and no degree can help that.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from .._inputs.precision import default_float
from .._kernels.interval import from_unit
from .._kernels.primitive import EVALUATION
from .._runtime.tracing import namespace
from .._sampling import TILE, Program

# Irregular, so that none of them is on a jump.
_PLACES = -np.cos(np.pi * (np.arange(TILE) + np.array([[0.38], [0.57]])) / TILE)


def scatter(
    program: Program | None,
    grid: Callable[..., Any],
    ends: Any,
) -> Float[Array, " k"] | None:
    """About the largest rounding error of each output, if f evaluates a series.

    It is read from second differences over steps so short that nothing else is left.
    """
    if program is None or not program.uses(EVALUATION):
        return None
    xp, step = namespace(ends), 32 * float(np.finfo(default_float()).eps)
    places = (_PLACES * (1 - k * step) for k in range(3))
    before, middle, after = (
        grid(*from_unit(xp.asarray(z, ends.dtype), ends[:, None])) for z in places
    )
    return abs(before - 2 * middle + after).reshape(-1, TILE**2).max(1) / 4
