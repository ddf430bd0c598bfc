import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcheb2 as jc
from tests.fitting.surfaces import GRID, errors, gentle, hills, noisy, rms
from tests.helpers import UNIT, close

BAD = np.arange(500) % 20 == 7


def robust(x, y, z, degree=4, **options):
    return jc.fit(x, y, z, degree, UNIT, robust=True, full_output=True, **options)


@pytest.mark.slow
@pytest.mark.parametrize("size", [0, 0.1, 0.15, 0.2, 0.3, 1, 1e3, 1e35])
def test_five_per_cent_of_any_size(dtype, size):
    spoilt = clean = 0
    for seed in range(6):
        x, y, z = noisy(gentle, seed=seed)
        spoilt += rms(robust(x, y, z + size * BAD)[0], gentle)
        clean += rms(jc.fit(x, y, z, 4, UNIT), gentle)
    assert spoilt < 1.5 * clean


@pytest.mark.slow
@given(power=st.floats(0, 30), seed=st.integers(0, 2**32))
def test_it_is_the_ordinary_fit_without_the_marked_points(power, seed):
    x, y, z = noisy(gentle, seed=seed)
    z = z + BAD * 3 * 10**power * np.sin(1 + 1.2 * np.sign(x - 0.5) * np.pi / 2)
    p, report = robust(x, y, z)
    marked = np.asarray(report.outliers)
    assert marked[BAD].all() and marked[~BAD].sum() <= 4
    q, plain = jc.fit(x, y, z, 4, UNIT, weights=~marked, full_output=True)
    close(p.coeffs, q.coeffs, 10)
    close(report.stderr(x, y), plain.stderr(x, y), 10)


def test_exact_data_have_no_false_outliers(dtype):
    f = lambda x, y: 1 + x * x * y
    x, y, z = noisy(f, noise=0)
    p, report = robust(x, y, z + 0.01 * BAD)
    assert (report.outliers == BAD).all() and "outliers=[False" in repr(report)
    close(p(*GRID), f(*GRID), 100)
    assert not robust(x, y, 0 * z)[1].outliers.any()


def test_an_outlier_alone_in_a_corner():
    x, y, z = noisy(gentle)
    corner = np.argmax(x + y)
    z[corner] += 1
    assert robust(x, y, z)[1].outliers[corner]


def test_weights_set_what_is_far(rng):
    x, y, _ = noisy(gentle)
    sigma = np.where(np.arange(500) % 2, 0.01, 1)
    z = gentle(x, y) + sigma * rng.normal(size=500) + 0.2 * BAD
    x[0], z[0], sigma[0] = np.nan, np.nan, np.inf
    marked = robust(x, y, z, weights=sigma**-2)[1].outliers
    assert marked[BAD].all() and marked[~BAD].sum() <= 3 and not marked[0]


@pytest.mark.parametrize("size", [0.2, 1e9])
def test_with_an_automatic_degree(size):
    x, y, z = noisy(hills)
    clean = rms(jc.fit(x, y, z, "auto", UNIT), hills)
    assert rms(robust(x, y, z + size * BAD, "auto")[0], hills) < 1.5 * clean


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
    both = np.array([z + 50 * BAD, z - 1e30 * np.roll(BAD, 1)])
    p, report = robust(x, y, both)
    fit = lambda z: robust(x, y, z)
    for q, traced in eqx.filter_jit(fit)(both), jax.jit(jax.vmap(fit))(both):
        assert (traced.outliers == report.outliers).all()
        close(q.coeffs, p.coeffs, 100)
        close(traced.stderr(x, y), report.stderr(x, y), 1000)
    kept = lambda z: jc.fit(x, y, z, 4, UNIT, weights=~report.outliers[0]).mean()
    slope = jax.jit(jax.grad(lambda z: fit(z)[0].mean()))(jnp.asarray(both[0]))
    close(slope, jax.grad(kept)(jnp.asarray(z)), 100)


def test_too_few_points_to_tell():
    with pytest.raises(ValueError, match="takes 50 points"):
        robust(*noisy(gentle, 49))


@pytest.mark.slow
def test_only_the_smoothing_is_traced():
    x, y, z = noisy(gentle)
    kept = {"weights": ~robust(x, y, z + 9 * BAD, smoothing=0.01)[1].outliers}
    fit = lambda s, **how: jc.fit(x, y, z + 9 * BAD, 4, UNIT, smoothing=s, **how)(1, 1)
    slopes = jax.vmap(jax.grad(lambda s: fit(s, robust=True)))(jnp.array([0.01]))
    close(slopes[0], jax.grad(fit)(0.01, **kept), 1000)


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
    assert not robust(x, y, z, degree)[1].outliers.any()
    assert (robust(x, y, np.where(BAD, -9999, z), degree)[1].outliers == BAD).all()


def test_codes_on_both_sides_of_a_constant():
    x, y, _ = noisy(gentle)
    with pytest.warns(RuntimeWarning, match="differ from a constant"):
        report = robust(x, y, 9999 * BAD * np.sign(x - 0.5))[1]
    assert (report.outliers == BAD).all()


def test_exact_values_in_steps_have_small_outliers():
    x, y = np.indices((20, 25)).reshape(2, -1)
    z = x + y + 2.0 * (np.arange(500) % 41 == 7)
    report = robust(x / 19, y / 24, z)[1]
    assert (report.outliers == (z != x + y)).all()


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0, 1e-4])
def test_a_hill_on_flat_ground_is_not_dropped_in_silence(noise):
    hill = lambda x, y: np.maximum(1 - 22 * ((x - 0.5) ** 2 + (y - 0.5) ** 2), 0) ** 2
    x, y, z = noisy(hill, noise=noise)
    with pytest.warns(RuntimeWarning, match="fill a region.*leave out robust"):
        robust(x, y, z, "auto")
    assert rms(jc.fit(x, y, z, "auto", UNIT), hill) < 0.02


def test_the_advice_on_a_region_of_outliers_works():
    x, y, z = noisy(gentle)
    dead = np.hypot(x - 0.5, y - 0.5) < 0.17
    with pytest.warns(RuntimeWarning, match="fill a region.*weight 0"):
        robust(x, y, z - 9999 * dead)
    assert rms(robust(x, y, z - 9999 * dead, weights=~dead)[0], gentle) < 0.02


def test_the_advice_on_uneven_noise_works(rng):
    x, y, _ = noisy(gentle)
    sigma = np.where(np.arange(500) % 3, 0.01, 1)
    z = gentle(x, y) + sigma * rng.normal(size=500)
    with pytest.warns(RuntimeWarning, match="a fifth.*pass weights"):
        robust(x, y, z)
    assert rms(robust(x, y, z, weights=sigma**-2)[0], gentle) < 0.005


@pytest.mark.slow
@pytest.mark.parametrize("degree", [4, "auto"])
def test_a_large_constant_makes_no_outliers(single, degree):
    x, y, z = noisy(lambda x, y: 101325 + x * y, noise=0.1)
    assert robust(x, y, z, degree)[1].outliers.sum() <= 3


@pytest.mark.slow
def test_a_surface_that_outliers_hide_at_first():
    for seed in range(5):
        x, y, z = noisy(hills, 300, 0.003, seed)
        p, report = robust(x, y, z + 300 * BAD[:300], "auto")
        assert (report.outliers != BAD[:300]).sum() <= 6 and rms(p, hills) < 0.01


@pytest.mark.slow
def test_stars_are_left_out_of_the_sky(rng):
    g, sky = np.linspace(0, 1, 200), lambda x, y: 110 + 10 * np.sin(2 * x + y)
    x, y = g[:, None], g[None]
    z = sky(x, y) + rng.normal(0, 2, (200, 200))
    for a, b, height in rng.uniform([0, 0, 200], [1, 1, 3000], (60, 3)):
        z += height * np.exp(-((x - a) ** 2 + (y - b) ** 2) / 0.01**2)
    assert errors(jc.fit_grid(g, g, z, "auto", robust=True), sky).max() < 1
