"""Data that are refused, and the domain that follows from the points."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcheb2 as jc
from tests.fitting.helpers import G, X, Y, Z, fit_auto
from tests.fitting.surfaces import bilinear, noisy
from tests.helpers import SKEW, SQUARE, close, scatter

T = np.linspace(0, 1, 50)
U = np.cos(37 * T) ** 2


@pytest.mark.slow
def test_untraced_points_give_a_static_domain_under_jit():
    x, y = scatter(SKEW)
    p = jax.jit(jax.vmap(lambda a: jc.fit(x, y, a * x * y, 1)))(jnp.arange(3.0))
    close(p(1, 2), [0, 2, 4], 20)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.fit(T, 0.3 * T + 1, T, 2), "one line"),
        (lambda: jc.fit(T, 0.3 * T + 1, T, 2, smoothing=1), "one line"),
        (lambda: jc.fit(T, 0 * T, T, 2), "one line"),
        (lambda: jc.fit(T, 0 * T, T, 2, SQUARE), "one line"),
        (lambda: jc.fit(np.cos(6 * T), np.sin(6 * T), T, 2), "curve"),
        (lambda: jc.fit(T.round(), U, T, 2), "distinct"),
        (
            lambda: jc.fit(
                np.tile([0, 0.3, 1], 40_000), np.tile(U, 2400), np.ones(120_000), (3, 2)
            ),
            "distinct",
        ),
        (lambda: jc.fit(T / 9, T / 7, T, 2, SQUARE), "one line"),
        (lambda: jc.fit(T, U, T, 7), r"fewer points .*\(50\) than the 64"),
        (lambda: jc.fit(T, U, np.where(T > 0.95, np.nan, T), 2), "3 of the values NaN"),
        (
            lambda: jc.fit(np.where(T > 0.95, np.inf, T), U, T, 2),
            "3 of the points with x or y",
        ),
        (lambda: jc.fit(T, U, T, 2, ((0, 0.95), (0, 1))), "3 of the points outside"),
        (lambda: jc.fit(T, U, T, 2, weights=T - 0.01), "1 of the weights negative"),
        (lambda: jc.fit(T, U, T, 2, weights=T[1:]), "weights has shape"),
        (lambda: jc.fit(T, U, np.ones((50, 2)), 2), "transposed"),
        (lambda: jc.fit(T, U[1:], T, 2), "fit_grid"),
        (lambda: jc.fit([], [], [], 2), "no points"),
        (lambda: jc.fit(T, U, T, 1000, smoothing=1), "limit is 4,096"),
        (lambda: jc.fit(T, U, T, 2, smoothing=-1), "smoothing"),
        (lambda: jc.fit(T, U, T, 2, smoothing="gcv"), "auto"),
        (lambda: jc.fit_grid(T, T[:9], np.ones((9, 50)), 2), "transposed"),
        (lambda: jc.fit_grid(T, T[:2], np.ones((50, 2)), 2), "fewer points"),
        (lambda: jc.fit_grid(T.round(), T, np.ones((50, 50)), 2), "distinct"),
        (lambda: jc.lagrange([0, 1, 1], [0, 1], np.ones((3, 2))), "repeated"),
    ],
)
def test_bad_data(dtype, call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_bad_data_under_jit():
    fit = eqx.filter_jit(lambda *data: jc.fit(*data[:3], 2, SQUARE, weights=data[3]))
    for data, message in [
        ((T, U, T + np.nan, 1 + T), "NaN"),
        ((T + 1, U, T, 1 + T), "outside"),
        ((T, U, T, T - 0.5), "negative"),
        ((T, T, T, 1 + T), "one line"),
    ]:
        with pytest.raises(RuntimeError, match=message):
            fit(*data)


def test_each_axis_has_its_own_boundary_tolerance():
    domain = ((1.7e9, 1.7e9 + 60), (0, 0.1))
    p = jc.Cheb2([[0], [1]], domain, outside="raise")
    assert p(1.7e9, np.float32(0.1)) == -1
    for x in 1.7e9 + 600, 1.7e9 + 60.01, np.float32(1.7e9 + 600):
        with pytest.raises(ValueError, match="outside"):
            p(x, np.float32(0.05))
        assert np.isnan(p(x, np.float32(0.05), outside="nan"))
    with pytest.raises(ValueError, match="outside"):
        jc.fit_grid(1.7e9 + 61 * G, np.float32(G / 10), Z, 1, domain)


@pytest.mark.parametrize("span", [3, 300])
def test_what_float32_cannot_tell_apart(single, span):
    x = 1.7e9 + span * G
    for call in (
        lambda: jc.fit_grid(x, G, Z, 1),
        lambda: jc.fit(Y, 1.7e9 + span * X, Z, 1),
        lambda: jc.fit_grid(x, G, Z, 4, ((0, 2e9), (0, 1))),
        lambda: jc.lagrange(x, G, Z),
    ):
        with pytest.raises(ValueError, match="jax_enable_x64"):
            call()


@pytest.mark.slow
def test_more_points_than_one_chunk():
    x, y, z = noisy(bilinear, 2**20 + 1000)
    x[-1], y[0] = 1.01, -0.01
    z[[0, -1]] = bilinear(x, y)[[0, -1]]
    p, report = fit_auto(x, y, z, None)
    assert p.domain == ((x.min(), 1.01), (-0.01, y.max()))
    assert abs(p(0.5, 0.5) - 0.625) < 4 * report.stderr(0.5, 0.5) < 1e-3
    z[[5, -5]] = np.nan
    with pytest.raises(ValueError, match="Found 2 of the values"):
        fit_auto(x, y, z, None)
