"""Series of one variable, against NumPy's and against closed forms."""

import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial import Chebyshev

import jaxcheb2 as jc
from tests.helpers import close

INTERVAL = (3.0, -1.0)
T = np.linspace(*INTERVAL, 9)


def pair(seed, degree=6):
    coeffs = np.random.default_rng(seed).normal(size=degree + 1)
    p = jc.Cheb1(coeffs, INTERVAL)
    return p, Chebyshev(np.asarray(p.coeffs, float), INTERVAL)


def of(f, interval=(-1, 1)):
    a, b = interval
    return jc.compose(f, jc.Cheb1([(a + b) / 2, (b - a) / 2], interval))


def test_arithmetic(dtype):
    (p, a), (q, b) = pair(0), pair(1, 3)
    for op in operator.add, operator.sub, operator.mul:
        close(op(p, q).coeffs, op(a, b).coef, 8)
        close(op(2, p).coeffs, op(2, a).coef, 2)
    close((-(p**3) / 2).coeffs, (-(a**3) / 2).coef, 8)
    close((p / (9 + q))(T), a(T) / (9 + b(T)), 40)
    close(((9 + q) ** -1)(T), 1 / (9 + b(T)), 40)
    both = jc.stack([p, 1j * q])
    assert (both.shape, both.degree, both.domain) == ((2,), 6, INTERVAL)
    close(both[1].conj().imag(T), -b(T), 8)
    assert [line.real.degree for line in both] == [6, 6]


def test_calculus(dtype):
    (p, a), (q, b) = pair(0), pair(1, 3)
    area = lambda f, start, stop: f.integ(lbnd=start)(stop)
    close(p.antiderivative().coeffs, a.integ(lbnd=3).coef, 8)
    close(p.antiderivative(2).diff(2).coeffs, a.coef, 8)
    close(p.integral(), area(a, 3, -1), 8)
    close(p.integral((0, 2)), area(a, 0, 2), 16)
    close(p.mean(), area(a, -1, 3) / 4, 8)
    close(p.inner(q), area(a * b, -1, 3), 16)
    close(p.norm(), area(a * a, -1, 3) ** 0.5, 8)
    close(p.restrict((0, 1)).coeffs, a.convert(domain=(0, 1)).coef, 16)
    assert p.resize(20).trim() == p
    assert p.resize(2).coeffs.tolist() == p.coeffs[:3].tolist()


def test_a_quantile_of_a_marginal(dtype):
    density = jc.approximate(lambda x, y: jnp.exp(-(x * x + y * y) / 2), ((-7, 7),) * 2)
    m = density.integral_over("y")
    m = m / m.integral()
    tail = scipy.special.ndtr(-7)
    close(
        (m.antiderivative() - 0.9).roots(), [scipy.special.ndtri(0.9 - 0.8 * tail)], 60
    )
    close(m.maximum().value, (2 * np.pi) ** -0.5 / scipy.special.erf(7 / 2**0.5), 30)


def test_a_line_integral_along_a_curve_that_touches_the_edges(dtype):
    p = jc.approximate(lambda x, y: jnp.exp(x) + y * y)
    cx, cy = (of(f, (0, 2 * np.pi)) for f in (jnp.cos, np.sin))
    close(jc.compose(p, cx, cy).integral(), np.pi * (2 * scipy.special.i0(1) + 1), 30)
    with pytest.raises(ValueError, match="not finite"):
        jc.compose(p, 1.01 * cx, cy)


def test_compose_takes_options():
    t = jc.Cheb1([0, 1])
    p, report = jc.compose(jnp.exp, t, rtol=1e-3, min_degree=8, full_output=True)
    assert report.converged
    assert report.degree == p.degree == 4


@pytest.mark.slow
def test_compose_inside_a_trace():
    t = jc.Cheb1([0, 1])
    slope = jax.grad(
        lambda a: jc.compose(lambda z: jnp.exp(a * z), t, pad_to=20).integral()
    )
    close(slope(1.0), 2 / np.e, 16)


@pytest.mark.slow
@settings(max_examples=40)
@given(st.integers(0, 2**32), st.integers(0, 60))
def test_roots_and_extrema_are_numpys(dtype, seed, degree):
    p, a = pair(seed, degree)
    inside = lambda z: np.sort(z[(abs(z.imag) < 1e-9) & (abs(z.real - 1) <= 2)].real)
    roots, scale = inside(a.roots()), np.abs(a.coef).sum()
    found = np.asarray(p.roots(), float)
    assert len(found) == len(roots)
    error = abs((found - roots) * a.deriv()(roots)) / (
        scale + 4 * abs(a.deriv()(roots))
    )
    assert (error <= 60 * np.finfo(dtype).eps).all()
    values = a(np.append(inside(a.deriv().roots()), INTERVAL))
    for extremum, expected in (p.minimum(), values.min()), (p.maximum(), values.max()):
        close(extremum.value, expected, 30, scale)
        close(extremum.value, a(float(extremum.x)), 30, scale)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "expected"),
    [
        (lambda x: x, [0]),
        (lambda x: x * x, [0]),
        (lambda x: x * x - 1, [-1, 1]),
        (lambda x: (x - 1) ** 2, [1]),
        (lambda x: (x - 0.3) ** 2 * jnp.exp(x), [0.3]),
        (lambda x: 1e-30 * jnp.sin(10 * np.pi * x) ** 2, np.arange(-10, 11) / 10),
        (lambda x: jnp.sin(4 * np.pi * x), np.arange(-4, 5) / 4),
    ],
)
def test_double_roots_and_ends_are_found_once(dtype, f, expected):
    close(of(f).roots(), expected, 30, 1)


def test_close_triple_and_missing_roots(dtype):
    eps = float(np.finfo(dtype).eps)
    gap, t = (30 * eps) ** 0.5, jc.Cheb1([0, 1])
    np.testing.assert_allclose(
        ((t - 0.3) ** 2 - gap**2).roots(), [0.3 - gap, 0.3 + gap], 0, gap / 10
    )
    np.testing.assert_allclose(((t - 0.3) ** 3).roots(), [0.3], 0, 2 * eps ** (1 / 3))
    for p in (t - 0.3) ** 2 + gap**2, t - 1.001, t**0:
        assert p.roots().shape == (0,)
    for p in 0 * t, (t - 0.3) ** 12, of(lambda x: jnp.exp(-90 * x * x)):
        with pytest.raises(ValueError, match="not isolated near"):
            p.roots()


def test_extrema_on_a_border_of_cells_and_on_a_constant():
    close(jnp.array(of(jnp.cos).maximum()), [1, 0], 8)
    value, x = jc.stack([jc.Cheb1([2]), jc.Cheb1([0, 1])]).minimum()
    assert value.tolist() == [2, -1]
    assert x[1] == -1 <= x[0] <= 1


def test_roots_inside_a_trace():
    roots = lambda a: jc.Cheb1(jnp.array([a, 0, 1]), INTERVAL).roots(size=3)
    found, slopes = jax.jit(lambda a: jax.jvp(roots, (a,), (1.0,)))(0.5)
    close(found[:2], [0, 2], 8)
    close(slopes, [1, -1, 0], 8)
    assert np.isnan(found[2])
    close(roots(0.5)[:2], [0, 2], 8)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda p: p + jc.Cheb2([[1]]), TypeError, "one variable"),
        (lambda p: jc.stack([jc.Cheb2([[1]]), p]), TypeError, "one variable"),
        (lambda p: p * jc.Cheb1([1], (0, 1)), ValueError, "restrict"),
        (lambda p: p.integral(((0, 1), (0, 1))), ValueError, r"\(x0, x1\)"),
        (lambda p: p.integral((0, 2)), ValueError, "outside"),
        (lambda p: p.resize((2, 2)), TypeError, "integer"),
        (lambda p: p.antiderivative(10**9), ValueError, "memory"),
        (lambda p: 1 / p, ValueError, "zero"),
        (lambda p: (p * p - 0.5).roots(size=1), ValueError, "size=1"),
        (lambda p: jc.common_zeros(p, p), TypeError, "Cheb2"),
        (lambda p: jc.compose(jc.Cheb2([[1]]), p), TypeError, "each of its variables"),
        (lambda p: jc.plot.contour(p), TypeError, "Cheb2"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call(jc.Cheb1([0, 1]))
