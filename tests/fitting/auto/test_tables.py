"""`degree="auto"` on tables, and on axes with few levels."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial.chebyshev import chebval2d

import jaxcheb2 as jc
from tests.fitting.helpers import fit_auto, fit_auto_table
from tests.fitting.surfaces import GRID, coverage, errors, hills, rms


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
    p, report, spline = fit_auto_table(f, *shape)
    assert rms(p, f) < 1.5 * rms(spline, f) and errors(p, f).max() < 0.02
    x, y = np.random.default_rng(0).random((2, 500))
    assert np.mean(abs(p(x, y) - f(x, y)) < 1.96 * report.stderr(x, y)) > 0.8


@pytest.mark.slow
def test_a_linear_axis_does_not_make_the_other_seem_smooth():
    f = lambda x, y: np.tanh(10 * x - 5) * (1 + y)
    p, report, _ = fit_auto_table(f, 9, 30)
    assert coverage(p, report, f) > 0.7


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
    assert rms(fit_auto_table(f, 64, 64)[0], f) < 100 * np.finfo(np.float32).eps


@pytest.mark.slow
@given(size=st.floats(1, 100), seed=st.integers(0, 2**32))
def test_a_face_centred_design_gives_a_quadratic(size, seed):
    rng = np.random.default_rng(seed)
    c = size * rng.normal(size=(3, 3)) * (np.indices((3, 3)).sum(0) <= 2)
    f = lambda x, y: chebval2d(2 * x - 1, 2 * y - 1, c)
    x, y = np.c_[np.indices((3, 3)).reshape(2, -1), np.ones((2, 4))] / 2
    p, _ = fit_auto(x, y, f(x, y) + 0.05 * rng.normal(size=13))
    assert errors(p, f).max() < 0.25


@pytest.mark.slow
def test_a_table_with_holes_is_its_points(rng):
    xs, ys = np.linspace(0, 1, 600), np.linspace(1, 0, 20)  # More than one tile.
    x, y = np.meshgrid(xs, ys, indexing="ij")
    z = np.ma.masked_invalid(hills(x, y) + rng.normal(0, 0.1, x.shape))
    z[100:200, 5:9] = np.ma.masked
    p = jc.fit_grid(xs, ys, z, "auto")
    assert abs(p(*GRID) - fit_auto(x, y, z)[0](*GRID)).max() < 1e-5
    assert rms(p, hills) < 0.012
