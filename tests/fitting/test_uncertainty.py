"""The noise, covariance and standard errors at a fixed degree."""

import copy
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial.chebyshev import chebvander2d

import jaxcheb2 as jc
from tests.fitting.surfaces import coverage, gentle, noisy
from tests.helpers import SQUARE, UNIT, close, scatter

DEGREE = (3, 2)


def dense_reference(x, y, z, w, u, v, used=slice(None), penalty=0):
    """The noise, the covariance, and the standard errors at (u, v)."""
    x, y, u, v = (np.asarray(a, float) for a in (x, y, u, v))
    a, at = (chebvander2d(*points, DEGREE)[:, used] for points in ((x, y), (u, v)))
    gram = (a.T * w) @ a
    inverse = np.linalg.inv(gram + penalty)
    residuals = z - a @ inverse @ (a.T @ (w * z))
    freedom = (w > 0).sum() - np.trace(inverse @ gram)
    variance = (w * abs(residuals) ** 2).sum() / freedom
    stderr = np.sqrt(variance * ((at @ inverse) * at).sum(1))
    return np.sqrt(variance), variance * inverse, stderr


def sample(seed=0):
    rng = np.random.default_rng(seed)
    x, y = scatter(count=60)
    w = rng.uniform(0.5, 2, 60) * (np.arange(60) % 9 > 0)
    return x, y, rng.normal(size=60), w, *scatter(count=10, seed=2)


def assert_agrees(report, expected, u, v, output=()):
    found = report.noise, report.covariance(), report.stderr(u, v)
    for actual, wanted in zip(found, expected, strict=True):
        close(np.asarray(actual)[output], wanted, 100)


@given(seed=st.integers(0, 2**32))
def test_weighted_least_squares(dtype, seed):
    x, y, z, w, u, v = sample(seed)
    _, report = jc.fit(x, y, z, DEGREE, SQUARE, weights=w, full_output=True)
    assert_agrees(report, dense_reference(x, y, z, w, u, v), u, v)
    assert report.outliers is None and report.noise.dtype == dtype


@pytest.mark.slow
def test_complex_outputs_with_masks_of_their_own():
    x, y, z, w, u, v = sample()
    values = np.ma.array([z + 1j * x**5, z * y, z], mask=[x > 2, x > 0.8, x > 2])
    _, report = jc.fit(x, y, values, DEGREE, SQUARE, weights=w, full_output=True)
    for k, row in enumerate(values):
        assert_agrees(
            report, dense_reference(x, y, row.data, w * ~row.mask, u, v), u, v, k
        )


@pytest.mark.slow
def test_total_degree_leaves_zeros():
    x, y, z, w, u, v = sample()
    options = {"weights": w, "total_degree": 2, "full_output": True}
    _, report = jc.fit(x, y, z, DEGREE, SQUARE, **options)
    used = np.indices((4, 3)).sum(0).ravel() <= 2
    noise, part, stderr = dense_reference(x, y, z, w, u, v, used)
    whole = np.zeros((12, 12))
    whole[np.ix_(used, used)] = part
    assert_agrees(report, (noise, whole, stderr), u, v)


@pytest.mark.slow
def test_smoothing_gives_wahbas_bands():
    x, y, z, w, u, v = sample()
    options = {"weights": w, "smoothing": 0.01, "full_output": True}
    _, report = jc.fit(x, y, z, DEGREE, SQUARE, **options)
    unit = np.eye(12).reshape(12, 4, 3)
    energy = lambda c: np.asarray(jc.Cheb2(c).roughness())
    bending = (energy(unit[:, None] + unit) - energy(unit[:, None] - unit)) / 4
    assert_agrees(
        report, dense_reference(x, y, z, w, u, v, penalty=0.01 * bending), u, v
    )


def test_a_table(rng):
    xs, ys, (u, v) = np.linspace(-1, 1, 9), np.linspace(1, -1, 7), scatter(count=10)
    z = rng.normal(size=(9, 7))
    x, y = (a.ravel() for a in np.meshgrid(xs, ys, indexing="ij"))
    _, report = jc.fit_grid(xs, ys, z, DEGREE, full_output=True)
    assert_agrees(report, dense_reference(x, y, z.ravel(), np.ones(63), u, v), u, v)


def test_bands_cover_the_truth():
    fits = (
        jc.fit(*noisy(gentle, seed=k), 6, UNIT, full_output=True) for k in range(20)
    )
    assert 0.93 < np.mean([coverage(*fit, gentle) for fit in fits]) < 0.97


def test_points_outside_follow_the_series():
    x, y, z, w, *_ = sample()
    report = lambda mode: jc.fit(
        x, y, z, DEGREE, SQUARE, weights=w, outside=mode, full_output=True
    )[1]
    assert np.isnan(report("nan").stderr([2, np.nan], 0)).all()
    assert report("clip").stderr(2, 0) == report("nan").stderr(1, 0)
    far = dense_reference(x, y, z, w, [2], [0])[2][0]
    close(report("extrapolate").stderr(2, 0), far, 100)
    with pytest.raises(ValueError, match="outside the domain"):
        report("raise").stderr(2, 0)


def test_no_points_to_spare_say_nothing_of_the_noise():
    x, y, z, w, *_ = sample()
    w = w * (np.cumsum(w > 0) <= 12)
    options = {"weights": w, "full_output": True}
    _, report = jc.fit(x, y, 0 * z + 1, DEGREE, SQUARE, **options)
    assert report.noise == report.stderr(0, 0) == np.inf


def test_what_a_plain_report_keeps():
    x, y, z, w, u, v = sample()
    _, report = jc.fit(x, y, z, DEGREE, SQUARE, weights=w, full_output=True)
    for duplicate in pickle.loads(pickle.dumps(report)), copy.deepcopy(report):
        assert (duplicate.stderr(u, v) == report.stderr(u, v)).all()
    assert eqx.tree_equal(report, jax.tree.map(lambda a: a, report))
    with pytest.raises(AttributeError, match=r"Pass report\.stderr"):
        jax.tree.map(np.asarray, report).stderr(u, v)


@pytest.mark.slow
def test_stderr_is_traceable(dtype):
    x, y, z, w, u, v = sample()
    _, report = jc.fit(x, y, z, DEGREE, SQUARE, weights=w, full_output=True)
    expected = dense_reference(x, y, z, w, u, v)[2]
    close(jax.jit(report.stderr)(u, v), expected, 100)
    close(jax.jit(lambda f: jax.vmap(f)(u, v))(report.stderr), expected, 100)
    many = jnp.tile(u, 10**4), jnp.tile(v, 10**4)  # More than a block.
    close(eqx.filter_jit(report.stderr)(*many)[-10:], expected, 100)
    close(report.stderr(*many)[-10:], expected, 100)
    ends, h = np.array([-1, 0.3, 1]), 1e-6
    difference = np.subtract(
        *(dense_reference(x, y, z, w, ends + d, [0] * 3)[2] for d in (h, -h))
    )
    found = jax.vmap(jax.grad(report.stderr), (0, None))(ends, 0.0)
    np.testing.assert_allclose(found, difference / 2 / h, 1e-4)


@pytest.mark.slow
def test_errors_of_a_stack_of_fits():
    x, y, z, w, u, v = sample()

    def errors(w):
        return jc.fit(x, y, z, DEGREE, SQUARE, weights=w, full_output=True)[1].stderr

    stack, expected = (
        jax.jit(jax.vmap(errors))(jnp.stack([w, w**2])),
        dense_reference(x, y, z, w**2, u, v),
    )
    close(stack(u, v)[1], expected[2], 100)
    close(stack.covariance()[1], expected[1], 100)


def test_too_large_a_covariance_is_refused():
    xs, ys = jc.nodes(110)
    _, report = jc.fit_grid(xs, ys, np.ones((111, 111)), 109, full_output=True)
    with pytest.raises(ValueError, match=r"Use report\.stderr"):
        report.covariance()
