"""`approximate` outside a trace: the eager loop, its tests and its options."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

import jaxcheb2 as jc
from tests.helpers import SQUARE, UNIT, close, scatter

# Each function takes its array library, and has the error allowed in units of eps.
GALLERY = {
    "exponential": (lambda x, y, xp: 1e6 * xp.exp(3 * (x + y)), 30),
    "tiny waves": (lambda x, y, xp: 1e-20 * xp.cos(30 * x * y), 60),
    "complex": (lambda x, y, xp: xp.exp(5j * x * y) / (2 + x), 30),
    "runge": (lambda x, y, xp: 1 / (1 + 25 * x**2), 20),
    "hidden by aliasing": (lambda x, y, xp: xp.cos(64 * xp.arccos(x)) * y, 64**2 / 8),
    "faint wave": (lambda x, y, xp: xp.exp(x + y) + 1e-11 * xp.cos(200 * x), 30),
    "cancellation": (
        lambda x, y, xp: xp.exp(x * y) + 1e3 * xp.cos(x) - 1e3 * xp.cos(x),
        200,
    ),
}


def error_and_scale(p, f, domain=SQUARE):
    """The largest error against f in extended precision, and f's scale."""
    x, y = scatter(domain, 2000)
    exact = f(x.astype(np.longdouble), y.astype(np.longdouble), np)
    return float(np.abs(np.asarray(p(x, y)) - exact).max()), float(np.abs(exact).max())


@pytest.mark.parametrize("name", GALLERY)
def test_gallery(dtype, name):
    f, allowed = GALLERY[name]
    worst, scale = error_and_scale(jc.approximate(lambda x, y: f(x, y, jnp)), f)
    assert worst <= allowed * np.finfo(dtype).eps * scale


@given(*[st.floats(-8, 8)] * 3, st.floats(-100, 100), st.floats(0.1, 3))
def test_plane_waves_on_any_rectangle(a, b, phase, start, width):
    domain = ((start, start + width), (width, 0))
    f = lambda x, y, xp=np: 2 + xp.sin(a * x + b * y + phase)
    worst, _ = error_and_scale(jc.approximate(f, domain), f, domain)
    assert worst <= np.finfo(float).eps * (
        60 + 4 * abs(a * start) + 8 * width * (abs(a) + abs(b))
    )


def test_chebyshev_polynomials_that_look_constant():
    p = jc.approximate(
        lambda x, y: jnp.cos(32 * jnp.arccos(x)) * jnp.cos(32 * jnp.arccos(y)),
        min_degree=8,
    )
    assert p.degree == (32, 32)
    close(p.integral(), 4 / 1023**2, 4, 1)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_extreme_scales(scale):
    p = jc.approximate(lambda x, y: scale * x * y)
    close(p.coeffs, [[0, 0], [0, scale]], 2)


def test_narrow_bump():
    p = jc.approximate(
        lambda x, y: jnp.exp(-2000 * ((x - 0.19) ** 2 + (y - 0.19) ** 2))
    )
    close(p.integral(), np.pi / 2000, 30)


def test_min_degree_finds_a_feature_that_the_first_grid_misses():
    f = lambda x, y: 1 + jnp.exp(-4e4 * (x - 0.05) ** 2)
    assert jc.approximate(f).degree == (0, 0)
    close(jc.approximate(f, min_degree=(2048, 32)).integral(), 4 + np.pi**0.5 / 100, 30)


def test_degrees_are_what_is_needed():
    ring = jc.approximate(
        lambda x, y: jnp.exp(-100 * (x**2 - x * y + 2 * y**2 - 0.5) ** 2)
    )
    np.testing.assert_allclose(ring.degree, (135, 215), 0.1)
    close(ring.norm(), 0.545563608722020, 16)


@pytest.mark.parametrize(
    ("f", "needed"),
    [(lambda x, y: jnp.cos(30 * x * y), 62), (lambda x, y: 1 / (2.01 + x + y), 238)],
)
def test_a_stray_rounding_error_does_not_set_the_degree(f, needed):
    np.testing.assert_allclose(jc.approximate(f).degree, needed, 0.1)


def test_a_noisy_function_stops_at_its_noise(rng):
    f = lambda x, y: math.sin(x * y) + 1e-5 * rng.normal()
    p, report = jc.approximate(f, rtol=2e-4, full_output=True)
    x, y = scatter()
    assert np.abs(p(x, y) - np.sin(x * y)).max() < 2e-4
    assert max(p.degree) <= 7
    assert report.samples < 5000


def test_each_axis_is_refined_alone_and_samples_are_reused():
    seen = []

    def f(x, y):
        seen.append((float(x), float(y)))
        return 1 / (1 + 25 * x * x)

    p, report = jc.approximate(f, full_output=True)
    assert 165 <= p.degree[0] <= 190
    assert report.degree == (p.degree[0], 0)
    assert report.samples == 257 * 33 + 11 * 11
    assert report.samples <= len(seen) <= report.samples + 5


@pytest.mark.parametrize(
    ("f", "coeffs"),
    [(lambda x, y: 3, [[3]]), (lambda x, y: x, [[0], [1]]), (lambda x, y: 0, [[0]])],
)
def test_trivial_functions(dtype, f, coeffs):
    p = jc.approximate(f)
    close(p.coeffs, coeffs, 1, 1)
    assert np.isfinite([p.norm(), p.diff(1, 1).integral(), p(0, 0)]).all()


def test_pure_noise():
    f = lambda x, y: jnp.sin(x - np.pi) + jnp.sin(-np.pi - x)
    assert jc.approximate(f, UNIT, atol=1e-14).coeffs.tolist() == [[0]]
    with pytest.raises(jc.ConvergenceError, match="atol"):
        jc.approximate(f, UNIT, max_degree=256)


@pytest.mark.parametrize("f", [lambda x, y: abs(x - y), lambda x, y: jnp.sign(x)])
def test_kinks_and_jumps_do_not_converge(dtype, f):
    with pytest.raises(jc.ConvergenceError, match=r"error is about .*max_degree.*rtol"):
        jc.approximate(f, max_degree=256)


@pytest.mark.slow
def test_a_kink_is_not_taken_for_noise_at_the_default_limit(single):
    with pytest.raises(jc.ConvergenceError, match="4096"):
        jc.approximate(lambda x, y: abs(x - y), min_degree=4096)


@pytest.mark.parametrize(
    "options", [{"rtol": 1e-3}, {"atol": 1e-8}, {"max_degree": 24}]
)
@pytest.mark.parametrize(
    "f",
    [
        GALLERY["runge"][0],
        lambda x, y, xp: xp.tanh(8 * (x - y)),
        lambda x, y, xp: abs(x) ** 5 + xp.cos(20 * y),
    ],
)
def test_the_reported_error_is_within_a_factor_of_ten(f, options):
    p, report = jc.approximate(lambda x, y: f(x, y, jnp), full_output=True, **options)
    worst, scale = error_and_scale(p, f)
    assert worst / 10 <= report.error <= 10 * worst
    assert report.converged == ("max_degree" not in options)
    if report.converged:
        assert worst <= max(options.get("rtol", 0) * scale, options.get("atol", 0))


@pytest.mark.parametrize(
    "f", [lambda x, y: jnp.log(x), lambda x, y: 1 / (x * y), lambda x, y: np.log(x)]
)
def test_the_point_where_f_is_not_finite_is_named(f):
    with pytest.raises(
        ValueError, match=r"not finite at \(x, y\) = \(-1.0, (-1.0|0.0)\)"
    ):
        jc.approximate(f)


def test_each_output_has_its_own_accuracy():
    p = jc.approximate(lambda x, y: [jnp.sin(x + y), 1e-12 * jnp.cos(40 * x * y)])
    x, y = scatter()
    close(p(x, y)[0], np.sin(x + y), 30)
    close(p(x, y)[1], 1e-12 * np.cos(40 * x * y), 80)


def test_float32_limits_name_x64(single):
    for call in (
        lambda: jc.approximate(jnp.add, ((1e8, 1e8 + 1),) * 2),
        lambda: jc.approximate(jnp.add, rtol=1e-12),
        lambda: jc.approximate(jnp.add, rtol=0, atol=1e-12),
        lambda: jc.approximate(lambda x, y: 1e-200 * math.exp(x)),
    ):
        with pytest.raises(ValueError, match="jax_enable_x64"):
            call()


def test_a_far_domain_is_accurate_to_the_rounding_of_its_points():
    domain = ((1e8, 1e8 + 1),) * 2
    p, (x, y) = jc.approximate(lambda x, y: jnp.sin(x - y), domain), scatter(domain)
    close(p(x, y), np.sin(x - y), 4, 1e8)
    assert max(p.degree) < 12


@pytest.mark.parametrize(
    "f",
    [
        lambda x, y: np.exp(x) * np.cos(y),
        lambda x, y: scipy.special.j0(x + y),
        lambda x, y: math.exp(x * y),
        lambda x, y: math.sin(x) / x * y if x else y,
        lambda x, y: np.linalg.norm([x, y, 3]),
        lambda x, y: np.sum(np.array([x, y]) ** 2) * x,  # Runs on arrays, and is wrong.
        lambda x, y: [np.sin(x), 1],
    ],
)
def test_functions_that_jax_cannot_trace(dtype, f):
    p, (x, y) = jc.approximate(f), scatter(count=20)
    assert p.coeffs.dtype == dtype
    close(p(x, y), np.array([f(*map(float, z)) for z in zip(x, y, strict=True)]).T, 30)


def test_a_changed_global_is_seen():
    state = {"number": 1.0, "array": np.ones(2), "function": jnp.sin}
    f = lambda x, y: state["number"] * jnp.sum(state["array"] * state["function"](x))
    value = lambda: jc.approximate(f)(0.5, 0)
    close(value(), 2 * np.sin(0.5), 20)
    state["number"] = 2.0
    close(value(), 4 * np.sin(0.5), 20)
    state["array"][0] = 3
    close(value(), 8 * np.sin(0.5), 20)
    state["function"] = jnp.cos
    close(value(), 8 * np.cos(0.5), 20)


def test_functions_that_differ_only_inside_a_nested_trace():
    for a in 1.0, 2.0:
        inner = jax.custom_jvp(lambda x, a=a: a * x)
        inner.defjvps(lambda dx, *_, a=a: a * dx)
        looped = lambda x, a=a: jax.lax.fori_loop(0, 2, lambda _, z: z + a, x)
        for g, expected in (inner, a), (looped, 1 + 2 * a):
            close(jc.approximate(lambda x, y, g=g: g(x))(1, 0), expected, 8)


def test_an_exception_of_fs_own_arrives_unchanged():
    own = KeyError("the simulator broke")

    def f(x, y):
        raise own

    for call in lambda: jc.approximate(f), jax.jit(lambda: jc.approximate(f, pad_to=8)):
        with pytest.raises(KeyError) as caught:
            call()
        assert caught.value is own


def test_progress(capsys):
    jc.approximate(lambda x, y: math.exp(x), progress=True)
    assert "1210/1210" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_degree": 10**6}, "memory"),
        ({"pad_to": 20_000}, "memory"),
        ({"min_degree": 64, "max_degree": 32}, "exceeds"),
        ({"pad_to": 8, "max_degree": 8}, "Leave out"),
        ({"rtol": -1}, "negative"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        jc.approximate(jnp.add, **options)


def test_reports_print_their_numbers():
    build = lambda: jc.approximate(jnp.multiply, pad_to=8, full_output=True)[1]
    for report in build(), jax.jit(build)():
        assert re.fullmatch(
            r"Report\(converged=True, error=[-.\de]+, degree=\(1, 1\), samples=202\)",
            repr(report),
        )
    _, report = jc.fit([0, 1, 0, 1], [0, 0, 1, 1], [0, 1, 1, 0], 0, full_output=True)
    assert str(report) == "FitReport(residual=0.5, condition=1, smoothing=0)"
