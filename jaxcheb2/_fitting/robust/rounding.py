"""Values that come in equal steps, as counts and the readings of a display do.

Most of them can be equal by chance. The median residual is then zero, and says nothing
of the noise, so the step must stand in for it.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._runtime.tracing import namespace


class Rounding(NamedTuple):
    """The `step`, or 0 if the values have none."""

    step: Float[Array, ""]
    is_mostly_equal: Bool[Array, ""]


def find_rounding(offsets: Any, live: Any) -> Rounding:
    """From the values' offsets from their median.

    The step is from the median to the nearest value that repeats. But a constant with
    codes for missing values looks the same. So the step counts only if it is 1, or a
    value lies two steps away, or too many lie on either side to be outliers.
    """
    xp = namespace(offsets, live)
    ordered = xp.sort(xp.where(live, offsets.real, np.inf).ravel())
    repeats = (ordered[1:] == ordered[:-1]) & (ordered[1:] < np.inf)
    step = xp.where(repeats & (ordered[1:] != 0), abs(ordered[1:]), np.inf).min()
    step = xp.where(step < np.inf, step, 1)  # A lone count may not repeat.
    has = lambda k: (abs(ordered - k * step) < 0.01 * step).any()
    at_median, total = (ordered == 0).sum(), live.sum()
    is_whole = (step == 1) & (has(1) | has(-1))
    is_spread = has(1) & has(-1) & (5 * at_median < 4 * total)
    # Continuous values with a few repeats have no step.
    mostly_repeat = 2 * repeats.sum() > total
    is_stepped = (is_whole | has(2) | has(-2) | is_spread) & mostly_repeat
    return Rounding(xp.where(is_stepped, step, 0), 2 * at_median > total)
