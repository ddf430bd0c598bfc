"""Outside a trace, new degrees and new numbers compile nothing."""

import gc
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcheb2 as jc
from tests.helpers import (
    SKEW,
    close,
    compilations,
    random_series,
    reference,
    scatter,
    size,
)


def everything(p, count):
    """Operations on a series that decays, so that it has a quotient."""
    (x, y), m = scatter(SKEW, count), p.integral_over("y")
    return (
        (p(1.0, 2.0), p(x, y), p.grid(x, y), p.gradient()(1.0, 2.0), p.T, p.resize(9)),
        (p.laplacian(), p.antiderivative(1, 2), p.integral(((1, 2), (0, 1))), p.mean()),
        (p.norm(), p.inner(p.diff(1)), p.roughness(), (p * p - 2 * p + 1).integral()),
        (p**2, p.restrict(((1, 2), (0, 1))), p.along(x=1.0)(0.5), m.antiderivative()),
        (p.minimum(), m.maximum(), m.norm(), (m - m.mean()).roots(size=9)[0]),
    )


def decaying(seed, degree):
    p = random_series(seed, degree)
    return jc.Cheb2(
        np.asarray(p.coeffs) * 0.5 ** np.indices(p.coeffs.shape).sum(0), SKEW
    )


def test_a_new_degree_compiles_nothing():
    def use(seed, degree, count):
        p, q = decaying(seed, degree), decaying(seed + 1, degree)
        everything(p, count)
        jc.common_zeros(p - p(1.0, 1.0), q - q(1.0, 1.0))
        (1 / (30 + p)).trim(), jc.compose(jnp.exp, p / 9)

    use(0, (5, 4), 30)
    with compilations() as names:
        use(2, (64, 33), 50)
        use(4, (1, 64), 9)
    assert names == []
    with compilations() as names:
        jax.jit(lambda: 0)()
    assert len(names) == 1


def test_a_new_float_compiles_nothing(dtype):
    wave = lambda a: lambda x, y: jnp.where(x < 9 * a, jnp.sin(a * x * y) / a, a)
    jc.approximate(wave(1.5))
    with compilations() as names:
        p = jc.approximate(wave(31.0))
    assert names == []
    close(p(0.5, 0.25), np.sin(31 / 8) / 31, 100)


def test_a_second_training_compiles_nothing():
    targets = np.ones((2, 2))
    loss = lambda p: ((p.coeffs - targets) ** 2).sum() + p(0.5, 0.5) ** 2 * 0
    jc.train(jc.Cheb2.zeros(1), loss)
    targets[:] = 3
    with compilations() as names:
        p, _ = jc.train(jc.Cheb2.zeros(1) + 1, loss)
    assert names == []
    close(p.coeffs, targets, 8)


@pytest.mark.slow
def test_padded_and_exact_shapes_agree(dtype):
    p = decaying(0, (9, 6))
    padded, exact = everything(p, 30), jax.jit(everything, static_argnums=1)(p, 30)
    assert jax.tree.structure(padded) == jax.tree.structure(exact)
    for a, b in zip(*map(jax.tree.leaves, (padded, exact)), strict=True):
        assert isinstance(a, jax.Array)
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        close(a, b, 30, max(abs(b).max(), size(p)))


@pytest.mark.parametrize("count", [65, 1025, 2**14 + 1])
def test_any_number_of_points(count):
    p, (x, y) = random_series(0, shape=(2,)), scatter(SKEW, count)
    close(p(x, y), reference(p, x, y), 10, size(p))


def test_padding_does_not_overflow_beyond_the_domain(single):
    p = jc.Cheb2([[0, 1], [1, 0]], outside="extrapolate")
    assert p(30.0, 1.0) == p([30], 1)[0] == p.along(x=30)(1) == 31
    close(p.restrict(((0, 30), (0, 1)))(30, 1), 31, 4)


def test_a_call_keeps_no_series_alive():
    p = random_series(0)
    p(1.0, 1.0)
    alive = weakref.ref(p.coeffs)
    del p
    gc.collect()
    assert alive() is None


def test_large_series_stay_on_their_device(monkeypatch):
    p = jc.Cheb2.zeros((1500, 2)) + 1
    fetched = []
    asarray = np.asarray
    spy = lambda a, *rest, **options: (
        fetched.append(np.size(a)) or asarray(a, *rest, **options)
    )
    monkeypatch.setattr(np, "asarray", spy)
    results = (2 * p - p).diff(x=1).T, p.integral(), p(0.5, 0.5)
    monkeypatch.undo()
    assert max(fetched) < p.coeffs.size
    assert eqx.tree_equal(results[0], jc.Cheb2.zeros((2, 1499)))
    assert results[1:] == (4, 1)


def test_without_jit():
    p = random_series(0, (2, 2))
    with jax.disable_jit():
        close(p(1.0, 2.0), reference(p, 1.0, 2.0), 8, size(p))
