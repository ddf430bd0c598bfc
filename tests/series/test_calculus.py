import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from numpy.polynomial import chebyshev

import jaxcheb2 as jc
from tests.helpers import SKEW, close, random_series, reference, scatter, series, size


@pytest.mark.parametrize(("i", "j"), [(1, 0), (2, 3), (0, 4), (6, 0)])
def test_derivatives_and_antiderivatives_are_numpys(dtype, i, j):
    p = random_series(0, shape=(2,))
    c = np.asarray(p.coeffs, float)
    down = chebyshev.chebder(chebyshev.chebder(c, i, 4 / 3, -2), j, -1 / 2, -1)
    close(p.diff(x=i, y=j).coeffs, down, 8)
    up = chebyshev.chebint(c, i, lbnd=-1, scl=3 / 4, axis=-2)
    up = chebyshev.chebint(up, j, lbnd=-1, scl=-2, axis=-1)
    close(p.antiderivative(x=i, y=j).coeffs, up, 8)


def test_closed_forms(dtype):
    p = jc.approximate(lambda x, y: x**3 * y**2, ((0, 2), (-1, 3)))
    close(p.diff(x=2)(1, 2), 24, 30)
    assert not p.diff(x=4).coeffs.any()
    close(p.gradient()(1, 2), [12, 4], 30)
    close(p.hessian()(1, 2), [[24, 12], [12, 2]], 30)
    close(p.laplacian()(1, 2), 26, 30)
    close(p.integral(), 112 / 3, 8)
    close(p.mean(), 14 / 3, 8)
    close(p.integral(((1, 2), (1, 0))), -5 / 4, 30)
    close(p.integral_over("x")(2), 16, 8)
    close(p.integral_over("y")(1), 28 / 3, 8)
    close(p.norm(), np.sqrt(128 / 7 * 244 / 5), 8)


def test_only_the_integral_is_oriented():
    p = jc.Cheb2([[2]], SKEW)
    close(
        jnp.array([p.integral(), p.mean(), p.norm() ** 2, p.inner(p)]),
        [-12, 2, 24, 24],
        4,
    )


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_norm_of_complex_values_at_any_scale(scale):
    p = jc.approximate(lambda x, y: scale * jnp.exp(x + 3j * y))
    close(p.norm(), scale * np.sqrt(2 * np.sinh(2)), 16)


def test_inner_conjugates_its_first_argument():
    p, q = (jc.approximate(lambda x, y, k=k: jnp.exp(1j * k * x)) for k in (1, 3))
    close(p.inner(1j * q), 2j * np.sin(2), 16)
    assert not jax.grad(jc.Cheb2.norm)(jc.Cheb2.zeros(2)).coeffs.any()


def test_subdomain_integral_is_relative_and_differentiable():
    p = jc.approximate(lambda x, y: jnp.exp(x + y))
    h = 2.0**-30
    close(p.integral(((0.5, 0.5 + h), (0, h))), np.exp(0.5) * np.expm1(h) ** 2, 30)
    slope = jax.grad(lambda b: p.integral(((0.2, b), (0, 1))))
    for b in 0.2, 0.7, 1.0:
        close(slope(b), np.exp(b) * (np.e - 1), 100)


def test_roughness_is_the_bending_energy_in_unit_coordinates():
    coeffs = jc.interpolate(lambda u, v: u**2 * v + u - 5, 2).coeffs
    energy = mpmath.quad(lambda u, v: (2 * v) ** 2 + 2 * (2 * u) ** 2, [-1, 1], [-1, 1])
    close(jc.Cheb2(coeffs, SKEW).roughness(), float(energy), 40)


def test_slices(dtype):
    p, (x, y) = random_series(0, shape=(2,)), scatter(SKEW, 7)
    close(p.along(x=1.25)(y), reference(p, 1.25, y), 10, size(p))
    close(p.along(y=y[:3])(x), reference(p, x, y[:3, None]), 10, size(p))
    line = p.along(x=1.25)
    assert (line.degree, line.shape, line.domain) == (4, (2,), SKEW[1])
    close(line.diff().integral(), line(-1) - line(3), 10, size(p))
    close(line.diff(2)(y), p.diff(y=2)(1.25, y), 20)
    assert np.isnan(p.along(x=9)(0)).all()


def test_vector_calculus():
    v = jc.approximate(lambda x, y: [x * y**2, jnp.sin(x)], SKEW)
    close(jc.divergence(v)(1, 2), 4, 100)
    close(jc.curl(v)(1, 2), np.cos(1) - 4, 100)
    with pytest.raises(ValueError, match="stack"):
        jc.curl(v[0])


@given(series())
def test_fundamental_theorem(p):
    close(p.antiderivative(x=1, y=2).diff(x=1, y=2).coeffs, p.coeffs, 20, size(p))
    close(p.antiderivative(x=1, y=1)(2, -1), p.integral(), 20, size(p))


@given(series())
def test_a_gradient_has_no_curl(p):
    close(jc.curl(p.gradient()).coeffs, 0, 4, size(p.diff(1, 1)))


@given(series(shape=(2,)))
def test_divergence_theorem(v):
    (x0, x1), (y0, y1) = v.domain
    flux = v[0].along(x=x1).integral() - v[0].along(x=x0).integral()
    flux += v[1].along(y=y1).integral() - v[1].along(y=y0).integral()
    close(jc.divergence(v).integral(), flux, 40, size(v))
