"""`smoothing="auto"`."""

import numpy as np
import pytest

import jaxcheb2 as jc
from tests.fitting.helpers import bending_rows, design_matrix, max_error, noisy_rows
from tests.helpers import SQUARE, close, scatter


@pytest.mark.slow
def test_few_points_are_not_interpolated():
    fits = (noisy_rows(np.random.default_rng(seed), 80, 0.01) for seed in range(40))
    assert (
        max(max_error(jc.fit(*data, 10, SQUARE, smoothing="auto")) for data in fits)
        < 1.5
    )


def test_three_points_with_auto_smoothing_give_their_plane(single):
    close(
        jc.fit([0, 1, 0], [0, 0, 1], [1, 2, 3], 4, smoothing="auto")(0.5, 0.5), 2.5, 20
    )


@pytest.mark.slow
def test_auto_smoothing_minimises_the_cross_validation_score(dtype, rng):
    count = 60 if dtype == np.float64 else 400  # Fewer points than terms, and more.
    x, y = scatter(count=count)
    z = np.sin(2 * x + y) + 0.1 * rng.normal(size=count)
    _, report = jc.fit(x, y, z, 9, smoothing="auto", full_output=True)
    a, rows = design_matrix(x, y, (9, 9)), bending_rows((9, 9))

    def score(smoothing):
        hat = a @ np.linalg.solve(a.T @ a + smoothing * rows.T @ rows, a.T)
        return ((z - hat @ z) ** 2).sum() / (count - np.trace(hat)) ** 2

    assert score(float(report.smoothing)) <= 1.005 * min(
        map(score, np.geomspace(1e-7, 1e3, 60))
    )


def test_a_smoothed_table(rng):
    t = np.linspace(0, 1, 50)
    x, y = t[:9], t[:7]
    values = rng.normal(size=(9, 7)) + 9 * np.sin(40 * y)
    p = jc.fit_grid(x, y, values, 9, smoothing="auto")
    q = jc.fit(*np.meshgrid(x, y, indexing="ij"), values, 9, smoothing="auto")
    close(p.coeffs, q.coeffs, 1000)
