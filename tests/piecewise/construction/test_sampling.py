"""Samples beside NaN, on patches of a few floats, and inside the domain."""

import math

import numpy as np
import pytest

import jaxcheb2 as jc
from tests.helpers import SQUARE, UNIT, close
from tests.piecewise.gallery import (
    checked_piecewise,
    cone,
)


@pytest.mark.parametrize("place", [0.3, 1.0])
def test_a_cusp_is_matched_at_every_float(dtype, place):
    place, steps = dtype.type(place), np.arange(300) * np.finfo(dtype).eps / 4
    near = [(z, 0.5) for z in place - steps]
    checked_piecewise(lambda x, y: np.sqrt(abs(x - place)) * np.cos(y), UNIT, *near)


def test_nan_on_an_edge_a_line_or_a_point(dtype):
    s = checked_piecewise(lambda x, y: x * np.log(x) + y, UNIT)
    close(s.integral(), 0.25, 32)
    close(s(0.0, 0.5), 0.5, 96, 1)
    for domain in SQUARE, UNIT, ((0, 30), (-1, 1)):
        s = jc.piecewise(lambda x, y: np.sin(x * y) / (x * y), domain)
        close(s(np.array([0, 0, 0.7]), np.array([0, 0.4, 0])), np.ones(3), 96)
    close(
        checked_piecewise(lambda x, y: np.sin(5 * (x - y)) / (x - y))(0.5, 0.5), 5, 96
    )
    close(
        checked_piecewise(lambda x, y: cone(x, y) * np.log(cone(x, y)))(0.3, -0.2),
        0,
        96,
        1,
    )
    jump = jc.piecewise(lambda x, y: (x - 0.375) / abs(x - 0.375))
    close(jump.integral(), -1.5, 16)


def test_a_jump_that_meets_a_nan(dtype):
    for nan in (lambda x, y: np.sin(y) / y), lambda x, y: cone(x, y) / cone(x, y):
        f = lambda x, y, nan=nan: np.sign(x - dtype.type(0.3)) + nan(x, y)
        s = jc.piecewise(f, ((-1, 1), (-0.2, 1)), breaks=([], [0]))
        close(s(np.array([0.2999, 0.3001]), 0.0), [0, 2], 96)
        assert len(s.boxes) < 20


def test_python_errors_count_as_nan():
    s = jc.piecewise(
        lambda x, y: [x * math.log(x), math.sin(y) / float(y)], UNIT, rtol=1e-8
    )
    close(s(0.0, 0.0), [0, 1], 3e-8 / 2**-52)


def test_a_formula_that_cancels_near_its_nan():
    s = jc.piecewise(lambda x, y: (1 - np.cos(x)) / x**2 + y, UNIT, rtol=1e-9)
    close(s(0.0, 0.0), 0.5, 3e-9 / 2**-52, 1.5)


def test_a_far_domain_in_single_precision(single):
    checked_piecewise(
        lambda x, y: np.sin(x - 1000) * abs(y - 0.1), ((1000.1, 1003), (-1, 1))
    )


def test_f_is_not_called_outside_the_domain_in_single_precision(single):
    def f(x, y):
        assert 0.1 <= x <= 0.3 and 0.7 <= y <= 1.1
        return abs(x - 0.2) + math.sqrt(0.3 - x) * math.sqrt(1.1 - y) + (y > 0.7)

    s = jc.piecewise(jc.blackbox(f), ((0.1, 0.3), (1.1, 0.7)), rtol=1e-2)
    for t in s, s.resample(jc.blackbox(f)):
        assert abs(t(0.3, 0.9) - f(0.3, 0.9)) <= 3e-2 * f(0.1, 0.71)


def test_a_margin_stays_inside_the_domain_in_single_precision(single):
    def f(x, y):
        assert (np.asarray(y) <= 0.3).all()
        return np.sin(x) / x * np.where(y > 0.29999997, np.nan, y)

    close(jc.piecewise(f, ((0, 1), (0.1, 0.3)))(0.0, 0.3), 0.3, 96)
