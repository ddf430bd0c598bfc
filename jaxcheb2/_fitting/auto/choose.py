"""One output's fit: as a polynomial if it is one, and otherwise by the prior."""

from typing import Any

import numpy as np
from jaxtyping import Array

from ..._runtime.errors import warn
from ..._series.domain import Domain, Rectangle
from ..audit import audit, count_distinct, require_resolved
from ..data import Data
from ..least_squares import Samples
from ..report import Figures, Fit
from ..uncertainty import Root
from .dense import product
from .evidence import MOST_TERMS, Search, best_search
from .exact import polynomial
from .levels import Levels
from .posterior import Posterior
from .sums import Coeffs, Points, Sums

# Among so few rows the prior may miss a polynomial, and to look for one costs little.
_FEW = 200
_NEEDED = 5
# Terms are chosen by the mean weight, so it must not be far above a typical one.
_MOST_IMBALANCE = 1e7
# A series is cut where the rest is this share of the least error that noise leaves.
_NEGLIGIBLE = 0.03
_DOUBTFUL_POINTS, _DOUBTFUL_LEVELS, _INTERPOLATING = 8, 16, 1 / 64  # Empirical.
# The steps of the search in an attempt that starts where the last one ended.
_STEPS_IN_AN_ATTEMPT = 4


def _trimmed(posterior: Posterior, points: Points) -> Coeffs:
    """The series, with each cosine's expansion cut where the rest is negligible."""
    coeffs = posterior.coeffs
    across, along = map(Levels.interpolation, points.levels, coeffs.shape[1:])
    coeffs = np.array([product(product(across, a), along.T) for a in coeffs])
    budget = _NEGLIGIBLE * np.sqrt(posterior.variance / points.count)
    tails = (np.cumsum(abs(coeffs).sum((0, axis))[::-1]) for axis in (2, 1))
    # An axis of polynomials keeps all its terms, as the error bars need them.
    axes = zip(tails, posterior.basis.waves, strict=True)
    n, m = (max((tail > budget).sum(), 2) if wave else None for tail, wave in axes)
    return coeffs[:, :n, :m]


def _widening(posterior: Posterior, points: Points) -> float:
    """The factor on the posterior's errors that allows for the choice of the prior.

    It is larger the fewer the points. Where the fit interpolates along an axis, the
    error between the levels rests on the prior alone, and it is the levels that count.
    """
    axes = zip(points.levels, np.max(posterior.terms, 1), strict=True)
    # The prior already allows for what few levels cannot show.
    counts = [a.number for a, n in axes if a.number <= n + 1 and not a.are_few]
    levels = min(counts, default=np.inf)
    at_points = posterior.variance * posterior.freedom / points.count
    # It interpolates if next to none of its variance is at the points.
    interpolates = np.exp(-at_points / posterior.uncertainty**2 / _INTERPOLATING)
    return (
        1 + _DOUBTFUL_POINTS / points.count + interpolates * _DOUBTFUL_LEVELS / levels
    )


def _as_fit(posterior: Posterior, points: Points, like: np.dtype) -> Fit:
    """In the units and the type of the data."""
    unit, real = _trimmed(posterior, points), np.finfo(like).dtype
    parts = unit * points.scale
    parts[:, 0, 0] += points.mean
    coeffs: Any = parts[:1] + 1j * parts[1:] if len(parts) == 2 else parts

    def figures() -> Figures:
        residual = points.scale * np.sqrt(points.squares(unit) / points.count)
        noise = points.scale * np.sqrt(posterior.variance * points.weight)
        widening = _widening(posterior, points) / np.sqrt(points.weight)
        one: Any = lambda a, dtype=real: np.array([a], dtype)
        axes = zip(posterior.expansions, unit.shape[1:], strict=True)
        root = Root(
            one(posterior.root * widening),
            one(posterior.terms, np.int32),
            tuple(one(a[:, :size]) for a, size in axes),
        )
        group, condition = one(0, np.int32), one(posterior.condition)
        return Figures(one(residual), one(noise), one(0), group, condition, root)

    return Fit(coeffs.astype(like), figures)


def _may_be_exact(posterior: Posterior, points: Points) -> bool:
    is_precise = posterior.variance < max(1e3 * points.eps, 1e-5) ** 2
    is_dense = len(posterior.c) > points.count / 2
    return is_precise or points.count <= _FEW * (3 if is_dense else 1)


def _require_determined(data: Data, points: Points) -> None:
    if points.count < _NEEDED:
        raise ValueError(
            f'degree="auto" needs at least {_NEEDED} different points of positive '
            f"weight, not {points.count}. Add points, or pass a degree."
        )
    if points.imbalance > _MOST_IMBALANCE:
        raise ValueError(
            f"The mean weight is {points.imbalance:.0e} times a typical one, and "
            f'degree="auto" allows {_MOST_IMBALANCE:.0e}. Lower the largest weights, '
            "or pass a degree."
        )
    if points.are_collinear():
        require_resolved(data, count_distinct)
        raise ValueError(
            "The points lie on one line, and say nothing of the slope across it. "
            "Add points off the line."
        )


class Auto:
    """The method for one output. It remembers its last attempt, to start the next."""

    needed = _NEEDED

    def __init__(self, limit: int | None = None) -> None:
        self._limit = limit or MOST_TERMS
        self._last: Search | None = None
        self.was_limited = False  # Whether any attempt wanted more terms.

    def attempt(self, samples: Samples, ends: Array) -> Fit:
        """A rough fit with no checks, as a step on the way to another."""
        points, last, limit = Points(samples, ends), self._last, self._limit
        # A few steps cannot leave a prior that saw no surface, or no noise.
        if last is None or last.signal < -3 or last.posterior.variance < 1e-7:
            self._last = best_search(points, limit)
        else:
            search = Search(Sums(points), last.waves, [last.theta], limit, afresh=False)
            self._last = search.run(_STEPS_IN_AN_ATTEMPT)
        self.was_limited |= self._last.needs_more_than(limit)
        return _as_fit(self._last.posterior, points, samples.z.dtype)

    def fit(self, data: Data, domain: Rectangle | Domain | None) -> tuple[Fit, Domain]:
        """The fit, with all its checks."""
        domain, ends = audit(data, domain, 1)
        points = Points(data.samples, ends)
        _require_determined(data, points)
        search = best_search(points, self._limit)
        posterior = search.posterior
        if _may_be_exact(posterior, points) and (found := polynomial(points)):
            posterior = found
        elif search.needs_more_than(self._limit):
            warn(
                f'degree="auto" stopped at its limit of {self._limit:,} terms, and '
                "takes finer detail for noise. For more, split the domain, shrink it "
                "to the data, or give fit_grid a degree."
            )
        return _as_fit(posterior, points, data.samples.z.dtype), domain
