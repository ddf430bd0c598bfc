import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given

import jaxcheb2 as jc
from tests.helpers import (
    SKEW,
    UNIT,
    close,
    random_series,
    reference,
    scatter,
    series,
    size,
)

EXACT = [operator.add, operator.sub, operator.mul]


@pytest.mark.parametrize("op", EXACT)
def test_series_of_any_degrees_and_outputs(dtype, op):
    p, q = (
        random_series(0, (6, 0), shape=(2, 1)),
        random_series(1, (2, 7), shape=(3,)) * 1j,
    )
    x, y = scatter(SKEW)
    expected = op(reference(p, x, y), reference(q, x, y))
    close(op(p, q)(x, y), expected, 10, size(p) * size(q))


@pytest.mark.parametrize(
    "scalar", [3, 3.0, np.float32(3), np.int64(3), np.array(3.0), jnp.array(3)]
)
def test_scalars_on_either_side(scalar):
    p = random_series(0)
    value = reference(p, 1.0, 2.0)
    for op in EXACT:
        close(op(p, scalar)(1, 2), op(value, 3), 10, size(p))
        close(op(scalar, p)(1, 2), op(3, value), 10, size(p))
    close((p / scalar)(1, 2), value / 3, 10, size(p))


def test_traced_scalars_and_arrays_of_constants():
    p = random_series(0)
    value = reference(p, 1.0, 2.0)
    close(
        jax.jit(lambda a: (a - a * p / (a + 1))(1, 2))(3.0),
        3 - 0.75 * value,
        10,
        size(p),
    )
    close(
        (np.array([1, 2]) * p + [5, 6])(1, 2), [value + 5, 2 * value + 6], 10, size(p)
    )


@pytest.mark.parametrize("k", [0, 1, 2, 5])
def test_powers(dtype, k):
    p, (x, y) = random_series(0), scatter(SKEW)
    assert (p**k).degree == (5 * k, 4 * k)
    close((p**k)(x, y), reference(p, x, y) ** k, 40 * k)


def test_division(dtype):
    p, (x, y) = random_series(0, shape=(2,)), scatter(SKEW)
    q = jc.Cheb2([[3, 1], [1, 0]], SKEW)
    top, bottom = reference(p, x, y), reference(q, x, y)
    close((p / q)(x, y), top / bottom, 60)
    close((2 / q)(x, y), 2 / bottom, 60)
    close((q**-2)(x, y), bottom**-2, 100)


def test_division_errors():
    x = jc.Cheb2([[0], [1]])
    lost = jc.approximate(lambda x, y: jnp.exp(17 * x))  # Only rounding at x = -1.
    for divisor in x - 0.3, x * x, 0 * x, lost:
        with pytest.raises(ValueError, match="zero"):
            x / divisor
    with pytest.raises(ValueError, match="zero"):
        x / 0
    with pytest.raises(ValueError, match="pad_to"):
        jax.jit(lambda p: 1 / p)(x + 2)
    with pytest.raises(TypeError, match="compose"):
        x**0.5


@pytest.mark.slow
def test_a_divisor_that_touches_zero_between_samples():
    with pytest.raises(jc.ConvergenceError, match="zero"):
        1 / (jc.Cheb2([[0], [1]]) - 0.3) ** 2


def test_compose(dtype):
    p, q = (jc.Cheb2(c, SKEW) for c in ([[0, 0.5], [0.5, 0]], [[0, 0], [0, 1]]))
    outer, (x, y) = random_series(0, (3, 2), ((-1, 1), (-1, 1))), scatter(SKEW)
    a, b = reference(p, x, y), reference(q, x, y)
    close(
        jc.compose(lambda a, b: jnp.exp(a) * jnp.sin(b), p, q)(x, y),
        np.exp(a) * np.sin(b),
        40,
    )
    close(jc.compose(outer, p, q)(x, y), reference(outer, a, b), 40)
    close(jc.compose(np.cos, p)(x, y), np.cos(a), 40)


def test_mismatched_domains_name_restrict():
    p, q = random_series(0), random_series(0, domain=((0.5, 2), (2, 0)))
    for op in (
        *EXACT,
        operator.truediv,
        jc.Cheb2.inner,
        jc.common_zeros,
        lambda *a: jc.compose(jnp.add, *a),
    ):
        with pytest.raises(ValueError, match="restrict"):
            op(p, q)
    close((p.restrict(q.domain) + q)(1, 1), p(1, 1) + q(1, 1), 20, size(p))


def test_views():
    p = random_series(0, shape=(2, 3)) + 1j * random_series(1)
    value = reference(p, 1.0, 2.0)
    views = {
        "T": (p.T(2, 1), value),
        "real": (p.real(1, 2), value.real),
        "imag": (p.imag(1, 2), value.imag),
        "conj": (p.conj()(1, 2), value.conj()),
        "index": (p[-1, 1:](1, 2), value[-1, 1:]),
        "ellipsis": (p[..., [2, 0]](1, 2), value[..., [2, 0]]),
        "stack": (jc.stack(list(p)[::-1])(1, 2), value[::-1]),
    }
    for actual, expected in views.values():
        close(actual, expected, 10, size(p))


def test_outside_mode_of_a_combination():
    make = lambda outside: jc.Cheb2([[1]], outside=outside)
    assert (2 * make("clip") + make("clip")).diff(x=1).outside == "clip"
    assert (make("clip") * make("extrapolate")).outside == "nan"
    assert (make("nan") - make("raise")).outside == "raise"


def test_fifty_rounds_of_multiplying_and_trimming():
    factors = [
        jc.approximate(lambda x, y, s=s: jnp.exp(s * (x + y / 2))) for s in (0.5, -0.5)
    ]
    p = start = jc.approximate(lambda x, y: jnp.cos(2 * x * y))
    for i in range(50):
        p = (p * factors[i % 2]).trim()
    x, y = scatter()
    close(p(x, y), np.cos(2 * x * y), 50 * 8)
    assert max(p.degree) <= max(start.degree) + 4


@given(series(), series((2, 6)))
def test_product_rule(p, q):
    expected = p.gradient() * q + p * q.gradient()
    close((p * q).gradient().coeffs, expected.coeffs, 20, size(expected))


@pytest.mark.slow
def test_a_divisor_of_wide_range(dtype):
    k = 16 if dtype == np.float64 else 10
    q, (x, y) = jc.approximate(lambda x, y: jnp.cosh(k * x) + y, UNIT), scatter(UNIT)
    exact = np.cosh(k * x.astype(float)) + y
    traced = jax.jit(lambda q: jc.compose(jnp.divide, q**0, q, pad_to=128))
    for p in 1 / q, q**-1, traced(q), jc.approximate(lambda x, y: 1 / q(x, y), UNIT):
        close(p(x, y), 1 / exact, 16, np.cosh(k))
    close(jc.compose(jnp.log, q)(x, y), np.log(exact), 16, np.cosh(k))


def test_a_kink_in_a_function_of_a_series_is_not_rounding(dtype):
    x = jc.Cheb2([[0], [1]])
    for fn in abs, lambda z: 1 + 1e-3 * jnp.sign(z):
        with pytest.raises(jc.ConvergenceError):
            jc.compose(fn, x, max_degree=64)
