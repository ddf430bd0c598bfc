"""`degree="auto"` on data that are exactly a polynomial."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial.chebyshev import chebval2d

from tests.fitting.helpers import fit_auto, fit_auto_table
from tests.fitting.surfaces import GRID, errors, noisy, rms
from tests.helpers import close


@pytest.mark.slow
@given(
    n=st.integers(0, 5),
    m=st.integers(0, 4),
    spare=st.sampled_from([12, 400]),
    seed=st.integers(0, 2**32),
)
def test_polynomials_are_recovered_to_rounding(dtype, n, m, spare, seed):
    rng = np.random.default_rng(seed)
    c = rng.uniform(0.5, 1, (n + 1, m + 1)) * rng.choice([-1, 1], (n + 1, m + 1))
    f = lambda x, y: chebval2d(2 * x - 1, 2 * y - 1, c)
    p, report = fit_auto(*noisy(f, c.size + spare, 0, seed))
    close(p.coeffs, c, 10 * float(report.condition), abs(c).sum())


def test_a_polynomial_of_low_total_degree_needs_few_points():
    f = lambda x, y: x**5 + x * y**4 - y
    close(fit_auto(*noisy(f, 26, 0))[0](*GRID), f(*GRID), 1000)


def test_a_faint_surface_on_a_large_constant(single):
    f = lambda x, y: 1e6 + x * x * y
    assert (
        rms(fit_auto(*noisy(f, 100, 0))[0], f) < 0.0625
    )  # One unit in the last place.


def test_a_polynomial_needs_levels_to_spare():
    f = lambda x, y: x * x * y - y * y
    (p, confirmed, _), (q, unconfirmed, _) = (
        fit_auto_table(f, 5, 5),
        fit_auto_table(f, 4, 3),
    )
    close(p(*GRID), f(*GRID), 100)
    assert errors(q, f).max() < 1e-3
    assert confirmed.stderr(0.1, 0.2) < 1e-14 < 1e-4 < unconfirmed.stderr(0.1, 0.2)
