"""Singular problems, jumps in corners, and degrees that are far too low."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy import exp, pi, sin

import jaxcheb2 as jc
from tests.equations.gallery import (
    INSULATED,
    conductor,
    laplacian,
    torsion,
)
from tests.helpers import UNIT, close


def test_a_wave_that_the_degree_would_amplify():
    def string(degree):
        start = lambda x, t, u: (u.value - sin(x), u.y)
        wave, domain = lambda x, t, u: u.yy - u.xx, ((0, np.pi), (0, 125))
        return jc.solve(wave, domain, bottom=start, top=None, degree=degree)

    for degree in 16, 32, 48, 64:
        with pytest.raises(jc.ConvergenceError, match="too low"):
            string(degree)
    times = np.linspace(0, 125, 101)
    advised = string((16, 4 * 20))  # There are 20 periods.
    assert abs(advised(np.pi / 2 + 0 * times, times) - np.cos(times)).max() < 1e-3
    close(string((24, 128))(np.pi / 2 + 0 * times, times), np.cos(times), 1000)


helmholtz = lambda k2, f: lambda x, y, u: u.xx + u.yy + k2 * u.value - f

SINGULAR = {
    "a resonance": (helmholtz(2 * np.pi**2, 1), {}),
    "a resonance that the source misses": (helmholtz(5 * np.pi**2, 1), {}),
    "a resonance with no source": (helmholtz(2 * np.pi**2, 0), {}),
    "insulated": (lambda x, y, u: u.xx + u.yy - 1, INSULATED),
    "insulated, with a term that is zero": (helmholtz(0.0, 0), INSULATED),
    "insulated and variable": (
        lambda x, y, u: conductor(x, y, u) + 0.0 * u.value,
        INSULATED,
    ),
    "a variable resonance": (  # x(1 - x) y(1 - y) solves it with no source.
        lambda x, y, u: (
            u.xx + u.yy + (2 / (x - x * x) + 2 / (y - y * y)) * u.value + x - 0.5
        ),
        {},
    ),
    "a wave held at both times": (lambda x, y, u: u.yy - u.xx + 1, {}),
    "one condition twice": (
        lambda x, y, u: u.yy - u.xx,
        {"bottom": lambda x, y, u: (u.value, 2 * u.value), "top": None},
    ),
}


@pytest.mark.parametrize("name", SINGULAR)
@pytest.mark.parametrize("degree", [24, pytest.param(None, marks=pytest.mark.slow)])
def test_a_singular_problem_has_no_best_series(name, degree, dtype):
    equation, sides = SINGULAR[name]
    with pytest.raises(ValueError, match="problem is singular"):
        jc.solve(equation, UNIT, **sides, degree=degree, full_output=True)


def test_a_resonance_that_the_degree_does_not_resolve():
    with pytest.raises(jc.ConvergenceError, match="singular, or so nearly"):
        jc.solve(helmholtz(2 * np.pi**2, 1), UNIT, degree=8)


def test_close_to_a_resonance_is_fine():
    gap, mode = 1e-4, lambda x, y: sin(pi * x) * sin(pi * y)
    equation = lambda x, y, u: u.xx + u.yy + (2 * pi**2 + gap) * u.value - mode(x, y)
    p, report = jc.solve(equation, UNIT, full_output=True)
    assert report.converged
    assert abs(p(0.5, 0.5) - 1 / gap) <= report.error < 1e-8 / gap


@pytest.mark.parametrize("degree", [None, 32])
def test_a_jump_in_a_corner(degree, dtype):
    lid = {"top": lambda x, y, u: u.value - 1, "degree": degree}
    match = r"left and top conditions disagree in their corner \(-1, 1\), by 1"
    with pytest.raises(jc.ConvergenceError, match=match) as info:
        jc.solve(laplacian, **lid)
    assert abs(info.value.series(0, 0) - 0.25) < 1e-3
    report = jc.solve(laplacian, **lid, full_output=True)[1]
    assert not report.converged
    assert report.error > 0.5


def test_an_initial_value_that_disagrees_with_a_side():
    start = lambda x, y, u: u.value - x
    with pytest.raises(jc.ConvergenceError, match=r"right and bottom .* \(1, 0\)"):
        jc.solve(lambda x, y, u: u.y - u.xx, UNIT, bottom=start, top=None, degree=16)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "good", "bad", "match"),
    [
        (lambda a: (helmholtz(a, 1), {}), 1, 2 * np.pi**2, "singular"),
        (
            lambda a: (lambda x, y, u: conductor(x, y, u) - a * u.value, INSULATED),
            1,
            0,
            "singular",
        ),
        (
            lambda a: (lambda x, y, u: u.xx + u.yy + a * exp(u.value), {}),
            6,
            8,
            "Newton",
        ),
        (
            lambda a: (torsion, {"top": lambda x, y, u: u.value - a * x}),
            0,
            1,
            "right and top",
        ),
        (lambda a: (helmholtz(1, jnp.log(a)), {}), 2, -1, "not finite"),
    ],
)
def test_checks_raise_at_run_time(make, good, bad, match, dtype):
    @jax.jit
    def mean(a):
        equation, sides = make(a)
        return jc.solve(equation, UNIT, **sides, degree=16).mean()

    assert np.isfinite(mean(float(good)))
    with pytest.raises(Exception, match=match):
        mean(float(bad)).block_until_ready()
