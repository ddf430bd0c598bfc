"""Cuts at kinks and jumps, and towards singular edges."""

import numpy as np
import pytest
from scipy import interpolate

import jaxcheb2 as jc
from tests.helpers import SQUARE, UNIT, close
from tests.piecewise.gallery import (
    checked_piecewise,
    kink,
    relu_network,
)


@pytest.mark.parametrize("breaks", [None, ([0.3], [])])
def test_a_kink_along_an_axis(dtype, breaks):
    s = checked_piecewise(kink, SQUARE, (0.3, 0.1), breaks=breaks)
    assert s.coeffs.dtype == dtype and len(s.boxes) <= 4
    close(s.integral(), 1.8344067468812144, 8)
    close(s.diff(x=1)(np.array([0.29999, 0.30001]), 0.0), [-1, 1], 2000)


@pytest.mark.parametrize("breaks", [None, ([0.3], [])])
def test_a_jump_along_an_axis(dtype, breaks):
    s = jc.piecewise(lambda x, y: np.sign(x - dtype.type(0.3)) + y, breaks=breaks)
    sides = np.nextafter(dtype.type(0.3), np.array([0, 1], dtype))
    close(s(sides, 0.5), [-0.5, 1.5], 8)
    close(s.integral(), -1.2, 8)
    assert len(s.boxes) <= 4


@pytest.mark.parametrize("step", [np.floor, np.ceil])
def test_on_a_jump_the_series_takes_the_upper_side(dtype, step):
    s = jc.piecewise(lambda x, y: step(x) + 0 * y, ((0, 10), (0, 1)))
    close(s(np.arange(1.0, 10), 0.5), step(np.arange(1.5, 10)), 4)


@pytest.mark.slow
def test_a_jump_is_placed_at_the_number_that_was_typed(dtype, rng):
    for _ in range(6):
        digits, power = rng.integers(1, 1000), rng.integers(-8, 5)
        place = dtype.type(f"{rng.choice([-1, 1]) * digits}e{power}")
        domain = place + abs(place) * rng.uniform(0.2, 2, 2) * [-1, 1], (0, 1)
        for step in np.greater, np.greater_equal:
            f = lambda x, y, step=step, place=place: step(x, place) + y
            s = jc.piecewise(f, domain)
            below = np.nextafter(place, dtype.type(-np.inf))
            close(s(np.array([below, place]), 0.5), [0.5, 1.5], 8)


def test_jumps_at_zero_and_on_an_edge(dtype):
    s = jc.piecewise(lambda x, y: np.sign(x) + 4 * (y > 0), ((-1, 2), (0, 1)))
    close(s(np.array([-1e-30, 1e-30]), 1e-30), [3, 5], 4)
    assert len(s.boxes) == 2


@pytest.mark.slow
def test_crossing_kinks_and_jumps_need_few_patches(rng):
    knots = np.sort(np.r_[-1, 1, rng.uniform(-1, 1, 5)])
    table = interpolate.RegularGridInterpolator((knots, knots), rng.normal(size=(7, 7)))
    assert len(checked_piecewise(lambda x, y: table((x, y)), rtol=1e-12).boxes) < 200
    stairs = jc.piecewise(lambda x, y: np.floor(5 * x) + np.floor(3 * y), UNIT)
    close(stairs.integral(), 3, 16)
    assert len(stairs.boxes) < 40


def test_a_singular_edge():
    s = checked_piecewise(lambda x, y: np.sqrt(x) * np.cos(y), UNIT, rtol=1e-12)
    assert len(s.boxes) < 100
    close(s.integral(), 0.5609806565385976, 1e-12 / 2**-52)


@pytest.mark.slow
def test_oblique_kinks(dtype):
    on_it = [(y + 0.1, y) for y in np.linspace(-1, 0.9, 2000)]
    checked_piecewise(lambda x, y: abs(x - y - 0.1), SQUARE, *on_it, rtol=1e-4)
    checked_piecewise(relu_network, rtol=1e-3)
