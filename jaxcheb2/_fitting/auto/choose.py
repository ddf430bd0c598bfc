"""From one output's data to its fit: as a polynomial if it is one, else by the prior."""

import jax
import numpy as np
from jaxtyping import Array

from ..._checks import warn
from ..._series.domain import Domain, Rectangle
from ..audit import audit, count_distinct, require_resolved
from ..data import Data
from ..least_squares import Samples, collinear, distinct_rows, take_census
from ..report import Figures, Fit
from ..uncertainty import Root
from .evidence import MOST_TERMS, Posterior, Search
from .exact import polynomial
from .prior import Parameters
from .sums import Points, Sums

# Up to so many rows, looking for a polynomial costs little, and the prior may miss one.
_FEW = 200
# The steps of the search in each attempt, which starts where the last one ended.
_STEPS_IN_AN_ATTEMPT = 4


def _as_fit(posterior: Posterior, points: Points, rows: float, like: np.dtype) -> Fit:
    """In the units and the type of the data."""
    parts, real = posterior.coeffs * points.scale, np.finfo(like).dtype
    parts[:, 0, 0] += points.mean
    coeffs = parts[:1] + 1j * parts[1:] if len(parts) == 2 else parts

    def figures() -> Figures:
        squares = points.squares(posterior.coeffs)
        # Each repeat of a row has added to the variance, and to its weight.
        copies = points.count / rows
        numbers = (
            points.scale * np.sqrt(squares / points.count),
            points.scale * np.sqrt(posterior.variance / copies * points.weight),
            0,
            posterior.condition,
        )
        matrix = posterior.root * np.sqrt(copies / points.weight)
        root = Root(matrix[None].astype(real), np.array([posterior.terms], np.int32))
        return Figures(*np.array(numbers, real)[:, None], (root,))

    return Fit(coeffs.astype(like), figures)


class Auto:
    """The method for one output. It remembers its last search, to start the next."""

    needed = 5

    def __init__(self) -> None:
        self._theta: Parameters | None = None

    def _search(self, samples: Samples, ends: Array) -> tuple[Search, Points, float]:
        padded = samples.standard()
        rows = float(distinct_rows(padded, take_census(padded, ends)))
        points = Points(jax.tree.map(np.asarray, samples), np.asarray(ends))
        return Search(points, max(rows, 2), self._theta), points, max(rows, 2)

    def attempt(self, samples: Samples, ends: Array) -> Fit:
        """A rough fit with no checks, as a step on the way to another."""
        search, points, rows = self._search(samples, ends)
        posterior = search.run(100 if self._theta is None else _STEPS_IN_AN_ATTEMPT)
        self._theta = search.theta
        return _as_fit(posterior, points, rows, samples.z.dtype)

    def fit(self, data: Data, domain: Rectangle | Domain | None) -> tuple[Fit, Domain]:
        """The fit, with all its checks."""
        domain, ends = audit(data, domain, 1)
        search, points, rows = self._search(data.samples, ends)
        self._require_determined(data, ends, rows)
        posterior = search.run()
        is_exact = posterior.variance < max(1e3 * points.eps, 1e-5) ** 2
        is_dense = len(posterior.c) > rows / 2
        if (rows <= _FEW or is_exact or is_dense) and (found := polynomial(points)):
            terms, sums = found
            posterior = Posterior.unpenalised(sums, rows, terms)
        elif search.is_cramped:
            warn(
                f'degree="auto" stopped at its limit of {MOST_TERMS:,} terms, and counts '
                "finer detail as noise. For more, split the domain, or give fit_grid "
                "a degree."
            )
        return _as_fit(posterior, points, rows, data.samples.z.dtype), domain

    def _require_determined(self, data: Data, ends: Array, rows: float) -> None:
        if rows < self.needed:
            raise ValueError(
                f'degree="auto" needs at least {self.needed} different points of '
                f"positive weight, not {rows:.0f}. Add points, or pass a degree."
            )
        padded = data.samples.standard()
        if collinear(padded, take_census(padded, ends)):
            require_resolved(data, count_distinct)
            raise ValueError(
                "The points lie on one line, and say nothing of the slope across it. "
                "Add points off the line."
            )
