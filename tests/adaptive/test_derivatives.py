"""A derivative that `pad_to` does not resolve is an error, and no other is."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcheb2 as jc
from tests.helpers import close

ripple = lambda a: lambda x, y: jnp.exp(x * y + a * jnp.cos(30 * x))
# The derivative of the ripple in a, at a = 0 and the point (0.3, 0.2).
SLOPE = -0.9674714107325945


def value(family, degree=16, **options):
    """The function that takes a to the series of family(a), at one point."""
    return lambda a: jc.approximate(family(a), pad_to=degree, **options)(0.3, 0.2)


@pytest.mark.slow
def test_reverse_mode(dtype):
    with pytest.raises(jc.ConvergenceError, match=r"pad_to.*derivative"):
        jax.grad(value(ripple))(0.0)
    close(jax.grad(value(ripple, 72))(0.0), SLOPE, 60)


@pytest.mark.jax_version
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.grad])
@pytest.mark.slow
def test_under_jit(mode):
    slope = eqx.filter_jit(mode(jax.jit(value(ripple))))
    with pytest.raises(RuntimeError, match=r"pad_to.*derivative"):
        slope(jnp.array(0.0))


@pytest.mark.slow
def test_a_second_derivative():
    even = value(lambda a: lambda x, y: ripple(a * a)(x, y))
    assert jax.grad(even)(0.0) == 0
    with pytest.raises(jc.ConvergenceError, match="derivative"):
        jax.jacfwd(jax.grad(even))(0.0)


@pytest.mark.parametrize("a", [(1e-9, 1.0), (1e9, 1e-20)])
def test_inputs_of_very_different_sizes_are_all_checked(single, a):
    family = lambda b: lambda x, y: b[0] / a[0] * x + (b[1] - a[1]) * jnp.cos(30 * x)
    with pytest.raises(jc.ConvergenceError, match="derivative"):
        jax.grad(value(family))(a)


def test_only_what_is_differentiated_counts():
    both = lambda a, b: value(lambda _: lambda x, y: b * ripple(a)(x, y))(None)
    close(jax.grad(both, 1)(jnp.array(0.0), 1.0), np.exp(0.06), 16)


def test_full_output_reports_instead():
    def build(a):
        p, report = jc.approximate(ripple(a), pad_to=16, full_output=True)
        return p.integral(), report

    assert build(0.0)[1].converged
    assert not jax.grad(build, has_aux=True)(0.0)[1].converged


@pytest.mark.jax_version
@pytest.mark.slow
def test_a_function_with_only_a_vjp():
    scaled = jax.custom_vjp(lambda a, z: a * z)
    scaled.defvjp(lambda a, z: (a * z, (a, z)), lambda az, g: (g * az[1], g * az[0]))
    family = lambda k: lambda a: lambda x, y: jnp.exp(x * y + scaled(a, jnp.cos(k * x)))
    close(jax.grad(value(family(1)))(0.0), np.exp(0.06) * np.cos(0.3), 60)
    with pytest.raises(jc.ConvergenceError, match="derivative"):
        jax.grad(value(family(30)))(0.0)


@pytest.mark.parametrize(
    ("family", "options"),
    [
        (lambda a: lambda x, y: jnp.tanh(3 * (x - a / 4)), {}),
        (lambda a: lambda x, y: jnp.tanh(3 * (x - a / 4)), {"rtol": 1e-3}),
        (lambda a: lambda x, y: 1 / (1 + 4 * a * x * x), {"atol": 1e-4}),
        (lambda a: lambda x, y: a * x * y, {}),
        # The derivative is zero but for rounding.
        (
            lambda a: lambda x, y: y + jnp.sin(a * x) ** 2 + jnp.cos(a * x) ** 2 * 1.0,
            {},
        ),
    ],
)
@pytest.mark.slow
def test_a_degree_just_enough_for_f_still_works(dtype, family, options):
    degree = jc.approximate(family(1.0), **options).degree
    slope = jax.grad(value(family, degree, **options))(1.0)
    tol = max([16 * np.finfo(dtype).eps, *options.values()])
    assert abs(slope - jax.grad(lambda a: family(a)(0.3, 0.2))(1.0)) <= 30 * tol


@pytest.mark.slow
def test_series_inside_f():
    def chain(a, first, second):
        p = jc.approximate(lambda x, y: jnp.sin(a * x) * y, pad_to=first)
        return jc.compose(jnp.exp, p, pad_to=second)(0.3, 0.2)

    close(
        jax.grad(chain)(1.0, 32, 32),
        0.06 * np.cos(0.3) * np.exp(0.2 * np.sin(0.3)),
        100,
    )
    smooth, rough = (
        jc.Cheb2([[0, 0], [0, 1]]),
        jc.approximate(lambda x, y: jnp.cos(30 * x)),
    )
    with pytest.raises(jc.ConvergenceError, match="derivative"):
        jax.grad(lambda a: jc.compose(jnp.exp, smooth + a * rough, pad_to=16).mean())(
            0.0
        )
