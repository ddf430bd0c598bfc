"""`robust=True`: which points are outliers, and the fit without them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcheb2 as jc
from tests.fitting.helpers import IS_OUTLIER, fit_robust
from tests.fitting.surfaces import GRID, gentle, hills, noisy, rms
from tests.helpers import UNIT, close


@pytest.mark.slow
@pytest.mark.parametrize("size", [0, 0.1, 0.15, 0.2, 0.3, 1, 1e3, 1e35])
def test_five_per_cent_of_any_size(dtype, size):
    contaminated = clean = 0
    for seed in range(6):
        x, y, z = noisy(gentle, seed=seed)
        contaminated += rms(fit_robust(x, y, z + size * IS_OUTLIER)[0], gentle)
        clean += rms(jc.fit(x, y, z, 4, UNIT), gentle)
    assert contaminated < 1.5 * clean


@pytest.mark.slow
@given(power=st.floats(0, 30), seed=st.integers(0, 2**32))
def test_it_is_the_ordinary_fit_without_the_marked_points(power, seed):
    x, y, z = noisy(gentle, seed=seed)
    z = z + IS_OUTLIER * 3 * 10**power * np.sin(1 + 1.2 * np.sign(x - 0.5) * np.pi / 2)
    p, report = fit_robust(x, y, z)
    marked = np.asarray(report.outliers)
    assert marked[IS_OUTLIER].all() and marked[~IS_OUTLIER].sum() <= 4
    q, plain = jc.fit(x, y, z, 4, UNIT, weights=~marked, full_output=True)
    close(p.coeffs, q.coeffs, 10)
    close(report.stderr(x, y), plain.stderr(x, y), 10)


def test_exact_data_have_no_false_outliers(dtype):
    f = lambda x, y: 1 + x * x * y
    x, y, z = noisy(f, noise=0)
    p, report = fit_robust(x, y, z + 0.01 * IS_OUTLIER)
    assert (report.outliers == IS_OUTLIER).all() and "outliers=[False" in repr(report)
    close(p(*GRID), f(*GRID), 100)
    assert not fit_robust(x, y, 0 * z)[1].outliers.any()


def test_an_outlier_alone_in_a_corner():
    x, y, z = noisy(gentle)
    corner = np.argmax(x + y)
    z[corner] += 1
    assert fit_robust(x, y, z)[1].outliers[corner]


def test_weights_set_what_is_far(rng):
    x, y, _ = noisy(gentle)
    sigma = np.where(np.arange(500) % 2, 0.01, 1)
    z = gentle(x, y) + sigma * rng.normal(size=500) + 0.2 * IS_OUTLIER
    x[0], z[0], sigma[0] = np.nan, np.nan, np.inf
    marked = fit_robust(x, y, z, weights=sigma**-2)[1].outliers
    assert marked[IS_OUTLIER].all() and marked[~IS_OUTLIER].sum() <= 3 and not marked[0]


@pytest.mark.parametrize("size", [0.2, 1e9])
def test_with_an_automatic_degree(size):
    x, y, z = noisy(hills)
    clean = rms(jc.fit(x, y, z, "auto", UNIT), hills)
    assert rms(fit_robust(x, y, z + size * IS_OUTLIER, "auto")[0], hills) < 1.5 * clean


@pytest.mark.slow
def test_a_table_of_complex_outputs_with_smoothing(rng):
    g = np.linspace(0, 1, 31)
    z = np.array([gentle(*GRID), 1j * hills(*GRID)]) + rng.uniform(
        -0.05, 0.05, (2, 31, 31)
    )
    bad = rng.random(z.shape) < 0.05
    options = {"smoothing": "auto", "robust": True, "full_output": True}
    p, report = jc.fit_grid(g, g, z - 9999j * bad, 8, **options)
    assert (report.outliers == bad).all() and rms(p[0], gentle) < 0.01
    assert jc.fit(*GRID, z - 9999j * bad, 8, **options)[1].outliers.shape == z.shape


@pytest.mark.slow
def test_under_jit_vmap_and_grad(single):
    x, y, z = noisy(gentle)
    both = np.array([z + 50 * IS_OUTLIER, z - 1e30 * np.roll(IS_OUTLIER, 1)])
    p, report = fit_robust(x, y, both)
    fit = lambda z: fit_robust(x, y, z)
    for q, traced in eqx.filter_jit(fit)(both), jax.jit(jax.vmap(fit))(both):
        assert (traced.outliers == report.outliers).all()
        close(q.coeffs, p.coeffs, 100)
        close(traced.stderr(x, y), report.stderr(x, y), 1000)
    kept = lambda z: jc.fit(x, y, z, 4, UNIT, weights=~report.outliers[0]).mean()
    gradient = jax.jit(jax.grad(lambda z: fit(z)[0].mean()))(jnp.asarray(both[0]))
    close(gradient, jax.grad(kept)(jnp.asarray(z)), 100)


def test_too_few_points_to_tell():
    with pytest.raises(ValueError, match="takes 50 points"):
        fit_robust(*noisy(gentle, 49))


@pytest.mark.slow
def test_only_the_smoothing_is_traced():
    x, y, z = noisy(gentle)
    kept = {
        "weights": ~fit_robust(x, y, z + 9 * IS_OUTLIER, smoothing=0.01)[1].outliers
    }
    fit = lambda s, **how: jc.fit(
        x, y, z + 9 * IS_OUTLIER, 4, UNIT, smoothing=s, **how
    )(1, 1)
    gradients = jax.vmap(jax.grad(lambda s: fit(s, robust=True)))(jnp.array([0.01]))
    close(gradients[0], jax.grad(fit)(0.01, **kept), 1000)


def test_the_advice_on_uneven_noise_works(rng):
    x, y, _ = noisy(gentle)
    sigma = np.where(np.arange(500) % 3, 0.01, 1)
    z = gentle(x, y) + sigma * rng.normal(size=500)
    with pytest.warns(RuntimeWarning, match="a fifth.*pass weights"):
        fit_robust(x, y, z)
    assert rms(fit_robust(x, y, z, weights=sigma**-2)[0], gentle) < 0.005


@pytest.mark.slow
@pytest.mark.parametrize("degree", [4, "auto"])
def test_a_large_constant_makes_no_outliers(single, degree):
    x, y, z = noisy(lambda x, y: 101325 + x * y, noise=0.1)
    assert fit_robust(x, y, z, degree)[1].outliers.sum() <= 3


@pytest.mark.slow
def test_a_surface_that_outliers_hide_at_first():
    for seed in range(5):
        x, y, z = noisy(hills, 300, 0.003, seed)
        p, report = fit_robust(x, y, z + 300 * IS_OUTLIER[:300], "auto")
        assert (report.outliers != IS_OUTLIER[:300]).sum() <= 6 and rms(p, hills) < 0.01
