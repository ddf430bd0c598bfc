import math
import pickle
import re

import numpy as np
import pytest

import jaxcheb2 as jc
from tests.helpers import UNIT
from tests.piecewise.gallery import checked, cone, errors

oblique = lambda x, y: abs(x - y - 0.1)


def failure(f, *domain, **options):
    """The error, and the place that it names."""
    with pytest.raises(jc.ConvergenceError) as caught:
        jc.piecewise(f, *domain, **options)
    error = caught.value
    assert not error.report.converged and len(error.report.failed)
    place = re.search(r"\(x, y\) = \((\S+), (\S+)\)", str(error))
    return error, np.array(place.groups(), float)


@pytest.mark.slow
def test_a_jump_along_a_curve(dtype):
    error, place = failure(lambda x, y: 1.0 * (x * x + y * y < 0.64))
    assert "jumps along a curve" in str(error)
    assert abs(np.hypot(*place) - 0.8) < 1e-3
    assert abs(error.series.integral() - 0.64 * np.pi) < 1e-4
    assert abs(np.hypot(*error.report.failed.mean(2).T) - 0.8).max() < 0.01


@pytest.mark.slow
def test_the_rtol_that_is_named_does():
    error, place = failure(oblique, max_patches=3000)
    assert len(error.series.boxes) == 3000 and abs(oblique(*place)) < 0.01
    true = errors(error.series, oblique)[0].max()
    assert true / 3 <= error.report.error <= 10 * true
    rtol = float(re.search(r"rtol=(\S+) would do", str(error))[1])
    checked(oblique, rtol=rtol, max_patches=3000)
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

    error, _ = failure(f, rtol=1e-11, max_samples=limit)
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
    error, place = failure(f, rtol=1e-3)
    assert "without bound" in str(error) and abs(distance(*place)) < 1e-4


def test_a_high_peak_is_no_pole():
    checked(lambda x, y: 1 / (x + 1e-25) + y, UNIT, rtol=1e-8)


def test_a_point_with_no_limit(single):
    error, place = failure(lambda x, y: np.arctan2(y, x), UNIT, rtol=1e-3)
    assert "no limit" in str(error) and abs(place).max() < 1e-20


@pytest.mark.parametrize("sqrt", [np.sqrt, math.sqrt])
def test_a_region_of_nan(sqrt):
    with pytest.raises(ValueError, match=r"not finite at \(x, y\) = \(-.*Shrink"):
        jc.piecewise(lambda x, y: sqrt(x))


@pytest.mark.parametrize(
    "lost",
    [lambda x, y: np.hypot(x - 0.3, y - 0.5) < 0.02, lambda x, y: y < 1e-4 + 0 * x],
)
def test_a_small_region_of_nan(lost):
    with pytest.raises(ValueError, match="not finite at"):
        jc.piecewise(lambda x, y: np.where(lost(x, y), np.nan, x), UNIT)


def test_an_exception_of_f_is_not_swallowed():
    with pytest.raises(KeyError):
        jc.piecewise(lambda x, y: {}[0] if x == 1 else x)


@pytest.mark.parametrize("kind", ["random", "rounded"])
def test_noise_names_an_atol_that_does(rng, kind):
    exact = lambda x, y: np.exp(x * y) + abs(x)
    f = lambda x, y: exact(x, y) + 1e-5 * rng.normal(size=np.shape(x))
    f = f if kind == "random" else lambda x, y: np.round(exact(x, y), 5)
    error, _ = failure(f)
    assert "noisy" in str(error) and error.report.patches < 200
    atol = float(re.search(r"atol=([^,. ]+)", str(error))[1])
    assert errors(jc.piecewise(f, atol=atol), exact)[0].max() <= 3 * atol < 1e-3


@pytest.mark.parametrize("exact", [cone, oblique])
@pytest.mark.slow
def test_noise_beside_a_kink_is_accepted_at_three_sigma(rng, exact):
    f = lambda x, y: exact(x, y) + 1e-4 * rng.normal(size=np.shape(x))
    assert errors(jc.piecewise(f, atol=3e-4), exact)[0].max() <= 9e-4


@pytest.mark.slow
def test_approximate_points_here():
    with pytest.raises(jc.ConvergenceError, match=r"jc\.piecewise"):
        jc.approximate(oblique, max_degree=32)
