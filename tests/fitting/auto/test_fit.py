"""`degree="auto"` on scattered points: its accuracy, limits and refusals."""

import jax
import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebvander2d

import jaxcheb2 as jc
from jaxcheb2._fitting.auto import fit as auto_fit
from tests.fitting.helpers import fit_auto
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


def best_fixed_degree_error(x, y, z, f):
    """The least error of NumPy's least squares, at any degree: an oracle."""
    basis = lambda x, y, degree: chebvander2d(2 * x - 1, 2 * y - 1, degree)
    fit = lambda degree: np.linalg.lstsq(basis(x, y, degree), z)[0]
    degrees = (1, 1), (4, 4), (6, 6), (8, 8), (10, 1), (12, 1)
    differences = (basis(*GRID, d) @ fit(d) - f(*GRID) for d in degrees)
    return min(np.sqrt(np.mean(difference**2)) for difference in differences)


@pytest.mark.slow
@pytest.mark.parametrize("f", [hills, wave, bilinear])
def test_it_rivals_the_best_degree_and_its_bands_hold(dtype, f):
    runs = []
    for seed in range(6):
        data = noisy(f, seed=seed)
        p, report = fit_auto(*data)
        runs.append(
            [
                rms(p, f),
                best_fixed_degree_error(*data, f),
                coverage(p, report, f),
                report.noise,
            ]
        )
    error, oracle, covered, noise = np.mean(runs, 0)
    assert error < 1.4 * oracle and 0.9 < covered < 0.99 and 0.048 < noise < 0.052
    assert p.coeffs.dtype == report.stderr(0, 0).dtype == dtype


def test_each_axis_has_its_own_smoothness():
    x, y, z = noisy(wave)
    p, q = fit_auto(x, y, z)[0], fit_auto(y, x, z)[0]
    assert p.degree[0] > 3 * p.degree[1] and q.degree[1] > 3 * q.degree[0]


@pytest.mark.parametrize("noise", [1e-4, 1e-11])
def test_faint_noise_is_measured(noise):
    p, report = fit_auto(*noisy(gentle, noise=noise))
    assert 0.85 < report.noise / noise < 1.15
    assert np.median(errors(p, gentle)) < noise


@pytest.mark.parametrize("count", [300, 3000])
def test_exact_data_on_a_disc_keep_their_digits(count):
    x, y, z = noisy(gentle, count, 0)
    p, report = fit_auto(x, y, z, weights=np.hypot(x - 0.5, y - 0.5) < 0.5)
    assert np.median(errors(p, gentle)) < 100 * np.finfo(float).eps
    assert coverage(p, report, gentle) > 0.85 and report.stderr(0, 0) < 1e-5


@pytest.mark.slow
def test_the_limit_on_terms_warns(monkeypatch):
    monkeypatch.setattr(auto_fit, "MAX_TERMS", 200)
    with pytest.warns(RuntimeWarning, match="stopped at its limit"):
        fit_auto(*noisy(lambda x, y: abs(x - y), 2000, 1e-3))


def test_what_it_refuses():
    x, y, z = noisy(hills)
    refused = {
        "one line": lambda: fit_auto(x, x, z),
        "at least 5": lambda: fit_auto(*np.tile([x[:4], y[:4], z[:4]], 9)),
        "NaN": lambda: fit_auto(x, y, np.r_[z[1:], np.nan]),
        "largest weights": lambda: fit_auto(x, y, z, weights=np.r_[1e12, [1] * 499]),
        "Leave out": lambda: fit_auto(x, y, z, smoothing=1),
        "total_degree": lambda: fit_auto(x, y, z, total_degree=3),
        'or "auto"': lambda: jc.fit(x, y, z, "best"),
        "number for degree": lambda: jax.jit(fit_auto)(x, y, z),
    }
    for words, call in refused.items():
        with pytest.raises(ValueError, match=words):
            call()


@pytest.mark.slow
def test_a_domain_wider_than_the_data():
    data = noisy(hills)
    p, report = fit_auto(*data, ((-1, 2), (-1, 2)))
    assert rms(p, hills) < 1.2 * rms(fit_auto(*data)[0], hills)
    assert report.stderr(2, 2) > 10 * report.stderr(0.5, 0.5)
