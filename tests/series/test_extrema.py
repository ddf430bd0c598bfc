import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given

import jaxcheb2 as jc
from tests.helpers import SKEW, UNIT, close, reference, scatter, series, siam, size


@pytest.mark.slow
def test_siam_challenge():
    p, points = jc.approximate(siam), scatter(count=1000)
    np.testing.assert_allclose(p.degree, (650, 1040), 0.05)
    assert np.abs(p(*points) - siam(*points, np)).max() < 1e-12
    value, x, y = p.minimum()
    close(value, -3.306868647475237, 100, 7)
    np.testing.assert_allclose([x, y], [-0.02440308, 0.21061243], 0, 5e-9)


def test_edges_and_corners(dtype):
    p = jc.approximate(lambda x, y: jnp.log(1 + x * y), UNIT).resize(20)
    low, high = p.minimum(), p.maximum()
    close(low.value, 0, 30, 1)
    close(low.x * low.y, 0, 30, 1)
    close(high.value, np.log(2), 30)
    assert (high.x, high.y) == (1, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "least"),
    [
        (lambda x, y: 3, 3),
        (lambda x, y: -y, -1),
        (lambda x, y: (x - y) ** 2 + 1, 1),
        (lambda x, y: (x - y) ** 4, 0),
        (lambda x, y: (x * x + y * y - 0.5) ** 2, 0),
        (lambda x, y: (x * x + y * y - 0.5) ** 4, 0),
        (lambda x, y: (0.7 - x) ** 2 + 100 * (y - x * x) ** 2, 0),
        (lambda x, y: 1e-25 * jnp.cos(4 * x * y), -1e-25),
        # Two wells close together, along a diagonal valley. The deeper is at x + y = ¼.
        (
            lambda x, y: (
                ((x + y - 0.25) ** 2) * ((x + y - 0.3) ** 2 + 1e-8) + (x - y) ** 2
            ),
            0,
        ),
    ],
)
def test_ridges_constants_and_wells(dtype, f, least):
    p = jc.approximate(f).resize(20)
    found = p.minimum()
    close(found.value, least, 30, size(p))
    close(p(found.x, found.y), found.value, 10, size(p))


def test_many_nearly_equal_peaks():
    p = jc.approximate(
        lambda x, y: jnp.cos(40 * x) * jnp.cos(40 * y) + 1e-11 * (x + 2 * y)
    )
    value, x, y = p.maximum()
    close(value, 1 + 3e-11 * 0.3 * np.pi, 100)
    np.testing.assert_allclose([x, y], 0.3 * np.pi, 0, 1e-12)


@pytest.mark.slow
@given(series((11, 9), (2,)))
def test_no_sample_is_below_the_minimum(p):
    found = p.minimum()
    x, y = np.linspace(*SKEW[0], 200), np.linspace(*SKEW[1], 200)
    assert (
        found.value <= p.grid(x, y).min((1, 2)) + 20 * np.finfo(float).eps * size(p)
    ).all()
    close(found.value, np.diagonal(reference(p, found.x, found.y)), 20, size(p))


@pytest.mark.slow
def test_derivatives_inside_on_an_edge_and_on_a_ridge():
    def lowest(a, bend):
        f = lambda x, y: (x - a * y) ** 2 + bend * (y - a) ** 2 + a**3
        return jnp.array(jc.interpolate(f, 2).minimum())

    both = jax.jit(
        lambda *args: (jax.jacrev(lowest)(*args), jax.hessian(lowest)(*args))
    )
    first, second = both(0.5, 1.0)  # At (a², a), with value a³.
    close(first, [0.75, 1, 1], 200)
    close(second, [3, 2, 0], 200)
    first, second = both(0.5, -1.0)  # At (-a, -1), with value a³ - (1 + a)².
    close(first, [-2.25, -1, 0], 200)
    close(second, [1, 0, 0], 200)
    close(both(0.5, 0.0)[0][0], 0.75, 200)


def test_bad_series():
    with pytest.raises(TypeError, match="real"):
        jc.Cheb2([[1j]]).maximum()
    assert np.isnan(jc.Cheb2([[1, np.nan]]).minimum()).all()
