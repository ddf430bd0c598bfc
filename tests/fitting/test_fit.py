"""`fit` and `fit_grid` at a fixed degree, on known polynomials."""

import numpy as np
import pytest
from hypothesis import given

import jaxcheb2 as jc
from tests.fitting.helpers import design_matrix
from tests.helpers import SKEW, SQUARE, close, scatter, series, size

# log₁₀ k of acetyl + O₂ → acetylperoxy, and its rates, from the tests of RMG-Py.
KINETICS = [
    [11.67723, 0.729281, -0.11984, 0.00882175],
    [-1.02669, 0.853639, -0.0323485, -0.027367],
    [-0.447011, 0.244144, 0.0559122, -0.0101723],
    [-0.128261, 0.0111596, 0.0281176, 0.00604353],
    [-0.0117034, -0.0235646, 0.00061009, 0.00401309],
    [0.0155433, -0.0136846, -0.00463048, -0.000261353],
]
RATES = [
    [2.29100e6, 2.58452e6, 2.57204e6],
    [1.10198e6, 2.04037e6, 2.57428e6],
    [4.37919e4, 2.36481e5, 8.57727e5],
    [5.20144e3, 4.10123e4, 2.50401e5],
]


def test_a_fit_beyond_rounding_warns_and_still_matches_the_data(rng):
    x, y = rng.uniform(0, 1, (2, 3000))
    with pytest.warns(RuntimeWarning, match="ill-conditioned"):
        p = jc.fit(x, y, np.exp(x * y), 15, SQUARE)
    close(p(x, y), np.exp(x * y), 40)


@given(series())
def test_a_polynomial_is_recovered_on_the_bounding_box(p):
    x, y = scatter(SKEW)
    q = jc.fit(x, y, p(x, y), p.degree)
    assert q.domain == ((0.5, 2), (-1, 3))
    close(q.coeffs, p.restrict(q.domain).coeffs, 20, size(p))


def test_total_degree(rng):
    (x, y), z = scatter(), rng.normal(size=200)
    used = (np.add.outer(range(5), range(4)) <= 3).ravel()
    expected = np.zeros(20)
    expected[used] = np.linalg.lstsq(design_matrix(x, y, (4, 3))[:, used], z)[0]
    close(jc.fit(x, y, z, (4, 3), total_degree=3).coeffs.ravel(), expected, 40)


def test_kinetics_table():
    p = jc.Cheb2(KINETICS, ((1 / 300, 1 / 2000), (-2, 2)))
    rates = 10 ** p.grid(1 / np.array([300, 500, 1000, 1500]), [-1, 0, 1]) / 1e6
    np.testing.assert_allclose(rates, RATES, 5e-6)
    x, y = 1 / np.linspace(300, 2000, 20), np.linspace(-2, 2, 9)
    close(jc.fit_grid(x, y, p.grid(x, y), p.degree, p.domain).coeffs, KINETICS, 40)
