"""The warning that a fit amplifies noise between its points."""

import numpy as np
import pytest

import jaxcheb2 as jc
from tests.fitting.helpers import COORDINATES, max_error, noisy_rows, waves_and_saddle
from tests.helpers import SQUARE


def test_magnified_noise_warns(rng):
    x, y, z = noisy_rows(rng, 500)
    for data in (x, y, z), (x, y, 1e3 + z), np.tile(noisy_rows(rng, 500)[:, :250], 2):
        with pytest.warns(RuntimeWarning, match="(?i)noise.*magnified"):
            p = jc.fit(*data, 18, SQUARE, smoothing=1e-16)
        assert max_error(p - data[2].mean().round()) > 10


@pytest.mark.slow
@pytest.mark.parametrize("degree", [34, 40])
def test_a_table_warns_too(rng, degree):
    values = waves_and_saddle(COORDINATES[:, None], COORDINATES) + 0.05 * rng.normal(
        size=(41, 41)
    )
    with pytest.warns(RuntimeWarning, match="(?i)noise.*magnified"):
        p = jc.fit_grid(COORDINATES, COORDINATES, values, (degree, 6))
    assert np.abs(p(np.linspace(-1, 1, 400), 0)).max() > 10


def test_a_hole_is_between_the_points_and_a_corner_is_not(rng):
    x, y, z = noisy_rows(rng, 3000)
    fit = lambda active: jc.fit(x, y, z, 10, SQUARE, weights=active)
    fit(np.hypot(x, y) < 1)
    with pytest.warns(RuntimeWarning, match="magnified"):
        fit(abs(x) > 0.75)


@pytest.mark.slow
def test_sound_fits_do_not_warn(dtype, rng):
    x, y, z = noisy_rows(rng, 500)
    pinned = np.where(np.arange(500) == 0, 1e6, 1)
    for values, weights in (z, None), (0 * z + 3, None), (z, pinned):
        jc.fit(x, y, values, 6, SQUARE, weights=weights)
    assert max_error(jc.fit(x, y, z, 6, SQUARE)) < 1
