"""Solutions with a verdict: at a degree that is given, or that is found."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._runtime.differentiation import primal_values
from .._runtime.padding import degree_of, resize
from .._runtime.tracing import namespace
from .accuracy import Estimate, estimate, tails, with_aliasing
from .aliasing import Aliasing
from .arrays import nonzero
from .inverses import MOST_DEGREE, choose
from .newton import Attempt, attempt
from .problem import Problem
from .sensitivity import derivative_aliasing
from .system import Coeffs
from .verdict import (
    Fault,
    any_known,
    coarseness,
    corners,
    fair_tolerance,
    mistakes,
    rough_derivative,
    shortfall,
    stalls,
)

Degree = tuple[int, int]
Guess = Callable[[Degree], Coeffs | None]

LEAST = 4
# The degree to begin with.
_FIRST = 16
# No solution is accepted below this degree, as its grid may have missed the data.
_TRUSTED = 32
# Below this degree an iteration may stall only because the grid is coarse.
_PATIENT = 48
# From this degree a solution that converges slowly is accepted, and one that jumps in a
# corner is given up.
_AMPLE = 128
# Up to this degree the error is measured against a higher one, which sees more data.
_LOW = 24
# Convergence is slow if the error falls by less than this power of the degree. At 1e-8,
# that of an analytic solution falls by the 15th.
_SLOW = 9
# The default tolerance. An error that levels off within so many times it is rounding.
_AIM, _NEAR = 1e-13, 64
# An axis is left as it is while its tail is this many times less than the other's.
_MINOR = 30
# A wave can carry the rounding errors of its data to this many times eps (empirical).
_NOISY = 8192


class Outcome(NamedTuple):
    """A solution, with its faults of each kind."""

    result: Attempt
    error: Float[Array, ""] | float
    mistakes: list[Fault]
    failures: list[Fault]


def _coarser(degree: Degree) -> Degree:
    n, m = (max(min(3 * k // 4, k - 2), 3) for k in degree)
    return n, m


def _again(problem: Problem, result: Attempt, degree: Degree) -> Attempt:
    """The solution at another degree, with no derivatives."""
    return attempt(
        problem.still(), degree, resize(primal_values(result.coeffs), degree)
    )


def _measure(problem: Problem, result: Attempt) -> tuple[Attempt, Estimate]:
    """A solution at a second degree, and the error of the first by that."""
    n, m = degree = degree_of(result.coeffs)
    if max(degree) > _LOW:
        other = _again(problem, result, _coarser(degree))
        return other, with_aliasing(problem, result, estimate(problem, other, result))
    other = _again(problem, result, (max(2 * n, _TRUSTED), max(2 * m, _TRUSTED)))
    errors = with_aliasing(problem, other, estimate(problem, result, other))
    truncation = 1.5 * errors.change + errors.truncation  # With room between points.
    truncation = namespace(errors).where(other.progress.settled, truncation, math.inf)
    return other, errors._replace(truncation=truncation)


def at_degree(
    problem: Problem, degree: Degree, guess: Guess, rtol: float | None, measure: bool
) -> Outcome:
    """The solution at that degree. To `measure` its error takes a second solve."""
    result = attempt(problem, degree, guess(degree))
    failures = stalls(problem, result) + corners(problem, result, rtol)
    rough, error = coarseness(problem, result), math.nan
    if measure or any_known(failures + rough) or rtol is not None:
        other, errors = _measure(problem, result)
        error = namespace(errors).where(result.progress.settled, errors.error, math.inf)
        if rtol is not None:
            message = shortfall(problem, other, result, errors, f"degree={degree}")
            failures.append(Fault(~(errors.error <= rtol * errors.size), message))
            excess = derivative_aliasing(problem, result.coeffs)
            failures.append(rough_derivative(excess > rtol, degree))
    return Outcome(result, error, mistakes(problem, result), failures + rough)


class _Level(NamedTuple):
    """A solution that has been compared with the one before it."""

    coarse: Attempt
    fine: Attempt
    errors: Estimate

    @property
    def share(self) -> float:
        """The relative error."""
        return float(self.errors.error / nonzero(self.errors.size))

    def checked(self, problem: Problem) -> "_Level":
        """With the error from unresolved data. That takes a fine grid, so it is left
        until a level is about to be returned."""
        return self._replace(errors=with_aliasing(problem, self.fine, self.errors))


def _next_rung(degree: int) -> int:
    """The next of 16, 24, 32, 48, 64 and so on."""
    power = 1 << degree.bit_length()
    return 3 * power // 4 if degree < 3 * power // 4 else power


def _is_early(degree: Degree, limit: Degree) -> list[bool]:
    return [k < min(_TRUSTED, most) for k, most in zip(degree, limit, strict=True)]


def _finer(
    problem: Problem, coeffs: Coeffs, limit: Degree, found: Aliasing | None = None
) -> Degree | None:
    """The next degree, higher on each axis that needs it, if that is allowed."""
    degree, tail = degree_of(coeffs), tails(coeffs)
    if found is not None:
        tail = [max(tail[axis], found.along(axis)) for axis in (0, 1)]
    n, m = (
        k if not early and size < max(tail) / _MINOR else min(_next_rung(k), most)
        for k, most, size, early in zip(
            degree, limit, tail, _is_early(degree, limit), strict=True
        )
    )
    return (n, m) if (n, m) != degree and choose(problem, (n, m)) else None


def _is_enough(levels: list[_Level], eps: float, rtol: float | None) -> bool:
    """Whether the last level meets the tolerance, or more is not worth the cost."""
    now, fair = levels[-1], rtol or fair_tolerance(eps)
    truncation, rounding, size, *_ = now.errors
    aim = rtol or max(_AIM, 16 * eps)
    if now.share <= aim:
        return True
    if truncation <= rounding:
        # Go on only if the rounding error leaves room within the tolerance.
        return bool(now.share <= fair or rounding > fair * size / 2)
    if len(levels) < 2 or now.share > fair:
        return False
    degrees = [np.array(degree_of(level.fine.coeffs)) for level in levels[-2:]]
    is_slow = now.share * max(degrees[1] / degrees[0]) ** _SLOW > levels[-2].share
    return is_slow and (max(degrees[1]) >= _AMPLE or now.share <= _NEAR * aim)


def _final(problem: Problem, levels: list[_Level], fair: float) -> _Level:
    """The last level. But if the error was near rounding level, short of the tolerance,
    and has grown since, that is rounding error too, and the earlier level is better."""
    last, best = levels[-1].checked(problem), min(levels, key=lambda level: level.share)
    is_floor = lambda share: fair < share < min(last.share / 2, _NOISY * problem.eps)
    if is_floor(best.share) and is_floor((best := best.checked(problem)).share):
        errors = best.errors._replace(truncation=0.0, rounding=best.errors.error)
        return best._replace(errors=errors)
    return last


def _judged(
    problem: Problem, level: _Level, limit: Degree, rtol: float | None
) -> Outcome:
    """The final level, with its verdict."""
    coeffs, found = level.fine.coeffs, level.errors.aliasing
    is_capped = any(k == most for k, most in zip(degree_of(coeffs), limit, strict=True))
    can_grow = _finer(problem, coeffs, (MOST_DEGREE, MOST_DEGREE), found)
    name = f"max_degree={limit}" if is_capped and can_grow else None
    is_short = not level.share <= (rtol or fair_tolerance(problem.eps))
    short = [Fault(True, shortfall(problem, *level, name))] if is_short else []
    failures = corners(problem, level.fine, rtol) + short
    return Outcome(level.fine, level.errors.error, [], failures)


def adaptively(
    problem: Problem,
    limit: Degree,
    guess: Guess,
    rtol: float | None,
    show: Callable[[Degree], Any],
) -> Outcome:
    """Raise the degree, axis by axis, until the error is small enough."""
    degree: Any = tuple(min(_FIRST, k) for k in _coarser(limit))
    coarse, levels, fair = None, [], rtol or fair_tolerance(problem.eps)
    while degree:
        show(degree)
        start = guess(degree) if coarse is None else resize(coarse.coeffs, degree)
        fine = attempt(problem, degree, start)
        wrong, stalled = mistakes(problem, fine), stalls(problem, fine)
        finer = _finer(problem, fine.coeffs, limit)
        if any_known(wrong + stalled):
            if levels and levels[-1].share <= fair:
                levels[-1] = levels[-1].checked(problem)
                if levels[-1].share <= fair:
                    break
            is_confirmed = coarse is None and max(degree) >= _PATIENT
            if is_confirmed or not finer or not all(fine.finite):
                return Outcome(fine, math.inf, wrong, stalled)
            degree, coarse = finer, None
            continue
        if coarse and not any(_is_early(degree, limit)):
            levels.append(_Level(coarse, fine, estimate(problem, coarse, fine)))
            jumps = max(degree) >= _AMPLE and any_known(corners(problem, fine, rtol))
            if jumps:
                break
            if not finer or _is_enough(levels, problem.eps, rtol):
                levels[-1] = levels[-1].checked(problem)
                if _is_enough(levels, problem.eps, rtol):
                    break
                finer = _finer(problem, fine.coeffs, limit, levels[-1].errors.aliasing)
        if not finer and not levels:  # Only this degree could be solved.
            return at_degree(problem, degree, guess, fair, True)
        degree, coarse = finer, fine
    return _judged(problem, _final(problem, levels, fair), limit, rtol)
