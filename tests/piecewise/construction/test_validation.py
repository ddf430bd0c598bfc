"""Features that a patch's own samples miss."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import jaxcheb2 as jc
from tests.helpers import SQUARE, UNIT, close
from tests.piecewise.gallery import (
    checked_piecewise,
    errors,
)


@pytest.mark.parametrize("tip", [(0.0, 0.0), (0.3, -0.2)])
@pytest.mark.slow
def test_a_cone(dtype, tip):
    s = checked_piecewise(lambda x, y: np.hypot(x - tip[0], y - tip[1]), SQUARE, tip)
    close(np.array(s.minimum()), [0, *tip], 200, 1)
    if tip == (0, 0):
        close(s.integral(), 3.0607828658568508, 16)


@given(
    st.tuples(*[st.floats(-1, 1)] * 2),
    st.sampled_from([0.5, 1.0, 1.5]),
    st.sampled_from([1e-3, 1e-4, 1e-6]),
)
@pytest.mark.slow
def test_a_sharp_point_anywhere(tip, power, rtol):
    f = lambda x, y: np.hypot(x - tip[0], y - tip[1]) ** power
    error, size = errors(jc.piecewise(f, rtol=rtol), f, tip)
    assert error.max() <= 3 * rtol * size.max()


@given(st.floats(-0.9, 0.9), st.floats(-0.9, 0.9), st.floats(0.03, 0.2))
@pytest.mark.slow
def test_a_feature_that_only_validation_points_hit(a, b, radius):
    f = lambda x, y: np.maximum(radius - abs(x - a) - abs(y - b), 0) + x
    error, size = errors(jc.piecewise(f, rtol=3e-3), f, (a, b))
    assert error.max() <= 9e-3 * size.max()


@pytest.mark.parametrize("centre", [(0.003, -0.2), (0.52, 0.497)])
def test_a_narrow_peak_that_spills_over_a_cut(centre):
    f = lambda x, y: 1 + np.exp(-3e4 * ((x - centre[0]) ** 2 + (y - centre[1]) ** 2))
    near = centre + np.random.default_rng(0).normal(0, 0.015, (3000, 2))
    checked_piecewise(f, SQUARE, centre, *near, rtol=1e-9)


@pytest.mark.parametrize(
    "hidden", [lambda x: abs(x - 1e-3), lambda x: np.exp(-1e6 * x), lambda x: x**0.2]
)
def test_a_feature_in_the_margin_of_a_nan_edge_is_found(hidden):
    near = [(x, 0.5) for x in np.geomspace(1e-40, 0.01, 200)]
    checked_piecewise(lambda x, y: np.sin(x) / x + hidden(x), UNIT, *near, rtol=1e-6)


@pytest.mark.parametrize("nan_edge", [False, True])
def test_an_early_pulse_on_a_wide_range(dtype, nan_edge):
    f = lambda t, k: t * np.exp(-k * t) * (t / t if nan_edge else 1)
    early = [(t, 1.5) for t in np.geomspace(1e-3, 30, 50)]
    s = checked_piecewise(f, ((0, 1e6), (1, 2)), *early)
    close(s(1.0, 1.0), 1 / np.e, 32)
    assert len(s.boxes) < 60


def test_a_black_box_is_scanned_towards_its_edges_at_little_cost(dtype):
    f = jc.blackbox(lambda k, t: -t * math.exp(k * t))
    s, report = jc.piecewise(f, ((1, 2), (-2e4, 0)), rtol=1e-3, full_output=True)
    assert abs(s(1.0, -1.0) * np.e - 1) <= 3e-3 and report.samples < 6000
    f = jc.blackbox(lambda x, y: math.exp(x * y))
    _, report = jc.piecewise(f, UNIT, rtol=1e-4, full_output=True)
    assert report.samples <= 1.15 * (14**2 + 1.6 * 8**2)


def test_a_pulse_in_a_corner():
    f = lambda x, y: 1 + x * y * np.exp(-x - y)
    checked_piecewise(f, ((0, 1e6), (0, 1e5)), (1, 1), (0.3, 4), rtol=1e-4)


@pytest.mark.parametrize("k", [14, 22, 28, 30, 44, 60])
def test_a_polynomial_that_aliases_to_a_constant(k):
    for rtol in 1e-4, 1e-9:
        checked_piecewise(lambda x, y: special.eval_chebyt(k, x) + 0 * y, rtol=rtol)
