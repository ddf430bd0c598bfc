"""`robust=True` on values that come in equal steps."""

import numpy as np
import pytest

from tests.fitting.helpers import IS_OUTLIER, fit_robust
from tests.fitting.surfaces import gentle, noisy


@pytest.mark.parametrize("degree", [4, pytest.param("auto", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, x: rng.poisson(0.15, x.shape),
        lambda rng, x: 7 + 0.1 * rng.poisson(0.15, x.shape),
        lambda rng, x: np.round(20 + 0.4 * x + rng.normal(0, 0.2, x.shape)),
        lambda rng, x: 1.0 * (rng.random(x.shape) < 0.1),
    ],
    ids=["counts", "counts in other units", "whole numbers", "rare events"],
)
def test_ties_do_not_make_outliers_of_the_rest(degree, draw):
    x, y, _ = noisy(gentle)
    z = draw(np.random.default_rng(1), x)
    assert not fit_robust(x, y, z, degree)[1].outliers.any()
    assert (
        fit_robust(x, y, np.where(IS_OUTLIER, -9999, z), degree)[1].outliers
        == IS_OUTLIER
    ).all()


def test_codes_on_both_sides_of_a_constant():
    x, y, _ = noisy(gentle)
    with pytest.warns(RuntimeWarning, match="differ from a constant"):
        report = fit_robust(x, y, 9999 * IS_OUTLIER * np.sign(x - 0.5))[1]
    assert (report.outliers == IS_OUTLIER).all()


def test_exact_values_in_steps_have_small_outliers():
    x, y = np.indices((20, 25)).reshape(2, -1)
    z = x + y + 2.0 * (np.arange(500) % 41 == 7)
    report = fit_robust(x / 19, y / 24, z)[1]
    assert (report.outliers == (z != x + y)).all()
