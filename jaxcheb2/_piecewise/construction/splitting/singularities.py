"""Edge detection by finite differences: jumps and kinks parallel to an axis.

Bisection alone would spend fifty patches on a kink, and the square of that where two
cross. Locating it as closely as rounding allows takes a dozen small batches of samples,
and then one cut is enough. Both searches sample f along `axis`, on grid lines that the
resolution test found rough.
"""

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from ...._inputs.precision import default_float
from ..sampling.floats import (
    INWARD,
    JUMP_UNCERTAINTY_ULPS,
    Intervals,
    float_spacing,
    rounded,
    ulp_offset,
)
from ..sampling.function import SampledFunction

# The steps from an edge at which a jump is looked for. The first two span the jump, and
# the rest show how much f changes without one. With fewer, noise would often pass for a
# jump.
_STEPS_FROM_EDGE = np.array([0, 1, 6, 23, 41, 64])
# An interval is searched only if it is this many steps wide, so that those points stay
# in the quarter next to their edge.
_MIN_WIDTH_STEPS = 256
# The change in the first step is a jump if it is this many times the later changes.
# Test: test_a_jump_along_an_axis.
_MIN_JUMP_CONTRAST = 8
# It must exceed that by this share of the tolerance, as a smaller jump does no harm.
# Test: test_a_jump_along_an_axis.
_MIN_JUMP_TOLERANCES = 1 / 8

# The search for a kink samples each line at this many equally spaced points.
_ZOOM_POINTS = 33
# It takes differences of this order. They are small where f is smooth, and a stencil
# covers 4 of the 32 gaps, so each zoom narrows the bracket eightfold.
_DIFFERENCE_ORDER = 4
# A bound on the loop, which reaches the spacing of the floats long before.
_MAX_ZOOMS = 64
# Near 0, where floats are dense, the search stops at a step of eps / this of the width.
_FINEST_STEP_DIVISOR = 16
# The largest difference marks a singularity if it is this many times the median.
# Calibration: piecewise/kink, piecewise/oblique kink.
# Test: test_a_kink_along_an_axis.
_MIN_KINK_CONTRAST = 8
# It must do so in this many zooms, as a steep but smooth f does so in the first few.
# Calibration: piecewise/damped oscillation, piecewise/cusp.
# Test: test_a_kink_along_an_axis.
_MIN_CONFIRMATIONS = 3
# A kink within this many steps of 0 is put at 0, where it most likely is.
# Test: test_jumps_at_zero_and_on_an_edge.
_SNAP_TO_ZERO_STEPS = 2

# Between neighbouring floats, a singularity is a jump if the largest first difference
# is this many times the fourth largest. At a kink half of them are equally large.
# Test: test_a_jump_along_an_axis.
_MIN_STEP_CONTRAST = 1.5
# The jump is at the first difference that reaches this share of the largest. There are
# two alike if f takes a middle value on the jump, as sign does.
# Calibration: piecewise/jump.
# Test: test_a_jump_along_an_axis.
_TIED_STEP_SHARE = 0.9
# The float before a jump is its place if it is shorter by more than this many digits.
# Test: test_on_a_jump_the_series_takes_the_upper_side.
_MIN_DIGITS_SAVED = 2
# What stands for a difference that is not finite. A few of them can still be added.
_HUGE_DIFFERENCE = np.finfo(float).max / 16


def find_edge_jumps(
    f: SampledFunction,
    axis: int,
    ends: Intervals,
    line: Float[np.ndarray, " p"],
    allowed: Float[np.ndarray, "p k"],
) -> Bool[np.ndarray, "p 2"]:
    """Whether f at each end of each interval differs from its limit from inside."""
    widths = np.diff(ends)
    step = JUMP_UNCERTAINTY_ULPS * ulp_offset(ends, widths)
    has_room = widths > _MIN_WIDTH_STEPS * step
    z = ends[..., None] + (has_room * step * INWARD)[..., None] * _STEPS_FROM_EDGE
    values = f.along(axis, rounded(z), line[:, None, None])

    changes = abs(values - values[..., 1:2])
    at_edge = changes[..., 0]
    inside = changes[..., 2:].max(-1)
    harmless = _MIN_JUMP_TOLERANCES * allowed.T[..., None]
    return (at_edge > _MIN_JUMP_CONTRAST * inside + harmless).any(0)


def find_kinks(
    f: SampledFunction,
    axis: int,
    ends: Intervals,
    lines: Float[np.ndarray, "p 2"],
    allowed: Float[np.ndarray, "p k"],
) -> Float[np.ndarray, " p"]:
    """Where both lines have a kink or a jump, to the nearest float, or else NaN.

    Each step zooms in on the largest fourth difference, for as long as that stands out.
    """
    eps = np.finfo(default_float()).eps
    finest = 2.0 ** np.floor(np.log2(np.diff(ends)[:, 0] * eps / _FINEST_STEP_DIVISOR))
    found = np.full(len(ends), np.nan)
    active = np.arange(len(ends))
    bracket = ends
    for zoom in range(1, _MAX_ZOOMS + 1):
        min_step = np.maximum(float_spacing(bracket), finest[active])
        z, step = _equispaced_floats(bracket, min_step)
        z = rounded(np.clip(z, ends[active, :1], ends[active, 1:]))
        is_finest = step == min_step
        # Values are in tolerances, so that the outputs can be compared.
        unit = np.maximum(allowed[active].T, np.finfo(float).tiny)
        values = f.along(axis, z[:, None], lines[active, :, None])
        values = values / unit[..., None, None]

        differences = _differences(values, _DIFFERENCE_ORDER)
        stencil = differences.argmax(1)
        stands_out = differences.max(1) > _MIN_KINK_CONTRAST * np.median(differences, 1)
        is_confirmed = stands_out & ((zoom >= _MIN_CONFIRMATIONS) | is_finest)

        is_jump, jump = _locate_jump(z, values)
        place = np.where(is_jump & is_finest, jump, _locate_kink(z, values, stencil))
        place = np.where(abs(place) <= _SNAP_TO_ZERO_STEPS * step, 0, place)
        found[active[is_confirmed]] = place[is_confirmed]

        continues = stands_out & (step > min_step)
        stencil_ends = stencil[:, None] + [0, _DIFFERENCE_ORDER]
        bracket = np.take_along_axis(z, stencil_ends, 1)[continues]
        active = active[continues]
        if not len(active):
            break
    return found


def _equispaced_floats(
    bracket: Intervals, min_step: Float[np.ndarray, " p"]
) -> tuple[Float[np.ndarray, "p zoom"], Float[np.ndarray, " p"]]:
    """Points across each bracket, and their step.

    All are multiples of `min_step`, so that rounding leaves them equally spaced.
    """
    multiple = np.floor(np.diff(bracket)[:, 0] / (_ZOOM_POINTS - 1) / min_step)
    step = np.maximum(multiple, 1) * min_step
    first = np.ceil(bracket[:, 0] / min_step) * min_step
    return first[:, None] + step[:, None] * np.arange(_ZOOM_POINTS), step


def _differences(
    values: Inexact[np.ndarray, "k p 2 zoom"], order: int
) -> Float[np.ndarray, "p stencils"]:
    """The size of each difference in the worst output, on the line where it is smaller.

    So only what lies at the same place on both lines is large. NaN counts as huge.
    """
    with np.errstate(all="ignore"):
        sizes = abs(np.diff(values, order))
    return np.where(np.isfinite(sizes), sizes, _HUGE_DIFFERENCE).max(0).min(1)


def _locate_kink(
    z: Float[np.ndarray, "p zoom"],
    values: Inexact[np.ndarray, "k p 2 zoom"],
    stencil: Int[np.ndarray, " p"],
) -> Float[np.ndarray, " p"]:
    """The centroid of the three second differences inside the stencil.

    For a function made of two straight lines, that is exactly where they meet.
    """
    rows = np.arange(len(z))[:, None]
    inner = stencil[:, None] + np.arange(3)
    curvature = _differences(values, 2)[rows, inner]
    weights = curvature / curvature.sum(1, keepdims=True)
    centres = z[rows, inner + 1]
    middle = centres[:, 1]
    return rounded(middle + (weights * (centres - middle[:, None])).sum(1))


def _locate_jump(
    z: Float[np.ndarray, "p zoom"], values: Inexact[np.ndarray, "k p 2 zoom"]
) -> tuple[Bool[np.ndarray, " p"], Float[np.ndarray, " p"]]:
    """Whether one step between the points stands out, and the place of that step."""
    steps = _differences(values, 1)
    is_jump = steps.max(1) > _MIN_STEP_CONTRAST * np.sort(steps)[:, -4]
    index = (steps >= _TIED_STEP_SHARE * steps.max(1, keepdims=True)).argmax(1)
    # A jump lies between two floats. It is taken to be at the one that a person would
    # have typed, whichever side f itself gives there.
    each = np.arange(len(z))
    before, after = z[each, index], z[each, index + 1]
    is_typed = _decimal_length(before) + _MIN_DIGITS_SAVED < _decimal_length(after)
    return is_jump, np.where(is_typed, before, after)


def _decimal_length(z: Float[np.ndarray, " p"]) -> Int[np.ndarray, " p"]:
    """The lengths of the shortest decimals that give those floats."""
    texts = map(np.format_float_scientific, z.astype(default_float()))
    return np.array([len(text.partition("e")[0]) for text in texts], int)
