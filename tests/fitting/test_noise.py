"""Fits to noisy data: repeated rows, and noise that is magnified."""

import numpy as np
import pytest

import jaxcheb2 as jc
from tests.helpers import SQUARE, close

T = np.linspace(-1, 1, 41)
truth = lambda x, y: np.sin(3 * x) * np.cos(2 * y) + x * y


def noisy(rng, count, noise=0.05):
    x, y = rng.uniform(-1, 1, (2, count))
    return np.stack([x, y, truth(x, y) + noise * rng.normal(size=count)])


def error(p):
    return np.abs(p.grid(T, T) - truth(T[:, None], T)).max()


@pytest.mark.slow
def test_repeated_rows_do_not_mislead_cross_validation(dtype, rng):
    rows = noisy(rng, 250)
    twice = np.tile(rows, 2)
    resaved = np.concatenate([rows, rows.round(7)], 1)
    uneven = np.concatenate([rows, rows[:, rng.integers(0, 250, 250)]], 1)
    for data in twice, resaved, uneven:
        assert error(jc.fit(*data, 18, SQUARE, smoothing="auto")) < 0.4


@pytest.mark.slow
def test_smoothing_with_replicates_at_any_offset(rng):
    x, y = rng.uniform(-1, 1, (2, 60)).repeat(20, 1)
    z = truth(x, y) + 0.02 * rng.normal(size=1200)
    fit = lambda offset: jc.fit(x, y, z + offset, 10, SQUARE, smoothing="auto") - offset
    for offset in 293, 1e5:
        close(fit(offset).coeffs, fit(0).coeffs, 1000, offset)


@pytest.mark.slow
def test_few_points_are_not_interpolated():
    fits = (noisy(np.random.default_rng(seed), 80, 0.01) for seed in range(40))
    assert (
        max(error(jc.fit(*data, 10, SQUARE, smoothing="auto")) for data in fits) < 1.5
    )


def test_magnified_noise_warns(rng):
    x, y, z = noisy(rng, 500)
    for data in (x, y, z), (x, y, 1e3 + z), np.tile(noisy(rng, 500)[:, :250], 2):
        with pytest.warns(RuntimeWarning, match="(?i)noise.*magnified"):
            p = jc.fit(*data, 18, SQUARE, smoothing=1e-16)
        assert error(p - data[2].mean().round()) > 10


@pytest.mark.slow
@pytest.mark.parametrize("degree", [34, 40])
def test_a_table_warns_too(rng, degree):
    values = truth(T[:, None], T) + 0.05 * rng.normal(size=(41, 41))
    with pytest.warns(RuntimeWarning, match="(?i)noise.*magnified"):
        p = jc.fit_grid(T, T, values, (degree, 6))
    assert np.abs(p(np.linspace(-1, 1, 400), 0)).max() > 10


def test_a_hole_is_between_the_points_and_a_corner_is_not(rng):
    x, y, z = noisy(rng, 3000)
    fit = lambda live: jc.fit(x, y, z, 10, SQUARE, weights=live)
    fit(np.hypot(x, y) < 1)
    with pytest.warns(RuntimeWarning, match="magnified"):
        fit(abs(x) > 0.75)


@pytest.mark.slow
def test_sound_fits_do_not_warn(dtype, rng):
    x, y, z = noisy(rng, 500)
    pinned = np.where(np.arange(500) == 0, 1e6, 1)
    for values, weights in (z, None), (0 * z + 3, None), (z, pinned):
        jc.fit(x, y, values, 6, SQUARE, weights=weights)
    assert error(jc.fit(x, y, z, 6, SQUARE)) < 1
