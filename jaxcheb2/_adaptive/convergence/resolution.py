"""The resolution test: have the coefficients decayed enough, and from which degree?

An axis is resolved if, for every output, the tail of its coefficients is one of these:

1. no larger than the rounding error expected of f (`_is_expected_rounding`);
2. a somewhat higher plateau, as from a formula that cancels (`_is_rounding_plateau`);
3. within the user's tolerance (`_is_within_tolerance`).

The test also chooses the degree at which to truncate, the validation points, and the
error to allow at them. `validation` then makes the final decision.

This does the job of the rule in Aurentz and Trefethen, *Chopping a Chebyshev series*,
but is not that rule. It shares three ideas with it: to stop at a plateau and not at a
fixed threshold, to ask more of a higher plateau, up to a height of about eps^(2/3), and
to find its start as the minimum of a tilted envelope. Their rule sees one sequence of
coefficients, and asks a higher plateau to be flatter. This one sees every grid line,
estimates the rounding error from the slope of f, asks a higher plateau to last to a
higher degree, and looks at its values too, to tell it from the slow decay at a kink.

Unless they are called absolute, sizes are relative to the output's largest |f|.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from ..._kernels.algebra import needed_degree
from ..._kernels.interval import coordinate_rounding
from ..._kernels.transform import values_along
from ..._runtime.jit import kernel
from .lines import (
    DEGREES_PER_TAIL_TERM,
    LineSummary,
    on_half_buffer_if_possible,
    summarise_lines,
    tail_mask,
)

# One number, or one flag, for each output.
Sizes = Float[Array, " k"]
Flags = Bool[Array, " k"]

# The thresholds that grow with the degree are written in terms of n / 32, so that they
# have their plain values on the default first grid. This is a unit, not a threshold.
_DEGREE_UNIT = 32

# --- What is put down to rounding ---

# No error above this is put down to rounding, however steep f is or far its domain.
# Empirical; no test pins its value.
MAX_ROUNDING_ERROR = 2.0**-8

# The rounding error of a well-conditioned formula, in eps: that of a few operations.
# Empirical; no test pins its value.
_FORMULA_ERROR_IN_EPS = 2

# The tail has its least number of terms up to degree 64, and grows from there. From
# degree 128, which is this many units, its expected sum grows like a random walk's.
# Empirical; no test pins its value.
_LONG_TAIL_IN_UNITS = 4

# The coefficients are flat if the largest in the upper half of the degrees is at most
# this many times the largest in the tail. Random terms differ about this much.
# Test: test_a_noisy_function_stops_at_its_noise.
_MAX_FLAT_RATIO = 4

# A plateau may exceed the expected rounding error by this power of n / 32, which is 8
# times more with each doubling. A faint wave looks like a plateau until the grid
# resolves it, so the higher a plateau is, the more doublings it must survive.
# Test: test_gallery.
_PLATEAU_GROWTH_POWER = 3

# The finest grid allowed cannot be doubled to see whether a plateau lasts. So it counts
# as this many units at least, which is degree 128.
# Empirical; no test pins its value.
_MIN_FINEST_GRID_IN_UNITS = 4

# In the values, a plateau may reach this many times the expected rounding error, or
# this power of eps, whichever is higher. The manual states the power.
# Calibration: approximate/kink, approximate/cusp.
_MAX_PLATEAU_IN_ROUNDINGS = 32
_MAX_PLATEAU_EPS_POWER = 2 / 3

# --- What is within the tolerance ---

# A tail is negligible if this many times its sum is within the tolerance. At a kink,
# the terms beyond the grid add up to many times the tail.
# Calibration: approximate/kink, approximate/cusp.
TAIL_SAFETY_FACTOR = 12

# Truncation may always use one part in this many of the tolerance, even if the terms
# hidden by rounding are thought to use all of it.
# Calibration: approximate/cusp.
_MIN_TRUNCATION_SHARE_DIVISOR = 8

# --- Where a plateau starts ---

# The plateau's height is between these multiples of the tail's largest term. Rounding
# errors are not white, so earlier terms of the plateau can be higher than the tail.
# Calibration: approximate/cusp.
# Test: test_a_stray_rounding_error_does_not_set_the_degree.
_MIN_PLATEAU_HEIGHT_IN_TAILS = 2
_MAX_PLATEAU_HEIGHT_IN_TAILS = 8

# The envelope is tilted by a factor that rises to e to this power at the last degree.
# Where the coefficients fall more slowly than that rises, they count as a plateau.
# Calibration: approximate/kink.
_ENVELOPE_TILT = 6

# Errors of eps in the samples become about eps / √(this · n / 32) = 2 eps / √n in each
# coefficient, since the transform averages them. Smaller terms are never kept.
# Empirical in its factor; no test pins its value.
_TRANSFORM_AVERAGING = 8

# --- Validation ---

# Interpolation magnifies the rounding errors of the samples about this many times.
# Empirical; no test pins its value.
_INTERPOLATION_GAIN = 4

# One bad sample adds equally to all terms, so the tail holds a sixteenth of its error.
# This multiple of the tail's sum allows for twice that error. It is derived.
_OUTLIER_GAIN = 2 * DEGREES_PER_TAIL_TERM

# The most error at a validation point that rounding in the samples may explain.
# Empirical; no test pins its value.
_MAX_SERIES_ROUNDING = 8 * MAX_ROUNDING_ERROR

# The validation points are a tensor grid. On each axis it has these angles over π,
# which are arbitrary, but spread out and on no Chebyshev grid that is used.
_FIXED_ANGLES = np.array(
    [
        [0.1079, 0.2883, 0.4331, 0.5402, 0.6589, 0.8096],
        [0.1721, 0.3294, 0.4707, 0.5902, 0.7261, 0.9189],
    ]
)

# The validation grid also has lines at these offsets, in grid steps, from the node
# where the series looks worst. They are near the middles of the four closest intervals,
# where the error peaks.
_NODE_OFFSETS = -1.43, -0.46, 0.53, 1.58

# Along each axis the order is: the other axis's worst line, the offsets, the angles.
VALIDATION_POINTS_PER_AXIS = 1 + len(_NODE_OFFSETS) + _FIXED_ANGLES.shape[1]


class Resolution(NamedTuple):
    """The result of the resolution test.

    Attributes:
        is_resolved: For each axis, whether every output is resolved along it.
        is_flat: For each axis, whether every unresolved output ends in a plateau.
        max_plateau: The highest plateau, in the values, that counts as rounding.
        degree: The degrees at which to truncate.
        validation_points: Each axis's coordinates in [-1, 1]. The first is a node.
        point_error: The rounding error of a point's coordinates, mapped to [-1, 1].
        scale: The largest |f| on the grid. It is absolute.
        truncation_error: A bound on what truncating to `degree` drops. It is absolute.
        allowed_error: The error that the tolerance and rounding explain. It is
            absolute.
    """

    is_resolved: Bool[Array, " 2"]
    is_flat: Bool[Array, " 2"]
    max_plateau: Sizes
    degree: Int[Array, " 2"]
    validation_points: Float[Array, "2 points"]
    point_error: Float[Array, " 2"]
    scale: Sizes
    truncation_error: Sizes
    allowed_error: Sizes


class _AxisTail(NamedTuple):
    """The trailing coefficients along one axis.

    Attributes:
        total: The sum of the tail's absolute values, on the worst line.
        largest: The tail's largest term, on any line.
        upper_half_largest: The largest term in the upper half of the degrees.
        upper_half_values: The size of what that half adds to the worst line's values.
        degree_in_units: The grid's degree, over `_DEGREE_UNIT`.
        is_finest_grid: Whether no finer grid is allowed.
    """

    total: Sizes
    largest: Sizes
    upper_half_largest: Sizes
    upper_half_values: Float[Array, "k n"]
    degree_in_units: Float[Array, ""]
    is_finest_grid: Bool[Array, ""]


class _AxisResolution(NamedTuple):
    """The result for one axis. Its first four fields are as in `Resolution`.

    Attributes:
        rounding_tail: The sum of the tail if that is only rounding, and otherwise 0.
        angles_along: The angles over π, along this axis, around its worst node.
        angle_across: The angle over π of its worst line, on the other axis.
    """

    is_resolved: Bool[Array, ""]
    is_flat: Bool[Array, ""]
    degree: Int[Array, ""]
    truncation_error: Sizes
    rounding_tail: Sizes
    angles_along: Float[Array, " offsets"]
    angle_across: Float[Array, ""]


@kernel("is_shared_buffer")
def resolution_test(
    buffer: Inexact[Array, "k n m"],
    grid: Int[Array, " 2"],
    finest_grid: Int[Array, " 2"],
    ends: Float[Array, "2 2"],
    tolerances: Float[Array, " 2"],
    measured_rounding: Sizes,
    *,
    is_shared_buffer: bool = False,
) -> Resolution:
    """Test a full grid of samples along both axes.

    Args:
        buffer: The samples, laid out as `lines` describes.
        grid: The degrees of the grid.
        finest_grid: The degrees of the finest grid allowed.
        ends: The ends of the domain.
        tolerances: rtol and atol.
        measured_rounding: An absolute rounding error that f is known to have, or 0.
        is_shared_buffer: See `on_half_buffer_if_possible`.
    """

    def summarise(samples: Array) -> tuple[Sizes, LineSummary]:
        scale = abs(samples).max((1, 2))
        relative = samples / jnp.where(scale > 0, scale, 1)[:, None, None]
        return scale, summarise_lines(relative, grid, max(buffer.shape[1:]) - 1)

    scale, lines = on_half_buffer_if_possible(
        summarise, buffer, grid, is_shared_buffer=is_shared_buffer
    )
    unit = jnp.where(scale > 0, scale, 1)
    rtol, atol = tolerances

    # Far from the origin, floats are sparse compared with the width of the domain.
    point_error_in_eps = coordinate_rounding(ends).astype(scale.dtype)
    point_error = jnp.finfo(scale.dtype).eps * point_error_in_eps
    rounding = jnp.maximum(
        _sample_rounding(lines.slope, point_error), measured_rounding / unit
    )
    tol = jnp.maximum(rtol, atol / unit)

    on_both_axes = jax.vmap(_test_axis, (0, 0, 0, None, None))
    axes = on_both_axes(lines, grid, finest_grid, rounding, tol)

    # A line along y has a place on the x axis, and the reverse: hence the reversal.
    angles = [
        axes.angle_across[::-1, None],
        axes.angles_along,
        _FIXED_ANGLES.astype(scale.dtype),
    ]
    series_rounding = _series_rounding(rounding, axes.rounding_tail.sum(0))
    return Resolution(
        is_resolved=axes.is_resolved,
        is_flat=axes.is_flat,
        max_plateau=_max_plateau(rounding),
        degree=axes.degree,
        validation_points=-jnp.cos(np.pi * jnp.concatenate(angles, 1)),
        point_error=point_error,
        scale=scale,
        truncation_error=axes.truncation_error.sum(0) * scale,
        allowed_error=jnp.maximum(rtol * scale, atol) + series_rounding * scale,
    )


def _sample_rounding(
    slopes: Float[Array, "2 k"], point_error: Float[Array, " 2"]
) -> Sizes:
    """The error expected of a sample: f's own, and its slope times the point's."""
    formula_error = _FORMULA_ERROR_IN_EPS * jnp.finfo(point_error.dtype).eps
    return formula_error + point_error[0] * slopes[0] + point_error[1] * slopes[1]


def _series_rounding(rounding: Sizes, rounding_tail: Sizes) -> Sizes:
    """How far rounding in the samples can put the series from f, between the nodes."""
    from_all_samples = _INTERPOLATION_GAIN * rounding
    from_one_outlier = _OUTLIER_GAIN * rounding_tail
    return jnp.minimum(from_all_samples + from_one_outlier, _MAX_SERIES_ROUNDING)


def _test_axis(
    lines: LineSummary,
    degree: Int[Array, ""],
    finest_degree: Int[Array, ""],
    rounding: Sizes,
    tol: Sizes,
) -> _AxisResolution:
    """Test one axis, given the `rounding` error expected of a sample."""
    tail = _measure_tail(lines, degree, finest_degree)
    is_rounding = _is_expected_rounding(tail, rounding)
    is_rounding |= _is_rounding_plateau(tail, rounding)
    is_resolved = is_rounding | _is_within_tolerance(tail, tol)

    # A plateau is noise, whether rounding or the tolerance excuses it. Cut it all off.
    ends_in_noise = is_rounding | (is_resolved & _is_flat(tail))
    noise_height = jnp.where(
        ends_in_noise, _plateau_height(lines.profile, degree, tail.largest), 0
    )
    all_resolved = is_resolved.all()
    all_resolved_or_flat = (is_resolved | _is_flat(tail)).all()
    truncated_degree, dropped = _truncation(lines.profile, tail, noise_height, tol)
    rounding_tail = jnp.where(is_rounding, tail.total, 0)
    angles_along, angle_across = _angles_near_worst_node(lines, tail, degree)
    return _AxisResolution(
        is_resolved=all_resolved,
        is_flat=all_resolved_or_flat,
        degree=truncated_degree,
        truncation_error=dropped,
        rounding_tail=rounding_tail,
        angles_along=angles_along,
        angle_across=angle_across,
    )


def _measure_tail(
    lines: LineSummary, degree: Int[Array, ""], finest_degree: Int[Array, ""]
) -> _AxisTail:
    size = lines.profile.shape[1]
    in_upper_half = (2 * jnp.arange(size) > degree)[None]
    in_tail = tail_mask(size, degree)[None]
    return _AxisTail(
        total=(abs(lines.worst_line) * in_tail).sum(1),
        largest=(lines.profile * in_tail).max(1),
        upper_half_largest=(lines.profile * in_upper_half).max(1),
        upper_half_values=abs(values_along(lines.worst_line * in_upper_half, 1)),
        degree_in_units=degree.astype(lines.profile.dtype) / _DEGREE_UNIT,
        is_finest_grid=degree == finest_degree,
    )


def _is_flat(tail: _AxisTail) -> Flags:
    """Whether the coefficients have stopped decaying, as those of noise do."""
    return tail.upper_half_largest <= _MAX_FLAT_RATIO * tail.largest


def _is_expected_rounding(tail: _AxisTail, rounding: Sizes) -> Flags:
    """Whether the tail is no larger than errors of size `rounding` would make it."""
    growth = jnp.sqrt(jnp.maximum(tail.degree_in_units / _LONG_TAIL_IN_UNITS, 1))
    return tail.total <= jnp.minimum(rounding * growth, MAX_ROUNDING_ERROR)


def _max_plateau(rounding: Sizes) -> Sizes:
    """The highest plateau, measured in the values, that is put down to rounding."""
    always_allowed = jnp.finfo(rounding.dtype).eps ** _MAX_PLATEAU_EPS_POWER
    return jnp.clip(
        _MAX_PLATEAU_IN_ROUNDINGS * rounding, always_allowed, MAX_ROUNDING_ERROR
    )


def _is_rounding_plateau(tail: _AxisTail, rounding: Sizes) -> Flags:
    """Whether the tail is unexpectedly high rounding, and not a wave or a kink."""
    degree_in_units = jnp.where(
        tail.is_finest_grid,
        jnp.maximum(tail.degree_in_units, _MIN_FINEST_GRID_IN_UNITS),
        tail.degree_in_units,
    )
    has_lasted = tail.total <= rounding * degree_in_units**_PLATEAU_GROWTH_POWER
    is_lasting_plateau = _is_flat(tail) & has_lasted
    # In the values, noise is small everywhere, while a kink's terms add up at the kink.
    is_small_everywhere = tail.upper_half_values.max(1) <= _max_plateau(rounding)
    return is_lasting_plateau & is_small_everywhere


def _is_within_tolerance(tail: _AxisTail, tol: Sizes) -> Flags:
    """Whether the tail is negligible, or is noise that the tolerance allows."""
    is_negligible = tail.total <= tol / TAIL_SAFETY_FACTOR
    # Each of the two axes may use half of the tolerance.
    is_allowed_noise = _is_flat(tail) & (tail.upper_half_values.max(1) <= tol / 2)
    return is_negligible | is_allowed_noise


def _plateau_height(
    profile: Float[Array, "k n"], degree: Int[Array, ""], tail_largest: Sizes
) -> Sizes:
    """The height at which the coefficients level off.

    One rounding error that stands out from the plateau must not set the degree. So take
    the profile's envelope, its running maximum from the end, and find the corner where
    that stops falling. As in Aurentz and Trefethen's rule, the corner is the envelope's
    lowest point once it is tilted upwards.
    """
    lowest = _MIN_PLATEAU_HEIGHT_IN_TAILS * tail_largest[:, None]
    highest = _MAX_PLATEAU_HEIGHT_IN_TAILS * tail_largest[:, None]
    share_of_degree = jnp.minimum(jnp.arange(profile.shape[1]) / degree, 1)
    tilt = jnp.exp(_ENVELOPE_TILT * share_of_degree)[None]
    envelope = jnp.maximum(jax.lax.cummax(profile, 1, reverse=True), lowest)
    corner = jnp.where(envelope <= highest, envelope * tilt, np.inf).argmin(1)
    return envelope[jnp.arange(len(profile)), corner]


def _truncation(
    profile: Float[Array, "k n"], tail: _AxisTail, noise_height: Sizes, tol: Sizes
) -> tuple[Int[Array, ""], Sizes]:
    """The least degree that the tolerance allows, and the sum of the terms it drops."""
    eps = jnp.finfo(tol.dtype).eps
    coefficient_rounding = eps / jnp.sqrt(_TRANSFORM_AVERAGING * tail.degree_in_units)
    floor = jnp.maximum(noise_height, coefficient_rounding)
    # The true terms go on below the floor, and may decay too slowly to ignore. They are
    # taken to add up to n / 32 times it, out of this axis's half of the tolerance.
    hidden_terms = floor * tail.degree_in_units
    budget = jnp.maximum(tol / 2 - hidden_terms, tol / _MIN_TRUNCATION_SHARE_DIVISOR)
    return needed_degree(profile, floor, budget)


def _angles_near_worst_node(
    lines: LineSummary, tail: _AxisTail, degree: Int[Array, ""]
) -> tuple[Float[Array, " offsets"], Float[Array, ""]]:
    """Where the error is likely to be largest: angles over π, along and across.

    That is on the worst line of the worst output, beside the node where the upper half
    of the terms adds up most, as it does at a kink.
    """
    output = tail.total.argmax()
    dtype = tail.total.dtype
    buffer_degree = tail.upper_half_values.shape[1] - 1
    node = jnp.round(tail.upper_half_values[output].argmax() * degree / buffer_degree)
    angles_along = (node.astype(dtype) + jnp.array(_NODE_OFFSETS, dtype)) / degree
    return angles_along, lines.worst_line_angle[output]
