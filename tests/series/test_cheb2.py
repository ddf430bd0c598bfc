import copy
import dataclasses
import io
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcheb2 as jc
from tests.helpers import SKEW, UNIT, close, random_series, reference, scatter, size

MODES = ["nan", "extrapolate", "clip", "raise"]


def test_coefficients_are_numpys(dtype):
    p = jc.Cheb2([[1, 2, 3]])
    assert (p.degree, p.shape, p.coeffs.dtype) == ((0, 2), (), dtype)
    assert p(0.3, 0.5) == 0.5
    assert p.diff(x=1)(0.3, 0.5) == 0 == jax.grad(p)(0.3, 0.5)


def test_outputs_lead_and_points_broadcast(dtype):
    p, (x, y) = random_series(0, shape=(2, 3)) * (1 - 2j), scatter(SKEW, 12)
    for a, b in [
        (x, y),
        (x[:, None], y[:5]),
        (x.reshape(3, 4), y[:4]),
        (1, list(y)),
        (x[:0], y[:0]),
    ]:
        values, expected = p(a, b), reference(p, a, b)
        assert values.shape == expected.shape
        if values.size:
            close(values, expected, 10, size(p))
    close(p.grid(x, y[:5]), reference(p, x[:, None], y[:5]), 10, size(p))


def test_the_far_end_is_inside(dtype):
    p = jc.approximate(lambda x, y: jnp.sin(x), ((1, 100), (1, 100)))
    many = jax.vmap(p)(jnp.full(3, 100.0), jnp.full(3, 50.0))
    for value in p(100, 50), jax.jit(p)(100.0, 50.0), many[1]:
        close(value, -0.5063656411097588, 200, 1)


def test_the_edge_has_slack_in_the_precision_of_the_points():
    p = jc.Cheb2([[0], [1]], ((0, 0.1), (0, 0.3)))
    assert p(np.float32(0.1), 0.1 + 0.2) == 1
    assert np.isnan(p(0.1 + 1e-12, 0))


def test_outside_modes(dtype):
    p = jc.Cheb2([[0, 1], [1, 0]])
    assert np.isnan(p(2, 0))
    assert p(2, 0, outside="extrapolate") == 2
    assert jc.Cheb2(p.coeffs, outside="clip")(np.inf, 0) == 1
    assert jax.grad(lambda z: p(*z, outside="clip"))(jnp.array([2.0, 0])).tolist() == [
        0,
        1,
    ]
    assert all(np.isnan(p(np.nan, 0, outside=mode)) for mode in MODES[:3])
    assert np.isnan(p.grid([0, 2], [0, 1])).tolist() == [[False] * 2, [True] * 2]
    with pytest.raises(ValueError, match="2 of the points outside"):
        p([0, 2, 3], 0, outside="raise")
    with pytest.raises(RuntimeError, match="outside the domain"):
        eqx.filter_jit(p)(jnp.array(2.0), 0.0, outside="raise")


@pytest.mark.parametrize("outside", MODES)
def test_the_corner_has_its_full_gradient(outside):
    p = jc.Cheb2(np.outer(np.eye(6)[5], np.eye(4)[3]), outside=outside)
    close(jnp.array(jax.grad(p, (0, 1))(1.0, 1.0)), [25, 9], 4)


def test_gradient_in_zero_coefficients():
    gradient = jax.grad(lambda p: p(0.5, 0.5))(jc.Cheb2.zeros(2))
    close(gradient.coeffs, np.outer([1, 0.5, -0.5], [1, 0.5, -0.5]), 1)


@pytest.mark.slow
def test_a_masked_point_does_not_poison_gradients():
    def loss(c, ends, x, y):
        return jnp.nansum((jc.Cheb2(c, ends)(x, y) - 1) ** 2)

    gradient = jax.grad(loss, (0, 1, 2, 3))
    args = random_series(0).coeffs, jnp.array(SKEW)
    dirty = gradient(*args, jnp.array([1, 9, np.nan, np.inf]), jnp.zeros(4))
    clean = gradient(*args, jnp.ones(1), jnp.zeros(1))
    for a, b in zip(dirty, clean, strict=True):
        close(a, np.pad(b, (0, 3)) if b.ndim == 1 else b, 20)


def test_precision_follows_the_series():
    p = jc.Cheb2(np.ones((3, 3), np.float32), SKEW)
    results = [
        p(1.0, 2),
        p.integral(),
        p.norm(),
        (2.0 * p + 1).coeffs,
        (p * p).gradient().coeffs,
    ]
    assert {r.dtype for r in results} == {np.dtype("float32")}
    assert p(np.ones(2), 2).dtype == np.float64


def test_only_the_coefficients_are_leaves():
    assert len(jax.tree.leaves(jc.Cheb2([[1]], np.array(SKEW)))) == 1
    assert len(jax.tree.leaves(jc.Cheb2([[1]], ((0, jnp.array(2)), (0, 1))))) == 2
    source = np.ones((2, 2))
    p = jc.Cheb2(source)
    source[:] = 0
    assert p(1, 1) == 4
    with pytest.raises(dataclasses.FrozenInstanceError):
        p.coeffs = source


def test_a_stack_from_vmap_is_a_series():
    a = jnp.array([1.0, 2, 3])
    p = jax.vmap(lambda a: jc.interpolate(lambda x, y: a * x * y, 1, UNIT))(a)
    close(p.integral(), a / 4, 4)
    p = jax.vmap(lambda b: jc.interpolate(lambda x, y: x * y, 1, ((0, b), (0, 1))))(a)
    close(jax.vmap(jc.Cheb2.integral)(p), a**2 / 4, 4)
    close(jax.vmap(lambda p: p(1.0, 0.5))(p), [0.5] * 3, 8)
    with pytest.raises(ValueError, match="vmap"):
        p.integral()


def test_a_loop_over_domains_compiles_nothing(caplog):
    def use(b):
        p = jc.approximate(lambda x, y: x * y, ((1, b), (1, 2)))
        return (
            p(1.5, 1.5),
            p.diff(x=1).integral(),
            (p * p).norm(),
            p.integral(((1, 2), (1, 2))),
        )

    with jax.log_compiles():
        jax.jit(lambda: 0)()
        use(3)
        assert "Compiling" in caplog.text
        caplog.clear()
        use(4.5)
    assert "Compiling" not in caplog.text


def test_repr():
    p = jc.Cheb2.zeros((3, 4), UNIT, shape=2)
    expected = f"Cheb2(degree=(3, 4), domain={UNIT}, shape=(2,), dtype=float64)"
    assert repr(p) == expected
    assert "coeffs=0" in repr(jax.tree.map(lambda _: 0, p))


def test_copies():
    p, file = jc.Cheb2(random_series(0).coeffs, SKEW, outside="clip"), io.BytesIO()
    eqx.tree_serialise_leaves(file, p)
    file.seek(0)
    read = eqx.tree_deserialise_leaves(file, 0 * p)
    for q in pickle.loads(pickle.dumps(p)), copy.deepcopy(p), read:
        assert eqx.tree_equal(p, q)


def test_resize_trim_and_sparse(dtype):
    p = random_series(0)
    padded = p.resize((9, 4))
    assert padded.resize(1).coeffs.tolist() == p.coeffs[:2, :2].tolist()
    assert eqx.tree_equal(padded.trim(), p)
    assert padded.to_sparse().nnz == 30
    assert (padded.to_sparse().toarray() == padded.coeffs).all()
    assert (0 * p).trim().degree == (0, 0)
    assert jc.Cheb2([[1], [np.nan]]).trim().degree == (1, 0)


def test_trim_keeps_its_tolerance():
    p, (x, y) = jc.approximate(lambda x, y: 1e3 / (1 + 9 * (x * x + y * y))), scatter()
    for q in p.trim(rtol=1e-6), p.trim(atol=1e-3):
        assert 1e-5 < np.abs(q(x, y) - p(x, y)).max() <= 1e-3


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda p: jc.Cheb2([1, 2]), ValueError, r"\[\[c\]\]"),
        (lambda p: jc.Cheb2([["a"]]), TypeError, "numeric"),
        (
            lambda p: jc.Cheb2([[1]], (0, 1, 0, 1)),
            ValueError,
            r"\(\(x0, x1\), \(y0, y1\)\)",
        ),
        (lambda p: jc.Cheb2([[1]], ((1, 1), (0, 1))), ValueError, "empty"),
        (lambda p: jc.Cheb2([[1]], ((0, np.inf), (0, 1))), ValueError, "finite"),
        (
            lambda p: jc.Cheb2([[1]], ((0, jnp.array(np.nan)), (0, 1))),
            ValueError,
            "finite",
        ),
        (lambda p: jc.Cheb2([[1]], outside="wrap"), ValueError, "extrapolate"),
        (lambda p: p(0, 0, outside="wrap"), ValueError, "extrapolate"),
        (lambda p: jc.Cheb2.zeros(-1), ValueError, "non-negative"),
        (lambda p: jc.Cheb2.zeros(2.5), TypeError, "integer"),
        (lambda p: jc.Cheb2.zeros((1, 2, 3)), ValueError, "pair"),
        (lambda p: jc.Cheb2.zeros(10**6), ValueError, "memory"),
        (lambda p: p.resize(10**6), ValueError, "memory"),
        (lambda p: p**10**6, ValueError, "memory"),
        (lambda p: p([0, 1], [0, 1, 1]), ValueError, "grid"),
        (lambda p: p(1j, 0), TypeError, "real"),
        (lambda p: p.grid([[0]], [0]), ValueError, "meshgrid"),
        (lambda p: p.diff(x=-1), ValueError, "non-negative"),
        (lambda p: p.along(), TypeError, "exactly one"),
        (lambda p: p.integral_over("z"), ValueError, '"x" or "y"'),
        (lambda p: p.integral(((0, 2), (0, 1))), ValueError, "outside the domain"),
        (lambda p: p[0], IndexError, "scalar"),
        (lambda p: jc.stack([p, p])[2], IndexError, "out of bounds"),
        (lambda p: jax.jit(jc.Cheb2.trim)(p), ValueError, "resize"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call(jc.Cheb2([[1, 2], [3, 4]]))


def test_equal_series_hash_alike():
    p, same, other = (jc.Cheb2([[zero, 1]]) for zero in (0.0, -0.0, 2.0))
    unlike = other, jc.Cheb2(p.coeffs, UNIT), jc.Cheb1([0, 1]), p.resize(1), 3
    assert p == same
    assert len({p, same, *unlike}) == 6
    assert not any(p == q for q in unlike)
    call = lambda q: jax.jit(q)(0.0, 0.5)
    assert [call(p), call(same), call(other)] == [0.5, 0.5, 2.5]
    assert jax.jit(lambda q: call(q) + call(2 * q) + call(same))(p) == 2
    assert jax.jit(lambda q: q == same)(p)
    p.coeffs.delete()
    assert call(same) == 0.5
