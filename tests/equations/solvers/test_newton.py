"""The damped Newton iteration."""

import numpy as np
import pytest
from jax.numpy import exp, pi, sin

import jaxcheb2 as jc
from tests.equations.gallery import (
    bratu,
    laplacian,
)
from tests.helpers import UNIT, close


def test_bratu_has_two_solutions(dtype):
    lower, report = jc.solve(bratu(6), UNIT, full_output=True)
    close(lower(0.5, 0.5), 0.79710906275171, 100)
    assert report.steps >= 1
    arch = lambda x, y: 3 * sin(pi * x) * sin(pi * y)
    upper = jc.solve(bratu(6), UNIT, guess=arch, degree=40)
    assert upper(0.5, 0.5) > 2
    assert abs(upper.laplacian()(0.4, 0.5) + 6 * exp(upper(0.4, 0.5))) < 0.01
    again = jc.solve(bratu(6), UNIT, guess=upper, degree=40, full_output=True)
    assert again[1].steps <= 2


def test_the_zero_solution_is_found_exactly():
    cubic = lambda x, y, u: u.xx + u.yy - u.value**3
    for p in jc.solve(laplacian), jc.solve(cubic, guess=1):
        assert not np.asarray(p.coeffs).any()


@pytest.mark.parametrize("degree", [16, pytest.param(None, marks=pytest.mark.slow)])
def test_newton_stalls_beyond_the_fold_of_bratu(degree, dtype):
    equation = lambda x, y, u: u.xx + u.yy + 8 * exp(u.value)
    with pytest.raises(jc.ConvergenceError, match="Newton's iteration stalled") as info:
        jc.solve(equation, UNIT, degree=degree)
    assert (info.value.report.converged, info.value.report.error) == (False, np.inf)


def test_a_stall_is_detected_beside_a_large_offset(single):
    equation = lambda x, y, u: u.xx + u.yy + 6.9 * exp(u.value - 3000)
    side = lambda x, y, u: u.value - 3000
    with pytest.raises(jc.ConvergenceError, match="Newton's iteration stalled"):
        jc.solve(equation, UNIT, boundary=side, degree=16)
