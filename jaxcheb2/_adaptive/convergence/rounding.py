"""Measure the rounding error of a function that evaluates a series.

The resolution test expects f to be accurate to a few eps. But a series p is accurate
only to eps times its largest value. Where it is small, 1/p or log p is therefore far
noisier than a formula would be, and no degree can help that.

So for such functions the error is measured, by second differences over steps so short
that the smooth part of f cancels, and only rounding is left.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ..._inputs.precision import default_float
from ..._kernels.backend.primitive import SERIES_PRIMITIVE_NAME
from ..._kernels.interval import from_unit
from ..._runtime.tracing import namespace
from ..._sampling import TILE, Program

# The differences are taken on a grid of one tile, for which f is already compiled. Its
# nodes are shifted by arbitrary fractions of a step, so that none falls on a jump.
_SHIFTS = np.array([[0.38], [0.57]])
_POINTS = -np.cos(np.pi * (np.arange(TILE) + _SHIFTS) / TILE)

# The relative step, in eps: long enough for the points to round differently.
# Test: test_a_divisor_of_wide_range.
_STEP_IN_EPS = 32

# The number of samples that a measurement takes.
ROUNDING_SAMPLES = 3 * TILE**2


def measure_rounding(
    program: Program | None, on_grid: Callable[..., Any], ends: Any
) -> Float[Array, " k"] | None:
    """About the largest absolute rounding error of each output.

    Args:
        program: The program of f, if it has one.
        on_grid: A function (x, y) that samples f on a tensor grid.
        ends: The ends of the domain, in NumPy or JAX, as `on_grid` takes its points.

    Returns:
        None, without sampling, unless the program shows that f evaluates a series.
    """
    if program is None or not program.uses(SERIES_PRIMITIVE_NAME):
        return None
    xp = namespace(ends)
    step = _STEP_IN_EPS * float(np.finfo(default_float()).eps)

    def sample_after(steps: int) -> Any:
        points = xp.asarray(_POINTS * (1 - steps * step), ends.dtype)
        x, y = from_unit(points, ends[:, None])
        return on_grid(x, y)

    first, middle, last = map(sample_after, range(3))
    second_differences = abs(first - 2 * middle + last).reshape(-1, TILE**2)
    # Errors of size e make a second difference of at most 4e.
    return second_differences.max(1) / 4
