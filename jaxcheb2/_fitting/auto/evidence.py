"""Choose the prior that makes the data most likely, by Fisher's scoring.

With S the prior's variances over the noise's, and G the Gram matrix, everything follows
from M = I + √S G √S. The noise's variance has a closed form, and is not searched for.
"""

import functools

import numpy as np
from jaxtyping import Float

from ..._ladder import resize
from ..least_squares import Terms
from . import prior
from .bases import Basis
from .prior import Parameters, Prior
from .sums import Coeffs, Points, Sums, product

_FEW_TERMS, MOST_TERMS = 200, 2048
# A term is left out if the data would decide less than about this share of it.
_LEAST_SHARE = 0.03
# A change to the base costs this much of the total weight: more than G's rounding.
_DAMPING = 1e-13
# The search stops when a step promises less than this, in twice the log likelihood.
_ENOUGH, _MOST_STEPS = 0.3, 100
_STARTS = np.array([[5, -1.2, -1.2], [5, -2.2, -0.2], [5, -0.2, -2.2]])


class Posterior:
    """The fit on some terms, whose variances over the noise's are `variances`."""

    def __init__(
        self,
        sums: Sums,
        basis: Basis,
        terms: Terms,
        variances: Float[np.ndarray, " c"],
    ) -> None:
        from scipy.linalg import cho_solve, cholesky  # noqa: PLC0415 (slow to import)

        points, self.terms = sums.points, terms
        self._rows = points.count - 1
        self.basis, (matrix, descent) = basis, basis.equations(sums, terms)
        base = resize(sums.base, (*np.max(terms, 1),))[:, *terms].T
        self._damping = _DAMPING * points.count
        stiffness = 1 / variances + self._damping
        pull = base / variances[:, None]
        matrix.flat[:: len(matrix) + 1] += stiffness
        self._factor = cholesky(matrix.T, overwrite_a=True, check_finite=False)
        change = cho_solve((self._factor, False), descent - pull, check_finite=False)
        self.c, self._variances = base + change, variances
        explained = (change * (descent - pull)).sum() - (base * pull).sum()
        floor = points.count * (points.eps / 2) ** 2 + 1e-15 * sums.squares
        self.squares = max(sums.squares - explained, 0) + floor
        self._stiffness = stiffness
        volume = 2 * np.log(self._factor.diagonal()).sum() - np.log(stiffness[1:]).sum()
        self.score = len(sums.base) * (volume + self._rows * np.log(self.squares))

    @classmethod
    def unpenalised(cls, sums: Sums, terms: Terms) -> "Posterior":
        """Plain least squares on those terms."""
        fit = cls(sums, Basis(), terms, np.full(len(terms[0]), np.inf))
        fit._rows = max(sums.points.count - len(terms[0]), 1)
        return fit

    @property
    def condition(self) -> float:
        """That of the factor, with its columns scaled."""
        from scipy.linalg import eigvalsh  # noqa: PLC0415

        scaled = self._factor / np.linalg.norm(self._factor, axis=0)
        spectrum = eigvalsh(product(scaled.T, scaled), driver="evd")
        return np.sqrt(spectrum[-1] / max(spectrum[0], 1e-16))

    @functools.cached_property
    def expansions(self) -> list[Float[np.ndarray, "i n"]]:
        """The Chebyshev coefficients of the terms of each axis."""
        return self.basis.expansions(np.max(self.terms, 1))

    @property
    def coeffs(self) -> Coeffs:
        """The series."""
        across, along = self.expansions
        table = np.zeros((self.c.shape[1], len(across), len(along)))
        table[:, *self.terms] = self.c.T
        return np.array([product(product(across.T, a), along) for a in table])

    @property
    def variance(self) -> float:
        """That of the noise, summed over the parts of a complex number."""
        return self.squares / self._rows

    @functools.cached_property
    def root(self) -> Float[np.ndarray, "c c"]:
        """L, such that the covariance is L Lᵀ times the noise's variance."""
        from scipy.linalg import qr  # noqa: PLC0415
        from scipy.linalg.lapack import dtrtri  # noqa: PLC0415

        root = dtrtri(self._factor)[0]
        damped = self._variances * self._damping > 0.1
        if not (damped := damped & (self._variances < np.inf)).any():
            return root
        # The damping is no knowledge. What it has twice held back is as unknown as ever.
        held = self._damping * product(root, root.T)
        unknown = product(held, held[:, damped]) * np.sqrt(self._variances[damped])
        return qr(np.hstack([root, unknown]).T, mode="r")[0][: len(root)].T

    def scoring(
        self, slopes: Float[np.ndarray, "c t"]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The score's gradient and expected Hessian, given those of the log variances."""
        from scipy.linalg.lapack import dpotri  # noqa: PLC0415

        parts, spread = self.c.shape[1], np.sqrt(self._stiffness)
        slopes = slopes * (1 / (self._variances * self._stiffness))[:, None]
        upper = dpotri(self._factor)[0]  # One triangle of the inverse.
        shares = 1 - upper.diagonal() * self._stiffness  # What the data decide.
        np.fill_diagonal(upper, 0)
        scaled = slopes * (spread**2)[:, None]
        cross = product(product(scaled.T, np.square(upper, out=upper)), scaled)
        total = shares @ slopes
        hessian = cross + cross.T + (slopes.T * shares**2) @ slopes
        hessian -= np.outer(total, total) / self._rows
        pulls = (self.c**2).sum(1) * self._stiffness / self.variance
        return parts * (shares - pulls) @ slopes, parts * hessian


class Search:
    """The best parameters so far, and their `posterior`."""

    def __init__(
        self, sums: Sums, waves: bool, known: list[Parameters], *, afresh: bool
    ) -> None:
        """Start from the best of those `known`, and if `afresh` of some usual ones."""
        self.sums, self.waves = sums, waves
        self._most = int(np.clip(sums.points.count * 0.6, _FEW_TERMS, MOST_TERMS))
        starts = [(np.r_[s, prior.USUAL[3:]], _FEW_TERMS) for s in _STARTS] * afresh
        starts += [(theta, self._most) for theta in known]
        tried = [(theta, *self._try(theta, most)) for theta, most in starts]
        self.theta, self.posterior, self.score = min(tried, key=lambda t: t[2])

    def _try(self, theta: Parameters, most: int) -> tuple[Posterior, float]:
        sums = self.sums
        least = np.log(4 * _LEAST_SHARE / sums.points.count)
        belief = Prior.on(self.waves, theta, least)
        terms = belief.likely_terms(least, most)
        if sums.base.size > len(sums.base):  # The base's terms stay, to be undone.
            kept = np.hstack([terms, sums.base.any(0).nonzero()])
            terms = tuple(np.unique(kept, axis=1))
        variances = np.exp(np.clip(belief.log_variance(terms), least - 20, 200))
        variances[0] = np.inf  # The constant is free.
        posterior = Posterior(sums, belief.basis, terms, variances)
        return posterior, posterior.score + prior.oddness(theta)[0]

    def _step(self) -> bool:
        """Improve the parameters. Returns whether it is worth going on."""
        slopes = Prior(self.theta, self.posterior.basis).slopes(self.posterior.terms)
        gradient, hessian = self.posterior.scoring(slopes)
        _, slope, curvature = prior.oddness(self.theta)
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
                self.theta, self.posterior, self.score = (
                    self.theta + step,
                    posterior,
                    score,
                )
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
        terms = self.posterior.terms
        least = Prior(self.theta, self.posterior.basis).log_variance(terms).min()
        is_full = len(terms[0]) > 0.95 * MOST_TERMS
        return is_full and least > np.log(4 / self.sums.points.count)


def best_search(points: Points) -> Search:
    """The better of one on polynomials and, unless the data are precise, one on waves."""
    sums = Sums(points)
    first = Search(sums, False, [], afresh=True).run(_MOST_STEPS)
    if first.sums is not sums:
        return first
    second = Search(sums, True, [first.theta], afresh=True).run(_MOST_STEPS)
    return min(first, second, key=lambda search: search.score)
