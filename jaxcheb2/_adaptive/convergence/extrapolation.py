"""The resolution and convergence tests of the incremental loop, for costly samples.

The usual resolution test waits until the tail is far below the tolerance, and so pays
for terms that are then dropped. This one extrapolates instead. It fits a geometric
decay to the last coefficients of each axis, and sums the terms that would follow. That
is the error if f is analytic.

At a kink or a cusp the estimate can be far too low, since aliasing can cancel the last
coefficients. So the series is validated at 16 points: 8 spread over the domain, and 4
around the node where each axis's fourth difference is largest, as it is at a kink.

The samples are on the full or partial grids of `grids`. Sizes are relative to the
output's largest |f|.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact
from numpy.polynomial.chebyshev import chebval2d

from ..._runtime.padding import resize
from ..grids import apply_along, nested_coeffs_along, nested_nodes, power_of_two_above
from ..options import AdaptiveOptions
from ..result import LoopResult
from .stencils import LATTICE_SIZE, divided_difference_weights, lattice_angles

Table = Inexact[np.ndarray, "k n m"]
Sizes = Float[np.ndarray, " k"]
AxisFlags = Bool[np.ndarray, " 2"]

# --- The extrapolation ---

# The last coefficients may be small by chance. So their decay is taken to be at most
# this many times as strong as over the stretch of degrees before them.
# Calibration: blackbox/gaussian.
_MAX_DECAY_SPEEDUP = 8

# The terms beyond a grid of degree n are taken to add up to at most n / 4 times the
# last pair. That keeps the sum finite where the coefficients do not decay.
# Calibration: blackbox/cusp.
_DEGREES_PER_OMITTED_PAIR = 4

# The terms beyond the grid are taken to add up to at least this share of the last pair,
# however fast the decay seems.
# Calibration: blackbox/wave, blackbox/gaussian.
_MIN_OMITTED_SHARE = 0.02

# A term beyond the grid causes an error of twice its size on a full grid, where it is
# both lost and aliased, and of 5 times on a partial grid. These add a margin to that.
# Calibration: blackbox/wave, blackbox/peak.
_FULL_GRID_GAIN = 3
_PARTIAL_GRID_GAIN = 6

# A drop by this factor within a quarter of the degrees is the end of a polynomial. What
# follows is rounding, so it is not extrapolated.
# Empirical; no test pins its value.
_POLYNOMIAL_DROP = 1e-5

# --- When the coefficients have stalled ---

# Coefficients are flat if they fall by less than this factor from half the degree to
# its last eighth.
# Test: test_noise_is_cut_off_or_measured.
_MAX_FLAT_RATIO = 4

# Flat coefficients count as stalled from this degree on. Below it, they are more likely
# those of a function that has yet to be resolved.
# Calibration: blackbox/wave.
_MIN_STALLED_DEGREE = 32

# Flat coefficients count as stalled from this lower degree on, if they first fell by
# the factor below.
# Calibration: blackbox/gaussian, blackbox/peak.
# Test: test_noise_is_cut_off_or_measured.
_MIN_STALLED_DEGREE_AFTER_DECAY = 12
_MIN_DECAY_BEFORE_STALL = 20

# An output is ignored if another's error on that axis is over this many times its own.
# It has probably just reached rounding.
# Empirical; no test pins its value.
_NEGLIGIBLE_OUTPUT_RATIO = 100

# --- Accepting a series ---

# f is not taken for a constant on a grid of lower degree than this. Equal samples on a
# coarse grid may only mean that a bump lies between them.
# Empirical; no test pins its value.
_MIN_DEGREE_FOR_A_CONSTANT = 16

# Truncation along each axis may use this share of what the estimated error leaves of
# the tolerance. The rest is kept for the error at the validation points.
# Calibration: blackbox/peak, blackbox/gaussian.
_TRUNCATION_SHARE = 1 / 4

# Terms up to this many eps are rounding errors, which do not add up when dropped.
# Empirical; no test pins its value.
_ROUNDING_IN_EPS = 2

# So few validation points see only about half of the largest error.
# Calibration: blackbox/kink, blackbox/cusp.
_VALIDATION_SAFETY_FACTOR = 2

_LATTICE_POINTS = -np.cos(np.pi * lattice_angles(0.41, 0.63))

# Where the validation points lie in the intervals before and after the roughest node.
# These are near the middle, where interpolation errs most, but not exactly on it.
_PLACES_IN_INTERVALS = np.array([0.47, 0.53])

MAX_VALIDATION_SAMPLES = LATTICE_SIZE + 2 * len(_PLACES_IN_INTERVALS) ** 2


class _AxisExtrapolation(NamedTuple):
    """What the coefficients along one axis predict, for each output.

    Attributes:
        profile: For each degree, the largest absolute coefficient on any grid line.
        error: The estimated error of interpolation along this axis.
        is_stalled: Whether the decay has stopped, as for noise or an unresolved wave.
    """

    profile: Float[np.ndarray, "k n"]
    error: Sizes
    is_stalled: Bool[np.ndarray, " k"]


class GridExtrapolation:
    """The estimated error of the interpolant on one grid, and the tests that use it.

    Attributes:
        degree: The degrees of the grid.
        error_in_tolerances: Each axis's error over the tolerance, in its worst output.
    """

    def __init__(self, values: Table, options: AdaptiveOptions) -> None:
        scale = abs(values).max((1, 2)).astype(float)
        rtol, atol = options.tolerances(values.dtype)
        self._dtype = values.dtype
        self._max_degree = options.max_degree
        self._unit = np.where(scale > 0, scale, 1)
        self._tol = np.maximum(rtol, atol / self._unit)
        self._values = values / self._unit[:, None, None]
        self._axes = [_extrapolate_axis(self._values, axis) for axis in (1, 2)]
        self._errors = np.array([axis.error for axis in self._axes])
        self.degree = np.array(values.shape[1:]) - 1
        self.error_in_tolerances = (self._errors / self._tol).max(1)

    def unresolved_axes(self) -> AxisFlags:
        """The resolution test: which axes need more nodes."""
        if (self._errors.sum(0) > self._tol).any():
            # Each of the two axes may use half of the tolerance.
            is_over_share = self.error_in_tolerances > 1 / 2
            # Noise along one axis can be recognised only when the other's coefficients
            # have come down to it too, so that axis is refined until they are below.
            last_terms = np.array([axis.profile[:, -2:].max() for axis in self._axes])
            may_be_noise = self.stalled_axes() & is_over_share
            noise_height = last_terms.min(where=may_be_noise, initial=np.inf)
            return is_over_share | (last_terms > noise_height / 2)
        variation = np.max([axis.profile[:, 1:].max(1) for axis in self._axes], 0)
        looks_constant = ~(variation > self._tol).any()
        return looks_constant & (self.degree < _MIN_DEGREE_FOR_A_CONSTANT)

    def stalled_axes(self) -> AxisFlags:
        """The axes along which an output with a significant error has stalled."""
        worst_error = self._errors.max(1, keepdims=True)
        is_significant = self._errors >= worst_error / _NEGLIGIBLE_OUTPUT_RATIO
        is_stalled = np.array([axis.is_stalled for axis in self._axes])
        return (is_stalled & is_significant).any(1)

    def validated_series(
        self, sample_at: Callable[[np.ndarray], np.ndarray]
    ) -> LoopResult:
        """The convergence test: truncate the interpolant, and compare it with f.

        Args:
            sample_at: Takes points of [-1, 1]², of shape (2, p), to f of shape (k, p).
        """
        points = self._validation_points()
        samples = sample_at(points)
        interpolant = nested_coeffs_along(nested_coeffs_along(self._values, 1), 2)
        predicted = chebval2d(points[0], points[1], np.moveaxis(interpolant, 0, 2))
        observed_error = abs(predicted - samples / self._unit[:, None]).max(1)
        estimated_error = self._errors.sum(0)
        error = np.maximum(estimated_error, _VALIDATION_SAFETY_FACTOR * observed_error)

        budget = _TRUNCATION_SHARE * np.maximum(self._tol - estimated_error, 0)
        n, dropped_in_x = self._truncation(0, budget)
        m, dropped_in_y = self._truncation(1, budget)
        error = error + dropped_in_x + dropped_in_y

        coeffs = resize(interpolant, (n, m)) * self._unit[:, None, None]
        return LoopResult(
            coeffs=coeffs.astype(np.result_type(self._dtype, samples)),
            error=(error * self._unit).max(),
            converged=bool((error <= self._tol).all()),
        )

    def _validation_points(self) -> Float[np.ndarray, "2 p"]:
        # In these units, the roughest output is the one most likely to miss its goal.
        in_tolerances = self._values / self._tol[:, None, None]
        near_roughest = [_around_roughest_node(in_tolerances, axis) for axis in (1, 2)]
        return np.hstack([_LATTICE_POINTS, *near_roughest])

    def _truncation(self, variable: int, budget: Sizes) -> tuple[int, Sizes]:
        """The least degree in x (0) or y (1) within the budget, and what it drops."""
        profile = self._axes[variable].profile
        rounding = _ROUNDING_IN_EPS * float(np.finfo(self._dtype).eps)
        signal = np.where(profile > rounding, profile, 0)
        sums_to_end = np.cumsum(signal[:, ::-1], 1)[:, ::-1]
        needed = int((sums_to_end[:, 1:] > budget[:, None]).sum(1).max())
        degree = min(needed, self._max_degree[variable])
        return degree, signal[:, degree + 1 :].sum(1)


def _extrapolate_axis(values: Table, axis: int) -> _AxisExtrapolation:
    """Estimate the error along an axis of the samples, which is 1 for x and 2 for y."""
    other_axis = 3 - axis
    profile = abs(nested_coeffs_along(values, axis)).max(other_axis)
    degree = profile.shape[1] - 1
    # Terms are added in pairs, as every second one of an even or odd function is zero.
    pairs = profile[:, 1:] + profile[:, :-1]
    # The envelope is the running maximum from the end. It is kept positive for ratios.
    envelope = np.maximum.accumulate(pairs[:, ::-1], 1)[:, ::-1] + np.finfo(float).tiny
    return _AxisExtrapolation(
        profile=profile,
        error=_extrapolated_error(envelope, degree),
        is_stalled=_is_stalled(envelope, degree),
    )


def _extrapolated_error(envelope: Float[np.ndarray, "k n"], degree: int) -> Sizes:
    """The error due to the terms beyond the grid, if they decay as the last ones do."""
    # Decay is measured over an even number of degrees, about a quarter of them all.
    span = max(degree // 8, 1) * 2
    last = envelope[:, -1]
    one_span_back = envelope[:, -1 - span]
    two_spans_back = envelope[:, max(degree - 1 - 2 * span, 0)]
    earlier_ratio = one_span_back / two_spans_back
    ratio = np.maximum(last / one_span_back, earlier_ratio / _MAX_DECAY_SPEEDUP)

    # The omitted pairs are a geometric series, with this ratio from each to the next.
    slowest = 1 - _DEGREES_PER_OMITTED_PAIR / (degree + _DEGREES_PER_OMITTED_PAIR)
    rate = np.minimum(ratio ** (2 / span), slowest)
    omitted_over_last = np.maximum(rate / (1 - rate), _MIN_OMITTED_SHARE)

    is_full_grid = degree == power_of_two_above(degree)
    gain = _FULL_GRID_GAIN if is_full_grid else _PARTIAL_GRID_GAIN
    # `one_span_back * ratio` is the last pair, raised if it seems small by chance.
    error = gain * one_span_back * ratio * omitted_over_last
    is_polynomial = last < _POLYNOMIAL_DROP * one_span_back
    return np.where(is_polynomial, last, error)


def _is_stalled(
    envelope: Float[np.ndarray, "k n"], degree: int
) -> Bool[np.ndarray, " k"]:
    """Whether the upper half of the coefficients is a plateau."""
    middle = envelope[:, degree // 2]
    last_eighth = envelope[:, -1 - degree // 8]
    is_flat = middle < _MAX_FLAT_RATIO * last_eighth
    has_decayed = envelope[:, -1] < envelope[:, 0] / _MIN_DECAY_BEFORE_STALL
    min_degree = np.where(
        has_decayed, _MIN_STALLED_DEGREE_AFTER_DECAY, _MIN_STALLED_DEGREE
    )
    return is_flat & (degree >= min_degree)


def _fourth_differences(degree: int) -> Float[np.ndarray, "degree+1 degree+1"]:
    """Row j takes the difference centred on node j. Two rows at each end are zero."""
    centres = np.arange(2, degree - 1)[:, None]
    stencils = centres + np.arange(-2, 3)
    rows = np.zeros((degree + 1, degree + 1))
    rows[centres, stencils] = divided_difference_weights(nested_nodes(degree)[stencils])
    return rows


def _around_roughest_node(values: Table, axis: int) -> Float[np.ndarray, "2 4"]:
    """Four points, diagonally around the node with the largest fourth difference.

    At a kink or a cusp the error is many times that elsewhere, so evenly spread points
    would miss it.
    """
    differences = apply_along(_fourth_differences(values.shape[axis] - 1), values, axis)
    _, *roughest = np.unravel_index(abs(differences).argmax(), differences.shape)
    coordinates = []
    for index, size in zip(roughest, values.shape[1:], strict=True):
        nodes = nested_nodes(size - 1)
        # A node on an edge has an interval on one side only, so take its neighbour.
        intervals = np.clip(index, 1, size - 2) + np.array([-1, 0])
        widths = np.diff(nodes)[intervals]
        coordinates.append(nodes[intervals] + _PLACES_IN_INTERVALS * widths)
    return np.reshape(np.meshgrid(*coordinates), (2, 4))
