import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.numpy import exp, pi, sin

import jaxcheb2 as jc
from tests.equations.gallery import COMMON, RARER, conductor, laplacian, made
from tests.helpers import SKEW, UNIT, close, compilations, random_series

torsion = lambda x, y, u: u.xx + u.yy + 1
bratu = lambda a: lambda x, y, u: u.xx + u.yy + a * exp(u.value)
CASES = [*COMMON, *(pytest.param(name, marks=pytest.mark.slow) for name in RARER)]


@pytest.mark.parametrize("name", CASES)
def test_smooth_solutions(name, dtype):
    case = (COMMON | RARER)[name]
    p, report = case.solve(full_output=True)
    (error, size), eps = case.error(p), np.finfo(dtype).eps
    assert report.converged is True
    assert report.degree == p.degree
    assert np.finfo(p.coeffs.dtype).dtype == dtype
    assert error <= (4000 if dtype == np.float64 else 400) * eps * size
    assert error <= 2 * report.error <= 20_000 * eps * size


def test_corners_slow_convergence(dtype):
    p, report = jc.solve(torsion, full_output=True)
    close(p(0, 0), 0.2946854131260553, 100)
    close(p.integral(), 0.5623080598206149, 100)
    # The Fourier series of the solution, close to a corner.
    x, y, k = 1 - np.geomspace(1e-5, 0.1, 30), 0.999, np.arange(1, 40_000, 2)[:, None]
    decay = np.exp(k * np.pi / 2 * (y - 1)) * (1 + np.exp(-k * np.pi * y))
    terms = (
        np.sin(k * np.pi / 2 * (1 + x[None]))
        * decay
        / (1 + np.exp(-k * np.pi))
        / k**3.0
    )
    truth = (1 - x * x) / 2 - 16 / np.pi**3 * terms.sum(0)
    limit = 1e-8 if dtype == np.float64 else 1e-5
    assert abs(p(x, y) - truth).max() <= report.error <= limit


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


@pytest.mark.parametrize("degree", [6, 11, 16, 24, 32, 48])
def test_the_error_is_honest_at_a_degree_too_low(degree):
    runge = made(laplacian, lambda x, y: 1 / (1 + 50 * ((x - 0.13) ** 2 + y * y)))
    p, report = runge.solve(degree=degree, full_output=True)
    assert p.degree == report.degree == (degree, degree)
    assert report.error / 30 <= runge.error(p)[0] <= report.error


def test_rtol_saves_terms():
    case = made(laplacian, lambda x, y: 1 / (1 + 20 * (x * x + y * y)))
    rough, fine = case.solve(rtol=1e-4), case.solve()
    assert case.error(rough)[0] < 1e-4
    assert 2 * rough.degree[0] < fine.degree[0]


def test_each_axis_gets_its_own_degree():
    p = made(laplacian, lambda x, y: sin(60 * x) * (1 + y)).solve()
    assert p.degree[0] > 80
    assert p.degree[1] <= 32


def test_iterations_do_not_grow_with_the_degree():
    equation = lambda x, y, u: conductor(x, y, u) + 1
    low, high = (jc.solve(equation, degree=n, full_output=True)[1] for n in (32, 128))
    assert 0 < high.iterations <= low.iterations + 1 < 20
    assert jc.solve(torsion, degree=32, full_output=True)[1].iterations == 0


def test_a_new_degree_or_number_compiles_nothing():
    jc.solve(bratu(1.5), UNIT, degree=12)
    with compilations() as names:
        jc.solve(bratu(2.5), ((0, 1), (0, 2)), degree=(17, 40))
    assert names == []


def test_zero_is_found():
    cubic = lambda x, y, u: u.xx + u.yy - u.value**3
    for p in jc.solve(laplacian), jc.solve(cubic, guess=1):
        assert not np.asarray(p.coeffs).any()


@pytest.mark.parametrize(("factor", "width"), [(1e25, 1), (1e-25, 1), (1, 1e-6)])
def test_scale_does_not_matter(factor, width, single):
    equation = lambda x, y, u: u.xx + (1 + x / width) * u.yy + factor
    p = jc.solve(equation, ((0, width),) * 2, degree=20)
    unit = jc.solve(lambda x, y, u: u.xx + (1 + x) * u.yy + 1, UNIT, degree=20)
    close(p.coeffs, np.asarray(unit.coeffs) * (factor * width**2), 20)


def test_a_jitted_equation_is_read_as_well():
    heat = COMMON["heat"]
    case = heat._replace(equation=jax.jit(heat.equation))
    p, report = case.solve(degree=20, full_output=True)
    assert (report.iterations, report.steps) == (0, 1)
    assert case.error(p)[0] < 100 * np.finfo(float).eps


def test_outside_and_progress(capsys):
    p = jc.solve(torsion, rtol=1e-4, outside="clip", progress=True)
    assert p(2, 0) == p(1, 0)
    assert "solving" in capsys.readouterr().err
    assert jnp.isnan(jc.solve(torsion, degree=8)(2, 0))


@pytest.mark.slow
def test_a_dense_solve_takes_over_from_gmres():
    case = made(
        lambda x, y, u: (u.xx + u.yy) / 1e5 + u.x + u.y - u.value,
        lambda x, y: exp(x * y),
    )
    p, report = case.solve(degree=39, full_output=True)
    assert report.iterations < 5
    assert case.error(p)[0] < 1e4 * np.finfo(float).eps


@pytest.mark.slow
def test_a_million_unknowns():
    case = made(laplacian, lambda x, y: sin(5 * pi * x) * sin(3 * pi * y))
    assert case.error(case.solve(degree=1024))[0] < 500 * np.finfo(float).eps


@pytest.mark.slow
def test_transport_with_4096_coefficients_and_more():
    case = COMMON["transport"]
    assert case.error(case.solve(degree=64))[0] < 500 * np.finfo(float).eps
