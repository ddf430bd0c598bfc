"""Derivatives of solutions, and `solve` under JAX's transformations."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy import cos, exp, pi, sin

import jaxcheb2 as jc
from tests.equations.gallery import (
    COMMON,
    RARER,
    hill,
    laplacian,
    manufactured,
)
from tests.helpers import UNIT, close, compilations

pytestmark = pytest.mark.slow

truth = lambda a: lambda x, y: exp(a * x / 2) * cos(a * y + x)
# Each operator, domain and side depends on a, and is solved by truth(a).
FAMILIES = {
    "direct": lambda a: (
        lambda x, y, u: a * u.xx + u.yy - a * u.value,
        {"left": lambda x, y, u: a * u.x},
    ),
    "a fixed Robin side": lambda a: (
        laplacian,
        {"right": lambda x, y, u: u.x + 2 * u.value},
    ),
    "variable": lambda a: (
        lambda x, y, u: (2 + sin(a * x * y)) * u.xx + u.yy,
        {"right": lambda x, y, u: u.x + a * u.value},
    ),
    "nonlinear": lambda a: (lambda x, y, u: u.xx + u.yy - a * u.value**3, {}),
    "heat": lambda a: (lambda x, y, u: u.y - a * u.xx, {"top": None}),
    "transport": lambda a: (
        lambda x, y, u: u.y + a * u.x,
        {"top": None, "right": None},
    ),
    "complex": lambda a: (
        lambda x, y, u: u.xx + u.yy + 1j * a * abs(u.value) ** 2 * u.value,
        {},
    ),
}


def numerical_solution(name):
    def f(a):
        operator, sides = FAMILIES[name](a)
        case = manufactured(operator, truth(a), ((0, a), (0, 1)), **sides)
        return case.solve(degree=14)(0.4, 0.3).real

    return f


exact = lambda a: truth(a)(0.4, 0.3)


@pytest.mark.parametrize("name", FAMILIES)
def test_second_derivatives_through_a_scan(name):
    def both(f):
        slope = jax.grad(lambda a: jax.lax.map(f, a[None])[0])
        return np.array(jax.jit(jax.value_and_grad(slope))(1.1))

    close(both(numerical_solution(name)), both(exact), 1000, scale=1)


@pytest.mark.parametrize("name", ["a fixed Robin side", "nonlinear"])
def test_grad_without_jit_compiles_once(name, dtype):
    slope = jax.grad(numerical_solution(name))
    close(slope(1.1), jax.grad(exact)(1.1), 200, scale=1)
    with compilations() as names:
        result = slope(0.9)
    close(result, jax.grad(exact)(0.9), 200, scale=1)
    assert names == []


@pytest.mark.parametrize(
    "name", ["a variable conductor", "a wave", "a soliton, which is not analytic in u"]
)
def test_jit_in_single_precision(name, single):
    case = (COMMON | RARER)[name]
    p, report = jax.jit(lambda: case.solve(degree=(48, 24), full_output=True))()
    assert report.converged
    assert case.error(p)[0] <= min(report.error, 200 * np.finfo(np.float32).eps)


def test_vmap_reports_convergence_for_each_member():
    def bratu(a):
        equation = lambda x, y, u: u.xx + u.yy + a * exp(u.value)
        return jc.solve(equation, UNIT, degree=28, full_output=True)

    p, report = jax.jit(jax.vmap(bratu))(jnp.array([0.0, 6, 8]))
    assert report.converged.tolist() == [True, True, False]
    assert p(0.5, 0.5)[0] == 0
    assert abs(p(0.5, 0.5)[1] - 0.79710906275171) < report.error[1] < 1e-4


@pytest.mark.jax_version
def test_time_steps_in_a_scan():
    def last(rate):
        def step(u0, _):
            euler = lambda x, y, u: u.value - u0(x, y) - rate * (u.xx + u.yy) / 100
            return jc.solve(euler, UNIT, degree=16), None

        start = jc.interpolate(lambda x, y: sin(pi * x) * sin(pi * y), 16, UNIT)
        return jax.lax.scan(step, start, length=5)[0](0.5, 0.5)

    decay = lambda rate: (1 + 2 * pi**2 * rate / 100) ** -5
    found, expected = (jax.jit(jax.value_and_grad(f))(1.0) for f in (last, decay))
    close(np.array(found), np.array(expected), 100)


def test_gradients_in_a_series_and_a_network():
    net = eqx.nn.MLP(2, "scalar", 4, 1, jnp.tanh, key=jax.random.key(0))
    model = net, jc.interpolate(hill, 3)

    @eqx.filter_jit
    @eqx.filter_value_and_grad
    def energy(model):
        net, k = model
        equation = lambda x, y, u: k(x, y) * u.xx + u.yy + net(jnp.array([x, u.value]))
        return jc.solve(equation, degree=10).norm()

    slope = energy(model)[1]
    moved = lambda h: eqx.apply_updates(model, jax.tree.map(lambda g: h * g, slope))
    h, squares = 1e-3, sum((g * g).sum() for g in jax.tree.leaves(slope))
    values = np.array([energy(moved(k * h))[0] for k in (-2, -1, 1, 2)])
    assert all(abs(g).max() > 0 for g in jax.tree.leaves(slope))
    close(np.array([1, -8, 8, -1]) @ values / (12 * h), squares, 100 / h, scale=1)


def test_vmap_without_jit_where_only_a_side_is_mapped(single):
    def middle(t):
        side = lambda x, y, u: u.value - t * x
        return jc.solve(lambda x, y, u: u.xx + u.yy + y * u.y, boundary=side, degree=6)

    close(jax.vmap(middle)(jnp.array([1.0, 2]))(0.5, 0.3), [0.5, 1], 8)


def test_rows_of_a_numpy_array_can_be_mapped_inside_jit():
    rows = np.array([[1.0, 0], [2, 0]])
    side = lambda t: lambda x, y, u: u.value - t[0] * x
    equation = lambda x, y, u: u.xx + u.yy + y * u.y
    for make in (
        lambda t: jc.solve(equation, boundary=side(t), degree=6),
        lambda t: jc.approximate(lambda x, y: t[0] * x, pad_to=8),
    ):
        close(jax.jit(lambda f=make: jax.vmap(f)(rows))()(0.5, 0.3), [0.5, 1], 8)


def test_debugging_modes():
    def middle(a):
        side = lambda x, y, u: u.value - a * x
        equation = lambda x, y, u: u.xx + u.yy + u.value**3 - (a * x) ** 3
        return jc.solve(equation, boundary=side, degree=6)(0.5, 0.3)

    with jax.debug_nans(True), jax.numpy_dtype_promotion("strict"):
        close(jax.jit(jax.grad(middle))(2.0), 0.5, 20)
    with jax.disable_jit():
        close(middle(2.0), 1, 20)
