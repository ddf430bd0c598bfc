"""`robust=True` on outliers that lie together."""

import numpy as np
import pytest

import jaxcheb2 as jc
from tests.fitting.helpers import fit_robust
from tests.fitting.surfaces import errors, gentle, noisy, rms
from tests.helpers import UNIT


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0, 1e-4])
def test_a_hill_on_flat_ground_is_not_dropped_in_silence(noise):
    hill = lambda x, y: np.maximum(1 - 22 * ((x - 0.5) ** 2 + (y - 0.5) ** 2), 0) ** 2
    x, y, z = noisy(hill, noise=noise)
    with pytest.warns(RuntimeWarning, match="fill a region.*leave out robust"):
        fit_robust(x, y, z, "auto")
    assert rms(jc.fit(x, y, z, "auto", UNIT), hill) < 0.02


def test_the_advice_on_a_region_of_outliers_works():
    x, y, z = noisy(gentle)
    in_region = np.hypot(x - 0.5, y - 0.5) < 0.17
    with pytest.warns(RuntimeWarning, match="fill a region.*weight 0"):
        fit_robust(x, y, z - 9999 * in_region)
    assert (
        rms(fit_robust(x, y, z - 9999 * in_region, weights=~in_region)[0], gentle)
        < 0.02
    )


@pytest.mark.slow
def test_stars_are_left_out_of_the_sky(rng):
    g, sky = np.linspace(0, 1, 200), lambda x, y: 110 + 10 * np.sin(2 * x + y)
    x, y = g[:, None], g[None]
    z = sky(x, y) + rng.normal(0, 2, (200, 200))
    for a, b, height in rng.uniform([0, 0, 200], [1, 1, 3000], (60, 3)):
        z += height * np.exp(-((x - a) ** 2 + (y - b) ** 2) / 0.01**2)
    assert errors(jc.fit_grid(g, g, z, "auto", robust=True), sky).max() < 1
