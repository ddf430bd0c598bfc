"""Detect values that come in equal steps, as counts and the readings of a display do.

Most of them can be equal by chance. The median residual is then zero, and says nothing
of the noise, so every other value would be an outlier. The step must stand in for it.

The candidate step is the distance from the median to the nearest value that repeats.
But a constant with codes for missing values looks the same, so the step counts only if
there is more evidence for it.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._runtime.tracing import namespace
from .scale import MIN_POINTS_PER_OUTLIER

# A value is a multiple of the step if it is within this share of a step.
# Empirical; no test pins its value.
_STEP_TOLERANCE = 0.01


class Quantisation(NamedTuple):
    """The `step` of the values, or 0, and whether most of them equal their median."""

    step: Float[Array, ""]
    is_mostly_constant: Bool[Array, ""]


def find_quantisation(offsets: Any, active: Any) -> Quantisation:
    """From the values' offsets from their median. Only real parts are looked at."""
    xp = namespace(offsets, active)
    ordered = xp.sort(xp.where(active, offsets.real, np.inf).ravel())
    is_repeat = (ordered[1:] == ordered[:-1]) & (ordered[1:] < np.inf)
    step = xp.where(is_repeat & (ordered[1:] != 0), abs(ordered[1:]), np.inf).min()
    # A rare count may occur only once, so without a repeat try whole numbers.
    step = xp.where(step < np.inf, step, 1)
    has_value_at = lambda k: (abs(ordered - k * step) < _STEP_TOLERANCE * step).any()
    at_median = (ordered == 0).sum()
    total = active.sum()

    # Any of three things is evidence: whole numbers; values on both sides of the
    # median, and too many to be outliers; or a value two steps away.
    are_integers = (step == 1) & (has_value_at(1) | has_value_at(-1))
    n = MIN_POINTS_PER_OUTLIER
    are_many_on_both_sides = (
        has_value_at(1) & has_value_at(-1) & (n * at_median < (n - 1) * total)
    )
    has_evidence = (
        are_integers | has_value_at(2) | has_value_at(-2) | are_many_on_both_sides
    )
    # Continuous values with a few repeats have no step.
    mostly_repeat = 2 * is_repeat.sum() > total
    return Quantisation(
        step=xp.where(has_evidence & mostly_repeat, step, 0),
        is_mostly_constant=2 * at_median > total,
    )
