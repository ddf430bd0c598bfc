import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy import exp, pi, sin

import jaxcheb2 as jc
from tests.equations.gallery import INSULATED, conductor, laplacian, value
from tests.helpers import UNIT

torsion = lambda x, y, u: u.xx + u.yy + 1
helmholtz = lambda k2, f: lambda x, y, u: u.xx + u.yy + k2 * u.value - f
arch = lambda x, y, u: u.value - sin(pi * x)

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


ILL_POSED = {
    "heat backwards": (lambda x, y, u: u.y + u.xx, {"bottom": arch, "top": None}),
    "Laplace's from one side": (
        laplacian,
        {"bottom": lambda x, y, u: (arch(x, y, u), u.y), "top": None},
    ),
    "transport from where it leaves": (
        lambda x, y, u: u.y - u.x,
        {"bottom": arch, "top": None, "right": None},
    ),
    "heat backwards along x": (lambda x, y, u: u.x - (2 + y) * u.yy, {"left": None}),
    "transport from the wrong time": (
        lambda x, y, u: u.y + u.x,
        {"bottom": None, "right": None},
    ),
}


@pytest.mark.parametrize("name", ILL_POSED)
def test_conditions_on_the_wrong_sides_show_at_any_degree(name):
    equation, sides = ILL_POSED[name]
    with pytest.raises(ValueError, match="ill-posed"):
        jc.solve(equation, UNIT, **sides, degree=8)


def test_a_resonance_that_the_degree_blurs():
    with pytest.raises(jc.ConvergenceError, match="singular, or so nearly"):
        jc.solve(helmholtz(2 * np.pi**2, 1), UNIT, degree=8)


def test_close_to_a_resonance_is_fine():
    gap, mode = 1e-4, lambda x, y: sin(pi * x) * sin(pi * y)
    equation = lambda x, y, u: u.xx + u.yy + (2 * pi**2 + gap) * u.value - mode(x, y)
    p, report = jc.solve(equation, UNIT, full_output=True)
    assert report.converged
    assert abs(p(0.5, 0.5) - 1 / gap) <= report.error < 1e-8 / gap


@pytest.mark.parametrize("degree", [16, pytest.param(None, marks=pytest.mark.slow)])
def test_bratu_beyond_its_fold(degree, dtype):
    equation = lambda x, y, u: u.xx + u.yy + 8 * exp(u.value)
    with pytest.raises(jc.ConvergenceError, match="Newton's iteration stalled") as info:
        jc.solve(equation, UNIT, degree=degree)
    assert (info.value.report.converged, info.value.report.error) == (False, np.inf)


def test_a_large_offset_hides_no_stall(single):
    equation = lambda x, y, u: u.xx + u.yy + 6.9 * exp(u.value - 3000)
    side = lambda x, y, u: u.value - 3000
    with pytest.raises(jc.ConvergenceError, match="Newton's iteration stalled"):
        jc.solve(equation, UNIT, boundary=side, degree=16)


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


def test_a_start_that_disagrees_with_a_side():
    start = lambda x, y, u: u.value - x
    with pytest.raises(jc.ConvergenceError, match=r"right and bottom .* \(1, 0\)"):
        jc.solve(lambda x, y, u: u.y - u.xx, UNIT, bottom=start, top=None, degree=16)


def test_a_slope_that_disagrees_is_only_slow():
    flux = {"left": lambda x, y, u: u.x - 1}
    with pytest.raises(jc.ConvergenceError, match=r"corner \(-1, -?1\).*Pass rtol"):
        jc.solve(laplacian, **flux, max_degree=64)
    k = np.arange(1, 200_000, 2) * np.pi / 2
    truth = -(2 * np.tanh(2 * k) * np.sin(k) / k**2).sum()
    assert abs(jc.solve(laplacian, **flux, rtol=1e-3)(-1, 0) - truth) < 1e-5


def test_a_jump_in_the_source_is_placed():
    with pytest.raises(jc.ConvergenceError, match=r"max_degree.*near \(0\.[12]"):
        jc.solve(lambda x, y, u: u.xx + u.yy + (x > 0.2), max_degree=128)


def test_a_degree_is_held_to_rtol_if_that_is_given():
    assert jc.solve(torsion, degree=16, rtol=1e-3).degree == (16, 16)
    with pytest.raises(jc.ConvergenceError, match=r"within degree=\(16, 16\)"):
        jc.solve(torsion, degree=16, rtol=1e-9)
    with pytest.raises(jc.ConvergenceError, match="far too low"):
        jc.solve(laplacian, boundary=lambda x, y, u: u.value - sin(40 * x), degree=5)


@pytest.mark.parametrize(
    ("equation", "options", "error", "match"),
    [
        (laplacian, {"top": None}, ValueError, "order 2 in y.*needs two conditions"),
        (lambda x, y, u: u.y - u.xx, {}, ValueError, "order 1 in y.*top=None"),
        (lambda x, y, u: u.yy, {}, ValueError, "order 0 in x.*no conditions"),
        (laplacian, {"left": lambda x, y, u: (u.value, u.x)}, ValueError, "left has 2"),
        (lambda x, y, u: x, {}, ValueError, "equation does not depend on u"),
        (laplacian, {"left": lambda x, y, u: y}, ValueError, "left does not depend"),
        (lambda x, y, u: (u.xx, u.yy), {}, ValueError, "one residual"),
        (lambda x, y, u: u.xx == 1, {}, TypeError, "return a - b"),
        (lambda x, y, u: None, {}, TypeError, "must return a scalar"),
        (lambda x, y, u: u - 1, {}, TypeError, "u.value - g"),
        (lambda x, y, u: u.t, {}, AttributeError, "u has the scalars"),
        (lambda x, y, u: u.xx + np.sin(x), {}, TypeError, "written with jax.numpy"),
        (laplacian, {"top": 1.0}, TypeError, "top is 1.0"),
        (laplacian, {"boundary": lambda x, y: x}, TypeError, r"boundary.*\(x, y, u\)"),
        (lambda x, y, u: u.xx + u.yy + jnp.log(x), {}, ValueError, "equation.*finite"),
        (laplacian, {"top": lambda x, y, u: u.y - 1 / (y - 1)}, ValueError, "top cond"),
        (lambda x, y, u: u.xx + u.yy + jnp.log(u.value), {}, ValueError, "guess="),
        (torsion, {"degree": 8, "max_degree": 8}, ValueError, "Leave out max_degree"),
        (torsion, {"degree": 3}, ValueError, "between 4 and 2,048"),
        (torsion, {"degree": 10**6}, ValueError, "between 4 and 2,048"),
        (torsion, {"rtol": 1e-20}, ValueError, "below the rounding error"),
        (torsion, {"guess": np.ones(3)}, ValueError, "guess must be"),
        (torsion, {"outside": "wrap"}, ValueError, "outside must be"),
        (
            lambda x, y, u: u.x + u.y,
            {"top": None, "right": None, "degree": 2000},
            ValueError,
            "limit is 6,600 coefficients",
        ),
    ],
)
def test_bad_input(equation, options, error, match):
    with pytest.raises(error, match=match):
        jc.solve(equation, **options)


def test_a_trace_needs_a_degree():
    scaled = lambda a: jc.solve(lambda x, y, u: u.xx + u.yy + a, boundary=value).mean()
    for transform in jax.jit, jax.grad:
        with pytest.raises(ValueError, match="Pass degree="):
            transform(scaled)(1.0)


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
def test_faults_at_run_time(make, good, bad, match, dtype):
    @jax.jit
    def mean(a):
        equation, sides = make(a)
        return jc.solve(equation, UNIT, **sides, degree=16).mean()

    assert np.isfinite(mean(float(good)))
    with pytest.raises(Exception, match=match):
        mean(float(bad)).block_until_ready()
