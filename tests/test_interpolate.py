"""Interpolation at a fixed degree: `nodes`, `from_values` and `interpolate`."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given

import jaxcheb2 as jc
from tests.helpers import SKEW, close, reference, series, size


def test_nodes_run_from_end_to_end(dtype):
    x, y = jc.nodes((4, 0), ((0.7, 0.1), (1, 3)))
    close(x, 0.4 + 0.3 * np.cos(np.pi * np.arange(5) / 4), 2)
    assert (x[0], x[-1], *y) == (dtype.type(0.7), dtype.type(0.1), 2)


@given(series(shape=(2,)))
def test_values_at_the_nodes_give_the_series_back(p):
    x, y = jc.nodes(p.degree, p.domain)
    values = reference(p, x[:, None], y[None]).astype(float)
    close(jc.from_values(values, p.domain).coeffs, p.coeffs, 8, size(p))


@pytest.mark.parametrize("degree", [(0, 0), (0, 3), (5, 40)])
@pytest.mark.parametrize("exp", [jnp.exp, math.exp])
def test_the_interpolant_matches_f_at_the_nodes(dtype, degree, exp):
    p = jc.interpolate(lambda x, y: exp(x - y / 2), degree, SKEW)
    x, y = (np.asarray(z, float) for z in jc.nodes(degree, SKEW))
    assert p.degree == degree
    close(p.grid(x, y), np.exp(x[:, None] - y / 2), 16)


def test_integer_lists():
    assert jc.from_values([[0, 1], [2, 3]])(0, 0) == 1.5


def test_bad_input():
    with pytest.raises(ValueError, match="1 of the values not finite"):
        jc.from_values([[0, np.nan], [1, 2]])
    with pytest.raises(ValueError, match="shape"):
        jc.from_values([1, 2])
    with pytest.raises(ValueError, match="memory"):
        jc.interpolate(jnp.add, 10**5)
    with pytest.raises(ValueError, match="memory"):
        jc.from_values(np.broadcast_to(0, (10**5, 10**5)))
    with pytest.raises(TypeError, match="function"):
        jc.interpolate(3, 4)
