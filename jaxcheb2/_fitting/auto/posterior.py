"""The fit under one prior, and how likely that prior makes the data.

With G the Gram matrix and S the prior's variances over the noise's, all follows from
the factor of G + 1/S. The `score` is minus twice the log of the marginal likelihood,
with the noise's variance at its best, which has a closed form.
"""

import functools

import numpy as np
from jaxtyping import Float

from ..._ladder import resize
from ..least_squares import Terms
from .bases import Basis
from .dense import linalg, product, triangle
from .sums import Coeffs, Sums

# A change to the base costs this much of the total weight: more than G's rounding.
_DAMPING = 1e-13


class Posterior:
    """The fit on some terms, whose variances over the noise's are `variances`."""

    def __init__(
        self,
        sums: Sums,
        basis: Basis,
        terms: Terms,
        variances: Float[np.ndarray, " c"],
    ) -> None:
        points, self.terms = sums.points, terms
        # Each term that has no prior takes a degree of freedom, as the constant does.
        self._rows = max(points.count - max(np.isinf(variances).sum(), 1), 1)
        self.basis, (matrix, descent) = basis, basis.equations(sums, terms)
        base = resize(sums.base, (*np.max(terms, 1),))[:, *terms].T
        self._damping = _DAMPING * points.count
        stiffness = 1 / variances + self._damping
        pull = base / variances[:, None]
        matrix.flat[:: len(matrix) + 1] += stiffness
        self._factor = linalg().cholesky(matrix.T, overwrite_a=True, check_finite=False)
        change = linalg().cho_solve((self._factor, False), descent - pull)
        self.c = base + change
        explained = (change * (descent - pull)).sum() - (base * pull).sum()
        floor = points.count * (points.eps / 2) ** 2 + 1e-15 * sums.squares
        self.squares = max(sums.squares - explained, 0) + floor
        self._stiffness = stiffness
        self._variances = variances
        volume = 2 * np.log(self._factor.diagonal()).sum() - np.log(stiffness[1:]).sum()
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
        root = linalg().lapack.dtrtri(self._factor)[0]
        damped = self._variances * self._damping > 0.1
        if not (damped := damped & (self._variances < np.inf)).any():
            return root
        # Damping is not knowledge: what it held back twice is as unknown as before.
        held = self._damping * product(root, root.T)
        unknown = product(held, held[:, damped]) * np.sqrt(self._variances[damped])
        return triangle(np.hstack([root, unknown]).T).T

    def scoring(
        self, slopes: Float[np.ndarray, "c t"]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The score's gradient and expected Hessian, from the log variances' slopes."""
        parts = self.c.shape[1]
        slopes = slopes * (1 / (self._variances * self._stiffness))[:, None]
        upper = linalg().lapack.dpotri(self._factor)[0]  # One triangle of the inverse.
        shares = 1 - upper.diagonal() * self._stiffness  # What the data decide.
        np.fill_diagonal(upper, 0)
        scaled = slopes * self._stiffness[:, None]
        cross = product(product(scaled.T, np.square(upper, out=upper)), scaled)
        total = shares @ slopes
        hessian = cross + cross.T + (slopes.T * shares**2) @ slopes
        hessian -= np.outer(total, total) / self._rows
        pulls = (self.c**2).sum(1) * self._stiffness / self.variance
        return parts * (shares - pulls) @ slopes, parts * hessian
