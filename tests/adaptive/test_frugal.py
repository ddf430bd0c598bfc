"""Construction where samples are dear, or noisy."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import chebyshev
from scipy.integrate import solve_ivp

import jaxcheb2 as jc
from tests.helpers import UNIT, Counted

FINE = np.cos(np.pi * (np.arange(101) + 0.5) / 101)
GALLERY = [
    lambda x, y: np.exp(x * y),
    lambda x, y: np.sin(6 * x) * np.cos(y),
    lambda x, y: 1 / (3 + x + y),
    lambda x, y: np.exp(-4 * ((x - 0.2) ** 2 + y * y)),
]
smooth = lambda x, y: np.cos(2 * x + y) * np.exp(x / 2)


def error(p, f):
    return abs(p.grid(FINE, FINE) - f(FINE[:, None], FINE)).max()


def smallest_grid(f, tolerance):
    def spread(n):
        nodes = chebyshev.chebpts2(n + 1)
        table = chebyshev.chebvander(nodes, n)
        return nodes, chebyshev.chebvander(FINE, n) @ np.linalg.inv(table)

    axes, truth = [spread(n) for n in range(1, 30)], f(FINE[:, None], FINE)
    pairs = sorted(
        ((a, b) for a in axes for b in axes), key=lambda p: len(p[0][0]) * len(p[1][0])
    )
    for (x, a), (y, b) in pairs:
        if abs(a @ f(x[:, None], y) @ b.T - truth).max() <= tolerance:
            return len(x) * len(y)


def test_a_black_box_costs_little_more_than_the_smallest_grid():
    ratios = []
    for f in GALLERY:
        for rtol in 1e-3, 1e-5, 1e-8:
            g, tolerance = Counted(f), rtol * abs(f(FINE[:, None], FINE)).max()
            p, report = jc.approximate(jc.blackbox(g), rtol=rtol, full_output=True)
            assert error(p, f) <= min(tolerance, 2 * report.error)
            ratios.append(len(g.points) / smallest_grid(f, tolerance))
    assert np.median(ratios) <= 2.5


@given(*[st.floats(-6, 6)] * 3, st.integers(2, 5))
def test_the_error_is_honest(dtype, a, b, c, digits):
    f = lambda x, y: np.cos(a * x + b * y + c) / (1.5 + x * y)
    p, report = jc.approximate(jc.blackbox(f), atol=10.0**-digits, full_output=True)
    assert error(p, f) <= 2 * report.error + 20 * np.finfo(dtype).eps
    assert report.converged and report.error <= 10.0**-digits


@pytest.mark.parametrize(
    ("f", "tip", "rtol"),
    [
        (lambda x, y: abs(x - 0.3) + y, (0.3, 0.5), 1e-4),
        (lambda x, y: np.hypot(x - 0.64, y - 0.62), (0.64, 0.62), 1e-3),
    ],
)
def test_a_kink_or_a_cone_is_met_or_refused(f, tip, rtol):
    options = {"rtol": rtol, "max_samples": 5000, "full_output": True}
    p, report = jc.approximate(jc.blackbox(f), UNIT, **options)
    assert not report.converged or abs(p(*tip) - f(*tip)) <= 3 * rtol * f(0, 0)


def test_an_ode():
    def ode(k, t):
        return solve_ivp(lambda _, u: -k * u * u, (0, t), [1], rtol=1e-8).y[0, -1]

    p = jc.approximate(jc.blackbox(f := Counted(ode)), ((0.5, 1), (1, 2)), rtol=1e-4)
    assert len(f.points) <= 121 and abs(p(0.7, 1.1) - 1 / 1.77) < 1e-4


KINDS = {
    "black box": jc.blackbox,
    "Python": lambda f: lambda x, y: f(float(x), float(y)),
    "NumPy": lambda f: lambda x, y: f(np.asarray(x), np.asarray(y)),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("budget", [45, 99, 300, 1200, 5000, 9000])
def test_max_samples_is_never_exceeded(kind, budget):
    kink = lambda x, y: abs(x - y / 3)
    with pytest.raises(jc.ConvergenceError, match=f"max_samples={budget}") as caught:
        jc.approximate(KINDS[kind](f := Counted(kink)), max_samples=budget)
    p, report = caught.value.series, caught.value.report
    assert report.samples <= sum(np.broadcast(*xy).size for xy in f.points) <= budget
    assert not report.converged and error(p, kink) < min(0.3, 5 * report.error)


def test_a_budget_for_jax_code():
    f = lambda x, y: jnp.exp(x * y)
    p, report = jc.approximate(f, max_samples=600, full_output=True)
    assert report.converged and report.samples <= 600 and error(p, f) < 2e-14
    with pytest.raises(ValueError, match="too few"):
        jc.approximate(f, max_samples=10)
    with pytest.raises(ValueError, match="max_samples"):
        jax.jit(lambda: jc.approximate(f, pad_to=16, max_samples=600))()


def jittery(sigma, f=smooth):
    rng = np.random.default_rng(0)
    return Counted(lambda x, y: f(x, y) + sigma * rng.normal())


@pytest.mark.parametrize(("kind", "most"), [("black box", 600), ("Python", 1500)])
def test_noise_is_cut_off_or_measured(dtype, kind, most):
    p = jc.approximate(KINDS[kind](f := jittery(1e-3)), atol=3e-3)
    assert len(f.points) < most and max(p.degree) < 12 and error(p, smooth) < 3e-3
    with pytest.raises(jc.ConvergenceError, match="noisy") as caught:
        jc.approximate(KINDS[kind](f := jittery(1e-3)), atol=1e-5)
    found = re.search(r"about (\S+?),.*atol=(\S+)\.", str(caught.value))
    sigma, advice = map(float, found.groups())
    assert len(f.points) < 3 * most and 0.8e-3 < sigma < 1.2e-3
    assert error(caught.value.series, smooth) < 3e-3
    assert (
        error(jc.approximate(KINDS[kind](jittery(1e-3)), atol=advice), smooth) < advice
    )


def test_values_rounded_to_a_few_digits():
    printed = jc.blackbox(lambda x, y: float(f"{smooth(x, y):.4f}"))
    with pytest.raises(jc.ConvergenceError, match="noisy"):
        jc.approximate(printed)
    assert error(jc.approximate(printed, atol=1e-4), smooth) < 1e-4


@pytest.mark.parametrize("size", [1, 1e-4])
def test_a_wave_is_not_noise(size):
    f = lambda x, y: smooth(x, y) + size * np.sin(70 * x + math.pi / 5 + 40 * y * y)
    assert error(jc.approximate(f), f) < 1e-12
