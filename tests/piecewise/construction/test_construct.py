"""`jc.piecewise` as a whole: tolerances, degrees, outputs and options."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import jaxcheb2 as jc
from tests.helpers import SKEW, UNIT, close
from tests.piecewise.gallery import (
    OPTION_DOMAIN,
    call_price,
    checked_piecewise,
    cone,
    errors,
    kink,
)


def test_an_option_down_to_expiry(dtype):
    rtol = 1e-10 if dtype == np.float64 else 1e-5
    s = checked_piecewise(
        call_price,
        OPTION_DOMAIN,
        *[(1, t) for t in np.geomspace(1e-30, 1, 60)],
        rtol=rtol,
    )
    close(
        s(np.array([0.7, 1, 1.3]), 0.0),
        [0.3, 0, 0],
        1.5 * rtol / np.finfo(dtype).eps,
        1,
    )


def test_a_wide_range(dtype):
    rtol = 1e-10 if dtype == np.float64 else 1e-4
    s = jc.piecewise(special.kv, ((0, 10), (0.001, 50)), rtol=rtol, relative=True)
    error, size = errors(s, special.kv)
    assert (error <= 3 * rtol * size).all()
    known = 1.857945548390401e38, 0.4210244382407083, 3.410167749789496e-23
    ratios = s(np.array([10, 0, 0]), np.array([0.001, 1, 50])) / np.array(known)
    assert abs(ratios - 1).max() <= 3 * rtol


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "domain"),
    [
        (lambda x, y: x * y, ((1e-6, 1), (1e-6, 1))),
        (lambda x, y: np.exp(30j * x - 50 * y), UNIT),
        (lambda p, t: p / (287 * t), ((1, 1e7), (200, 2000))),
    ],
)
def test_a_range_too_wide_for_one_patchs_rounding(f, domain):
    s = jc.piecewise(f, domain, rtol=1e-6, relative=True, max_patches=400)
    error, size = errors(s, f)
    assert (error <= 3e-6 * size).all()


def test_a_relative_tolerance_near_zeros():
    f = lambda x, y: np.exp(-40 * y) * (x - 0.3)
    error, size = errors(jc.piecewise(f, UNIT, rtol=1e-6, atol=1e-18, relative=True), f)
    assert (error <= 3 * (1e-6 * size + 1e-18)).all()
    with pytest.raises(jc.ConvergenceError, match=r"reaches zero near .*0\.[23].*atol"):
        jc.piecewise(f, UNIT, rtol=1e-6, relative=True)


@pytest.mark.slow
def test_special_functions_and_solvers():
    checked_piecewise(special.gammainc, ((0.5, 5), (0, 10)), rtol=1e-10)

    def colebrook(reynolds, roughness):
        g = lambda z: z + 2 * math.log10(roughness / 3.7 + 2.51 * z / reynolds)
        return optimize.brentq(g, 1, 30, xtol=1e-14) ** -2

    s = jc.piecewise(colebrook, ((4e3, 1e8), (0, 0.05)), rtol=1e-5)
    for point in (4e3, 0), (1e8, 0), (1e5, 1e-4), (3e6, 0.02):
        assert abs(s(*point) - colebrook(*point)) <= 3e-5 * 0.077


@pytest.mark.parametrize("rtol", [1e-3, 1e-10])
def test_the_papers_even_example(rtol):
    checked_piecewise(lambda x, y: np.cos(10 * x * y * y) + np.exp(-x * x), rtol=rtol)


@pytest.mark.slow
def test_jax_outputs_each_get_their_accuracy(dtype):
    f = lambda x, y, xp=jnp: xp.stack(
        [abs(x - 1) * xp.exp(3j * y), 1e-20 * xp.sqrt(abs(y)) + 0j]
    )
    s = jc.piecewise(f, SKEW)
    assert s.shape == (2,) and s.domain == SKEW and s.coeffs.shape[1] == len(s.boxes)
    assert (np.diff(s.boxes[:, 1]) < 0).all()
    for k in 0, 1:
        error, size = errors(s[k], lambda x, y, k=k: f(x, y, np)[k])
        assert error.max() <= 96 * np.finfo(dtype).eps * size.max()


def test_the_degree_follows_the_tolerance_and_the_function():
    wave = lambda k: lambda x, y: np.cos(k * x * y)
    degree = lambda k, rtol: jc.piecewise(wave(k), rtol=rtol).degree[0]
    assert degree(1, 1e-4) < degree(1, 1e-9) < degree(1, 1e-13)
    assert degree(1, 1e-4) < degree(150, 1e-4)


def test_an_f_that_underflows_everywhere_is_refused(single):
    with pytest.raises(ValueError, match="beyond the range of float32"):
        jc.piecewise(lambda x, y: 1e-60 * np.asarray(x))


def test_values_may_underflow_in_a_part_of_the_domain(single):
    f = lambda x, y: np.exp(-1000 * x)
    error, size = errors(jc.piecewise(f, UNIT, rtol=1e-4, atol=1e-30, relative=True), f)
    assert (error <= 3 * (1e-4 * size + 1e-30)).all()


def test_a_stray_value_on_an_edge_does_not_set_the_scale():
    smooth = lambda x, y: np.cos(20 * x * y)
    s = jc.piecewise(lambda x, y: np.where(x == 0, 1e9, smooth(x, y)), UNIT, rtol=1e-8)
    assert errors(s, smooth)[0].max() <= 3e-8


def test_constant_functions():
    for value in 0, 3:
        s = jc.piecewise(lambda x, y, value=value: value, relative=True)
        assert len(s.boxes) == 1 and s(0.2, 0.1) == value


def test_a_generation_is_sampled_in_one_call():
    sizes = []

    def f(x, y):
        sizes.append(np.size(np.asarray(x)))
        return np.cos(40 * x * y)

    _, report = jc.piecewise(f, rtol=1e-10, full_output=True)
    batches = [size for size in sizes if size > 1]
    assert sum(batches) == report.samples and len(batches) < report.patches / 10


@pytest.mark.slow
def test_series_on_different_patches_combine_through_a_new_one():
    s, t = jc.piecewise(kink, rtol=1e-8), jc.piecewise(cone, rtol=1e-8)
    both = jc.piecewise(lambda x, y: jnp.exp(s(x, y)) * t(x, y), rtol=1e-7)
    error, size = errors(both, lambda x, y: np.exp(kink(x, y)) * cone(x, y))
    assert error.max() <= 3e-7 * size.max()


def test_a_progress_bar(capsys):
    _, report = jc.piecewise(kink, progress=True, full_output=True)
    assert f"{report.samples}/{report.samples}" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"breaks": [0.3, 0.5]}, ValueError, r"\(xs, ys\)"),
        ({"breaks": 0.3}, ValueError, r"\(xs, ys\)"),
        ({"breaks": ([], [7])}, ValueError, "y = 7 is not in"),
        ({"breaks": ([np.nan], [])}, ValueError, "not in"),
        ({"breaks": ([0, 0.5], [0]), "max_patches": 5}, ValueError, "make 6 patches"),
        ({"breaks": [np.linspace(-1, 1, 10**5)] * 2}, ValueError, "breaks alone"),
        (
            {"breaks": [np.linspace(-1, 1, 1400)] * 2},
            ValueError,
            "too large for memory",
        ),
        ({"max_patches": 0}, ValueError, "at least 1"),
        ({"max_patches": 1.5}, TypeError, "integer"),
        ({"max_samples": 50}, ValueError, "too few"),
        ({"rtol": 1e-17}, ValueError, "below the rounding"),
        ({"rtol": -1}, ValueError, "negative"),
        ({"outside": "zero"}, ValueError, "outside must be"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        jc.piecewise(kink, **options)


def test_inside_a_trace_the_error_suggests_resample():
    with pytest.raises(ValueError, match=r"s\.resample"):
        jax.grad(lambda a: jc.piecewise(lambda x, y: a * x).integral())(1.0)
