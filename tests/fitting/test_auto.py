import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial.chebyshev import chebval2d, chebvander2d
from scipy.interpolate import RectBivariateSpline

import jaxcheb2 as jc
from jaxcheb2._fitting.auto import choose
from tests.fitting.surfaces import (
    GRID,
    bilinear,
    coverage,
    errors,
    gentle,
    hills,
    noisy,
    rms,
    wave,
)
from tests.helpers import UNIT, close


def auto(x, y, z, domain=UNIT, **options):
    return jc.fit(x, y, z, "auto", domain, full_output=True, **options)


def best_fixed(x, y, z, f):
    """The least error of NumPy's least squares, at any degree: an oracle."""
    basis = lambda x, y, degree: chebvander2d(2 * x - 1, 2 * y - 1, degree)
    fit = lambda degree: np.linalg.lstsq(basis(x, y, degree), z)[0]
    degrees = (1, 1), (4, 4), (6, 6), (8, 8), (10, 1), (12, 1)
    misses = (basis(*GRID, d) @ fit(d) - f(*GRID) for d in degrees)
    return min(np.sqrt(np.mean(miss**2)) for miss in misses)


@pytest.mark.slow
@pytest.mark.parametrize("f", [hills, wave, bilinear])
def test_it_rivals_the_best_degree_and_its_bands_hold(dtype, f):
    runs = []
    for seed in range(6):
        data = noisy(f, seed=seed)
        p, report = auto(*data)
        runs.append(
            [rms(p, f), best_fixed(*data, f), coverage(p, report, f), report.noise]
        )
    error, oracle, covered, noise = np.mean(runs, 0)
    assert error < 1.4 * oracle and 0.9 < covered < 0.99 and 0.048 < noise < 0.052
    assert p.coeffs.dtype == report.stderr(0, 0).dtype == dtype


def test_each_axis_has_its_own_smoothness():
    x, y, z = noisy(wave)
    p, q = auto(x, y, z)[0], auto(y, x, z)[0]
    assert p.degree[0] > 3 * p.degree[1] and q.degree[1] > 3 * q.degree[0]


@pytest.mark.slow
@given(
    n=st.integers(0, 5),
    m=st.integers(0, 4),
    spare=st.sampled_from([12, 400]),
    seed=st.integers(0, 2**32),
)
def test_polynomials_are_recovered_to_rounding(dtype, n, m, spare, seed):
    rng = np.random.default_rng(seed)
    c = rng.uniform(0.5, 1, (n + 1, m + 1)) * rng.choice([-1, 1], (n + 1, m + 1))
    f = lambda x, y: chebval2d(2 * x - 1, 2 * y - 1, c)
    p, report = auto(*noisy(f, c.size + spare, 0, seed))
    close(p.coeffs, c, 10 * float(report.condition), abs(c).sum())


def test_a_polynomial_of_low_total_degree_needs_few_points():
    f = lambda x, y: x**5 + x * y**4 - y
    close(auto(*noisy(f, 26, 0))[0](*GRID), f(*GRID), 1000)


def test_a_faint_surface_on_a_large_constant(single):
    f = lambda x, y: 1e6 + x * x * y
    assert rms(auto(*noisy(f, 100, 0))[0], f) < 0.0625  # One unit in the last place.


@pytest.mark.parametrize("noise", [1e-4, 1e-11])
def test_faint_noise_is_measured(noise):
    p, report = auto(*noisy(gentle, noise=noise))
    assert 0.85 < report.noise / noise < 1.15
    assert np.median(errors(p, gentle)) < noise


def table(f, rows, columns):
    x, y = np.linspace(0, 1, rows), np.linspace(0, 1, columns)
    z = f(x[:, None], y[None])
    spline = RectBivariateSpline(x, y, z, ky=min(columns - 1, 3)).ev
    return *jc.fit_grid(x, y, z, "auto", full_output=True), spline


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "shape"),
    [
        (lambda x, y: np.maximum(x - 0.5, 0) * (1 + y), (21, 5)),
        (lambda x, y: np.tanh(10 * x - 5) * (1 + y), (20, 10)),
        (lambda x, y: np.exp(x * y), (20, 3)),
    ],
    ids=["a ramp", "a step", "three columns"],
)
def test_an_exact_table_rivals_a_cubic_spline(dtype, f, shape):
    p, report, spline = table(f, *shape)
    assert rms(p, f) < 1.5 * rms(spline, f) and errors(p, f).max() < 0.02
    x, y = np.random.default_rng(0).random((2, 500))
    assert np.mean(abs(p(x, y) - f(x, y)) < 1.96 * report.stderr(x, y)) > 0.8


@pytest.mark.slow
def test_a_linear_axis_does_not_make_the_other_seem_smooth():
    f = lambda x, y: np.tanh(10 * x - 5) * (1 + y)
    p, report, _ = table(f, 9, 30)
    assert coverage(p, report, f) > 0.7


def test_a_polynomial_needs_levels_to_spare():
    f = lambda x, y: x * x * y - y * y
    (p, sure, _), (q, unsure, _) = table(f, 5, 5), table(f, 4, 3)
    close(p(*GRID), f(*GRID), 100)
    assert errors(q, f).max() < 1e-3
    assert sure.stderr(0.1, 0.2) < 1e-14 < 1e-4 < unsure.stderr(0.1, 0.2)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [1e-4, 1e-2])
@pytest.mark.parametrize(
    ("curve", "rows"),
    [
        (lambda x: np.tanh(4 * x - 2), [0, 0.5, 1]),
        (lambda x: np.sin(np.pi * x), [0, 1 / 3, 2 / 3, 1]),
        (lambda x: x / (x + 0.05), [0, 0.01, 0.1, 1]),
    ],
    ids=["odd", "even", "crowded"],
)
def test_the_bands_hold_between_few_rows(rng, curve, rows, noise):
    f = lambda x, y: curve(x) * np.exp(y)
    x, y = np.array(rows), np.linspace(0, 1, 8)
    z = f(x[:, None], y) + noise * rng.normal(size=(len(x), 8))
    p, report = jc.fit_grid(x, y, z, "auto", full_output=True)
    assert coverage(p, report, f) > 0.8 and errors(p, f).max() < np.ptp(z)


@pytest.mark.slow
def test_a_fine_wave_is_not_taken_for_noise(single):
    f = lambda x, y: np.sin(25 * x) * np.sin(25 * y)
    assert rms(table(f, 64, 64)[0], f) < 100 * np.finfo(np.float32).eps


@pytest.mark.slow
@given(size=st.floats(1, 100), seed=st.integers(0, 2**32))
def test_a_face_centred_design_gives_a_quadratic(size, seed):
    rng = np.random.default_rng(seed)
    c = size * rng.normal(size=(3, 3)) * (np.indices((3, 3)).sum(0) <= 2)
    f = lambda x, y: chebval2d(2 * x - 1, 2 * y - 1, c)
    x, y = np.c_[np.indices((3, 3)).reshape(2, -1), np.ones((2, 4))] / 2
    p, _ = auto(x, y, f(x, y) + 0.05 * rng.normal(size=13))
    assert errors(p, f).max() < 0.25


@pytest.mark.parametrize("count", [300, 3000])
def test_exact_data_on_a_disc_keep_their_digits(count):
    x, y, z = noisy(gentle, count, 0)
    p, report = auto(x, y, z, weights=np.hypot(x - 0.5, y - 0.5) < 0.5)
    assert np.median(errors(p, gentle)) < 100 * np.finfo(float).eps
    assert coverage(p, report, gentle) > 0.85 and report.stderr(0, 0) < 1e-5


def test_a_slope_too_faint_to_detect_is_in_the_errors():
    x, y, z = noisy(lambda x, y: 0 * x, noise=1)
    report = auto(x, y, z)[1]
    assert report.stderr(0, 0) > 1.3 * report.stderr(0.5, 0.5)


@pytest.mark.slow
def test_twenty_points():
    fits = [
        (*auto(*noisy(f, 20, seed=k)), f) for f in (hills, gentle) for k in range(16)
    ]
    assert max(errors(p, f).max() / np.ptp(f(*GRID)) for p, _, f in fits) < 0.8
    assert np.mean([rms(p, f) / np.std(f(*GRID)) for p, _, f in fits]) < 0.4
    assert 0.9 < np.mean([coverage(*fit) for fit in fits]) < 0.99


def test_errors_grow_in_a_hole():
    x, y, z = noisy(hills)
    p, report = auto(x, y, z, weights=np.hypot(x - 0.5, y - 0.5) > 0.28)
    assert report.stderr(0.5, 0.5) > 3 * auto(x, y, z)[1].stderr(0.5, 0.5)
    assert abs(p(0.5, 0.5) - hills(0.5, 0.5)) < 3 * report.stderr(0.5, 0.5) < 0.5


def test_exact_data_on_a_circle_do_not_settle_its_middle():
    t, f = np.linspace(0, 6.2, 100), lambda x, y: x * x + 2 * y * y
    x, y = 0.5 + 0.4 * np.cos(t), 0.5 + 0.4 * np.sin(t)
    p, report = auto(x, y, f(x, y))
    assert abs(p(0.5, 0.5) - 0.75) < 3 * report.stderr(0.5, 0.5)
    assert abs(p(x, y) - f(x, y)).max() < 1e-10


@pytest.mark.parametrize("copies", [np.r_[:100, :100, :100], np.r_[:100, [3] * 400]])
def test_a_repeated_row_counts_once(copies):
    data = np.array(noisy(hills, 100))
    (p, once), (q, again) = auto(*data), auto(*data[:, copies])
    assert abs(p(*GRID) - q(*GRID)).max() < 1e-4
    np.testing.assert_allclose(again.stderr(*GRID), once.stderr(*GRID), 1e-3)


def test_counts_that_repeat_by_chance_keep_their_mean(rng):
    x, y = np.indices((4, 4)).reshape(2, -1).repeat(30, 1) / 3
    z = rng.random(len(x)) < 0.1
    assert abs(auto(x, y, z)[0].mean() - z.mean()) < 0.03


def test_weights_units_and_the_covariance(rng):
    x, y, _ = noisy(hills)
    w = 10 ** rng.uniform(-1, 3, len(x))
    z = 1e-20 * (hills(x, y) + 0.05 * rng.normal(size=len(x)) / np.sqrt(w))
    p, report = auto(100 + x, -y, z, ((100, 101), (0, -1)), weights=w)
    assert 0.045 < report.noise * 1e20 < 0.055
    close(report.residual, np.sqrt(np.average((z - p(100 + x, -y)) ** 2, 0, w)), 1e4)
    at = chebvander2d(2 * x[:9] - 1, 2 * y[:9] - 1, p.degree)
    variance = ((at @ report.covariance()) * at).sum(1)
    close(report.stderr(100 + x[:9], -y[:9]) ** 2, variance, 1e4)


@pytest.mark.slow
def test_each_output_is_fitted_on_its_own():
    (x, y, a), b = noisy(wave), noisy(hills)[2] + 1j * noisy(bilinear)[2]
    p, report = auto(x, y, np.ma.array([a, b], mask=[x > 2, x > 0.9]))
    alone = auto(x, y, a + 0j), auto(x, y, b, weights=x <= 0.9)
    for k, (q, own) in enumerate(alone):
        close(p[k](*GRID), q(*GRID), 100)
        close(report.stderr(*GRID)[k], own.stderr(*GRID), 100)
    passed = jax.jit(lambda report: report.stderr(0.5, 0.5))(report)
    close(passed, report.stderr(0.5, 0.5), 100)


@pytest.mark.slow
def test_a_table_with_holes_is_its_points(rng):
    xs, ys = np.linspace(0, 1, 600), np.linspace(1, 0, 20)  # More than one tile.
    x, y = np.meshgrid(xs, ys, indexing="ij")
    z = np.ma.masked_invalid(hills(x, y) + rng.normal(0, 0.1, x.shape))
    z[100:200, 5:9] = np.ma.masked
    p = jc.fit_grid(xs, ys, z, "auto")
    assert abs(p(*GRID) - auto(x, y, z)[0](*GRID)).max() < 1e-5
    assert rms(p, hills) < 0.012


@pytest.mark.slow
def test_the_limit_on_terms_warns(monkeypatch):
    monkeypatch.setattr(choose, "MOST_TERMS", 200)
    with pytest.warns(RuntimeWarning, match="stopped at its limit"):
        auto(*noisy(lambda x, y: abs(x - y), 2000, 1e-3))


def test_what_it_refuses():
    x, y, z = noisy(hills)
    refused = {
        "one line": lambda: auto(x, x, z),
        "at least 5": lambda: auto(*np.tile([x[:4], y[:4], z[:4]], 9)),
        "NaN": lambda: auto(x, y, np.r_[z[1:], np.nan]),
        "largest weights": lambda: auto(x, y, z, weights=np.r_[1e12, [1] * 499]),
        "Leave out": lambda: auto(x, y, z, smoothing=1),
        "total_degree": lambda: auto(x, y, z, total_degree=3),
        'or "auto"': lambda: jc.fit(x, y, z, "best"),
        "number for degree": lambda: jax.jit(auto)(x, y, z),
    }
    for words, call in refused.items():
        with pytest.raises(ValueError, match=words):
            call()


@pytest.mark.slow
def test_more_points_than_are_audited_at_once():
    x, y, z = noisy(bilinear, 2**20 + 1000)
    x[-1], y[0] = 1.01, -0.01
    z[[0, -1]] = bilinear(x, y)[[0, -1]]
    p, report = auto(x, y, z, None)
    assert p.domain == ((x.min(), 1.01), (-0.01, y.max()))
    assert abs(p(0.5, 0.5) - 0.625) < 4 * report.stderr(0.5, 0.5) < 1e-3
    z[[5, -5]] = np.nan
    with pytest.raises(ValueError, match="Found 2 of the values"):
        auto(x, y, z, None)


@pytest.mark.slow
def test_a_domain_wider_than_the_data():
    data = noisy(hills)
    p, report = auto(*data, ((-1, 2), (-1, 2)))
    assert rms(p, hills) < 1.2 * rms(auto(*data)[0], hills)
    assert report.stderr(2, 2) > 10 * report.stderr(0.5, 0.5)
