"""Interpolation of a table on any tensor grid."""

import jax
import numpy as np
import pytest

import jaxcheb2 as jc
from tests.helpers import SKEW, close, random_series, reference, scatter, size


def test_lagrange_on_any_grid(dtype):
    p = random_series(0, (4, 2), shape=(2,))
    x, y = np.array([1, 2, 0.5, 0.75, 1.5]), np.array([3, 0, -1])
    q, points = jc.lagrange(x, y, p.grid(x, y)), scatter(SKEW)
    close(q(*points), reference(p, *points), 20, size(p))


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_lagrange_warns_of_40_equispaced_points(wrap):
    build = wrap(lambda x: jc.lagrange(x, [0, 1], np.ones((40, 2))))
    close(build(jc.nodes(39)[0])(0.3, 0.3), 1, 20)
    with pytest.warns(RuntimeWarning, match="ill-conditioned"):
        jax.block_until_ready(build(np.linspace(0, 1, 40)))
