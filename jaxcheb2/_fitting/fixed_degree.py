"""A least-squares fit at a degree that the user has chosen.

This checks the size and the data, chooses one of the two solvers in `least_squares`,
and turns what the solver found into errors, warnings and statistics.
"""

from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from .._inputs.arrays import as_real
from .._runtime.differentiation import stop_gradient
from .._runtime.errors import nan_unless, require, warn_if
from .._runtime.tracing import namespace, to_numpy, traced
from .._series.domain import Domain, Rectangle
from .data.diagnostics import require_float32_suffices, require_valid_data
from .data.reading import FitData
from .data.samples import FitSamples
from .least_squares.design import DesignMatrix
from .least_squares.separable import solve_separable
from .least_squares.solution import LeastSquaresSolution
from .least_squares.solve import solve_least_squares
from .least_squares.statistics import (
    covariance_factor_and_freedom,
    invert_triangle,
    residual_and_noise,
)
from .report import FitResult, FitStatistics
from .terms import count_terms, reachable_degree
from .uncertainty import CovarianceFactor

Smoothing = ArrayLike | Literal["auto"]

# A fit factors a dense matrix with at most this many columns, to bound time and memory.
_MAX_COEFFICIENTS = 4096

# A fit is ill-conditioned if its condition number times eps is above this, which leaves
# about one digit in its coefficients.
# Test: test_a_fit_beyond_rounding_warns_and_still_matches_the_data.
_MAX_CONDITION_EPS = 1 / 16


def read_smoothing(smoothing: Smoothing, dtype: np.dtype) -> tuple[Any, bool]:
    """`FixedDegree`'s fields `smoothing` and `penalised`, from the user's option."""
    message = 'smoothing must be "auto" or one finite number from 0 up.'
    if isinstance(smoothing, str):
        if smoothing != "auto":
            raise ValueError(message)
        return None, True
    value = as_real(smoothing, "smoothing")
    value = (value if traced(value) else np.asarray(value)).astype(dtype)
    value = require(value, value.ndim or ~((value >= 0) & (value < np.inf)), message)
    return value, traced(value) or bool(value > 0)


class FixedDegree(NamedTuple):
    """The method for a given degree. `AutoDegree` has the same interface.

    Attributes:
        degree: The highest degree along each axis.
        total_degree: The highest i + j of a term.
        smoothing: The weight of the penalty. None means that cross-validation chooses
            it if `penalised`, and that there is no penalty otherwise.
        penalised: Whether the smoothing may be above zero. It is known while tracing.
    """

    degree: tuple[int, int]
    total_degree: int
    smoothing: Array | None
    penalised: bool

    @property
    def min_points(self) -> int:
        """The fewest points that determine the series: the terms with no penalty."""
        if self.penalised:
            return count_terms(self.degree, min(self.total_degree, 1))
        return count_terms(self.degree, self.total_degree)

    def fit(
        self, data: FitData, domain: Rectangle | Domain | None
    ) -> tuple[FitResult, Domain]:
        """The fit with all its checks, and its domain."""
        solution, domain, ends = self.check_and_solve(data, domain)
        solution = solution._replace(coeffs=_require_determined(solution, data))
        _warn_if_unreliable(solution, chose_smoothing=self.smoothing is None)
        return self._as_result(solution, data.samples, ends), domain

    def trial_fit(self, samples: FitSamples, ends: Array) -> FitResult:
        """The fit with no checks or derivatives, for one iteration of a robust fit."""
        method = self._replace(smoothing=stop_gradient(self.smoothing))
        return self._as_result(method._solve(samples, ends), samples, ends)

    def check_and_solve(
        self, data: FitData, domain: Rectangle | Domain | None
    ) -> tuple[LeastSquaresSolution, Domain, Array]:
        """Check the data but not the solution. Also returns the domain and its ends."""
        if self._is_separable(data.samples):
            self._require_table_size(data.samples)
        else:
            self.require_term_limit()
        domain, ends = require_valid_data(data, domain, min_points=self.min_points)
        solution = self._solve(data.samples, ends)
        if traced(ends):
            # The ends are NaN if a check on the data failed without raising.
            sources = data.samples, self.smoothing, ends
            solution = nan_unless(solution, ~jnp.isnan(ends).any(), sources)
        return solution, domain, ends

    def require_term_limit(self) -> None:
        """Refuse more terms than the general solver takes."""
        _require_few_coefficients(count_terms(self.degree, self.total_degree))

    def _require_table_size(self, samples: FitSamples) -> None:
        """Refuse what the separable solver cannot do along one of the axes."""
        _require_few_coefficients(max(self.degree) + 1, where=" along an axis")
        rows, columns = samples.z.shape[1:]
        if rows <= self.degree[0] or columns <= self.degree[1]:
            raise ValueError(
                f"A {rows} × {columns} table has fewer points than degree "
                f"{self.degree} has coefficients along an axis. Lower the degree, or "
                "pass smoothing."
            )

    def _is_separable(self, samples: FitSamples) -> bool:
        return samples.on_grid and samples.weights is None and not self.penalised

    def _solve(self, samples: FitSamples, ends: Array) -> LeastSquaresSolution:
        if self._is_separable(samples):
            return solve_separable(samples, ends, degree=self.degree)
        return solve_least_squares(
            samples,
            ends,
            self.smoothing,
            degree=self.degree,
            total_degree=self.total_degree,
            penalised=self.penalised,
        )

    def _as_result(
        self, solution: LeastSquaresSolution, samples: FitSamples, ends: Array
    ) -> FitResult:
        return FitResult(
            solution.coeffs, lambda: self._statistics(solution, samples, ends)
        )

    def _statistics(
        self, solution: LeastSquaresSolution, samples: FitSamples, ends: Array
    ) -> FitStatistics:
        factor, freedom = self._covariance_factor(solution, samples, ends)
        residual, noise = to_numpy(
            residual_and_noise(solution.coeffs, samples.padded(), ends, freedom)
        )
        smoothing, condition = to_numpy((solution.smoothing, solution.condition))
        group: Any = np.zeros(len(residual), np.int32)
        return FitStatistics(
            residual=residual,
            noise=noise,
            smoothing=namespace(smoothing).broadcast_to(smoothing, residual.shape),
            group=group,
            condition=condition[None],
            covariance_factor=factor,
        )

    def _covariance_factor(
        self, solution: LeastSquaresSolution, samples: FitSamples, ends: Array
    ) -> tuple[CovarianceFactor, Any]:
        """The covariance factor, and the degrees of freedom that the fit uses."""
        if self._is_separable(samples):
            axes = tuple(to_numpy(invert_triangle(r)).T[None] for r in solution.factors)
            factor = CovarianceFactor(matrix=None, terms=None, axes=axes)
            return factor, np.array(self.min_points, ends.dtype)
        # The covariance does not depend on the values, so any scale will do.
        degree = reachable_degree(self.degree, self.total_degree)
        design = DesignMatrix(degree, self.total_degree, ends, scale=ends[0, :1])
        # The points are needed only for derivatives.
        points = samples._replace(z=None) if traced(solution) else None
        matrix, freedom = covariance_factor_and_freedom(
            stop_gradient(solution.factors[0]),
            design,
            points,
            solution.smoothing,
            penalised=self.penalised,
        )
        terms: Any = np.array([design.terms], np.int32)
        return CovarianceFactor(matrix=to_numpy(matrix)[None], terms=terms), freedom


def _require_few_coefficients(count: int, where: str = "") -> None:
    if count > _MAX_COEFFICIENTS:
        raise ValueError(
            f"The fit has {count:,} coefficients{where}, and the limit is "
            f"{_MAX_COEFFICIENTS:,}. Lower the degree, or split the domain."
        )


def _require_determined(solution: LeastSquaresSolution, data: FitData) -> Array:
    """The coefficients, if the points determine them."""
    if not traced(solution.is_determined) and not solution.is_determined:
        require_float32_suffices(data)
    return require(
        solution.coeffs,
        ~solution.is_determined,
        "The points do not determine the coefficients: they lie on one line or curve, "
        "too few of them are distinct, or they cover almost none of the domain. Lower "
        "the degree, add points, or, unless they lie on one line, pass smoothing.",
        sources=data.samples,
    )


def _warn_if_unreliable(
    solution: LeastSquaresSolution, *, chose_smoothing: bool
) -> None:
    """Warn of ill-conditioning, or else of amplified noise, in a determined fit."""
    eps = float(np.finfo(solution.coeffs.dtype).eps)
    is_ill_conditioned = solution.condition > _MAX_CONDITION_EPS / eps
    warn_if(
        solution.is_determined & is_ill_conditioned,
        "The fit is ill-conditioned: it matches the data, but noise and rounding are "
        "magnified in its coefficients, and in its values away from the points. Lower "
        "the degree, shrink the domain, or pass smoothing.",
    )
    remedy = 'pass smoothing="auto"'
    if chose_smoothing:
        remedy = "fit the means of replicates that share an error"
    warn_if(
        solution.is_determined & ~is_ill_conditioned & solution.amplifies_noise,
        "Noise in the data is magnified: the fit matches the points, but is far off "
        f"between them. Lower the degree, add points, or {remedy}.",
    )
