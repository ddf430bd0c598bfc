"""A result past the size limit is refused before its memory is asked for."""

import operator
import tracemalloc

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcheb2 as jc
from tests.helpers import close

HALVES = [((0, 1), (0, 1)), ((1, 2), (0, 1))]
many = lambda *shape: np.broadcast_to(1, shape)  # Whatever its shape, it takes no room.
zeros = jc.Cheb2.zeros
patches = lambda *shape: jc.Piecewise(np.zeros(shape), HALVES)
ROW, COLUMN = np.zeros((1, 40_000), int), np.zeros((40_000, 1), int)

PAIRS = {
    "long and wide": lambda: (zeros((40_000, 0)), zeros((0, 40_000))),
    "rows and columns": lambda: (zeros(9, shape=(2000, 1)), zeros(9, shape=2000)),
    "of one variable": lambda: (jc.Cheb1(np.ones(40_000)), jc.Cheb1(many(9000, 1))),
    "patches": lambda: (patches(2, 10_000, 1), patches(2, 1, 10_000)),
}
BINARY = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "inner": lambda p, q: p.inner(q),
}
OTHERS = {
    "plus a vector": lambda: zeros(1000) + np.ones(4000),
    "a vector less": lambda: np.ones(4000) - zeros(1000),
    "over a vector": lambda: zeros(1000) / np.ones(4000),
    "a vector over": lambda: np.ones(4000) / zeros(1000),
    "patches plus a vector": lambda: patches(2, 500, 500) + np.ones(4000),
    "stack of shapes": lambda: jc.stack([zeros(1000), zeros(0, shape=4000)]),
    "stack of many": lambda: jc.stack([zeros(1000)] * 200),
    "index": lambda: zeros(1000, shape=1)[np.zeros(4000, int)],
    "index by a list": lambda: zeros(1000, shape=1)[[0] * 4000],
    "index by a grid": lambda: zeros(0, shape=(1, 1))[ROW, COLUMN],
    "traced index": lambda: jax.jit(zeros(1000, shape=1).__getitem__)(ROW),
    "index of patches": lambda: patches(1, 2, 500, 500)[ROW],
    "along": lambda: zeros(1000).along(x=np.zeros(200_000)),
    "Cheb2": lambda: jc.Cheb2(many(40_000, 40_000)),
    "Cheb1": lambda: jc.Cheb1(many(40_000, 40_000)),
    "Piecewise": lambda: jc.Piecewise(many(2, 40_000, 40_000), HALVES),
    "from_values": lambda: jc.from_values(many(40_000, 40_000)),
}


def is_refused_at_no_cost(call):
    tracemalloc.start()  # It sees NumPy's arrays. JAX's would be gigabytes, and fail.
    try:
        with pytest.raises(ValueError, match="too large for memory"):
            call()
        return tracemalloc.get_traced_memory()[1] < 2**26
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("operation", BINARY)
@pytest.mark.parametrize("pair", PAIRS)
def test_two_operands(pair, operation):
    p, q = PAIRS[pair]()
    assert is_refused_at_no_cost(lambda: BINARY[operation](p, q))


@pytest.mark.parametrize("name", OTHERS)
def test_other_ways_to_grow(name):
    assert is_refused_at_no_cost(OTHERS[name])


@given(*[st.sampled_from([1, 3, 2**6, 2**7, 2**13, 2**14])] * 3)
def test_a_sum_is_refused_just_when_it_is_too_large(outputs, n, m):
    shapes = [jax.ShapeDtypeStruct(s, float) for s in ((outputs, 1, 1), (n, 1), (1, m))]
    total = lambda a, b, c: (jc.Cheb2(b) + jc.Cheb2(c) + jc.Cheb2(a)).coeffs
    if outputs * n * m <= 2**27:
        assert jax.eval_shape(total, *shapes).shape == (outputs, n, m)
    else:
        assert is_refused_at_no_cost(lambda: jax.eval_shape(total, *shapes))


@pytest.mark.parametrize("make", [jc.Cheb2, lambda c: jc.Piecewise(c, HALVES)])
def test_the_gradient_of_a_series_at_the_limit(make):
    full = jax.ShapeDtypeStruct((2, 2**13, 2**13), float)
    with pytest.raises(ValueError, match="too large for memory"):
        jax.eval_shape(lambda c: make(c).gradient(), full)


def test_padding_does_not_count_against_the_limit():
    s = jc.Piecewise(np.ones((2, 12, 12)), HALVES)
    shifts = np.arange(4000.0)
    close((s + shifts).coeffs[:, 1, 0, 0], 1 + shifts, 1)


@pytest.mark.slow
@pytest.mark.parametrize("search", [lambda p: p.roots(size=9), jc.Cheb1.minimum])
def test_searching_a_long_series_needs_no_table_of_its_square(search):
    coeffs = jax.ShapeDtypeStruct((40_001,), float)
    compiled = jax.jit(lambda c: search(jc.Cheb1(c))).lower(coeffs).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 2**30


@pytest.mark.slow
def test_the_roots_of_a_series_of_several_bands():
    n = 2000
    exact = -np.cos(np.pi * (np.arange(n) + 0.5) / n)
    close(jc.Cheb1(np.arange(n + 1) == n).roots(), exact, 4)
