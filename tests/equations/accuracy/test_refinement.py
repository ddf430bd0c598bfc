"""The choice of degree, and the estimate of the error."""

import numpy as np
import pytest
from jax.numpy import sin

import jaxcheb2 as jc
from tests.equations.gallery import (
    laplacian,
    manufactured,
    torsion,
)
from tests.helpers import close


def test_corner_singularities_slow_convergence(dtype):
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


@pytest.mark.parametrize("degree", [6, 11, 16, 24, 32, 48])
def test_the_error_estimate_holds_at_a_low_degree(degree):
    runge = manufactured(
        laplacian, lambda x, y: 1 / (1 + 50 * ((x - 0.13) ** 2 + y * y))
    )
    p, report = runge.solve(degree=degree, full_output=True)
    assert p.degree == report.degree == (degree, degree)
    assert report.error / 30 <= runge.error(p)[0] <= report.error


def test_rtol_saves_terms():
    case = manufactured(laplacian, lambda x, y: 1 / (1 + 20 * (x * x + y * y)))
    rough, fine = case.solve(rtol=1e-4), case.solve()
    assert case.error(rough)[0] < 1e-4
    assert 2 * rough.degree[0] < fine.degree[0]


def test_each_axis_gets_its_own_degree():
    p = manufactured(laplacian, lambda x, y: sin(60 * x) * (1 + y)).solve()
    assert p.degree[0] > 80
    assert p.degree[1] <= 32


def test_an_incompatible_flux_only_slows_convergence():
    flux = {"left": lambda x, y, u: u.x - 1}
    with pytest.raises(jc.ConvergenceError, match=r"corner \(-1, -?1\).*Pass rtol"):
        jc.solve(laplacian, **flux, max_degree=64)
    k = np.arange(1, 200_000, 2) * np.pi / 2
    truth = -(2 * np.tanh(2 * k) * np.sin(k) / k**2).sum()
    assert abs(jc.solve(laplacian, **flux, rtol=1e-3)(-1, 0) - truth) < 1e-5


def test_a_degree_is_held_to_rtol_if_that_is_given():
    assert jc.solve(torsion, degree=16, rtol=1e-3).degree == (16, 16)
    with pytest.raises(jc.ConvergenceError, match=r"within degree=\(16, 16\)"):
        jc.solve(torsion, degree=16, rtol=1e-9)
    with pytest.raises(jc.ConvergenceError, match="far too low"):
        jc.solve(laplacian, boundary=lambda x, y, u: u.value - sin(40 * x), degree=5)
