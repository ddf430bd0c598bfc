"""Functions that `vmap` would refuse, or turn into a batched LAPACK call."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import io_callback

import jaxcheb2 as jc
from tests.helpers import batched_lapack_calls, close, scatter

X, Y = scatter()


def host_cos(z, callback=jax.pure_callback, **options):
    z = jnp.asarray(z)
    cos = lambda z: np.asarray(math.cos(z), z.dtype)  # It refuses arrays.
    return callback(cos, jax.ShapeDtypeStruct((), z.dtype), z, **options)


def test_a_callback_with_no_vmap_method(single):
    f = lambda x, y: host_cos(x + y / 2) * jnp.array([1, 2])
    exact = np.cos(X + Y / 2) * np.array([[1], [2]])
    close(jc.approximate(f)(X, Y), exact, 20)
    close(jax.jit(lambda: jc.interpolate(f, 9))()(X, Y), exact, 20)


@pytest.mark.jax_version
@pytest.mark.slow
def test_callbacks_in_the_other_capabilities(single):
    f, exact = lambda x, y: host_cos(x + y / 2), np.cos(X + Y / 2)
    ordered = lambda x, y: host_cos(x + y / 2, io_callback, ordered=True)
    close(jc.interpolate(ordered, 9)(X, Y), exact, 20)
    close(jc.piecewise(f, rtol=1e-5)(X, Y), exact, 250)
    u = jc.solve(
        lambda x, y, u: u.xx + u.yy + 1.25 * f(x, y),
        boundary=lambda x, y, u: u.value - jnp.cos(x + y / 2),
        degree=10,
    )
    close(u(X, Y), exact, 50)


def band(a):
    """The upper eigenvalue of [[x, c], [c, -x]], which is hypot(x, c)."""
    matrix = lambda x, c: jnp.array([[x, c], [c, -x]])
    return lambda x, y: jnp.linalg.eigvalsh(matrix(x, a + y))[1]


def test_a_matrix_that_depends_on_the_point_is_not_batched():
    close(jc.approximate(band(3))(X, Y), np.hypot(X, 3 + Y), 30)
    traced = jax.jit(lambda a: jc.interpolate(band(a), 30))
    assert batched_lapack_calls(traced.lower(3.0)) == []
    close(traced(3.0)(X, Y), np.hypot(X, 3 + Y), 30)


@pytest.mark.jax_version
@pytest.mark.slow
def test_nor_in_a_derivative_or_an_equation():
    slope = jax.grad(lambda a: jc.approximate(band(a), pad_to=32)(0.5, 0.0))
    source = lambda a: jc.solve(lambda x, y, u: u.xx + u.yy + band(a)(x, y), degree=8)
    for f in slope, source:
        assert batched_lapack_calls(jax.jit(f).lower(3.0)) == []
    close(jax.jit(slope)(3.0), 3 / np.hypot(0.5, 3), 100)


def test_a_matrix_that_is_the_same_everywhere_needs_no_loop():
    f = lambda a: lambda x, y: jnp.linalg.solve(a, jnp.array([x, y]))[0]
    traced = jax.jit(lambda a: jc.interpolate(f(a), 1).coeffs)
    loops = lambda f, *args: jax.make_jaxpr(f)(*args).pretty_print().count("scan[")
    assert loops(traced, np.eye(2)) == 0
    close(traced(np.array([[1.0, 1], [0, 1]])), [[0, -1], [1, 0]], 4)
