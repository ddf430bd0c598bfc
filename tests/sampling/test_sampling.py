"""Outside a trace, the series is that of f as called with plain numbers."""

import gc
import math
import re
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcheb2 as jc
from tests.helpers import close, compilations, scatter

ORBITS = ((0.1, 3), (0, 0.5))


def forgiving(f, fallback=0.0):
    def guarded(*args):
        try:
            return f(*args)
        except Exception:
            return fallback

    return guarded


def anomaly(mean, e):
    return scipy.optimize.brentq(lambda a: a - e * np.sin(a) - mean, 0, 4, xtol=1e-16)


@pytest.mark.parametrize("fallback", [0.0, np.nan])
def test_kepler_behind_a_blanket_except(dtype, fallback):
    p = jc.approximate(forgiving(anomaly, fallback), ORBITS)
    close(p(1, 0.3), 1.288091313211838, 30)


@pytest.mark.slow
def test_every_entry_point_sees_through_it():
    kepler, p = forgiving(anomaly), jc.approximate(anomaly, ORBITS)
    x, y = (jc.interpolate(f, 1, ORBITS) for f in (lambda x, y: x, lambda x, y: y))
    for q in jc.interpolate(kepler, p.degree, ORBITS), jc.compose(kepler, x, y):
        close(q(1, 0.3), 1.288091313211838, 60)
    area = lambda a: jc.interpolate(lambda x, y: a * kepler(x, y), 4, ORBITS).integral()
    for call in (
        lambda: jc.compare_derivatives(kepler, p),
        jax.jit(lambda: jc.approximate(kepler, ORBITS, pad_to=64)),
        lambda: jax.grad(area)(1.0),
    ):
        with pytest.raises(TypeError, match="JAX code"):
            call()


bump = lambda x, y: math.exp(-60 * ((x - 0.7) ** 2 + (y + 0.7) ** 2))
PARTLY_HIDDEN = {
    "traced": lambda x, y: jnp.sin(x * y) + forgiving(bump)(x, y),
    "arithmetic": lambda x, y: x * y + forgiving(math.exp)(x) * 1e-3,
    "on arrays": lambda x, y: np.sin(x * y) + forgiving(bump)(x, y),
    "printed": lambda x, y: y + float((re.findall(r"^[-+.\de]+$", f"{x}") or [1])[0]),
    "by repr": lambda x, y: y * float(f"{2 * x!r}".removeprefix("np.")),
    "by type": lambda x, y: x * y if isinstance(x, float) else 0.0,
    "by zero": lambda x, y: forgiving(lambda: math.sin(x) / x, 1.0)() * y,
}


@pytest.mark.parametrize("name", PARTLY_HIDDEN)
def test_what_a_trace_or_an_array_call_would_hide(dtype, name):
    f, (x, y) = PARTLY_HIDDEN[name], scatter(count=20)
    expected = [f(float(a), float(b)) for a, b in zip(x, y, strict=True)]
    close(jc.approximate(f)(x, y), np.array(expected), 40)


def test_a_random_draw_is_not_frozen(dtype, rng):
    f = lambda x, y: x * y + 1e-3 * rng.normal()
    x, y = jc.nodes(16)
    noise = jc.interpolate(f, 16).grid(x, y) - np.outer(x, y)
    assert 0.8e-3 < np.std(noise) < 1.2e-3
    with pytest.raises(jc.ConvergenceError):
        jc.approximate(f, max_degree=32)


@pytest.mark.parametrize(
    "f",
    [
        lambda x, y: jnp.cos(40 * x * y),
        lambda x, y: jnp.sin(x) + 100 * jnp.cos(y) - 100 * jnp.cos(y + 0),
        lambda x, y: jnp.zeros(2).at[0].set(x)[0] * y.at[...].add(1),  # Needs arrays.
    ],
)
def test_a_correct_trace_is_used(dtype, f):
    calls = []
    jc.interpolate(lambda x, y: (calls.append(x), f(x, y))[1], 32)
    assert len(calls) < 10


def test_an_array_changed_in_place(dtype):
    w = np.ones(2)
    f = lambda x, y: jnp.dot(w, jnp.array([x, y]))
    gc.disable()
    try:
        jc.approximate(f)
        w[:] = 5
        close(jc.approximate(f)(0.5, 0.5), 5, 8)
        assert jax.jit(lambda: jnp.asarray(w))().tolist() == [5, 5]
        assert jnp.asarray(w).tolist() == [5, 5]
    finally:
        gc.enable()


def with_own_rule(f):
    g = jax.custom_jvp(lambda x, y: x * y)
    g.defjvp(lambda z, dz: (g(*z), f(*z) * dz[0]))
    return g


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, with_own_rule])
@pytest.mark.parametrize("xp", [np, jnp])
@pytest.mark.slow
def test_deleted_arrays_are_freed(dtype, wrap, xp):
    def use():
        w = xp.arange(1000.0)
        f = lambda x, y: x * y * jnp.min(w + x)
        jc.approximate(wrap(f))
        return weakref.ref(w)

    alive = use()
    gc.collect()
    assert alive() is None


def test_a_jitted_function_with_arrays_compiles_once():
    w = jnp.arange(3.0)
    f = jax.jit(lambda x, y: jnp.sum(w * x) * y)
    jc.approximate(f)
    with compilations() as names:
        close(jc.approximate(lambda x, y: f(x, y)).coeffs, [[0, 0], [0, 3]], 4)
    assert names == []
