"""What makes a result right, refused or silently wrong."""

import enum
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxcheb2 as jc


class Rating(enum.Enum):
    RIGHT = "right"
    REFUSED = "refused"  # By an error, a warning, or a report that is not converged.
    WRONG = "silently wrong"


class Result(NamedTuple):
    rating: Rating
    cost: float | None = None
    coverage: float | None = None  # The share of the domain where a fit's band holds.


class Truth(NamedTuple):
    """A function in float64, its domain, and the place where it is hardest."""

    f: Callable
    domain: tuple
    feature: tuple


def working_type():
    return jnp.result_type(float)


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def tolerance(rng):
    """From loose, down to a thousand roundings or so."""
    return log_uniform(rng, 1e-4 if working_type() == np.float32 else 1e-12, 1e-2)


def attempt(trial):
    """The result of a trial, which is a function of no arguments."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            result = trial()
        except (jc.ConvergenceError, ValueError):
            return Result(Rating.REFUSED)
    return Result(Rating.REFUSED) if caught else result


def _points(truth):
    """Over the domain, and at every distance from the feature. They are exact in the
    working precision, and clear of the edges, where a formula may have no value."""
    rng, (low, high) = np.random.default_rng(0), np.transpose(truth.domain)
    spread = rng.uniform(low, high, (2000, 2))
    offsets = rng.normal(size=(2000, 2)) * log_uniform(rng, 1e-7, 0.1, (2000, 2))
    near = truth.feature + (high - low) * offsets
    points = np.concatenate([spread, near]).astype(working_type()).astype(float)
    return points[((low < points) & (points < high)).all(1)].T


def judge(p, report, cost, truth, rtol, relative=False):
    """Wrong is over 3 tolerances, or over 10 times the estimate, and above rounding."""
    if not report.converged:
        return Result(Rating.REFUSED)
    (x, y), eps = _points(truth), np.finfo(working_type()).eps
    exact = truth.f(x, y)
    error = abs(np.asarray(p(x, y), float) - exact)
    size = abs(exact) if relative else abs(exact).max()
    # Rounding is that of the values, and what that of x and y causes: typically, and at
    # this point, which may be within a few floats of a jump.
    nearby = [truth.f(x * (1 + k * eps), y * (1 + k * eps)) for k in (-4, 4)]
    moved = abs(np.array(nearby) - exact).max(0)
    rounding = (
        100 * eps * size + 2 * moved + (0 if relative else np.quantile(moved, 0.9))
    )
    allowed = np.minimum(3 * rtol * size, 10 * float(report.error))
    is_right = (error <= np.maximum(allowed, rounding)).all()
    return Result(Rating.RIGHT if is_right else Rating.WRONG, cost)
