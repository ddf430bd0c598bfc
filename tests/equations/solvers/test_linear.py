"""Fast diagonalisation, GMRES and the dense solve."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.numpy import exp, pi, sin

import jaxcheb2 as jc
from tests.equations.gallery import (
    COMMON,
    conductor,
    laplacian,
    manufactured,
    torsion,
)
from tests.helpers import SKEW, UNIT, close, random_series


@given(st.integers(0, 2**32), st.floats(0.1, 10), st.floats(0, 10), st.integers(-9, 9))
def test_a_polynomial_is_reproduced(seed, a, b, power):
    truth = random_series(seed) * 10.0**power
    source = a * truth.diff(x=2) + truth.diff(y=2) - b * truth
    flux = truth.diff(x=1) + b * truth
    p = jc.solve(
        lambda x, y, u: a * u.xx + u.yy - b * u.value - source(x, y),
        SKEW,
        boundary=lambda x, y, u: u.value - truth(x, y),
        right=lambda x, y, u: u.x + b * u.value - flux(x, y),
        degree=(9, 8),
    )
    close(p.coeffs, truth.resize((9, 8)).coeffs, 500)


def test_iterations_do_not_grow_with_the_degree():
    equation = lambda x, y, u: conductor(x, y, u) + 1
    low, high = (jc.solve(equation, degree=n, full_output=True)[1] for n in (32, 128))
    assert 0 < high.iterations <= low.iterations + 1 < 20
    assert jc.solve(torsion, degree=32, full_output=True)[1].iterations == 0


@pytest.mark.parametrize(("factor", "width"), [(1e25, 1), (1e-25, 1), (1, 1e-6)])
def test_scale_does_not_matter(factor, width, single):
    equation = lambda x, y, u: u.xx + (1 + x / width) * u.yy + factor
    p = jc.solve(equation, ((0, width),) * 2, degree=20)
    unit = jc.solve(lambda x, y, u: u.xx + (1 + x) * u.yy + 1, UNIT, degree=20)
    close(p.coeffs, np.asarray(unit.coeffs) * (factor * width**2), 20)


@pytest.mark.slow
def test_a_dense_solve_takes_over_from_gmres():
    case = manufactured(
        lambda x, y, u: (u.xx + u.yy) / 1e5 + u.x + u.y - u.value,
        lambda x, y: exp(x * y),
    )
    p, report = case.solve(degree=39, full_output=True)
    assert report.iterations < 5
    assert case.error(p)[0] < 1e4 * np.finfo(float).eps


@pytest.mark.slow
def test_a_million_unknowns():
    case = manufactured(laplacian, lambda x, y: sin(5 * pi * x) * sin(3 * pi * y))
    assert case.error(case.solve(degree=1024))[0] < 500 * np.finfo(float).eps


@pytest.mark.slow
def test_transport_with_4096_coefficients_and_more():
    case = COMMON["transport"]
    assert case.error(case.solve(degree=64))[0] < 500 * np.finfo(float).eps
