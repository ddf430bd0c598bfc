"""The incremental loop, for black boxes and small budgets of samples."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import chebyshev
from scipy.integrate import solve_ivp

import jaxcheb2 as jc
from tests.adaptive.helpers import DENSE_POINTS, WRAPPERS, largest_error
from tests.helpers import UNIT, Counted

GALLERY = [
    lambda x, y: np.exp(x * y),
    lambda x, y: np.sin(6 * x) * np.cos(y),
    lambda x, y: 1 / (3 + x + y),
    lambda x, y: np.exp(-4 * ((x - 0.2) ** 2 + y * y)),
]


def smallest_grid(f, tolerance):
    """The fewest nodes of any Chebyshev grid whose interpolant is accurate enough."""

    def nodes_and_interpolation_matrix(n):
        nodes = chebyshev.chebpts2(n + 1)
        table = chebyshev.chebvander(nodes, n)
        return nodes, chebyshev.chebvander(DENSE_POINTS, n) @ np.linalg.inv(table)

    axes = [nodes_and_interpolation_matrix(n) for n in range(1, 30)]
    truth = f(DENSE_POINTS[:, None], DENSE_POINTS)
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
            g = Counted(f)
            tolerance = rtol * abs(f(DENSE_POINTS[:, None], DENSE_POINTS)).max()
            p, report = jc.approximate(jc.blackbox(g), rtol=rtol, full_output=True)
            assert largest_error(p, f) <= min(tolerance, 2 * report.error)
            ratios.append(len(g.points) / smallest_grid(f, tolerance))
    assert np.median(ratios) <= 2.5


@given(*[st.floats(-6, 6)] * 3, st.integers(2, 5))
def test_the_error_is_at_most_twice_the_estimate(dtype, a, b, c, digits):
    f = lambda x, y: np.cos(a * x + b * y + c) / (1.5 + x * y)
    p, report = jc.approximate(jc.blackbox(f), atol=10.0**-digits, full_output=True)
    assert largest_error(p, f) <= 2 * report.error + 20 * np.finfo(dtype).eps
    assert report.converged and report.error <= 10.0**-digits


@pytest.mark.parametrize(
    ("f", "tip", "rtol"),
    [
        (lambda x, y: abs(x - 0.3) + y, (0.3, 0.5), 1e-4),
        (lambda x, y: np.hypot(x - 0.64, y - 0.62), (0.64, 0.62), 1e-3),
    ],
)
def test_a_kink_or_a_cone_is_accurate_or_not_converged(f, tip, rtol):
    options = {"rtol": rtol, "max_samples": 5000, "full_output": True}
    p, report = jc.approximate(jc.blackbox(f), UNIT, **options)
    assert not report.converged or abs(p(*tip) - f(*tip)) <= 3 * rtol * f(0, 0)


def test_an_ode():
    def ode(k, t):
        return solve_ivp(lambda _, u: -k * u * u, (0, t), [1], rtol=1e-8).y[0, -1]

    p = jc.approximate(jc.blackbox(f := Counted(ode)), ((0.5, 1), (1, 2)), rtol=1e-4)
    assert len(f.points) <= 121 and abs(p(0.7, 1.1) - 1 / 1.77) < 1e-4


@pytest.mark.parametrize("kind", WRAPPERS)
@pytest.mark.parametrize("budget", [45, 99, 300, 1200, 5000, 9000])
def test_max_samples_is_never_exceeded(kind, budget):
    kink = lambda x, y: abs(x - y / 3)
    with pytest.raises(jc.ConvergenceError, match=f"max_samples={budget}") as caught:
        jc.approximate(WRAPPERS[kind](f := Counted(kink)), max_samples=budget)
    p, report = caught.value.series, caught.value.report
    assert report.samples <= sum(np.broadcast(*xy).size for xy in f.points) <= budget
    assert not report.converged and largest_error(p, kink) < min(0.3, 5 * report.error)


def test_a_budget_for_jax_code():
    f = lambda x, y: jnp.exp(x * y)
    p, report = jc.approximate(f, max_samples=600, full_output=True)
    assert report.converged and report.samples <= 600 and largest_error(p, f) < 2e-14
    with pytest.raises(ValueError, match="too few"):
        jc.approximate(f, max_samples=10)
    with pytest.raises(ValueError, match="max_samples"):
        jax.jit(lambda: jc.approximate(f, pad_to=16, max_samples=600))()
