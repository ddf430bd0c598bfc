"""Outputs that are fitted separately."""

import jax
import numpy as np
import pytest

import jaxcheb2 as jc
from tests.fitting.helpers import (
    HOLE,
    WITH_SENTINEL,
    G,
    X,
    Y,
    Z,
    assert_is_the_plane,
    fit_auto,
)
from tests.fitting.surfaces import GRID, bilinear, hills, noisy, wave
from tests.helpers import close


@pytest.mark.slow
@pytest.mark.parametrize("smoothing", [0, "auto"])
def test_each_output_is_fitted_on_its_own_data(smoothing):
    curved, part = np.exp(3 * X), X > 0.3
    second = np.ma.masked_array(np.where(part, np.nan, Z), part)
    p, report = jc.fit_grid(
        G, G, [curved, second, curved], 1, smoothing=smoothing, full_output=True
    )
    alone, expected = jc.fit_grid(
        G, G, curved, 1, smoothing=smoothing, full_output=True
    )
    assert p.domain == alone.domain
    assert_is_the_plane(p[1])
    close(p.coeffs[::2], np.stack([alone.coeffs] * 2), 20)
    close(report.residual, np.array([1, 0, 1]) * expected.residual, 100)


@pytest.mark.slow
def test_masks_that_differ_under_jit():
    z = [np.ma.masked_array(WITH_SENTINEL, HOLE), Z]
    assert_is_the_plane(jax.jit(lambda w: jc.fit(X, Y, z, 1, weights=w))(1 + X), [2])


@pytest.mark.slow
def test_each_output_has_its_own_automatic_degree():
    (x, y, a), b = noisy(wave), noisy(hills)[2] + 1j * noisy(bilinear)[2]
    p, report = fit_auto(x, y, np.ma.array([a, b], mask=[x > 2, x > 0.9]))
    alone = fit_auto(x, y, a + 0j), fit_auto(x, y, b, weights=x <= 0.9)
    for k, (q, own) in enumerate(alone):
        close(p[k](*GRID), q(*GRID), 100)
        close(report.stderr(*GRID)[k], own.stderr(*GRID), 100)
    passed = jax.jit(lambda report: report.stderr(0.5, 0.5))(report)
    close(passed, report.stderr(0.5, 0.5), 100)
