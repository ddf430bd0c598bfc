"""Constructions that fail: the cause, the place and the advice in their errors."""

import math
import pickle
import re

import numpy as np
import pytest
from scipy import special

import jaxcheb2 as jc
from tests.helpers import SQUARE, UNIT
from tests.piecewise.gallery import checked_piecewise, cone, errors

oblique_kink = lambda x, y: abs(x - y - 0.1)


def expect_failure(f, *domain, **options):
    """The `ConvergenceError` for f, and the point that its message names."""
    with pytest.raises(jc.ConvergenceError) as caught:
        jc.piecewise(f, *domain, **options)
    error = caught.value
    assert not error.report.converged and len(error.report.failed)
    place = re.search(r"\(x, y\) = \((\S+), (\S+)\)", str(error))
    return error, np.array(place.groups(), float)


@pytest.mark.slow
def test_a_jump_along_a_curve(dtype):
    error, place = expect_failure(lambda x, y: 1.0 * (x * x + y * y < 0.64))
    assert "jumps along a curve" in str(error)
    assert abs(np.hypot(*place) - 0.8) < 1e-3
    assert abs(error.series.integral() - 0.64 * np.pi) < 1e-4
    assert abs(np.hypot(*error.report.failed.mean(2).T) - 0.8).max() < 0.01


@pytest.mark.slow
def test_the_advised_rtol_works():
    error, place = expect_failure(oblique_kink, max_patches=3000)
    assert len(error.series.boxes) == 3000 and abs(oblique_kink(*place)) < 0.01
    true = errors(error.series, oblique_kink)[0].max()
    assert true / 3 <= error.report.error <= 10 * true
    rtol = float(re.search(r"rtol=(\S+) would do", str(error))[1])
    checked_piecewise(oblique_kink, rtol=rtol, max_patches=3000)
    assert pickle.loads(pickle.dumps(error)).series == error.series


@pytest.mark.parametrize("limit", [1, 2, 40, 101])
def test_a_limit_gives_about_the_best_series_of_its_size(limit):
    s, report = jc.piecewise(cone, rtol=1e-11, max_patches=limit, full_output=True)
    assert len(s.boxes) == limit and not report.converged
    # Asked for three times that error, a free run needs hardly fewer patches.
    free = jc.piecewise(cone, rtol=1e-11, atol=report.error / 3)
    assert len(free.boxes) >= limit


@pytest.mark.parametrize("limit", [800, 5000, 30_000])
@pytest.mark.parametrize("hypot", [np.hypot, math.hypot])
def test_max_samples_counts_every_call(limit, hypot):
    calls = []

    def f(x, y):
        value = hypot(x - 0.3, y)
        calls.append(np.size(value))
        return value

    error, _ = expect_failure(f, rtol=1e-11, max_samples=limit)
    assert "max_samples" in str(error)
    assert limit / 3 < error.report.samples <= sum(calls) <= limit


@pytest.mark.parametrize(
    ("f", "distance"),
    [
        (lambda x, y: 1 / x, lambda x, y: x),
        (lambda x, y: np.tan(2 * y), lambda x, y: abs(y) - np.pi / 4),
        (lambda x, y: abs(x - y) ** -0.5, np.subtract),
        (lambda x, y: np.log(x * x + y * y), np.hypot),
        (lambda x, y: 1 / (x * x + y * y - 0.5), lambda x, y: x * x + y * y - 0.5),
    ],
)
@pytest.mark.slow
def test_poles(dtype, f, distance):
    error, place = expect_failure(f, rtol=1e-3)
    assert "without bound" in str(error) and abs(distance(*place)) < 1e-4


def test_a_high_peak_is_no_pole():
    checked_piecewise(lambda x, y: 1 / (x + 1e-25) + y, UNIT, rtol=1e-8)


def test_a_point_with_no_limit(single):
    error, place = expect_failure(lambda x, y: np.arctan2(y, x), UNIT, rtol=1e-3)
    assert "no limit" in str(error) and abs(place).max() < 1e-20
    checked_piecewise(lambda x, y: np.arctan2(y, x), ((1e-3, 1), (0, 1)), rtol=1e-3)


@pytest.mark.parametrize("sqrt", [np.sqrt, math.sqrt])
def test_a_region_of_nan(sqrt):
    with pytest.raises(ValueError, match=r"not finite at \(x, y\) = \(-.*Shrink"):
        jc.piecewise(lambda x, y: sqrt(x))


@pytest.mark.parametrize(
    "is_undefined",
    [lambda x, y: np.hypot(x - 0.3, y - 0.5) < 0.02, lambda x, y: y < 1e-4 + 0 * x],
)
def test_a_small_region_of_nan(is_undefined):
    with pytest.raises(ValueError, match="not finite at"):
        jc.piecewise(lambda x, y: np.where(is_undefined(x, y), np.nan, x), UNIT)


def test_an_exception_of_f_is_not_swallowed():
    with pytest.raises(KeyError):
        jc.piecewise(lambda x, y: {}[0] if x == 1 else x)


@pytest.mark.parametrize("kind", ["random", "rounded"])
def test_noise_names_an_atol_that_works(rng, kind):
    exact = lambda x, y: np.exp(x * y) + abs(x)
    f = lambda x, y: exact(x, y) + 1e-5 * rng.normal(size=np.shape(x))
    f = f if kind == "random" else lambda x, y: np.round(exact(x, y), 5)
    error, _ = expect_failure(f)
    assert "noisy" in str(error) and error.report.patches < 200
    atol = float(re.search(r"atol=([^,. ]+)", str(error))[1])
    assert errors(jc.piecewise(f, atol=atol), exact)[0].max() <= 3 * atol < 1e-3


@pytest.mark.parametrize("exact", [cone, oblique_kink])
@pytest.mark.slow
def test_noise_beside_a_kink_is_accepted_at_three_sigma(rng, exact):
    f = lambda x, y: exact(x, y) + 1e-4 * rng.normal(size=np.shape(x))
    assert errors(jc.piecewise(f, atol=3e-4), exact)[0].max() <= 9e-4


@pytest.mark.slow
def test_the_error_of_approximate_suggests_piecewise():
    with pytest.raises(jc.ConvergenceError, match=r"jc\.piecewise"):
        jc.approximate(oblique_kink, max_degree=32)


def number_after(pattern, text):
    """The number that follows `pattern` in an error message."""
    return float(
        re.search(pattern + r"(\d[\d,]*(\.\d+)?(e-\d+)?)", text)[1].replace(",", "")
    )


def cancelling(x, y):
    return (np.exp(x) - 1) / x


# For each: f, its options, the cause to be named, and the changes that are advised.
ADVICE = {
    "a wave": (
        lambda x, y: np.cos(12 * x * y),
        {"rtol": 1e-5, "max_patches": 30},
        r"needs more patches.*Or raise max_patches",
        lambda text: [{"rtol": number_after("rtol=", text)}, {"max_patches": 300}],
    ),
    "a point": (
        cone,
        {"max_patches": 30},
        r"needs more patches than that\. Raise max_patches",
        lambda _: [{"max_patches": 1000}],
    ),
    "a kink": (
        oblique_kink,
        {"max_patches": 300},
        "A kink that is not parallel",
        lambda text: [{"rtol": number_after("rtol=", text)}],
    ),
    "a small jump": (
        lambda x, y: x + 0.01 * (x * x + y * y < 0.64),
        {"max_patches": 300},
        "jumps along a curve",
        lambda _: [{"f": lambda x, y: x + 0.01}],
    ),
    "few samples": (
        lambda x, y: np.cos(9 * x * y),
        {"max_samples": 1000},
        "aise max_samples",
        lambda _: [{"max_samples": 100_000}],
    ),
    "no first patch": (
        lambda x, y: np.exp(x * y),
        {"max_samples": 100, "domain": UNIT},
        "too few for even the first",
        lambda text: [{"max_samples": int(number_after("Allow ", text))}],
    ),
    "a tight rtol": (
        lambda x, y: np.exp(x * y),
        {"rtol": 1e-17},
        "below the rounding",
        lambda text: [{"rtol": number_after("Raise it to ", text)}],
    ),
    "a zero": (
        lambda x, y: np.exp(y) * (x - 0.3),
        {"rtol": 1e-6, "relative": True},
        "reaches zero.*Pass atol",
        lambda _: [{"atol": 1e-9}],
    ),
    "a pole": (
        lambda x, y: 1 / np.asarray(x),
        {},
        "without bound.*Keep the domain clear",
        lambda _: [{"domain": ((0.01, 1), (0, 1))}],
    ),
    "a region of NaN": (
        lambda x, y: np.sqrt(x),
        {"rtol": 1e-3},
        "not finite.*Shrink the domain",
        lambda _: [{"domain": UNIT}],
    ),
    "noise at an edge": (
        cancelling,
        {"domain": ((1e-10, 1), (0, 1))},
        "noisy",
        lambda text: [{"atol": number_after("atol=", text)}],
    ),
    "nothing but noise at an edge": (
        cancelling,
        {"domain": ((1e-20, 1), (0, 1))},
        "lost to rounding",
        lambda _: [
            {"domain": ((1e-3, 1), (0, 1))},
            {"f": lambda x, y: np.expm1(x) / x},
        ],
    ),
}


@pytest.mark.parametrize("seed", range(4))
def test_the_steps_of_rounding_error_are_not_blamed_on_max_patches(seed):
    rng = np.random.default_rng(seed)
    start, rate = 10 ** rng.uniform(-22, -17), rng.uniform(0.5, 2)
    in_x = lambda x, y: (np.exp(rate * x) - 1) / x + y
    in_y = lambda x, y: np.log(1 + rate * y) / y + x
    domain = (start, 1), (start, 1)
    error, place = expect_failure([in_x, in_y][seed % 2], domain, max_patches=1000)
    assert "rewrite" in str(error) and "max_patches" not in str(error)
    assert place[seed % 2] < 1e-9


@pytest.mark.parametrize("case", ADVICE)
def test_a_refusal_names_the_cause_and_its_advice_works(case):
    f, options, cause, advice = ADVICE[case]
    options = {"f": f, "domain": SQUARE} | options
    with pytest.raises((jc.ConvergenceError, ValueError), match=cause) as caught:
        jc.piecewise(**options)
    for changes in advice(str(caught.value)):
        s, report = jc.piecewise(**options | changes, full_output=True)
        exact = (options | changes)["f"]
        exact = (lambda x, y: special.exprel(x)) if exact is cancelling else exact
        assert report.converged and errors(s, exact)[0].max() <= 3 * report.error


def test_cancellation_in_single_precision_is_named_as_noise(single):
    def f(x, y):
        x = np.asarray(x, np.float32)
        return (1 - np.cos(x)) / x**2 + y

    error, _ = expect_failure(f, UNIT)
    assert "noisy" in str(error) and "jax_enable_x64" in str(error)
    assert error.report.patches < 10
    s = jc.piecewise(f, UNIT, atol=(atol := number_after("atol=", str(error))))
    exact = lambda x, y: np.sinc(x / 2 / np.pi) ** 2 / 2 + y
    assert errors(s, exact)[0].max() <= 3 * atol


@pytest.mark.slow
@pytest.mark.parametrize("ends", [(0, 1), (0, 0.1), (1e-6, 1)])
def test_the_steps_of_rounding_error_are_not_taken_for_jumps(single, ends):
    def f(x, y):
        x = np.asarray(x, np.float32)
        return (1 - np.cos(x.astype(float)).astype(np.float32)) / x**2 * (1 + y)

    domain = ends, (0, 1)
    error, place = expect_failure(f, domain, max_patches=100)
    assert "formula cancels" in str(error) and "rewrite" in str(error)
    assert error.report.patches < 10 and place[0] < 0.02
    s = jc.piecewise(f, domain, atol=(atol := number_after("atol=", str(error))))
    exact = lambda x, y: np.sinc(x / 2 / np.pi) ** 2 / 2 * (1 + y)
    assert errors(s, exact, (ends[0], 1))[0].max() <= 3 * atol
