"""The fit under one prior, and how likely that prior makes the data.

With G the Gram matrix and S the prior's variances over the noise's, all follows from
the factor of G + 1/S. The `score` is minus twice the log of the marginal likelihood,
with the noise's variance at its best, which has a closed form.
"""

import functools

import numpy as np
from jaxtyping import Float

from ..least_squares import Terms
from .bases import Basis
from .dense import linalg, product
from .ridge import ridge
from .sums import Coeffs, Sums

# Noise is taken to be above our own rounding errors, or those would decide the score.
LEAST_NOISE = 4 * np.finfo(float).eps


class Posterior:
    """The fit on some terms, whose variances over the noise's are `variances`."""

    def __init__(
        self,
        sums: Sums,
        basis: Basis,
        terms: Terms,
        variances: Float[np.ndarray, " c"],
    ) -> None:
        points, self.basis, self.terms = sums.points, basis, terms
        # Each term that has no prior takes a degree of freedom, as the constant does.
        self._rows = max(points.count - max(np.isinf(variances).sum(), 1), 1)
        self._precision = 1 / variances
        self.c, squares, self._factor = ridge(sums, basis, terms, self._precision)
        self.squares = squares + points.count * max(points.eps / 2, LEAST_NOISE) ** 2
        volume = 2 * np.log(abs(self._factor.diagonal())).sum()
        volume += np.log(variances[variances < np.inf]).sum()
        self.score = len(sums.base) * (volume + self._rows * np.log(self.squares))

    @classmethod
    def unpenalised(cls, sums: Sums, terms: Terms) -> "Posterior":
        """Plain least squares on those terms."""
        return cls(sums, Basis(), terms, np.full(len(terms[0]), np.inf))

    @property
    def condition(self) -> float:
        """That of the factor, with its columns scaled."""
        scaled = self._factor / np.linalg.norm(self._factor, axis=0)
        spectrum = linalg().eigvalsh(product(scaled.T, scaled), driver="evd")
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
        return linalg().lapack.dtrtri(self._factor)[0]

    @property
    def freedom(self) -> float:
        """The degrees of freedom that the fit uses: the trace of its hat matrix."""
        return len(self.c) - float(self._precision @ (self.root**2).sum(1))

    @property
    def uncertainty(self) -> float:
        """About the root mean square of the standard error, over the domain."""
        i, j = self.terms
        mean_squares = 1 / ((1 + (i > 0)) * (1 + (j > 0)))  # Those of the terms.
        return float(np.sqrt(self.variance * mean_squares @ (self.root**2).sum(1)))

    def scoring(
        self, slopes: Float[np.ndarray, "c t"]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The score's gradient and expected Hessian, from the log variances' slopes."""
        parts = self.c.shape[1]
        slopes = slopes * (self._precision > 0)[:, None]
        upper = linalg().lapack.dpotri(self._factor)[0]  # One triangle of the inverse.
        shares = 1 - upper.diagonal() * self._precision  # What the data decide.
        np.fill_diagonal(upper, 0)
        scaled = slopes * self._precision[:, None]
        cross = product(product(scaled.T, np.square(upper, out=upper)), scaled)
        total = shares @ slopes
        hessian = cross + cross.T + (slopes.T * shares**2) @ slopes
        hessian -= np.outer(total, total) / self._rows
        pulls = (self.c**2).sum(1) * self._precision / self.variance
        return parts * (shares - pulls) @ slopes, parts * hessian
