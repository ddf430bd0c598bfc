"""How the user's functions are read and classified."""

import jax
import numpy as np

from tests.equations.gallery import (
    COMMON,
)


def test_a_jitted_equation_is_recognised_as_linear():
    heat = COMMON["heat"]
    case = heat._replace(equation=jax.jit(heat.equation))
    p, report = case.solve(degree=20, full_output=True)
    assert (report.iterations, report.steps) == (0, 1)
    assert case.error(p)[0] < 100 * np.finfo(float).eps
