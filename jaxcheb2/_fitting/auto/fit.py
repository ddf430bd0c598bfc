"""One output's fit at an automatic degree, from its checks to its series and errors.

The result is an exact polynomial if the data are one, and otherwise the posterior mean
under the likeliest prior. Its error bars are the posterior's, widened because the prior
was chosen from the same data.
"""

from typing import Any

import numpy as np
from jaxtyping import Array

from ..._runtime.errors import warn
from ..._series.domain import Domain, Rectangle
from ..data.blocks import RealCoeffs
from ..data.diagnostics import require_float32_suffices, require_valid_data
from ..data.normalised import NormalisedData
from ..data.reading import FitData
from ..data.samples import FitSamples
from ..dense import matmul
from ..report import FitResult, FitStatistics
from ..uncertainty import CovarianceFactor
from .equations import ResidualEquations
from .exact import find_exact_polynomial
from .posterior import Posterior
from .scoring import MAX_TERMS, PriorTrial, maximise_likelihood
from .search import find_best_prior

# The fewest distinct points. Derived: the four bilinear terms are always kept, and one
# more point is needed to show any noise.
_MIN_POINTS = 5

# Terms are chosen by the mean weight, so it may be at most this times a typical one.
# Test: test_what_it_refuses.
_MAX_WEIGHT_IMBALANCE = 1e7

# An exact polynomial is sought if the noise is below this share of the values.
# Test: test_polynomials_are_recovered_to_rounding.
_MAX_EXACT_NOISE = 1e-5

# An exact polynomial is also sought if the noise is below this many eps of the values.
# In float32 that is the larger limit.
# Empirical; no test pins its value.
_MAX_EXACT_NOISE_EPS = 1e3

# An exact polynomial is always sought among up to this many points, where the prior may
# miss it, and the search costs little.
# Test: test_a_polynomial_of_low_total_degree_needs_few_points.
_FEW_POINTS = 200

# This replaces `_FEW_POINTS` if the fit has over half as many terms as points.
# Empirical; no test pins its value.
_FEW_POINTS_FOR_MANY_TERMS = 600

# A cosine's Chebyshev expansion is truncated where the rest is below this share of the
# standard error of the mean.
# Calibration: fit/clustered, fit/replicated.
_TRUNCATION_SHARE = 0.03

# Standard errors are multiplied by 1 + 8 / points, since the prior was chosen from the
# same points.
# Calibration: fit/scattered, fit/clustered.
# Test: test_twenty_points.
_WIDENING_FOR_POINTS = 8

# That factor gains 16 / levels if the fit interpolates the levels of an axis.
# Calibration: fit/smooth table, fit/few rows.
# Test: test_the_bands_hold_between_few_rows.
_WIDENING_FOR_LEVELS = 16

# A fit interpolates if its variance at the points is below about this share of that
# over the domain.
# Empirical; no test pins its value.
_INTERPOLATING_SHARE = 1 / 64

# The steps of a search that starts from the last trial fit. The weights of a robust fit
# change little between those.
# Empirical; no test pins its value.
_WARM_START_STEPS = 4

# A few steps cannot leave a prior that found no surface, with a log ratio of signal to
# noise below this. So the search then starts afresh.
# Test: test_a_surface_that_outliers_hide_at_first.
_MIN_WARM_START_SIGNAL = -3

# The search also starts afresh if the last fit found no noise, with a variance below
# this.
# Empirical; no test pins its value.
_MIN_WARM_START_VARIANCE = 1e-7


class AutoDegree:
    """The method `degree="auto"`, for one output. `FixedDegree` has the same interface.

    Attributes:
        min_points: The fewest points that it accepts.
        reached_limit: Whether any trial fit has needed more than `max_terms`.
    """

    min_points = _MIN_POINTS

    def __init__(self, max_terms: int | None = None) -> None:
        self._max_terms = max_terms or MAX_TERMS
        self._last_trial: PriorTrial | None = None
        self.reached_limit = False

    def fit(
        self, data: FitData, domain: Rectangle | Domain | None
    ) -> tuple[FitResult, Domain]:
        """The fit with all its checks, and its domain."""
        domain, ends = require_valid_data(data, domain)
        normalised = NormalisedData(data.samples, ends)
        _require_determined(data, normalised)
        best = find_best_prior(normalised, self._max_terms)
        exact = None
        if _may_be_exact(best.posterior, normalised):
            exact = find_exact_polynomial(normalised)
        if exact is None and best.needs_more_terms_than(self._max_terms):
            warn(
                f'degree="auto" stopped at its limit of {self._max_terms:,} terms, and '
                "takes finer detail for noise. For more, split the domain, shrink it "
                "to the data, or give fit_grid a degree."
            )
        posterior = exact or best.posterior
        return _as_result(posterior, normalised, data.samples.z.dtype), domain

    def trial_fit(self, samples: FitSamples, ends: Array) -> FitResult:
        """A rough fit with no checks, for one iteration of a robust fit.

        It starts from the prior of the last such fit, if there is a useful one.
        """
        data = NormalisedData(samples, ends)
        last = self._last_trial
        if last is None or _is_poor_start(last):
            trial = find_best_prior(data, self._max_terms)
        else:
            trial = maximise_likelihood(
                ResidualEquations(data),
                last.prior.basis.cosine_axes,
                self._max_terms,
                start=last.prior.theta,
                try_smooth_starts=False,
                max_steps=_WARM_START_STEPS,
            )
        self._last_trial = trial
        self.reached_limit |= trial.needs_more_terms_than(self._max_terms)
        return _as_result(trial.posterior, data, samples.z.dtype)


def _is_poor_start(trial: PriorTrial) -> bool:
    return (
        trial.log_signal_to_noise < _MIN_WARM_START_SIGNAL
        or trial.posterior.noise_variance < _MIN_WARM_START_VARIANCE
    )


def _require_determined(given: FitData, data: NormalisedData) -> None:
    if data.count < _MIN_POINTS:
        raise ValueError(
            f'degree="auto" needs at least {_MIN_POINTS} different points of positive '
            f"weight, not {data.count}. Add points, or pass a degree."
        )
    if data.weight_imbalance > _MAX_WEIGHT_IMBALANCE:
        raise ValueError(
            f"The mean weight is {data.weight_imbalance:.0e} times a typical one, and "
            f'degree="auto" allows {_MAX_WEIGHT_IMBALANCE:.0e}. Lower the largest '
            "weights, or pass a degree."
        )
    if data.are_collinear():
        require_float32_suffices(given)
        raise ValueError(
            "The points lie on one line, and say nothing of the slope across it. "
            "Add points off the line."
        )


def _may_be_exact(posterior: Posterior, data: NormalisedData) -> bool:
    """Whether it is worth looking for an exact polynomial."""
    max_noise = max(_MAX_EXACT_NOISE_EPS * data.eps, _MAX_EXACT_NOISE)
    has_many_terms = posterior.term_count > data.count / 2
    few = _FEW_POINTS_FOR_MANY_TERMS if has_many_terms else _FEW_POINTS
    return posterior.noise_variance < max_noise**2 or data.count <= few


def _as_result(
    posterior: Posterior, data: NormalisedData, dtype: np.dtype
) -> FitResult:
    """The fit in the units and the type of the user's values."""
    normalised = _truncated_series(posterior, data)
    parts = normalised * data.scale
    parts[:, 0, 0] += data.mean
    coeffs: Any = parts[:1] + 1j * parts[1:] if len(parts) == 2 else parts
    statistics = lambda: _statistics(posterior, data, normalised, np.finfo(dtype).dtype)
    return FitResult(coeffs.astype(dtype), statistics)


def _truncated_series(posterior: Posterior, data: NormalisedData) -> RealCoeffs:
    """The posterior mean as a Chebyshev series, without terms that do not matter."""
    coeffs = posterior.coeffs
    in_x = data.levels[0].aliasing_matrix(coeffs.shape[1])
    in_y = data.levels[1].aliasing_matrix(coeffs.shape[2])
    coeffs = np.array([matmul(matmul(in_x, part), in_y.T) for part in coeffs])
    tolerance = _TRUNCATION_SHARE * np.sqrt(posterior.noise_variance / data.count)

    def length(axis: int) -> int | None:
        # An axis of polynomials keeps all its terms, as the error bars need them.
        if not posterior.basis.cosine_axes[axis]:
            return None
        other_axis = 2 - axis
        tail_sums = np.cumsum(abs(coeffs).sum((0, other_axis))[::-1])
        return max((tail_sums > tolerance).sum(), 2)

    return coeffs[:, : length(0), : length(1)]


def _statistics(
    posterior: Posterior, data: NormalisedData, coeffs: RealCoeffs, real: np.dtype
) -> FitStatistics:
    """The statistics of the normalised series `coeffs`, in the user's units."""
    residual = data.scale * np.sqrt(data.residual_sum_of_squares(coeffs) / data.count)
    noise = data.scale * np.sqrt(posterior.noise_variance * data.mean_weight)
    error_scale = _widening(posterior, data) / np.sqrt(data.mean_weight)
    # Each field has a leading axis of outputs or of groups, and here there is one.
    single: Any = lambda a, dtype=real: np.array([a], dtype)
    axes = zip(posterior.expansions, coeffs.shape[1:], strict=True)
    factor = CovarianceFactor(
        matrix=single(posterior.covariance_factor * error_scale),
        terms=single(posterior.terms, np.int32),
        axes=tuple(single(expansion[:, :size]) for expansion, size in axes),
    )
    return FitStatistics(
        residual=single(residual),
        noise=single(noise),
        smoothing=single(0),
        group=single(0, np.int32),
        condition=single(posterior.condition),
        covariance_factor=factor,
    )


def _widening(posterior: Posterior, data: NormalisedData) -> float:
    """The factor on the posterior's errors that allows for the choice of the prior.

    It is larger the fewer the points. Where the fit interpolates along an axis, the
    error between the levels rests on the prior alone, and it is the levels that count.
    """
    # An axis that one polynomial joins is left out, as the prior already allows for it.
    saturated = [
        levels.number
        for levels, last in zip(data.levels, posterior.last_terms, strict=True)
        if levels.number <= last + 1 and not levels.is_polynomial
    ]
    level_count = min(saturated, default=np.inf)
    at_points = posterior.noise_variance * posterior.degrees_of_freedom / data.count
    share_at_points = at_points / posterior.rms_standard_error**2
    # This goes smoothly from 0 for a fit that smooths to 1 for one that interpolates.
    interpolation = np.exp(-share_at_points / _INTERPOLATING_SHARE)
    for_points = _WIDENING_FOR_POINTS / data.count
    return 1 + for_points + interpolation * _WIDENING_FOR_LEVELS / level_count
