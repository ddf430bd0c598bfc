"""Conditions on the wrong sides."""

import pytest
from jax.numpy import pi, sin

import jaxcheb2 as jc
from tests.equations.gallery import (
    along_x,
    along_y,
    laplacian,
)
from tests.helpers import UNIT, close

value_and = lambda *slopes: lambda x, y, u: (u.value, *(s(x, y, u) for s in slopes))
ONE_SIDED = {"left": value_and(along_x), "right": None, "top": None}


@pytest.mark.parametrize(
    ("equation", "start"),
    [
        (lambda x, t, u: u.y - u.xx - 1, value_and()),
        (lambda x, t, u: u.yy - u.xx - 1, value_and(along_y)),
        (lambda x, t, u: u.yy - 3 * u.xy + 2 * u.xx - 1, value_and(along_y)),
    ],
)
def test_both_conditions_in_space_on_one_side_are_ill_posed(equation, start):
    with pytest.raises(ValueError, match=r"ill-posed.*each end in space"):
        jc.solve(equation, UNIT, bottom=start, **ONE_SIDED, degree=12, full_output=True)


def test_one_sided_conditions_are_well_posed_where_both_waves_enter():
    equation = lambda x, t, u: (
        u.yy + 3 * u.xy + 2 * u.xx - 2 * x * x - 12 * x * t - 4 * t * t
    )
    p = jc.solve(equation, UNIT, bottom=value_and(along_y), **ONE_SIDED, degree=12)
    close(p(0.7, 0.9), (0.7 * 0.9) ** 2, 1000)


arch = lambda x, y, u: u.value - sin(pi * x)


ILL_POSED = {
    "heat backwards": (lambda x, y, u: u.y + u.xx, {"bottom": arch, "top": None}),
    "Laplace's from one side": (
        laplacian,
        {"bottom": lambda x, y, u: (arch(x, y, u), u.y), "top": None},
    ),
    "transport from where it leaves": (
        lambda x, y, u: u.y - u.x,
        {"bottom": arch, "top": None, "right": None},
    ),
    "heat backwards along x": (lambda x, y, u: u.x - (2 + y) * u.yy, {"left": None}),
    "transport from the wrong time": (
        lambda x, y, u: u.y + u.x,
        {"bottom": None, "right": None},
    ),
}


@pytest.mark.parametrize("name", ILL_POSED)
def test_conditions_on_the_wrong_sides_are_refused_at_a_low_degree(name):
    equation, sides = ILL_POSED[name]
    with pytest.raises(ValueError, match="ill-posed"):
        jc.solve(equation, UNIT, **sides, degree=8)
