"""A fit at a degree that the user has chosen: its checks, and its choice of solver."""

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
from .audit import audit, count_distinct, require_resolved
from .data import Data
from .least_squares import (
    Design,
    Samples,
    Solution,
    inverse,
    misfit,
    root_and_freedom,
    solve,
    solve_separable,
)
from .report import Figures, Fit
from .uncertainty import Root

# A fit factors a dense matrix with this many columns at most.
_MAX_COEFFICIENTS = 4096

Smoothing = ArrayLike | Literal["auto"]


def _count_terms(degree: tuple[int, int], total: int) -> int:
    i = np.arange(min(degree[0], total) + 1)
    return int((np.minimum(total - i, degree[1]) + 1).sum())


def _require_few(count: int, what: str) -> None:
    if count > _MAX_COEFFICIENTS:
        raise ValueError(
            f"The fit has {count:,} coefficients{what}, and the limit is "
            f"{_MAX_COEFFICIENTS:,}. Lower the degree, or split the domain."
        )


def read_smoothing(smoothing: Smoothing, dtype: np.dtype) -> tuple[Any, bool]:
    """(The value, or None for "auto"; whether it may be above zero)."""
    message = 'smoothing must be "auto" or one finite number from 0 up.'
    if isinstance(smoothing, str):
        if smoothing != "auto":
            raise ValueError(message)
        return None, True
    value = as_real(smoothing, "smoothing")
    value = (value if traced(value) else np.asarray(value)).astype(dtype)
    value = require(value, value.ndim or ~((value >= 0) & (value < np.inf)), message)
    return value, traced(value) or bool(value > 0)


def _vetted(solution: Solution, data: Data, chose_smoothing: bool) -> Array:
    """The series, if the points determine it, with a warning if it is unsound."""
    if not traced(solution.determined) and not solution.determined:
        require_resolved(data, count_distinct)
    coeffs = require(
        solution.coeffs,
        ~solution.determined,
        "The points do not determine the coefficients: they lie on one line or curve, "
        "too few of them are distinct, or they cover almost none of the domain. Lower "
        "the degree, add points, or, unless they lie on one line, pass smoothing.",
        sources=data.samples,
    )
    singular = solution.condition > 1 / 16 / float(np.finfo(coeffs.dtype).eps)
    warn_if(
        solution.determined & singular,
        "The fit is ill-conditioned: it matches the data, but noise and rounding are "
        "magnified in its coefficients, and in its values away from the points. Lower "
        "the degree, shrink the domain, or pass smoothing.",
    )
    remedy = 'pass smoothing="auto"'
    if chose_smoothing:
        remedy = "fit the means of replicates that share an error"
    warn_if(
        solution.determined & ~singular & solution.magnified,
        "Noise in the data is magnified: the fit matches the points, but is far off "
        f"between them. Lower the degree, add points, or {remedy}.",
    )
    return coeffs


class Fixed(NamedTuple):
    """The terms up to `degree` and the `total` degree, with that smoothing."""

    degree: tuple[int, int]
    total: int
    smoothing: Array | None  # None is "auto".
    smooth: bool  # Whether it may be above zero.

    @property
    def needed(self) -> int:
        """The fewest points that determine the series."""
        return _count_terms(
            self.degree, min(self.total, 1) if self.smooth else self.total
        )

    def _is_separable(self, samples: Samples) -> bool:
        return samples.on_grid and samples.weights is None and not self.smooth

    def require_room(self, samples: Samples, weighted: bool = False) -> None:
        """Refuse a fit that is too large, or a table that is too small."""
        if weighted or not self._is_separable(samples):
            return _require_few(_count_terms(self.degree, self.total), "")
        _require_few(max(self.degree) + 1, " along an axis")
        rows, columns = samples.z.shape[1:]
        if rows <= self.degree[0] or columns <= self.degree[1]:
            raise ValueError(
                f"A {rows} × {columns} table has fewer points than degree "
                f"{self.degree} has coefficients along an axis. Lower the degree, or "
                "pass smoothing."
            )

    def _solve(self, samples: Samples, ends: Array) -> Solution:
        degree, total, smoothing, smooth = self
        if self._is_separable(samples):
            return solve_separable(samples, ends, degree=degree)
        return solve(
            samples, ends, smoothing, degree=degree, total=total, smooth=smooth
        )

    def audited(
        self, data: Data, domain: Rectangle | Domain | None
    ) -> tuple[Solution, Domain, Array]:
        """Check the data, and solve. Also returns the domain and its ends."""
        self.require_room(data.samples)
        domain, ends = audit(data, domain, self.needed)
        solution = self._solve(data.samples, ends)
        if traced(ends):  # They are NaN if the audit failed, and raised no error.
            sources = data.samples, self.smoothing, ends
            solution = nan_unless(solution, ~jnp.isnan(ends).any(), sources)
        return solution, domain, ends

    def fit(self, data: Data, domain: Rectangle | Domain | None) -> tuple[Fit, Domain]:
        """The fit, with all its checks."""
        solution, domain, ends = self.audited(data, domain)
        solution = solution._replace(
            coeffs=_vetted(solution, data, self.smoothing is None)
        )
        figures = lambda: self._figures(solution, data.samples, ends)
        return Fit(solution.coeffs, figures), domain

    def attempt(self, samples: Samples, ends: Array) -> Fit:
        """The fit with no checks or derivatives, as a step on the way to another."""
        still = self._replace(smoothing=stop_gradient(self.smoothing))
        solution = still._solve(samples, ends)
        return Fit(solution.coeffs, lambda: self._figures(solution, samples, ends))

    def _root(
        self, solution: Solution, samples: Samples, ends: Array
    ) -> tuple[Root, Any]:
        """The factor of the covariance, and the degrees of freedom that were used."""
        if self._is_separable(samples):
            axes = tuple(
                to_numpy(inverse(factor)).T[None] for factor in solution.factors
            )
            return Root(None, None, axes), np.array(self.needed, ends.dtype)
        held = min(self.degree[0], self.total), min(self.degree[1], self.total)
        design = Design(held, self.total, ends, scale=ends[0, :1])  # Any will do.
        moving = samples._replace(z=None) if traced(solution) else None
        matrix, used = root_and_freedom(
            stop_gradient(solution.factors[0]),
            design,
            moving,
            solution.smoothing,
            self.smooth,
        )
        terms: Any = np.array([design.basis], np.int32)
        return Root(to_numpy(matrix)[None], terms), used

    def _figures(self, solution: Solution, samples: Samples, ends: Array) -> Figures:
        root, used = self._root(solution, samples, ends)
        residual, noise = to_numpy(
            misfit(solution.coeffs, samples.standard(), ends, used)
        )
        smoothing, condition = to_numpy((solution.smoothing, solution.condition))
        smoothing = namespace(smoothing).broadcast_to(smoothing, residual.shape)
        group: Any = np.zeros(len(residual), np.int32)
        return Figures(residual, noise, smoothing, group, condition[None], root)
