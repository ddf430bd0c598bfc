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
from .prior import Parameters
from .sums import Coeffs, Points, Sums, product

MOST_TERMS = 2048
# A term is left out if the data would decide less than about this share of it.
_LEAST_SHARE = 0.03
# A change to the base costs this much of the total weight: more than G's rounding.
_DAMPING = 1e-13
# The search stops when a step promises less than this, in twice the log likelihood.
_ENOUGH = 0.3
_STARTS = np.array([[5, -1.2, -1.2], [5, -2.2, -0.2], [5, -0.2, -2.2]])


class Posterior:
    """The fit on some terms, whose variances over the noise's are `variances`.

    `rows` is the number of independent measurements.
    """

    def __init__(
        self, sums: Sums, rows: float, terms: Terms, variances: Float[np.ndarray, " c"]
    ) -> None:
        from scipy.linalg import cho_solve, cholesky  # noqa: PLC0415 (slow to import)

        points, self.terms, self._rows = sums.points, terms, rows - 1
        matrix, descent = sums.equations(terms)
        base = resize(sums.base, (*np.max(terms, 1),))[:, *terms].T
        stiffness = 1 / variances + _DAMPING * points.count
        pull = base / variances[:, None]
        matrix.flat[:: len(matrix) + 1] += stiffness
        self._factor = cholesky(matrix.T, overwrite_a=True, check_finite=False)
        change = cho_solve((self._factor, False), descent - pull, check_finite=False)
        self.c, self._variances = base + change, variances
        explained = (change * (descent - pull)).sum() - (base * pull).sum()
        floor = rows * (points.eps / 2) ** 2 + 1e-15 * sums.squares
        self.squares = max(sums.squares - explained, 0) + floor
        self._stiffness = stiffness
        volume = 2 * np.log(self._factor.diagonal()).sum() - np.log(stiffness[1:]).sum()
        self.score = len(sums.base) * (volume + self._rows * np.log(self.squares))

    @classmethod
    def unpenalised(cls, sums: Sums, rows: float, terms: Terms) -> "Posterior":
        """Plain least squares on those terms."""
        count = len(terms[0])
        return cls(sums, max(rows - count + 1, 2), terms, np.full(count, np.inf))

    @property
    def condition(self) -> float:
        """That of the factor, with its columns scaled."""
        from scipy.linalg import eigvalsh  # noqa: PLC0415

        scaled = self._factor / np.linalg.norm(self._factor, axis=0)
        spectrum = eigvalsh(product(scaled.T, scaled), driver="evd")
        return np.sqrt(spectrum[-1] / max(spectrum[0], 1e-16))

    @property
    def coeffs(self) -> Coeffs:
        """The series."""
        coeffs = np.zeros((self.c.shape[1], *np.max(self.terms, 1) + 1))
        coeffs[:, *self.terms] = self.c.T
        return coeffs

    @property
    def variance(self) -> float:
        """That of the noise, summed over the parts of a complex number."""
        return self.squares / self._rows

    @functools.cached_property
    def root(self) -> Float[np.ndarray, "c c"]:
        """L, such that the covariance is L Lᵀ times the noise's variance."""
        from scipy.linalg.lapack import dtrtri  # noqa: PLC0415

        return dtrtri(self._factor)[0]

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

    def __init__(self, points: Points, rows: float, start: Parameters | None) -> None:
        self._sums, self._rows = Sums(points), rows
        self._most = int(np.clip(rows * 0.6, 200, MOST_TERMS))
        starts = (
            [np.r_[s, prior.USUAL[3:]] for s in _STARTS] if start is None else [start]
        )
        tried = [(theta, *self._try(theta, 200)) for theta in starts]
        self.theta, self.posterior, self._score = min(tried, key=lambda t: t[2])

    @property
    def is_cramped(self) -> bool:
        """Whether the prior asks for far more terms than a fit can have."""
        terms = self.posterior.terms
        least = np.sort(prior.log_variance(self.theta, terms))[len(terms[0]) // 100]
        is_full = len(terms[0]) > 0.95 * MOST_TERMS
        return is_full and least > np.log(4 / self._sums.points.count)

    def _try(self, theta: Parameters, most: int) -> tuple[Posterior, float]:
        sums = self._sums
        least = np.log(4 * _LEAST_SHARE / sums.points.count)
        terms = prior.likely_terms(theta, least, most)
        if sums.base.size > len(sums.base):  # The base's terms stay, to be undone.
            kept = np.hstack([terms, sums.base.any(0).nonzero()])
            terms = tuple(np.unique(kept, axis=1))
        variances = np.exp(np.clip(prior.log_variance(theta, terms), least - 20, 200))
        variances[0] = np.inf  # The constant is free.
        posterior = Posterior(sums, self._rows, terms, variances)
        oddness = (((theta - prior.USUAL) / prior.SPREAD) ** 2).sum()
        return posterior, posterior.score + oddness

    def _step(self) -> bool:
        """Improve the parameters. Returns whether it is worth going on."""
        slopes = prior.slopes(self.theta, self.posterior.terms)
        gradient, hessian = self.posterior.scoring(slopes)
        gradient += 2 * (self.theta - prior.USUAL) / prior.SPREAD**2
        hessian += np.diag(2 / prior.SPREAD**2)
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
            if (gain := self._score - score) > 0:
                self.theta, self.posterior, self._score = (
                    self.theta + step,
                    posterior,
                    score,
                )
                return gain > _ENOUGH
            damping *= 4
        return False

    def run(self, steps: int = 100) -> Posterior:
        """Search, and whenever the fit is far closer than its base, rebase it."""
        for _ in range(steps):
            improved = self._step()
            if self.posterior.squares < 1e-9 * self._sums.squares:
                self._sums = Sums(self._sums.points, self.posterior.coeffs)
                self.posterior, self._score = self._try(self.theta, self._most)
            elif not improved:
                break
        return self.posterior
