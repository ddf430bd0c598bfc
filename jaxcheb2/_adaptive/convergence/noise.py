"""Recognise noise in f, so that refinement stops where it can do no more good.

Noise makes the coefficients level off. So does a wave that the grid is too coarse for,
and no grid can tell the two apart. Samples that lie far closer together can: on them a
wave is smooth, and noise is not. The steps are these.

1. `plateau` truncates the series, and says whether its residual looks like noise.
2. f is sampled on two short *walks*, rows of close points along x and along y. Their
   third differences must be about as large as the plateau implies.
3. The truncated series must match f at validation points, to within the noise.

If all hold, the loop ends: with success if the tolerance allows that much noise, and
otherwise with the noise's level, for the error message. Sizes are relative to the
output's largest |f|, and σ is the standard deviation of the noise.
"""

import numpy as np
from jaxtyping import Float, Inexact
from numpy.polynomial.chebyshev import chebvander

from ..._kernels.interval import from_unit
from ..._sampling import Sampler
from ..options import DEFAULT_MAX_DEGREE, AdaptiveOptions
from ..result import MIN_TOLERANCE_IN_SIGMAS, LoopResult, NoiseLevel
from .plateau import Flags, PlateauFit, Sizes, Table, fit_to_plateau
from .resolution import Resolution
from .stencils import LATTICE_SIZE, divided_difference_weights, lattice_angles

# --- Which outputs need the walks ---

# An output is noisy if its peak residual is above both this share of the tolerance and
# this many eps. The others are resolved, and are not expected to look like noise.
# Empirical; no test pins their values.
_NOISY_SHARE_OF_TOLERANCE = 1 / 4
_MIN_NOISE_IN_EPS = 32

# A residual is harmless, noise or not, if the tolerance is this many times its peak,
# and its highest σ is at most this many times the typical one. An uneven residual may
# come from a kink, where the error between the nodes is larger than on them.
# Empirical; no test pins their values.
_HARMLESS_SAFETY_FACTOR = 1.5
_MAX_HARMLESS_UNEVENNESS = 1.5

# --- The walks ---

# The places along a walk, in steps. They are jittered by multiples of the golden ratio,
# so that no wave has the same phase at all of them.
_WALK = np.arange(12) + 0.6 * (np.arange(12) ** 2 * 0.618 % 1)
_WALK_STENCILS = np.lib.stride_tricks.sliding_window_view(np.arange(len(_WALK)), 4)
_THIRD_DIFFERENCES = divided_difference_weights(_WALK[_WALK_STENCILS])

# A step turns the fastest wave that any finer grid could resolve by this many radians,
# so that all such waves are smooth on the walk.
# Test: test_a_wave_is_not_noise.
_MAX_PHASE_PER_STEP = 0.5

# A walk starts this fraction of a grid step past the worst node, since a jump is
# likeliest to lie on the grid. The value is arbitrary.
_WALK_START_OFFSET = 0.37

# A walk starts at least this angle from an edge, where even steps in the angle crowd
# together in x or y.
# Empirical; no test pins its value.
_MIN_ANGLE_FROM_EDGE = 0.3

# A walk is rough if σ is less than this many times its median third difference. For
# normal noise that ratio is 1.5, so this leaves a factor of 4 for chance.
# Test: test_noise_is_cut_off_or_measured.
_MAX_SIGMA_OVER_ROUGHNESS = 6

# A walk across a pole is rough too. It is told apart by residuals of more than this
# many times the largest on the grid.
# Test: test_a_pole_is_not_called_noise.
_MAX_WALK_OVER_PEAK = 5

# Values that were rounded to a few digits are noisy on the grid, but form a staircase
# on a walk. They are recognised if more than this share of the steps change nothing.
# Test: test_values_rounded_to_a_few_digits.
_MIN_SHARE_OF_REPEATS = 0.5

# --- Validation ---

_VALIDATION_ANGLES = lattice_angles(0.37, 0.59)

# At a validation point the series may miss f by this many σ, or by this many times the
# peak residual. Both are far more than noise alone is likely to cause.
# Empirical; no test pins their values.
_MAX_ERROR_IN_SIGMAS = 6
_MAX_ERROR_IN_PEAKS = 2

# The most samples that it takes to recognise noise in one output.
MAX_NOISE_SAMPLES = 2 * len(_WALK) + LATTICE_SIZE

# The walks for a further output need this much budget left: the above, and the 121
# samples of the usual convergence test in case they fail. It is that sum, rounded up.
_MIN_BUDGET_FOR_MORE_WALKS = 160

# A least-squares fit keeps noise of about σ √(terms / samples). Its largest error is
# reported as `_ERROR_IN_KEPT_SIGMAS` times that, and at least `_MIN_ERROR_IN_SIGMAS` σ.
# Empirical; no test pins their values.
_ERROR_IN_KEPT_SIGMAS = 4
_MIN_ERROR_IN_SIGMAS = 1.5

# --- Giving up on a black box: see `_has_stagnated` ---

# Giving up is considered from this degree on, for a residual below this height, whose
# coefficients decay by less than this factor over a quarter of the degrees.
# Empirical; no test pins their values. The manual states the height.
_MIN_STAGNATION_DEGREE = 64
_MAX_STAGNATION_RESIDUAL = 1e-3
_MAX_STAGNATION_DECAY = 2

# A kink's terms fall like 1/n². Refinement goes on if at that rate the residual would
# meet the tolerance by this degree.
# Empirical; no test pins its value.
_REACHABLE_DEGREE = 256


def recognise_noise(
    sampler: Sampler,
    values: Table,
    ends: Float[np.ndarray, "2 2"],
    resolution: Resolution,
    options: AdaptiveOptions,
) -> LoopResult | None:
    """The final result if noise limits the accuracy, or None if refinement may help."""
    rtol, atol = options.tolerances(values.dtype)
    scale = np.asarray(resolution.scale)
    unit = np.where(scale > 0, scale, 1).astype(float)
    tol = np.maximum(rtol, atol / unit)
    rounding = np.asarray(resolution.max_plateau)
    fit = fit_to_plateau(values / unit[:, None, None], options.max_degree)

    eps = np.finfo(values.dtype).eps
    negligible = np.maximum(_NOISY_SHARE_OF_TOLERANCE * tol, _MIN_NOISE_IN_EPS * eps)
    is_noisy = fit.peak > negligible
    needs_walks = is_noisy & ~_is_harmless(fit, tol)

    check = _NoiseCheck(sampler, ends, unit, fit, options)
    if fit.looks_like_noise(is_noisy) and check.confirms_noise(needs_walks, tol):
        error = np.where(needs_walks, _error_of_fit(fit), fit.peak)
        allowed_sigma = np.maximum(tol / MIN_TOLERANCE_IN_SIGMAS, rounding)
        is_too_noisy = needs_walks & (fit.highest_sigma > allowed_sigma)
        return _as_result(fit, unit, error=error, is_too_noisy=is_too_noisy)

    if sampler.is_costly:
        has_stagnated = _has_stagnated(fit, np.maximum(tol, rounding))
        if has_stagnated.any():
            # This residual is not normal noise, so base the advised atol on its peak.
            fit = fit._replace(highest_sigma=fit.peak)
            return _as_result(fit, unit, error=fit.peak, is_too_noisy=has_stagnated)
    return None


def _is_harmless(fit: PlateauFit, tol: Sizes) -> Flags:
    """Whether the residual is within the tolerance, be it noise or not."""
    is_low = fit.peak <= tol / _HARMLESS_SAFETY_FACTOR
    is_even = fit.highest_sigma <= _MAX_HARMLESS_UNEVENNESS * fit.sigma
    return is_low & is_even


def _error_of_fit(fit: PlateauFit) -> Sizes:
    """The largest error against f without its noise.

    It is capped so that a series which is accepted never reports more than `tol`.
    """
    kept_share = np.sqrt(fit.coeffs[0].size / fit.residuals[0].size)
    in_sigmas = np.maximum(_ERROR_IN_KEPT_SIGMAS * kept_share, _MIN_ERROR_IN_SIGMAS)
    return fit.highest_sigma * np.minimum(in_sigmas, MIN_TOLERANCE_IN_SIGMAS)


def _has_stagnated(fit: PlateauFit, tol: Sizes) -> Flags:
    """Whether the residual is faint, well above the tolerance, and hardly decaying.

    The error of an adaptive solver is like that. It is smooth between small jumps, so
    the walks find no roughness, yet no affordable degree resolves it.
    """
    degree = max(fit.residuals.shape[1:]) - 1
    possible_gain = max((_REACHABLE_DEGREE / degree) ** 2, 1)
    is_out_of_reach = possible_gain * tol < fit.peak
    is_faint = fit.peak < _MAX_STAGNATION_RESIDUAL
    is_slow = fit.decay < _MAX_STAGNATION_DECAY
    return is_out_of_reach & is_faint & is_slow & (degree >= _MIN_STAGNATION_DEGREE)


def _as_result(
    fit: PlateauFit, unit: Sizes, *, error: Sizes, is_too_noisy: Flags
) -> LoopResult:
    """The fit in the units of f. It has converged unless an output is too noisy."""
    noise = None
    if is_too_noisy.any():
        noise = NoiseLevel(
            typical=(fit.sigma * unit * is_too_noisy).max(),
            highest=(fit.highest_sigma * unit * is_too_noisy).max(),
        )
    return LoopResult(
        coeffs=fit.coeffs * unit[:, None, None],
        error=(error * unit).max(),
        converged=noise is None,
        noise=noise,
    )


class _NoiseCheck:
    """Takes further samples of f, to check that a fit's residual is noise.

    Points are given by their angles (s, t), and lie at (-cos s, -cos t) in [-1, 1]².
    """

    def __init__(
        self,
        sampler: Sampler,
        ends: Float[np.ndarray, "2 2"],
        unit: Sizes,
        fit: PlateauFit,
        options: AdaptiveOptions,
    ) -> None:
        self._sampler = sampler
        self._ends = ends
        self._unit = unit
        self._fit = fit
        # A low `max_degree` must not turn a wave into noise: the advice would be wrong.
        highest_degree = max(*options.finest_grid, DEFAULT_MAX_DEGREE)
        self._walk = _WALK * _MAX_PHASE_PER_STEP / highest_degree

    def confirms_noise(self, outputs: Flags, tol: Sizes) -> bool:
        """Whether those outputs are rough, and the fit of all holds off the grid."""
        if not self._are_all_rough(outputs):
            return False
        s, t = np.pi * _VALIDATION_ANGLES
        _, residuals = self._samples_and_residuals(s, t)
        allowed = np.where(outputs, _MAX_ERROR_IN_SIGMAS * self._fit.highest_sigma, tol)
        allowed = np.maximum(allowed, _MAX_ERROR_IN_PEAKS * self._fit.peak)
        return bool((abs(residuals).max(1) <= allowed).all())

    def _are_all_rough(self, outputs: Flags) -> bool:
        """Walk near each output's worst node, unless earlier walks found it rough."""
        unconfirmed = outputs
        while unconfirmed.any():
            output = int(unconfirmed.argmax())
            unconfirmed = unconfirmed & ~self._is_rough_near_worst_node_of(output)
            if unconfirmed[output]:
                return False
            needs_more = unconfirmed.any()
            if needs_more and not self._sampler.affords(_MIN_BUDGET_FOR_MORE_WALKS):
                return False
        return True

    def _is_rough_near_worst_node_of(self, output: int) -> Flags:
        """Which outputs are noisy on the walks near this one's largest residual."""
        fit = self._fit
        samples, residuals = self._walk_from(fit.residuals[output].argmax())

        # The median passes over the few differences that a jump would disturb.
        differences = (residuals[..., _WALK_STENCILS] * _THIRD_DIFFERENCES).sum(3)
        roughness = np.median(abs(differences), 2).max(1)
        is_rough = roughness > fit.highest_sigma / _MAX_SIGMA_OVER_ROUGHNESS
        is_bounded = abs(residuals).max((1, 2)) <= _MAX_WALK_OVER_PEAK * fit.peak

        # A step function repeats its values too, but its residual is not even.
        share_of_repeats = (np.diff(samples) == 0).mean(2)
        is_staircase = (share_of_repeats > _MIN_SHARE_OF_REPEATS).all(1)
        is_even = fit.highest_sigma == fit.sigma
        return (is_rough & is_bounded) | (is_staircase & is_even)

    def _walk_from(
        self, flat_index: np.intp
    ) -> tuple[Inexact[np.ndarray, "k 2 walk"], Inexact[np.ndarray, "k 2 walk"]]:
        """The samples and residuals on a walk along each axis, from beside a node."""
        grid = self._fit.grid
        node = np.array(np.unravel_index(flat_index, grid + 1))
        start = (node + _WALK_START_OFFSET) * np.pi / grid
        s, t = np.clip(start, _MIN_ANGLE_FROM_EDGE, np.pi - _MIN_ANGLE_FROM_EDGE)
        fixed = np.zeros_like(self._walk)
        samples, residuals = self._samples_and_residuals(
            s + np.r_[self._walk, fixed], t + np.r_[fixed, self._walk]
        )
        shape = len(samples), 2, len(self._walk)
        return samples.reshape(shape), residuals.reshape(shape)

    def _samples_and_residuals(
        self, s: Float[np.ndarray, " p"], t: Float[np.ndarray, " p"]
    ) -> tuple[Inexact[np.ndarray, "k p"], Inexact[np.ndarray, "k p"]]:
        """f at those angles, and f less the series."""
        coeffs = self._fit.coeffs
        points = -np.cos([s, t])
        x, y = from_unit(points, self._ends[:, None])
        samples = self._sampler.finite_at(x, y).reshape(len(coeffs), -1)
        samples = samples / self._unit[:, None]
        basis_x = chebvander(points[0], coeffs.shape[1] - 1)
        basis_y = chebvander(points[1], coeffs.shape[2] - 1)
        return samples, samples - ((basis_x @ coeffs) * basis_y).sum(2)
