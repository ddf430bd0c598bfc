"""Nothing that is remembered goes stale, and nothing global is changed."""

import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import optax
import pytest

import jaxcheb2 as jc
from tests.helpers import close

HALVES = [((0, 1), (0, 1)), ((1, 2), (0, 1))]


def test_dense_solves_in_threads_leave_the_warning_filters_alone():
    def carried(speed):
        return jc.solve(
            lambda x, t, u: u.y + speed * u.x,
            boundary=lambda x, t, u: u.value - (x - speed * t) ** 2,
            right=None,
            top=None,
            degree=24,
        )(0.5, 0.25)

    speeds = np.linspace(0.5, 1, 12)
    carried(1.0)
    # To change them for a while, Python puts a copy of the list in its place.
    filters, entries, seen = warnings.filters, list(warnings.filters), set()
    with ThreadPoolExecutor(4) as pool:
        runs = [pool.submit(carried, speed) for speed in speeds.tolist()]
        while not all(run.done() for run in runs):
            seen.add(warnings.filters is filters)
            time.sleep(0.001)
    assert seen == {True} and warnings.filters == entries
    close(np.array([run.result() for run in runs]), (0.5 - speeds / 4) ** 2, 1e4, 1)


def test_code_follows_the_settings_of_jax():
    key, results = jax.random.key(0), []
    draw = lambda key: jax.random.uniform(key, (2, 2))
    loss = lambda p: ((p.coeffs - draw(key)) ** 2).sum()
    for partitionable in True, False:
        with jax.threefry_partitionable(partitionable):
            p, _ = jc.train(jc.Cheb2.zeros(1), loss, optimizer=optax.sgd(0.5), steps=2)
            close(p.coeffs, draw(key), 2)
            results.append(p)
    assert results[0] != results[1]


@pytest.mark.parametrize(
    "make", [lambda: jc.Piecewise(np.ones((2, 1, 1)), HALVES), lambda: jc.Cheb2([[1]])]
)
def test_numpy_leaves_that_are_changed_in_place(make):
    p = jax.tree.map(np.array, make())
    uses = lambda: [p(0.5, 0.5), p(np.ones(3), 0.5)[0], p.mean(), (-p)(0.5, 0.5) ** 2]
    assert uses() == [1, 1, 1, 1]
    p.coeffs[...] = 3
    assert uses() == [3, 3, 3, 9]


@pytest.mark.filterwarnings("ignore:Explicitly requested dtype")
@pytest.mark.parametrize(
    "make", [lambda c: jc.Piecewise([c, c], HALVES), lambda c: jc.Cheb2(c)]
)
def test_a_call_with_float64_off_leaves_no_rounded_copy(make):
    p = make([[1 / 3]])
    with jax.enable_x64(False):
        close(p(0.5, 0.5).astype(np.float32), 1 / 3, 1)
    assert float(p(0.5, 0.5)) == 1 / 3
