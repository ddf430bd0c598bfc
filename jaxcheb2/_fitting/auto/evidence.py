"""Choose the prior that makes the data most likely, by Fisher's scoring."""

import numpy as np

from . import prior
from .posterior import Posterior
from .prior import Parameters, Prior
from .sums import Points, Sums

_FEW_TERMS, MOST_TERMS = 200, 2048
# A term is left out if the data would decide less than about this share of it.
_LEAST_SHARE = 0.03
# The search stops when a step promises less than this, in twice the log likelihood.
_ENOUGH, _MOST_STEPS = 0.3, 100
_STARTS = np.array([[5, -1.2, -1.2], [5, -2.2, -0.2], [5, -0.2, -2.2]])


class Search:
    """The best parameters so far, and their `posterior`."""

    def __init__(
        self, sums: Sums, waves: bool, known: list[Parameters], *, afresh: bool
    ) -> None:
        """Start from the best of those `known`, and if `afresh` of some usual ones."""
        self.sums, self.waves = sums, waves
        count, extent = sums.points.count, sums.points.extent
        # Points on a part of the domain need terms as fine as if they were all over it.
        self._most = int(np.clip(0.6 * count / extent.prod(), _FEW_TERMS, MOST_TERMS))
        few = int(min(_FEW_TERMS / extent.prod(), self._most))
        usual = _STARTS + np.log([1, *extent])
        starts = [(np.r_[s, prior.USUAL[3:]], few) for s in usual] * afresh
        starts += [(theta, self._most) for theta in known]
        tried = [(theta, *self._try(theta, most)) for theta, most in starts]
        self.theta, self.posterior, self.score = min(tried, key=lambda t: t[2])

    def _try(self, theta: Parameters, most: int) -> tuple[Posterior, float]:
        sums = self.sums
        least = np.log(4 * _LEAST_SHARE / sums.points.count)
        belief = Prior.on(self.waves, theta, least)
        terms = belief.likely_terms(least, most)
        if sums.base.size > len(sums.base):  # The base's terms stay, to be undone.
            kept = np.hstack([terms, np.nonzero(sums.base.any(0))])
            terms = tuple(np.unique(kept, axis=1))
        variances = np.exp(np.clip(belief.log_variance(terms), least - 20, 200))
        variances[0] = np.inf  # The constant is free.
        posterior = Posterior(sums, belief.basis, terms, variances)
        return posterior, posterior.score + prior.oddness(theta, sums.points.count)[0]

    def _step(self) -> bool:
        """Improve the parameters. Returns whether it is worth going on."""
        slopes = Prior(self.theta, self.posterior.basis).slopes(self.posterior.terms)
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

    def run(self, steps: int) -> "Search":
        """Search, and whenever the fit is far closer than its base, rebase it."""
        for _ in range(steps):
            improved = self._step()
            if self.posterior.squares < 1e-9 * self.sums.squares and not self.waves:
                self.sums = Sums(self.sums.points, self.posterior.coeffs)
                self.posterior, self.score = self._try(self.theta, self._most)
            elif not improved:
                break
        return self

    @property
    def is_cramped(self) -> bool:
        """Whether the data would decide most of even the last terms that fit in."""
        terms, points = self.posterior.terms, self.sums.points
        least = Prior(self.theta, self.posterior.basis).log_variance(terms).min()
        is_full = len(terms[0]) > 0.95 * MOST_TERMS
        return is_full and least > np.log(4 / points.count * points.extent.prod())


def best_search(points: Points) -> Search:
    """The better of those on polynomials and, unless the data are precise, waves."""
    sums = Sums(points)
    first = Search(sums, False, [], afresh=True).run(_MOST_STEPS)
    if first.sums is not sums:
        return first
    second = Search(sums, True, [first.theta], afresh=True).run(_MOST_STEPS)
    return min(first, second, key=lambda search: search.score)
