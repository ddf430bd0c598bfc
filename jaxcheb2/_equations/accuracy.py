"""Estimates of a solution's error."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._kernels.interval import half_width
from .._runtime.differentiation import primal_values
from .._runtime.padding import degree_of, resize
from .._runtime.tracing import namespace
from .aliasing import Aliasing, aliasing
from .arrays import length, nonzero
from .newton import Attempt
from .problem import SIDES, Problem
from .system import Coeffs, at_end, block, derivatives, grid_for

# The factors of safety on the two estimates of truncation. Both are empirical.
_ON_CHANGE, _ON_TAIL = 4, 2
# After a relative change this large, the tails say nothing of the rate.
_WILD = 0.1


class Estimate(NamedTuple):
    """Absolute errors, and the largest |u|."""

    truncation: Float[Array, ""]
    rounding: Float[Array, ""]
    size: Float[Array, ""]
    change: Float[Array, ""]  # From the coarser solution.
    aliasing: Aliasing | None = None  # Once it is known, `truncation` includes it.

    @property
    def error(self) -> Float[Array, ""]:
        """The whole."""
        return self.truncation + self.rounding


def tails(coeffs: Coeffs) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """For each axis, the sum of the last eighth of the terms, and of two at least."""
    rows, columns = (max(n // 8, 2) for n in degree_of(coeffs))
    return abs(coeffs[-rows:]).sum(), abs(coeffs[:, -columns:]).sum()


def values(problem: Problem, coeffs: Coeffs) -> Array:
    """A series on its Chebyshev grid."""
    grid = grid_for(problem, degree_of(coeffs))
    return derivatives((grid.x.whole, grid.y.whole), coeffs, ((0, 0),))[0]


def _rounding(problem: Problem, fine: Attempt, size: Any) -> Any:
    """From the points, whose errors u's slope magnifies, and from the solve."""
    coeffs, ends = fine.coeffs, problem.ends
    reach = abs(ends).max(1) / abs(half_width(ends))
    i, j = (k.astype(coeffs.real.dtype) for k in np.indices(coeffs.shape, sparse=True))
    slope = length(coeffs * (i * reach[0] + j * reach[1]))
    return problem.eps * (4 * slope + (16 + 2 * fine.amplification) * size)


def estimate(problem: Problem, coarse: Attempt, fine: Attempt) -> Estimate:
    """The error of the finer of two solutions.

    Their difference is the error of the coarser, with all that the equation has made of
    it. That falls as the tails do.
    """
    problem, coarse, fine = problem.still(), primal_values(coarse), primal_values(fine)
    xp, degree = namespace(fine), degree_of(fine.coeffs)
    size = abs(values(problem, fine.coeffs)).max()
    change = abs(values(problem, fine.coeffs - resize(coarse.coeffs, degree))).max()
    before, tail = sum(tails(coarse.coeffs)), sum(tails(fine.coeffs))
    share = xp.where(tail < before, tail / nonzero(before), 1)
    share = xp.maximum(share, xp.minimum(change / nonzero(size) / _WILD, 1) ** 2)
    truncation = xp.maximum(_ON_CHANGE * share * change, _ON_TAIL * tail)
    truncation = xp.where(coarse.progress.settled, truncation, _ON_CHANGE * tail)
    rounding = _rounding(problem, fine, size) + fine.progress.slack
    return Estimate(truncation, rounding, size, change)


def with_aliasing(problem: Problem, fine: Attempt, errors: Estimate) -> Estimate:
    """The estimate, raised to the bound on the error from unresolved data."""
    if errors.aliasing is not None:
        return errors
    found = aliasing(problem.still(), primal_values(fine.coeffs))
    xp = namespace(errors, found)
    truncation = xp.maximum(errors.truncation, found.total)
    size = xp.where(errors.size == 0, found.total, errors.size)  # If all was missed.
    return errors._replace(truncation=truncation, size=size, aliasing=found)


def jumps(problem: Problem, coeffs: Coeffs) -> dict[tuple[str, str], Float[Array, ""]]:
    """For each corner where both sides fix u, by how much they disagree.

    There the solution has the value of the left or right side, so the other is asked.
    """
    problem, coeffs = problem.still(), primal_values(coeffs)
    grid, pairs = grid_for(problem, degree_of(coeffs)), problem.residuals[1:]
    fixed = {
        condition.side: residual
        for condition, residual in zip(problem.conditions, pairs, strict=True)
        if residual.form.terms == ((0, 0),)
    }
    found = {}
    for first, second in itertools.product(("left", "right"), ("bottom", "top")):
        if first in fixed and second in fixed:
            place = at_end(grid.x, SIDES[first][1]), at_end(grid.y, SIDES[second][1])
            part = block(fixed[second], place, problem.ends, coeffs)
            found[first, second] = abs(part.value / nonzero(part.slopes[0, 0]))[0, 0]
    return found
