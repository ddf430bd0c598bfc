"""The standard errors and the covariance of `degree="auto"`."""

import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebvander2d

from tests.fitting.helpers import fit_auto
from tests.fitting.surfaces import GRID, coverage, errors, gentle, hills, noisy, rms
from tests.helpers import close


def test_a_slope_too_faint_to_detect_is_in_the_errors():
    x, y, z = noisy(lambda x, y: 0 * x, noise=1)
    report = fit_auto(x, y, z)[1]
    assert report.stderr(0, 0) > 1.3 * report.stderr(0.5, 0.5)


@pytest.mark.slow
def test_twenty_points():
    fits = [
        (*fit_auto(*noisy(f, 20, seed=k)), f)
        for f in (hills, gentle)
        for k in range(16)
    ]
    assert max(errors(p, f).max() / np.ptp(f(*GRID)) for p, _, f in fits) < 0.8
    assert np.mean([rms(p, f) / np.std(f(*GRID)) for p, _, f in fits]) < 0.4
    assert 0.9 < np.mean([coverage(*fit) for fit in fits]) < 0.99


def test_errors_grow_in_a_hole():
    x, y, z = noisy(hills)
    p, report = fit_auto(x, y, z, weights=np.hypot(x - 0.5, y - 0.5) > 0.28)
    assert report.stderr(0.5, 0.5) > 3 * fit_auto(x, y, z)[1].stderr(0.5, 0.5)
    assert abs(p(0.5, 0.5) - hills(0.5, 0.5)) < 3 * report.stderr(0.5, 0.5) < 0.5


def test_exact_data_on_a_circle_do_not_settle_its_middle():
    t, f = np.linspace(0, 6.2, 100), lambda x, y: x * x + 2 * y * y
    x, y = 0.5 + 0.4 * np.cos(t), 0.5 + 0.4 * np.sin(t)
    p, report = fit_auto(x, y, f(x, y))
    assert abs(p(0.5, 0.5) - 0.75) < 3 * report.stderr(0.5, 0.5)
    assert abs(p(x, y) - f(x, y)).max() < 1e-10


def test_weights_units_and_the_covariance(rng):
    x, y, _ = noisy(hills)
    w = 10 ** rng.uniform(-1, 3, len(x))
    z = 1e-20 * (hills(x, y) + 0.05 * rng.normal(size=len(x)) / np.sqrt(w))
    p, report = fit_auto(100 + x, -y, z, ((100, 101), (0, -1)), weights=w)
    assert 0.045 < report.noise * 1e20 < 0.055
    close(report.residual, np.sqrt(np.average((z - p(100 + x, -y)) ** 2, 0, w)), 1e4)
    at = chebvander2d(2 * x[:9] - 1, 2 * y[:9] - 1, p.degree)
    variance = ((at @ report.covariance()) * at).sum(1)
    close(report.stderr(100 + x[:9], -y[:9]) ** 2, variance, 1e4)
