"""Choose the prior that makes the data most likely, by Fisher's scoring."""

import operator

import numpy as np

from ..least_squares import terms as all_terms
from . import prior
from .bases import POLYNOMIALS, Waves
from .detail import missed_degree
from .posterior import Posterior
from .prior import Parameters, Prior
from .ridge import CANCELLATION
from .sums import Points, Sums

_FEW_TERMS, MOST_TERMS = 200, 2048
# A fit that passes through its points has at most this many, since it needs QR.
_INTERPOLATING_TERMS = 1024
# A term is left out if the data would decide less than about this share of it.
_LEAST_SHARE = 0.03
# The data decide about half of a term whose variance is this, over their number.
_FAINT = 4
# The search stops when a step promises less than this, in twice the log likelihood.
_ENOUGH, _MOST_STEPS = 0.3, 100
# It gives up if it would take this many steps like the last to overtake another search.
_PATIENCE = 20
_STARTS = np.array([[5, -1.2, -1.2], [5, -2.2, -0.2], [5, -0.2, -2.2]])
# No other search is tried after a fit whose standard error is this share of the values.
_ACCURATE = 1e-6
# Data are precise if the prior's largest variance is e to this power times the noise's.
_PRECISE = 20
# Cosines need a QR factorisation at each step for very precise data, so not too many.
_MOST_PRECISE_POINTS = 10_000


class Search:
    """The best parameters so far, and their `posterior`, of up to `limit` terms."""

    def __init__(
        self,
        sums: Sums,
        waves: Waves,
        known: list[Parameters],
        limit: int,
        *,
        afresh: bool,
    ) -> None:
        """Start from the best of those `known`, and if `afresh` of some usual ones."""
        self.sums, self.waves = sums, waves
        count, extent = sums.points.count, sums.points.extent
        # Points on a part of the domain need terms as fine as if they were all over it.
        terms = lambda n: int(np.clip(n / extent.prod(), _FEW_TERMS, limit))
        # Scattered data support fewer terms than points. A table may later get more,
        # to pass smoothly between its rows.
        self._most = self._most_later = terms(0.6 * count)
        if any(levels.number < np.inf for levels in sums.points.levels):
            self._most_later = min(
                terms(3 * count), max(self._most, _INTERPOLATING_TERMS)
            )
        few = min(terms(_FEW_TERMS), self._most)
        usual = _STARTS + np.log([1, *extent])
        starts = [(np.r_[s, prior.USUAL[3:]], few) for s in usual] * afresh
        starts += [(theta, self._most) for theta in known]
        tried = [(theta, *self._try(theta, most)) for theta, most in starts]
        self.theta, self.posterior, self.score = min(tried, key=lambda t: t[2])

    @property
    def _prior(self) -> Prior:
        return Prior(self.theta, self.posterior.basis, self.sums.points.levels)

    @property
    def signal(self) -> float:
        """The log of the prior's largest variance, over that of the noise."""
        return self.theta[0]

    def _try(self, theta: Parameters, most: int) -> tuple[Posterior, float]:
        sums = self.sums
        least = np.log(_FAINT * _LEAST_SHARE / sums.points.count)
        belief = Prior.on(self.waves, theta, least, sums.points.levels)
        terms = belief.likely_terms(least, most)
        # The base's terms stay, to be undone. So do those of a curve's equation.
        curve = sums.points.curve_degree
        if sums.base.size > len(sums.base) or curve:
            kept = terms, np.nonzero(sums.base.any(0)), all_terms((curve, curve), curve)
            terms = tuple(np.unique(np.hstack(kept), axis=1))
        variances = np.exp(np.clip(belief.log_variance(terms), least - 20, 200))
        # A slope too faint to detect may still be there, and the errors must show it.
        variances[np.maximum(*terms) == 1] += _FAINT / sums.points.count
        # Points on a curve cannot show which of those terms are small.
        variances[sum(terms) <= curve] = variances[1:].max()
        variances[0] = np.inf  # The constant is free.
        posterior = Posterior(sums, belief.basis, terms, variances)
        return posterior, posterior.score + prior.oddness(theta, sums.points.count)[0]

    def _step(self) -> bool:
        """Improve the parameters. Returns whether it is worth going on."""
        slopes = self._prior.slopes(self.posterior.terms)
        gradient, hessian = self.posterior.scoring(slopes)
        _, slope, curvature = prior.oddness(self.theta, self.sums.points.count)
        gradient, hessian = gradient + slope, hessian + curvature
        damping, strides = 1e-3, np.diag(prior.STRIDE**-2.0)
        for reach in 1, 1 / 3, 1 / 10:
            while True:
                step = -np.linalg.solve(hessian + damping * strides, gradient)
                if (abs(step) <= reach * prior.STRIDE).all():
                    break
                damping *= 1.5
            if -(gradient + hessian @ step / 2) @ step < _ENOUGH:
                return False
            posterior, score = self._try(self.theta + step, self._most)
            if (gain := self.score - score) > 0:
                self.theta = self.theta + step
                self.posterior, self.score = posterior, score
                return gain > _ENOUGH
            damping *= 4
        return False

    def run(self, steps: int, rival: float = np.inf) -> "Search":
        """Search, unless there is no prospect of reaching the `rival` score."""
        for _ in range(steps):
            before, improved = self.score, self._step()
            cancels = self.posterior.squares < CANCELLATION * self.sums.squares
            if cancels and self.waves == POLYNOMIALS:
                self.sums = Sums(self.sums.points, self.posterior.coeffs)
            elif self.score - rival > _PATIENCE * (before - self.score):
                break
            elif improved:
                continue
            elif self._most < self._most_later and self.needs_more_than(self._most):
                self._most = min(2 * self._most, self._most_later)
            else:
                break
            self.posterior, self.score = self._try(self.theta, self._most)
        return self

    def needs_more_than(self, count: int) -> bool:
        """Whether it has that many terms, and the data decide most of even the last."""
        terms, points = self.posterior.terms, self.sums.points
        least = self._prior.log_variance(terms).min()
        is_full = len(terms[0]) > 0.95 * count
        return is_full and least > np.log(_FAINT / points.count * points.extent.prod())


def _better(*searches: Search) -> Search:
    return min(searches, key=operator.attrgetter("score"))


def _on_polynomials(sums: Sums, limit: int) -> Search:
    """From smooth surfaces, and again from a finer one if that leaves detail."""
    search = Search(sums, POLYNOMIALS, [], limit, afresh=True).run(_MOST_STEPS)
    if search.posterior.uncertainty < _ACCURATE or search.needs_more_than(limit):
        return search
    if (degree := missed_degree(search.posterior, sums.points)) is None:
        return search
    finer = Search(sums, POLYNOMIALS, [prior.flat_up_to(degree)], limit, afresh=False)
    return _better(search, finer.run(_MOST_STEPS, search.score))


def best_search(points: Points, limit: int) -> Search:
    """The best of those on polynomials and on cosines."""
    sums = Sums(points)
    best = first = _on_polynomials(sums, limit)
    is_very_precise = first.posterior.squares < CANCELLATION * sums.squares
    is_too_dear = is_very_precise and points.count > _MOST_PRECISE_POINTS
    if first.posterior.uncertainty < _ACCURATE or is_too_dear:
        return first
    x, y = (not levels.are_few for levels in points.levels)
    choices = [(x, y)]
    if first.signal > _PRECISE:
        # Cosines hold a straight line poorly, so the smoother axis keeps polynomials.
        n, m = np.max(first.posterior.terms, 1).tolist()
        choices.insert(0, (x and n > m, y and n <= m))
    for waves in filter(any, dict.fromkeys(choices)):
        search = Search(sums, waves, [first.theta], limit, afresh=True)
        best = _better(best, search.run(_MOST_STEPS, best.score))
    return best
