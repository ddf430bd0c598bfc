"""The global search for a prior: several local searches, of which the likeliest wins.

1. Search on polynomials, from smooth surfaces.
2. If the residuals show missed structure, search again from a prior that reaches it.
3. Search on cosines, from the same starts and from the best prior so far.

A later search is skipped where it could gain little or would cost too much.
"""

from ..data.normalised import NormalisedData
from .bases import POLYNOMIALS, CosineAxes
from .equations import ResidualEquations
from .hyperparameters import band_limited_start
from .lack_of_fit import find_missed_degree
from .ridge import suffers_cancellation
from .scoring import PriorTrial, maximise_likelihood

# No other search is tried after a fit whose standard error is this share of the values.
# Calibration: fit/nearly exact.
_ACCURATE_ERROR = 1e-6

# Data count as precise from this log of the ratio of signal to noise in variance.
# Calibration: fit/few rows, fit/exact table.
# Test: test_an_exact_table_rivals_a_cubic_spline.
_PRECISE_LOG_SIGNAL = 20

# For very precise data, cosines need a pass of QR at every step. So they are tried only
# up to this many points. It bounds the time.
# Empirical; no test pins its value.
_MAX_PRECISE_POINTS = 10_000


def find_best_prior(data: NormalisedData, max_terms: int) -> PriorTrial:
    """The prior of least cost, with its fit of up to `max_terms` terms."""
    equations = ResidualEquations(data)
    best = on_polynomials = _search_polynomials(equations, max_terms)
    is_very_precise = suffers_cancellation(best.posterior.objective, equations)
    is_too_costly = is_very_precise and data.count > _MAX_PRECISE_POINTS
    if _is_accurate(best) or is_too_costly:
        return best
    for cosine_axes in _cosine_choices(on_polynomials, data):
        trial = maximise_likelihood(
            equations,
            cosine_axes,
            max_terms,
            start=on_polynomials.prior.theta,
            try_smooth_starts=True,
            rival_cost=best.cost,
        )
        best = _likelier(best, trial)
    return best


def _search_polynomials(equations: ResidualEquations, max_terms: int) -> PriorTrial:
    smooth = maximise_likelihood(
        equations, POLYNOMIALS, max_terms, try_smooth_starts=True
    )
    if _is_accurate(smooth) or smooth.needs_more_terms_than(max_terms):
        return smooth
    degree = find_missed_degree(smooth.posterior.coeffs, equations.data)
    if degree is None:
        return smooth
    finer = maximise_likelihood(
        equations,
        POLYNOMIALS,
        max_terms,
        start=band_limited_start(degree),
        try_smooth_starts=False,
        rival_cost=smooth.cost,
    )
    return _likelier(smooth, finer)


def _cosine_choices(
    on_polynomials: PriorTrial, data: NormalisedData
) -> list[CosineAxes]:
    """Which axes to give cosines, in each of up to two searches."""
    x, y = (not levels.is_polynomial for levels in data.levels)
    choices = [(x, y)]
    if on_polynomials.log_signal_to_noise > _PRECISE_LOG_SIGNAL:
        # Cosines approximate a line poorly, so first try them on just the rougher axis.
        n, m = on_polynomials.posterior.last_terms.tolist()
        choices.insert(0, (x and n > m, y and n <= m))
    return [axes for axes in dict.fromkeys(choices) if any(axes)]


def _is_accurate(trial: PriorTrial) -> bool:
    return trial.posterior.rms_standard_error < _ACCURATE_ERROR


def _likelier(first: PriorTrial, second: PriorTrial) -> PriorTrial:
    return second if second.cost < first.cost else first
