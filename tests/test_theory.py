"""The figures and theorems of Scheiber's paper, and the tools built on them."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.special

import jaxcheb2 as jc
from jaxcheb2.__main__ import main
from tests.helpers import SKEW, close, random_series, reference

# The paper measures errors on this grid.
PAPER_GRID = np.linspace(0, 1, 50)


def largest_error(f, p, t=PAPER_GRID):
    return np.abs(p.grid(t, t) - f(t[:, None], t[None])).max()


def test_example_1():
    f = lambda x, y: jnp.cos(x * y)
    full = jc.approximate(f)
    p = full.resize(4)
    assert full.degree == (12, 12)
    published = [
        [0.880725579, -0.117388011, 0.001873213],
        [-0.117388011, -0.114883808, 0.002484444],
        [0.001873213, 0.002484444, 0.000603385],
    ]
    np.testing.assert_allclose(p.coeffs[::2, ::2], published, 0, 5e-10)
    assert jc.parseval_gap(f, p) == pytest.approx(3.9725e-10, abs=5e-15)
    assert largest_error(f, p) == pytest.approx(8.21405e-5, abs=5e-11)
    assert p.integral() == pytest.approx(3.7843309017, abs=5e-11)
    close(full.integral(), 4 * scipy.special.sici(1)[0], 4)


def test_example_2():
    f = lambda x, y: jnp.cos(10 * x * y**2) + jnp.exp(-(x**2))
    p = jc.approximate(f)
    np.testing.assert_allclose(p.coeffs.shape, (33, 47), 0, 2)
    assert 330 <= p.to_sparse().nnz <= 390
    close(jc.parseval_gap(f, p), 0, 8, 1)
    assert largest_error(f, p) <= 6e-15
    assert largest_error(f, p.resize((32, 42))) == pytest.approx(2.98594e-13, rel=0.05)
    close(p.integral(), 4.590369905143202, 4)


def test_the_command_prints_both_examples(capsys):
    main()
    output = capsys.readouterr().out
    assert "3.784330901696" in output
    assert "4.590369905143" in output


@pytest.mark.parametrize(("k", "j"), [(0, 0), (0, 3), (2, 1), (4, 5)])
def test_coefficients_are_the_fourier_integrals(k, j):
    f = lambda x, y: np.exp(x - y / 2) * np.sin(x * y + 1)
    integrand = lambda s, t: f(np.cos(t), np.cos(s)) * np.cos(k * t) * np.cos(j * s)
    integral, _ = scipy.integrate.dblquad(integrand, 0, np.pi, 0, np.pi, epsabs=1e-12)
    close(
        jc.approximate(f).coeffs[k, j],
        integral * (2 - (k == 0)) * (2 - (j == 0)) / np.pi**2,
        16,
        1,
    )


@pytest.mark.parametrize(
    ("f", "mxx", "myy", "mxy"),
    [
        (lambda x, y: abs(x) ** 3 + abs(y - 0.5) ** 3, 6, 9, 0),
        (lambda x, y: abs(x + y) ** 2.5, *[3.75 * 2**0.5] * 3),
    ],
)
def test_bounds_hold_for_functions_only_twice_differentiable(f, mxx, myy, mxy):
    series, t = jc.interpolate(f, 512), np.linspace(-1, 1, 101)
    assert (abs(series.resize(40).coeffs) <= jc.coefficient_bounds(40, mxx, myy)).all()
    bound = jc.error_bound((8, 30), mxx, myy, mxy)
    assert largest_error(f, series.resize((8, 30)), t) <= bound
    assert largest_error(f, jc.interpolate(f, (8, 30)), t) <= 2 * bound


def test_bounds_are_the_papers_formulas():
    n, m, xx, yy, xy = 5, 9, 2, 3, 4
    square = 20 * yy**2 / (m - 1) ** 2 + 20 * xx**2 / (n - 1) ** 2
    square += np.pi**2 * xy**2 / (6 * m) + np.pi**2 * xy**2 / (6 * n)
    close(jc.error_bound((n, m), xx, yy, xy), np.sqrt(6 * square), 4)
    bounds = jc.coefficient_bounds((n, m), xx, yy)
    close(bounds[4, :2], [2 * xx / 9, 8 * xx / (9 * np.pi)], 4)
    close(bounds[:2, 6], [2 * yy / 25, 8 * yy / (25 * np.pi)], 4)
    with pytest.raises(ValueError, match="degree 2"):
        jc.error_bound(1, 1, 1, 1)
    with pytest.raises(ValueError, match="negative"):
        jc.error_bound(4, -1, 1, 1)


@pytest.mark.parametrize("degree", [(3, 4), (0, 1), (20, 2)])
def test_aliasing_gives_the_interpolant(dtype, degree):
    p = random_series(0, (17, 14))
    x, y = jc.nodes(degree, SKEW)
    close(jc.alias(p, degree).grid(x, y), reference(p, x[:, None], y[None]), 100, 30)


def test_derivatives_are_compared_with_f_and_not_with_the_series():
    p = jc.approximate(lambda x, y: x * y**2, SKEW)
    errors = jc.compare_derivatives(lambda x, y: x * y**2 + x**2 * y, p, order=2)
    expected = {(0, 0): 12, (1, 0): 12, (0, 1): 4, (2, 0): 6, (1, 1): 4, (0, 2): 0}
    assert list(errors) == list(expected)
    close(jnp.array(list(errors.values())), list(expected.values()), 16)
    with pytest.raises(TypeError, match="JAX"):
        jc.compare_derivatives(lambda x, y: np.sin(x), p)
