import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcheb2 as jc
from tests.helpers import SQUARE, close, reference, size


def zeros(f, g, domain=SQUARE, **options):
    return jc.common_zeros(*(jc.approximate(h, domain) for h in (f, g)), **options)


def test_circle_and_hyperbola(dtype):
    found = zeros(lambda x, y: 25 * x * y - 12, lambda x, y: x**2 + y**2 - 1)
    close(found, np.array([[-4, -3], [-3, -4], [3, 4], [4, 3]]) / 5, 16)


def test_zeros_on_an_edge_come_sorted(dtype):
    found = zeros(
        lambda x, y: (x - 1) * (2 + jnp.cos(x * y)), lambda x, y: jnp.sin(4 * np.pi * y)
    )
    close(found, [[1, k / 4] for k in range(-4, 5)], 16)


def test_367_zeros():
    f = lambda x, y: jnp.sin(30 * x - y / 30) + y
    g = lambda x, y: jnp.sin(x / 30 - 30 * y) - x
    x, y = np.asarray(zeros(f, g)).T
    assert len(np.unique(np.round([x, y], 6), axis=1).T) == len(x) == 367
    close(jnp.array([f(x, y), g(x, y)]), 0, 100, 1)
    assert (np.lexsort((y, x)) == np.arange(367)).all()


def test_more_zeros_than_the_first_capacity():
    line = jc.Cheb1(np.eye(601)[600])
    close(line.roots(), np.cos(np.pi * (np.arange(600)[::-1] + 0.5) / 600), 8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "g", "expected"),
    [
        (
            lambda x, y: y - 0.1 - (x - 0.3) ** 2,
            lambda x, y: (y - 0.1) * jnp.exp(x),
            [0.3, 0.1],
        ),
        (
            lambda x, y: x**2 + y**2 - 0.25,
            lambda x, y: (x - 0.6) ** 2 + (y - 0.8) ** 2 - 0.25,
            [0.3, 0.4],
        ),
        (lambda x, y: (x - y) ** 2, lambda x, y: x + y - 1, [0.5, 0.5]),
        (lambda x, y: x - 1, lambda x, y: x**2 + y**2 - 1, [1, 0]),
        (lambda x, y: 1e20 * (x + y - 2), lambda x, y: 1e-20 * (x - y), [1, 1]),
    ],
)
def test_tangencies_and_corners_are_found_once_to_rounding(dtype, f, g, expected):
    close(zeros(f, g), [expected], 40, 1)


def test_higher_multiplicity_and_close_pairs():
    found = zeros(
        lambda x, y: y - x**2 - (x - 0.3) ** 3, lambda x, y: (y - x**2) * jnp.exp(x)
    )
    np.testing.assert_allclose(found, [[0.3, 0.09]], 0, np.finfo(float).eps ** (1 / 3))
    found = zeros(lambda x, y: (x - 0.3) ** 2 - 1e-12, lambda x, y: y - x)
    close(found[:, 0], [0.3 - 1e-6, 0.3 + 1e-6], 4, 1 / 2e-6)
    assert zeros(lambda x, y: (x - 0.3) ** 2 + 1e-12, lambda x, y: y - x).shape == (
        0,
        2,
    )


def test_tiny_huge_and_descending_domains():
    found = zeros(
        lambda x, y: (x - 3e-13) * (x - 6e-13),
        lambda x, y: y - 5e11,
        ((1e-12, 0), (0, 1e12)),
    )
    close(found * np.array([[1e12, 1e-12]]), [[0.3, 0.5], [0.6, 0.5]], 16)


@pytest.mark.parametrize(
    ("f", "g"),
    [
        (lambda x, y: x - y, lambda x, y: 2 * (x - y)),
        (lambda x, y: x, lambda x, y: 0),
        (
            lambda x, y: (x**2 + y**2 - 0.01) * jnp.exp(x),
            lambda x, y: (x**2 + y**2 - 0.01) * (2 + y),
        ),
    ],
)
def test_zeros_that_are_not_isolated(dtype, f, g):
    with pytest.raises(ValueError, match="not isolated"):
        zeros(f, g)


@pytest.mark.slow
def test_size_pads_and_zeros_are_differentiable():
    def crossings(r, size=3):
        x, y = jc.Cheb2([[0], [1]]), jc.Cheb2([[0, 1]])
        return jc.common_zeros(x**2 + y**2 - r, 3 * x - 4 * y, size=size)

    upper = lambda r: jnp.nansum(crossings(r)[1:], 0)
    found, first, second = jax.jit(
        lambda r: (crossings(r), jax.jacrev(upper)(r), jax.hessian(upper)(r))
    )(0.25)
    close(found[:2], [[-0.4, -0.3], [0.4, 0.3]], 8)
    assert np.isnan(found[2]).all()
    close(first, [0.8, 0.6], 20)
    close(second, [-1.6, -1.2], 40)
    with pytest.raises(RuntimeError, match="size"):
        eqx.filter_jit(crossings)(jnp.array(0.25), 1)
    with pytest.raises(ValueError, match="size"):
        jax.jit(crossings, static_argnums=1)(0.25, None)


@pytest.mark.slow
@given(st.integers(0, 2**32))
def test_no_critical_point_that_scipy_finds_is_missed(seed):
    rng = np.random.default_rng(seed)
    coeffs = rng.normal(size=(7, 7))
    found = np.asarray(jc.common_zeros(*jc.Cheb2(coeffs).resize(24).gradient()))
    cheb = np.polynomial.chebyshev
    parts = [cheb.chebder(coeffs, axis=axis) for axis in (0, 1)]
    slope = lambda z: [cheb.chebval2d(*z, part) for part in parts]
    close(np.array(slope(found.T)), 0, 40, np.abs(parts[0]).sum())
    for start in rng.uniform(-1, 1, (40, 2)):
        result = scipy.optimize.root(slope, start, tol=1e-12)
        if np.abs(result.fun).max() < 1e-10 and np.abs(result.x).max() < 1:
            assert (np.abs(found - result.x).max(1) < 1e-8).sum() == 1


def test_bad_series():
    x = jc.Cheb2([[0], [1]])
    with pytest.raises(TypeError, match="real"):
        jc.common_zeros(x, 1j * x)
    with pytest.raises(ValueError, match="scalar"):
        jc.common_zeros(x.gradient(), x)
    with pytest.raises(ValueError, match="finite"):
        jc.common_zeros(x, np.nan * x)


def test_a_close_pair_in_a_badly_scaled_series(dtype):
    gap, scale = (2e-5, 1e5) if dtype == np.float64 else (0.04, 1000)
    found = zeros(lambda x, y: x**2 - gap**2 + scale * y**4, lambda x, y: y)
    np.testing.assert_allclose(found, [[-gap, 0], [gap, 0]], 0, gap / 60)
    assert len(zeros(lambda x, y: x**2 + gap**2 + scale * y**4, lambda x, y: y)) == 0


@pytest.mark.slow
@settings(max_examples=40)
@given(
    *[st.floats(-0.6, 0.6)] * 2,
    st.floats(0, np.pi),
    st.floats(0, 2),
    st.sampled_from([-1000, -13, 13, 100, 10_000]),
    st.booleans(),
)
def test_planted_pairs(dtype, a, b, angle, power, hump, polynomial):
    """Zeros with a hump of 13 roundings between them are two; a near miss is none."""
    turn, eps = np.exp(1j * angle), float(np.finfo(dtype).eps)
    z = lambda x, y: (np.array(x) - a + 1j * (y - b)) / turn
    wall = lambda x, v: 10**power * v**4 * (1 if polynomial else np.exp(x))
    p = jc.approximate(lambda x, y: z(x, y).real ** 2 + wall(x, z(x, y).imag))
    p, q = p - min(hump * eps * size(p), 0.1), jc.approximate(lambda x, y: z(x, y).imag)
    found = np.asarray(jc.common_zeros(p, q), float)
    assert len(found) == 2 * (hump > 0)
    if hump > 0:
        gap = min(hump * eps * size(p), 0.1) ** 0.5
        np.testing.assert_allclose(np.sort(z(*found.T).real), [-gap, gap], 0.25)
        for series in p, q:
            assert np.abs(reference(series, *found.T)).max() <= 4 * eps * size(series)


def test_a_cluster_that_cannot_be_resolved_says_where(single):
    remedies = r"near \(0\.[23].*smaller domain.*float32.*jax_enable_x64"
    with pytest.warns(RuntimeWarning, match=remedies):
        zeros(lambda x, y: (x - 0.3) ** 2 + 1000 * y**4, lambda x, y: y)
    with pytest.raises(ValueError, match=remedies) as caught:
        zeros(lambda x, y: (x - 0.3) ** 6, lambda x, y: y)
    assert "multiplicity" in str(caught.value)
