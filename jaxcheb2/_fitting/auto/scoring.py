"""One local search for the hyperparameters, on one kind of basis, by Fisher scoring.

The *cost* that it minimises is minus twice the log of the marginal likelihood times the
hyperprior. Fisher scoring is Newton's method with the expected Hessian, which is
positive semidefinite. Steps are damped as by Levenberg and Marquardt until they lie in
a trust region. Each trial chooses its terms, within a limit that the search may raise.
"""

from typing import NamedTuple

import numpy as np

from ..data.normalised import NormalisedData
from .bases import POLYNOMIALS, CosineAxes
from .equations import ResidualEquations
from .hyperparameters import Theta, negative_log_hyperprior, smooth_starts
from .posterior import Posterior
from .prior import DETECTABLE_VARIANCE, CoefficientPrior
from .ridge import suffers_cancellation

# The default limit on the terms of a fit. A step's time goes with its cube.
# Empirical; no test pins its value.
MAX_TERMS = 2048

# A search may always use this many terms, which cost little.
# Calibration: fit/nearly exact, fit/exact table.
_MIN_TERM_LIMIT = 200

# Scattered data support fewer terms than points: at most this many for each.
# Calibration: fit/fine waves.
_TERMS_PER_POINT = 0.6

# A table may have this many terms for each point, so as to pass smoothly between its
# rows.
# Test: test_an_exact_table_rivals_a_cubic_spline.
_TERMS_PER_TABLE_POINT = 3

# A table's extra terms stop at this many in all, as a fit that interpolates needs QR,
# which is slow.
# Empirical; no test pins its value.
_MAX_INTERPOLATING_TERMS = 1024

# A fit has reached a limit if it has this share of it. Terms of equal variance are left
# out together, so it may fall short.
# Empirical; no test pins its value.
_FULL_SHARE = 0.95

# The search has converged when a step promises or gains less than this in the cost.
# Calibration: fit/nearly exact, fit/robust with ties.
_COST_TOLERANCE = 0.3

# A bound on the steps, and so on the time.
# Empirical; no test pins its value.
_MAX_STEPS = 100

# A search gives up if it would take this many steps like its last to overtake a rival.
# Empirical; no test pins its value.
_MAX_STEPS_TO_OVERTAKE = 20

# The trust region: the longest step in each entry of θ.
# Empirical; no test pins their values.
_MAX_STEP = np.array([8, 1, 1, 0.4, 3, 0.4, 0.3])

# The shares of that region to try, until a step lowers the cost.
# Empirical; no test pins their values.
_TRUST_SHARES = 1, 1 / 3, 1 / 10

# The damping of a step begins at this.
# Calibration: fit/nearly exact, fit/exact table.
_INITIAL_DAMPING = 1e-3

# The damping grows by this factor until the step is in the trust region.
# Calibration: fit/nearly exact, fit/exact table.
_DAMPING_GROWTH = 1.5

# The damping grows by this factor after a step that fails.
# Calibration: fit/nearly exact, fit/robust with counts.
_DAMPING_GROWTH_ON_FAILURE = 4


class _TermLimits(NamedTuple):
    """The most terms that a trial may have, in each phase of a search.

    Attributes:
        screening: For the rough comparison of the standard starting values.
        initial: For the search itself.
        final: What that may be raised to, if the search converges against it.
    """

    screening: int
    initial: int
    final: int


def _term_limits(data: NormalisedData, max_terms: int) -> _TermLimits:
    def over_domain(count: float) -> int:
        # Points on a part of the domain need terms as fine as if they were all over it.
        return int(np.clip(count / data.extent.prod(), _MIN_TERM_LIMIT, max_terms))

    initial = final = over_domain(_TERMS_PER_POINT * data.count)
    if data.has_discrete_axis:
        wanted = over_domain(_TERMS_PER_TABLE_POINT * data.count)
        final = min(wanted, max(initial, _MAX_INTERPOLATING_TERMS))
    screening = min(over_domain(_MIN_TERM_LIMIT), initial)
    return _TermLimits(screening=screening, initial=initial, final=final)


class PriorTrial(NamedTuple):
    """A prior, the fit under it, and its cost."""

    prior: CoefficientPrior
    posterior: Posterior
    cost: float

    @property
    def log_signal_to_noise(self) -> float:
        """The log of the prior's largest variance over the noise's."""
        return self.prior.parameters.a

    def needs_more_terms_than(self, limit: int) -> bool:
        """Whether the fit is at the limit, and the data decide even its last term."""
        data = self.prior.data
        is_full = self.posterior.term_count > _FULL_SHARE * limit
        smallest = self.prior.log_variances(self.posterior.terms).min()
        detectable = np.log(DETECTABLE_VARIANCE / data.count * data.extent.prod())
        return is_full and smallest > detectable


def maximise_likelihood(
    equations: ResidualEquations,
    cosine_axes: CosineAxes,
    max_terms: int,
    *,
    start: Theta | None = None,
    try_smooth_starts: bool,
    max_steps: int = _MAX_STEPS,
    rival_cost: float = np.inf,
) -> PriorTrial:
    """The best trial of a search from `start`, or from a likelier smooth start.

    The search stops early if it has no prospect of reaching the `rival_cost`.
    """
    search = _FisherScoring(
        equations,
        cosine_axes,
        max_terms,
        start=start,
        try_smooth_starts=try_smooth_starts,
    )
    for _ in range(max_steps):
        previous_cost = search.best.cost
        is_improving = search.step()
        if search.has_lost_digits():
            # The costs are not to be trusted, so no decision to stop is made from them.
            search.rebase()
            continue
        gain = previous_cost - search.best.cost
        cannot_overtake = search.best.cost - rival_cost > _MAX_STEPS_TO_OVERTAKE * gain
        if cannot_overtake:
            break
        if not is_improving:
            # It has converged on these terms, and can go on only with more of them.
            if not search.is_held_by_term_limit():
                break
            search.raise_term_limit()
    return search.best


class _FisherScoring:
    """The state of a search, and its moves. `best` is the best trial so far."""

    def __init__(
        self,
        equations: ResidualEquations,
        cosine_axes: CosineAxes,
        max_terms: int,
        *,
        start: Theta | None,
        try_smooth_starts: bool,
    ) -> None:
        self._equations = equations
        self._data = equations.data
        self._cosine_axes = cosine_axes
        limits = _term_limits(self._data, max_terms)
        self._term_limit = limits.initial
        self._final_term_limit = limits.final

        starts = smooth_starts(self._data.extent) if try_smooth_starts else []
        trials = [self._evaluate(theta, limits.screening) for theta in starts]
        if start is not None:
            trials.append(self._evaluate(start, self._term_limit))
        self.best = min(trials, key=lambda trial: trial.cost)

    def step(self) -> bool:
        """Try to lower the cost. Returns whether it fell by enough to go on."""
        prior, posterior, cost = self.best
        jacobian = prior.jacobian(posterior.terms)
        gradient, hessian = posterior.deviance_derivatives(jacobian)
        hyperprior = negative_log_hyperprior(prior.theta, self._data.count)
        gradient = gradient + hyperprior.gradient
        hessian = hessian + hyperprior.hessian

        damping = _INITIAL_DAMPING
        for share in _TRUST_SHARES:
            step, damping = _damped_step(gradient, hessian, damping, share * _MAX_STEP)
            predicted_gain = -(gradient + hessian @ step / 2) @ step
            if predicted_gain < _COST_TOLERANCE:
                return False
            trial = self._evaluate(prior.theta + step, self._term_limit)
            gain = cost - trial.cost
            if gain > 0:
                self.best = trial
                return gain > _COST_TOLERANCE
            damping *= _DAMPING_GROWTH_ON_FAILURE
        return False

    def has_lost_digits(self) -> bool:
        """Whether the cost suffers cancellation. On cosines, `ridge` avoids that."""
        return self._cosine_axes == POLYNOMIALS and suffers_cancellation(
            self.best.posterior.objective, self._equations
        )

    def rebase(self) -> None:
        """Cure cancellation, by working from the residuals of the best fit."""
        self._equations = ResidualEquations(self._data, self.best.posterior.coeffs)
        self.best = self._evaluate(self.best.prior.theta, self._term_limit)

    def is_held_by_term_limit(self) -> bool:
        """Whether the best fit needs more terms, and may have them."""
        may_grow = self._term_limit < self._final_term_limit
        return may_grow and self.best.needs_more_terms_than(self._term_limit)

    def raise_term_limit(self) -> None:
        """Double the limit, as far as is allowed."""
        self._term_limit = min(2 * self._term_limit, self._final_term_limit)
        self.best = self._evaluate(self.best.prior.theta, self._term_limit)

    def _evaluate(self, theta: Theta, max_terms: int) -> PriorTrial:
        """Fit under the prior with those hyperparameters, and find its cost."""
        prior = CoefficientPrior(theta, self._cosine_axes, self._data)
        terms = prior.choose_terms(max_terms, required=self._equations.base_terms)
        posterior = Posterior(
            self._equations, prior.basis, terms, prior.variances(terms)
        )
        hyperprior = negative_log_hyperprior(theta, self._data.count)
        return PriorTrial(prior, posterior, posterior.deviance + hyperprior.value)


def _damped_step(
    gradient: np.ndarray, hessian: np.ndarray, damping: float, bounds: np.ndarray
) -> tuple[np.ndarray, float]:
    """A Newton step within the bounds, and the damping, from that up, that it took."""
    scaling = np.diag(_MAX_STEP**-2.0)
    while True:
        step = -np.linalg.solve(hessian + damping * scaling, gradient)
        if (abs(step) <= bounds).all():
            return step, damping
        damping *= _DAMPING_GROWTH
