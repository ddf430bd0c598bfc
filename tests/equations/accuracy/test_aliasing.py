"""Problems whose solutions at two degrees agree, or look converged, and are wrong."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy import cos, exp, pi, sin, tanh

import jaxcheb2 as jc
from benchmarks.calibration import equations, results
from benchmarks.calibration.trial import Rating
from tests.equations.gallery import (
    along_x,
    along_y,
    laplacian,
    manufactured,
    poisson,
)
from tests.helpers import UNIT, close

dirichlet = lambda level: lambda x, y, u: u.value - level
ODD_MULTIPLES_OF_PI = np.arange(1, 200, 2) * np.pi


def unresolved_message_and_place(equation, domain=UNIT, **options):
    """The message, and the place that it names."""
    with pytest.raises(jc.ConvergenceError, match="does not resolve") as info:
        jc.solve(equation, domain, **options)
    message = str(info.value)
    return message, np.array(re.findall(r"near \((\S+), (\S+)\)", message)[0], float)


def gaussian_source_problem(sigma):
    squared = lambda x, y: ((x - 0.475) ** 2 + (y - 0.475) ** 2) / (2 * sigma**2)
    return poisson(lambda x, y: 100 * exp(-squared(x, y)) / (2 * pi * sigma**2))


@pytest.mark.parametrize("limit", [{"max_degree": 32}, {"degree": 16, "rtol": 1e-3}])
def test_a_narrow_source_is_found_and_located(limit, dtype):
    message, place = unresolved_message_and_place(
        gaussian_source_problem(0.003), boundary=dirichlet(20), **limit
    )
    assert "resolve the equation" in message
    assert "allow a higher degree" in message
    assert abs(place - 0.475).max() < 0.03  # Half the distance between points.


@pytest.mark.slow
def test_a_narrow_source_is_solved_at_a_higher_degree():
    # The sine series of the solution, at the source's centre.
    sigma, rtol, k = 0.003, 1e-4, np.arange(1, 1000) * np.pi
    weights, squares = np.sin(0.475 * k) ** 2 * np.exp(-((k * sigma) ** 2) / 2), k**2
    truth = 20 + 400 * weights @ (1 / np.add.outer(squares, squares)) @ weights
    p = jc.solve(
        gaussian_source_problem(sigma), UNIT, boundary=dirichlet(20), rtol=rtol
    )
    assert abs(p(0.475, 0.475) - truth) < rtol * truth


def test_the_estimate_at_a_fixed_degree_covers_a_missed_source():
    options = {"boundary": dirichlet(20), "degree": 32, "full_output": True}
    p, report = jc.solve(gaussian_source_problem(0.003), UNIT, **options)
    assert 80 < 101.6 - p(0.475, 0.475) < report.error


def test_a_faint_disc_of_the_stated_width_is_found_anywhere(rng):
    for x0, y0 in [*rng.uniform(0.01, 0.99, (3, 2)).tolist(), (0.5, 0.0025)]:
        disc = lambda x, y, a=x0, b=y0: 1e-20 * (jnp.hypot(x - a, y - b) < 0.0025)
        place = unresolved_message_and_place(poisson(disc), max_degree=32)[1]
        assert abs(place - (x0, y0)).max() < 0.05


@pytest.mark.parametrize("part", [lambda u: u.value, lambda u: u.y])
def test_a_narrow_feature_of_a_condition(part):
    top = lambda x, y, u: part(u) - (abs(x - 0.475) < 0.0025)
    message, place = unresolved_message_and_place(laplacian, top=top, max_degree=32)
    assert "resolve the top condition" in message
    assert abs(place - (0.475, 1)).max() < 0.03


def test_a_thin_wall_is_refused_and_a_wider_one_solved():
    def wall(width):
        k = lambda x: 5.5 + 4.5 * tanh((x - 0.475) / width)
        return lambda x, y, u: k(x) * (u.xx + u.yy) + jax.grad(k)(x) * u.x

    sides = {"boundary": along_y, "left": dirichlet(100), "right": dirichlet(0)}
    message, place = unresolved_message_and_place(wall(0.001), **sides, max_degree=48)
    assert "along x. Smooth or widen it" in message
    assert abs(place[0] - 0.475) < 0.03
    # The temperature falls in proportion to this integral of 1 / k.
    width, rtol, z = 0.1, 1e-6, np.array([0, 0.5, 1]) - 0.475
    resistance = z - 0.45 * width * np.log1p(10 * np.exp(2 * z / width))
    truth = 100 * (resistance[2] - resistance[1]) / (resistance[2] - resistance[0])
    assert abs(jc.solve(wall(width), UNIT, **sides, rtol=rtol)(0.5, 0.5) - truth) < (
        100 * rtol
    )


def test_a_short_pulse_is_refused_and_solved_in_time_slabs():
    heater = lambda x, t, u: u.y - 1e-4 * u.xx - ((t > 1680) & (t < 1740))
    sides = {"boundary": along_x, "top": None}
    hour = (0, 1), (0, 3600)
    message, place = unresolved_message_and_place(
        heater, hour, **sides, bottom=dirichlet(20), max_degree=32
    )
    assert re.search("along y.*shorter times", message)
    assert abs(place[1] - 1710) < 0.03 * 3600
    # The far end of a time slab is a collocation point, so the heater is set for each.
    level = 20.0
    for times, power in ((0, 1680), 0.0), ((1680, 1740), 1.0), ((1740, 3600), 0.0):
        equation = lambda x, t, u, power=power: u.y - 1e-4 * u.xx - power
        p = jc.solve(equation, ((0, 1), times), **sides, bottom=dirichlet(level))
        level = float(p(0.5, times[1]))
    close(level, 80, 1000)


def test_a_strip_that_two_grids_misplace_alike():
    strip = poisson(lambda x, y: (x > 0.885) & (x < 0.898))
    # The sine series in y, each of whose terms solves an ordinary equation in x.
    a, b, x, k = 0.885, 0.898, 0.89, ODD_MULTIPLES_OF_PI
    ends = np.sinh(k - k * x) * np.cosh(k * a) + np.sinh(k * x) * np.cosh(k - k * b)
    truth = (4 * np.sin(k / 2) / k**3 * (1 - ends / np.sinh(k))).sum()
    for degree in 48, 64, 96, 128:
        p, report = jc.solve(strip, UNIT, degree=degree, rtol=1e-4, full_output=True)
        assert not report.converged
        assert abs(p(x, 0.5) - truth) < report.error
    assert (
        abs(unresolved_message_and_place(strip, rtol=1e-4, max_degree=128)[1][0] - x)
        < 0.02
    )


def ramp(power, height):
    """A source like x^(power - 2), with its condition and its solution."""
    solution = lambda x, y: cos(pi * y / 2) + height * jnp.maximum(x, 0) ** power
    bend = lambda x: jnp.where(x > 0, power * (power - 1) * abs(x) ** (power - 2), 0)
    equation = poisson(lambda x, y: pi**2 / 4 * cos(pi * y / 2) - height * bend(x))
    return equation, lambda x, y, u: u.value - solution(x, y), solution


def test_an_infinite_source_is_refused_at_a_loose_tolerance():
    equation, side, _ = ramp(1.1, 1.0)
    options = {"boundary": side, "rtol": 2e-2, "max_degree": 128}
    message, place = unresolved_message_and_place(
        equation, ((-1, 1), (-1, 1)), **options
    )
    assert "Pass rtol" not in message
    assert abs(place[0]) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize(("power", "height"), [(1.1, 0.05), (2.0, 0.3)])
def test_the_advised_tolerance_is_met(power, height):
    equation, side, solution = ramp(power, height)
    options = {"boundary": side, "max_degree": 64}
    message = unresolved_message_and_place(equation, ((-1, 1), (-1, 1)), **options)[0]
    rtol = float(re.findall(r"Pass rtol=(\S+)", message)[0])
    p, x = jc.solve(equation, **options, rtol=rtol), np.linspace(-1, 1, 101)
    assert abs(p(x, 0 * x) - solution(x, 0.0)).max() < rtol * solution(1.0, 0.0)


def test_a_source_that_is_infinite_on_a_side_is_solved():
    case = manufactured(laplacian, lambda x, y: x**1.5 + y, UNIT)
    side = lambda x, y, u: u.value - x**1.5 - y
    p = jc.solve(case.equation, UNIT, boundary=side, rtol=1e-4, max_degree=64)
    assert case.error(p)[0] < 2 * 1e-4


def solve_with_ripple(a, degree):
    equation = poisson(lambda x, y: a * cos(40 * x))
    side = lambda x, y, u: u.value - x * y
    return jc.solve(equation, boundary=side, degree=degree, rtol=1e-10)(0.3, 0.2)


@pytest.mark.slow
def test_a_derivative_that_the_degree_does_not_resolve():
    close(solve_with_ripple(0.0, 8), 0.06, 20)
    with pytest.raises(jc.ConvergenceError, match=r"derivative .* degree=\(8, 8\)"):
        jax.grad(solve_with_ripple)(0.0, 8)
    # A particular solution, less the cosine series of its top and bottom.
    k = ODD_MULTIPLES_OF_PI / 2
    terms = 2 * np.sin(k) * np.cos(40) / (k * (k * k - 1600))
    rest = (terms * np.cos(0.3 * k) * np.cosh(0.2 * k) / np.cosh(k)).sum()
    truth = (np.cos(12) - np.cos(40)) / 1600 - rest
    assert (
        abs(jax.jit(jax.grad(solve_with_ripple), static_argnums=1)(0.0, 64) - truth)
        < 1e-10
    )


@pytest.mark.slow
def test_each_member_of_a_batch_is_checked_inside_jit(single):
    def report(height):
        bump = lambda x, y: height * (abs(x - 0.475) < 0.0025)
        equation = poisson(lambda x, y: bump(x, y) + sin(pi * x) * sin(pi * y))
        return jc.solve(equation, UNIT, degree=32, rtol=1e-4, full_output=True)[1]

    found = jax.jit(jax.vmap(report))(jnp.array([0.0, 1]))
    assert found.converged.tolist() == [True, False]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["source on a disc", "rough source", "pulse in time"])
def test_random_families(name):
    found = results(equations.FAMILIES[name], range(2))
    assert Rating.WRONG not in [result.rating for result in found]


def test_a_jump_in_the_source_is_located():
    with pytest.raises(jc.ConvergenceError, match=r"max_degree.*near \(0\.[12]"):
        jc.solve(lambda x, y, u: u.xx + u.yy + (x > 0.2), max_degree=128)
