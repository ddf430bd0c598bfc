"""The posterior under one prior, and the marginal likelihood of that prior.

Let S be the diagonal matrix of the prior's variances over the noise's, G the Gram
matrix, and RᵀR = G + S⁻¹. The posterior mean is the ridge solution, and its covariance
is the noise's variance times (RᵀR)⁻¹. With that variance at its most likely value,
Q / N, minus twice the log of the marginal likelihood is, but for a constant,

    log det(RᵀR) + log det(S) + N log Q,

where Q is the ridge objective. N is the number of points less the terms that have no
prior, as in restricted maximum likelihood (REML).
"""

import functools

import numpy as np
from jaxtyping import Float

from ..._runtime.lazy_imports import scipy_linalg
from ..data.blocks import RealCoeffs
from ..dense import matmul
from ..terms import Terms
from .bases import PriorBasis
from .equations import ResidualEquations
from .ridge import solve_ridge

# Noise is taken to be at least this, or our own rounding errors would decide the
# likelihood.
# Calibration: fit/exact table.
MIN_NOISE = 4 * np.finfo(float).eps

# The eigenvalues of a Gram matrix with unit diagonal are rounding errors below this.
_MIN_EIGENVALUE = 1e-16


class Posterior:
    """The fit on some terms, whose prior variances over the noise's are `variances`.

    Attributes:
        basis: The kind of the terms.
        terms: Their indices, sorted by that in x.
        c: The posterior mean of each term, with a column for each real part.
        objective: Q, with the least noise that is credible added to it.
        deviance: Minus twice the log of the marginal likelihood.
    """

    def __init__(
        self,
        equations: ResidualEquations,
        basis: PriorBasis,
        terms: Terms,
        variances: Float[np.ndarray, " c"],
    ) -> None:
        data = equations.data
        self.basis = basis
        self.terms = terms
        self._precision = 1 / variances
        self._reml_count = max(data.count - max(np.isinf(variances).sum(), 1), 1)

        solution = solve_ridge(equations, basis, terms, self._precision)
        self.c = solution.c
        self._factor = solution.factor
        noise_floor = max(data.eps / 2, MIN_NOISE)
        self.objective = solution.objective + data.count * noise_floor**2

        log_determinants = 2 * np.log(abs(self._factor.diagonal())).sum()
        log_determinants += np.log(variances[variances < np.inf]).sum()
        self.deviance = equations.part_count * (
            log_determinants + self._reml_count * np.log(self.objective)
        )

    @classmethod
    def unpenalised(cls, equations: ResidualEquations, terms: Terms) -> "Posterior":
        """Plain least squares on those Chebyshev terms."""
        return cls(equations, PriorBasis(), terms, np.full(len(terms[0]), np.inf))

    @property
    def term_count(self) -> int:
        """The number of terms."""
        return len(self.c)

    @property
    def last_terms(self) -> np.ndarray:
        """The index of the highest term along each axis."""
        return np.max(self.terms, 1)

    @functools.cached_property
    def expansions(self) -> list[Float[np.ndarray, "i n"]]:
        """The Chebyshev coefficients of the terms of each axis."""
        return self.basis.expansions(self.last_terms)

    @property
    def coeffs(self) -> RealCoeffs:
        """The posterior mean as a Chebyshev series."""
        in_x, in_y = self.expansions
        table = np.zeros((self.c.shape[1], len(in_x), len(in_y)))
        table[:, *self.terms] = self.c.T
        return np.array([matmul(matmul(in_x.T, part), in_y) for part in table])

    @property
    def noise_variance(self) -> float:
        """The variance of the noise, summed over the parts of a complex number."""
        return self.objective / self._reml_count

    @functools.cached_property
    def covariance_factor(self) -> Float[np.ndarray, "c c"]:
        """L = R⁻¹. The covariance is L Lᵀ times the noise's variance."""
        return scipy_linalg().lapack.dtrtri(self._factor)[0]

    @property
    def degrees_of_freedom(self) -> float:
        """The effective number of terms, which is the trace of the hat matrix."""
        return self.term_count - float(self._precision @ self._unit_variances())

    @property
    def rms_standard_error(self) -> float:
        """Roughly the root mean square of the standard error over the domain."""
        i, j = self.terms
        # The terms are about orthogonal, and each cosine in them has mean square ½.
        mean_squares = 1 / ((1 + (i > 0)) * (1 + (j > 0)))
        return float(
            np.sqrt(self.noise_variance * mean_squares @ self._unit_variances())
        )

    @property
    def condition(self) -> float:
        """The condition number of R, with its columns scaled to unit length."""
        scaled = self._factor / np.linalg.norm(self._factor, axis=0)
        spectrum = scipy_linalg().eigvalsh(matmul(scaled.T, scaled), driver="evd")
        return np.sqrt(spectrum[-1] / max(spectrum[0], _MIN_EIGENVALUE))

    def deviance_derivatives(
        self, jacobian: Float[np.ndarray, "c t"]
    ) -> tuple[Float[np.ndarray, " t"], Float[np.ndarray, "t t"]]:
        """The deviance's gradient and expected Hessian in the hyperparameters θ.

        `jacobian` holds the derivatives of the log variances in θ.

        Let M = I - S^-½ (RᵀR)⁻¹ S^-½. Its diagonal m is the share of each term that the
        data decide. In the log variances, the gradient is m - c² / (σ² S). The expected
        Hessian is the entrywise square of M, less m mᵀ / N for having estimated σ².
        """
        jacobian = jacobian * (self._precision > 0)[:, None]
        # This is only the upper triangle of (RᵀR)⁻¹.
        inverse = scipy_linalg().lapack.dpotri(self._factor)[0]
        data_shares = 1 - inverse.diagonal() * self._precision

        np.fill_diagonal(inverse, 0)
        scaled = jacobian * self._precision[:, None]
        upper_part = matmul(matmul(scaled.T, np.square(inverse, out=inverse)), scaled)
        diagonal_part = (jacobian.T * data_shares**2) @ jacobian
        hessian = upper_part + upper_part.T + diagonal_part
        projected_shares = data_shares @ jacobian
        hessian -= np.outer(projected_shares, projected_shares) / self._reml_count

        standardised = (self.c**2).sum(1) * self._precision / self.noise_variance
        parts = self.c.shape[1]
        return parts * (data_shares - standardised) @ jacobian, parts * hessian

    def _unit_variances(self) -> Float[np.ndarray, " c"]:
        """The diagonal of (RᵀR)⁻¹."""
        return (self.covariance_factor**2).sum(1)
