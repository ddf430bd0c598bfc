"""Repeated rows, which count once, and replicates, which do not."""

import numpy as np
import pytest

import jaxcheb2 as jc
from tests.fitting.helpers import fit_auto, max_error, noisy_rows, waves_and_saddle
from tests.fitting.surfaces import GRID, hills, noisy
from tests.helpers import SQUARE, close


@pytest.mark.slow
def test_repeated_rows_do_not_mislead_cross_validation(dtype, rng):
    rows = noisy_rows(rng, 250)
    twice = np.tile(rows, 2)
    resaved = np.concatenate([rows, rows.round(7)], 1)
    uneven = np.concatenate([rows, rows[:, rng.integers(0, 250, 250)]], 1)
    for data in twice, resaved, uneven:
        assert max_error(jc.fit(*data, 18, SQUARE, smoothing="auto")) < 0.4


@pytest.mark.slow
def test_smoothing_with_replicates_at_any_offset(rng):
    x, y = rng.uniform(-1, 1, (2, 60)).repeat(20, 1)
    z = waves_and_saddle(x, y) + 0.02 * rng.normal(size=1200)
    fit = lambda offset: jc.fit(x, y, z + offset, 10, SQUARE, smoothing="auto") - offset
    for offset in 293, 1e5:
        close(fit(offset).coeffs, fit(0).coeffs, 1000, offset)


@pytest.mark.parametrize("copies", [np.r_[:100, :100, :100], np.r_[:100, [3] * 400]])
def test_a_repeated_row_counts_once(copies):
    data = np.array(noisy(hills, 100))
    (p, once), (q, again) = fit_auto(*data), fit_auto(*data[:, copies])
    assert abs(p(*GRID) - q(*GRID)).max() < 1e-4
    np.testing.assert_allclose(again.stderr(*GRID), once.stderr(*GRID), 1e-3)


def test_counts_that_repeat_by_chance_keep_their_mean(rng):
    x, y = np.indices((4, 4)).reshape(2, -1).repeat(30, 1) / 3
    z = rng.random(len(x)) < 0.1
    assert abs(fit_auto(x, y, z)[0].mean() - z.mean()) < 0.03
