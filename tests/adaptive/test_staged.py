"""`approximate` inside `jit`, `scan` and `grad`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import jaxcheb2 as jc
from tests.helpers import SKEW, close

pytestmark = pytest.mark.slow


def test_the_result_is_the_same_as_outside_a_trace(dtype):
    def build(a, b):
        f = lambda x, y: jnp.array(
            [jnp.sin(a * x) * y, jnp.cos(b * jnp.arccos((y - 1) / 2))]
        )
        return jc.approximate(f, SKEW, pad_to=(100, 70), full_output=True)

    traced = jax.jit(build)
    for args in (1.0, 1.0), (60.0, 1.0), (60.0, 64.0):
        (p, report), (q, expected) = traced(*args), build(*args)
        assert p.degree == q.degree == (100, 70)
        assert report.converged
        # The grids are the same. Only outside a trace are 24 points taken for each
        # check of whether a plateau is noise.
        assert expected.samples - report.samples in (0, 24, 48)
        close(p.coeffs, q.coeffs, 100)


def test_sampling_stops_once_converged():
    calls = []

    def f(x, y):
        jax.debug.callback(lambda x: calls.append(x), x)
        return jnp.exp(x + y)

    jax.jit(lambda: jc.approximate(f, pad_to=256))()
    jax.effects_barrier()
    assert len(calls) == 33 + 11


def test_scan_and_two_derivatives():
    area = lambda a: jc.approximate(
        lambda x, y: jnp.cos(a * x * y), pad_to=64
    ).integral()
    a = np.array([1.0, 20.0])
    exact = 4 * scipy.special.sici(a)[0] / a
    first = (4 * np.sin(a) / a - exact) / a
    second = (4 * np.cos(a) / a - 4 * np.sin(a) / a**2 - 2 * first) / a
    close(first[0], -0.418448342237146, 8)
    _, (values, slopes) = jax.lax.scan(
        lambda _, a: (None, jax.value_and_grad(jax.jit(area))(a)), None, a
    )
    close(values, exact, 16)
    close(slopes, first, 30)
    close(jax.jit(jax.grad(jax.grad(area)))(1.0), second[0], 60)


def test_a_tangent_of_higher_degree_than_f():
    area = lambda a: jc.approximate(
        lambda x, y: jnp.exp(a * jnp.cos(20 * x)), pad_to=64
    ).integral()
    close(jax.grad(area)(0.0), 0.182589050145526, 8, 4)


def test_derivative_in_an_end_of_the_domain():
    area = lambda b: jc.approximate(jnp.multiply, ((0, b), (0, 1)), pad_to=4).integral()
    slope = jax.jit(lambda b: jax.jvp(jax.grad(area), (b,), (1.0,)))
    close(jnp.array(slope(2.0)), [1, 0.5], 8)


def test_f_need_not_be_differentiable_in_the_point():
    f = lambda a: lambda x, y: a * jnp.cos(jnp.sqrt(x**2 + y**2))
    value, slope = jax.value_and_grad(
        lambda a: jc.approximate(f(a), pad_to=16).integral()
    )(1.0)
    close(slope, value, 16)


def test_gradient_reaches_a_network():
    net = eqx.nn.MLP(2, "scalar", 4, 1, jnp.tanh, key=jax.random.key(0))
    ours = lambda net: jc.approximate(lambda x, y: net(jnp.array([x, y])), pad_to=48)(
        0.3, 0.6
    )
    expected = eqx.filter_grad(lambda net: net(jnp.array([0.3, 0.6])))(net)
    jax.tree.map(lambda a, b: close(a, b, 40), eqx.filter_grad(ours)(net), expected)


@pytest.mark.parametrize("transform", [jax.jit, jax.grad])
def test_a_trace_needs_pad_to(transform):
    with pytest.raises(ValueError, match="pad_to"):
        transform(lambda a: jc.approximate(lambda x, y: a * x).integral())(1.0)


def test_failures_inside_a_trace():
    build = lambda a: jc.approximate(lambda x, y: jnp.log(a + x), pad_to=8)
    with pytest.raises(jc.ConvergenceError, match="pad_to"):
        build(2.0)
    traced = eqx.filter_jit(build)
    with pytest.raises(RuntimeError, match="did not converge"):
        traced(jnp.array(2.0))
    with pytest.raises(RuntimeError, match="not finite"):
        traced(jnp.array(0.0))
    with pytest.raises(TypeError, match="must be JAX code"):
        jax.jit(lambda: jc.approximate(lambda x, y: np.sin(x), pad_to=8))()
