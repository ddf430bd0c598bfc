"""Rounding error in f, and features that must not be taken for it."""

import mpmath
import numpy as np
import pytest
from scipy import special

import jaxcheb2 as jc
from tests.helpers import UNIT, close
from tests.piecewise.gallery import (
    checked_piecewise,
    errors,
)


@pytest.mark.slow
@pytest.mark.parametrize(("length", "frequency"), [(1e3, 50), (1e4, 20), (1e4, 100)])
def test_a_damped_oscillation_is_not_taken_for_rounding(dtype, length, frequency):
    f = lambda t, a: 1 + a * np.exp(-t) * np.sin(frequency * t)
    early = [(t, 2.0) for t in np.geomspace(1e-3, 10, 100)]
    checked_piecewise(f, ((0, length), (1, 2)), *early, rtol=1e-3)


def test_a_formula_that_is_only_rounding_near_an_edge_is_not_followed(dtype):
    def f(x, y):
        x = np.asarray(x, dtype)  # For small x the formula gives 0, and not 1/2.
        return np.where(x == 0, 0.5, (1 - np.cos(x)) / x**2) + y

    s = jc.piecewise(f, UNIT, rtol=1e-3)
    error, size = errors(s, lambda x, y: np.sinc(x / 2 / np.pi) ** 2 / 2 + y)
    assert len(s.boxes) == 1 and error.max() <= 3e-3 * size.max()


@pytest.mark.parametrize("kind", ["NaN edge", "mended edge", "diagonal"])
def test_the_default_tolerance_allows_for_cancellation(dtype, kind):
    def f(x, y):
        x, y = np.asarray(x, dtype), np.asarray(y, dtype)
        if kind == "diagonal":
            return (x - y) / np.log(x / y)
        at_zero = np.nan if kind == "NaN edge" else 1
        return np.where(x == 0, at_zero, (np.exp(x) - 1) / x) * np.cos(y)

    exact, domain = lambda x, y: special.exprel(x) * np.cos(y), UNIT
    if kind == "diagonal":
        exact = lambda x, y: y * special.exprel(np.log1p((x - y) / y))
        domain = (1, 2), (1, 2)
    s, report = jc.piecewise(f, domain, full_output=True)
    error, size = errors(s, exact, (domain[0][0], domain[1][0]))
    assert report.converged and report.patches <= 4
    # The nearest nodes are a thousandth of a side from where the formula is 0/0.
    assert error.max() <= min(
        1000 * np.finfo(dtype).eps * size.max(), 10 * report.error
    )


@pytest.mark.slow
def test_an_edge_with_a_noisier_formula_of_its_own(dtype):
    f = lambda a, x: special.betainc(np.asarray(a), 0.5, x)
    s = jc.piecewise(f, ((0.5, 5), (0, 1)))
    assert len(s.boxes) < 500
    x = np.r_[np.geomspace(1e-20, 0.5, 8), 1 - np.geomspace(1e-15, 0.3, 12)].astype(
        dtype
    )
    for a in 0.5, 0.75, 4.0:
        with mpmath.workdps(40):
            exact = [mpmath.betainc(a, 0.5, 0, z, regularized=True) for z in x.tolist()]
        close(s(a, x), np.array(exact, float), 96)


def test_the_default_tolerance_allows_for_rounding_in_f():
    f = lambda x, y: np.cos(60 * x * y + 300)
    s, report = jc.piecewise(f, UNIT, full_output=True)
    assert report.converged and errors(s, f)[0].max() <= 3 * report.error < 3e-12
