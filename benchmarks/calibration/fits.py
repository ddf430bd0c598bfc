"""Families for `fit` and `fit_grid` with an automatic smoothness, on the unit square.

A fit is silently wrong if its 95% band holds the truth on under half of the domain.
"""

import numpy as np
from numpy import exp, sin

import jaxcheb2 as jc

from .trial import Rating, Result, log_uniform, working_type

UNIT = (0, 1), (0, 1)
_CHECKED = np.random.default_rng(0).random((2, 1000))


def _surface(rng):
    """A hill on a slope, of height about 1."""
    (x0, y0), (a, b) = rng.uniform(0.2, 0.8, 2), rng.uniform(-0.5, 0.5, 2)
    width = log_uniform(rng, 0.15, 0.6)
    hill = lambda x, y: exp(-((x - x0) ** 2 + (y - y0) ** 2) / width**2)
    return lambda x, y: hill(x, y) + a * x + b * x * y


def _scatter(rng):
    return rng.random((2, int(log_uniform(rng, 100, 1500))))


def _noise(rng, like):
    return log_uniform(rng, 0.003, 0.2) * rng.normal(size=like.shape)


def _trial(rng, f, x, y, z, fit=jc.fit, degree="auto", **options):
    """Fit z, which are values of f, in random units and from a random zero."""
    scale, offset = log_uniform(rng, 1e-3, 1e3), rng.choice([0, 0, 300])

    def run():
        values = scale * (z + offset)
        p, report = fit(x, y, values, degree, UNIT, **options, full_output=True)
        exact = scale * (f(*_CHECKED) + offset)
        rounding = 4 * np.finfo(working_type()).eps * abs(exact).max()
        band = 1.96 * np.asarray(report.stderr(*_CHECKED), float) + rounding
        coverage = np.mean(abs(np.asarray(p(*_CHECKED), float) - exact) <= band)
        rating = Rating.RIGHT if coverage >= 0.5 else Rating.WRONG
        return Result(rating, p.coeffs.size, coverage)

    return run


def scattered(rng):
    f, (x, y) = _surface(rng), _scatter(rng)
    return _trial(rng, f, x, y, f(x, y) + _noise(rng, x))


def clustered(rng):
    f, centres = _surface(rng), rng.random((2, rng.integers(8, 30)))
    x, y = np.clip(rng.normal(centres.repeat(20, 1), 0.04), 0, 1)
    return _trial(rng, f, x, y, f(x, y) + _noise(rng, x))


def replicated(rng):
    f, sites = _surface(rng), rng.random((2, rng.integers(12, 60)))
    x, y = sites.repeat(rng.integers(2, 20), 1)
    return _trial(rng, f, x, y, f(x, y) + _noise(rng, x))


def smoothed(rng):
    """At a fixed degree, with replicates, and the smoothing by cross-validation."""
    f, sites = _surface(rng), rng.random((2, rng.integers(50, 100)))
    x, y = sites.repeat(rng.integers(1, 20), 1)
    return _trial(rng, f, x, y, f(x, y) + _noise(rng, x), degree=10, smoothing="auto")


def waves(rng):
    (a, b), (x, y) = log_uniform(rng, 5, 25, 2), rng.random((2, 1500))
    f = lambda x, y: sin(a * x) * sin(b * y)
    return _trial(rng, f, x, y, f(x, y) + _noise(rng, x))


def small_design(rng):
    """A quadratic on a face-centred design: 3 × 3, with repeats in the middle."""
    c, centres = rng.normal(size=6), np.ones((2, rng.integers(0, 6)))
    f = lambda x, y: np.tensordot(c, [1 + 0 * x, x, y, x * x, x * y, y * y], 1)
    x, y = np.c_[np.indices((3, 3)).reshape(2, -1), centres] / 2
    return _trial(rng, f, x, y, f(x, y) + _noise(rng, x))


def fine_waves(rng):
    """On a table, and so regular that no coarse fit sees any trace of them."""
    (a, b), x = rng.uniform(15, 28, 2), np.linspace(0, 1, rng.integers(40, 65))
    f = lambda x, y: sin(a * x) * sin(b * y)
    z = f(x[:, None], x[None])
    return _trial(rng, f, x, x, z + _noise(rng, z), jc.fit_grid)


def nearly_exact(rng):
    f, (x, y) = _surface(rng), _scatter(rng)
    return _trial(rng, f, x, y, f(x, y) + 1e-6 * _noise(rng, x))


def _table(rng, f, noise):
    x, y = (np.linspace(0, 1, int(n)) for n in log_uniform(rng, 5, 60, 2))
    z = f(x[:, None], y[None])
    return _trial(rng, f, x, y, z + noise * _noise(rng, z), jc.fit_grid)


def noisy_table(rng):
    return _table(rng, _surface(rng), 1)


def exact_table(rng):
    """It is steep along x and linear along y, as many printed tables are."""
    x0, steepness = rng.uniform(0.3, 0.7), log_uniform(rng, 2, 10)
    return _table(rng, lambda x, y: np.tanh(steepness * (x - x0)) * (1 + y), 0)


def kinked_table(rng):
    x0, rate = rng.uniform(0.3, 0.7), rng.uniform(-2, 2)
    return _table(rng, lambda x, y: np.maximum(x - x0, 0) * exp(rate * y), 0)


def smooth_table(rng):
    return _table(rng, _surface(rng), rng.choice([0, 1e-4]))


def few_rows(rng):
    """Three to eight, evenly spaced or crowded to one end, of a curve that is often
    odd or even about the middle."""
    rows, rate = rng.integers(3, 9), log_uniform(rng, 1, 4)
    x = np.linspace(0, 1, rows) ** rng.choice([1, 1, 3])
    curve, x0 = rng.choice([np.tanh, np.cos, exp]), rng.choice([0.5, rng.random()])
    f = lambda x, y: curve(rate * (x - x0)) * exp(y)
    y = np.linspace(0, 1, rng.integers(5, 12))
    return _trial(rng, f, x, y, f(x[:, None], y[None]).round(4), jc.fit_grid)


def robust_with_ties(rng):
    hill, (x, y), height = _surface(rng), _scatter(rng), log_uniform(rng, 1, 10)
    f = lambda x, y: height * hill(x, y)
    z = np.round(f(x, y) + 0.4 * rng.normal(size=len(x)))
    return _trial(rng, f, x, y, z, robust=True)


def robust_with_counts(rng):
    hill, (x, y), mean = _surface(rng), _scatter(rng), log_uniform(rng, 0.1, 30)
    f = lambda x, y: mean * exp(hill(x, y))
    return _trial(rng, f, x, y, rng.poisson(f(x, y)), robust=True)


def _with_outliers(rng, x, y, is_outlier):
    f, size = _surface(rng), log_uniform(rng, 1, 1e4)
    z = f(x, y) + _noise(rng, x) + size * is_outlier
    return _trial(rng, f, x, y, z, robust=True)


def single_outliers(rng):
    x, y = _scatter(rng)
    return _with_outliers(rng, x, y, rng.random(len(x)) < 0.05)


def clumped_outliers(rng):
    (x, y), (a, b) = _scatter(rng), rng.random((2, 5, 1))
    return _with_outliers(rng, x, y, (np.hypot(x - a, y - b) < 0.04).any(0))


FAMILIES = {
    family.__name__.replace("_", " "): family
    for family in (
        *(scattered, clustered, replicated, smoothed, waves),
        *(fine_waves, small_design, nearly_exact),
        *(noisy_table, exact_table, kinked_table, smooth_table, few_rows),
        *(robust_with_ties, robust_with_counts, single_outliers, clumped_outliers),
    )
}
