import math
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcheb2 as jc
from tests.helpers import SKEW, Counted, close, scatter
from tests.sampling.simulators import ripple

X, Y = np.linspace(-1, 1, 50), np.cos(np.arange(50))
EXACT = np.cos(2 * X + Y)


def test_it_is_called_with_floats_once_a_point(dtype):
    f = Counted(ripple)
    g = jc.blackbox(f)
    jc.approximate(g, rtol=1e-2)
    p = jc.approximate(g)
    close(p(X, Y), EXACT, 50)
    assert p.coeffs.dtype == dtype and len(set(f.points)) == len(f.points)
    assert {type(z) for point in f.points for z in point} == {float}
    calls = len(f.points)
    assert (
        jc.approximate(g) == p and g(-1, 1) == math.cos(-1) and len(f.points) == calls
    )


@pytest.mark.slow
def test_it_goes_wherever_a_function_does():
    g = jc.blackbox(ripple)
    close(g(X[:, None], Y), np.cos(2 * X[:, None] + Y), 2)
    p = jc.interpolate(g, 20)
    close(p(X, Y), EXACT, 50)
    assert jc.parseval_gap(g, p) < 1e-14
    u, v = jc.Cheb2([[0], [0.5]]), jc.Cheb2([[0, 2]])
    assert abs(jc.compose(g, u, v, rtol=1e-6)(X, Y) - np.cos(X + 2 * Y)).max() < 1e-6
    s = jc.piecewise(jc.blackbox(lambda x, y: abs(x) * math.exp(y)), rtol=1e-6)
    assert abs(s(X, Y) - abs(X) * np.exp(Y)).max() < 1e-5
    assert abs(s.resample(jc.blackbox(lambda x, y: abs(x)))(X, Y) - abs(X)).max() < 1e-5


def test_arrays_and_complex_values_in_a_buffer_that_is_reused():
    buffer, (x, y) = np.empty(2, complex), scatter(SKEW)

    def f(x, y):
        buffer[:] = np.exp(1j * x * y), 1e-9 * x
        return buffer

    values = jc.approximate(jc.blackbox(f), SKEW, rtol=1e-7)(x, y)
    assert abs(values[0] - np.exp(1j * x * y)).max() < 1e-7
    close(values[1], 1e-9 * x, 50)


def test_it_is_never_traced():
    f = Counted(ripple)
    g = jc.blackbox(f)
    for call in (
        jax.jit(g),
        jax.grad(g),
        lambda *_: jc.compare_derivatives(g, jc.Cheb2([[1]])),
    ):
        with pytest.raises(TypeError, match="outside"):
            call(0.5, 0.5)
    box = lambda t: ((0, t), (0, 1))
    with pytest.raises(TypeError, match="outside"):
        jax.jit(lambda t: jc.approximate(g, box(t), pad_to=8))(jnp.array(1.0))
    assert not f.points


@pytest.mark.parametrize("fault", [math.nan, math.inf, KeyError, KeyboardInterrupt])
def test_a_failure_stops_it_at_once_and_is_tried_again(fault):
    def flaky(x, y):
        if len(f.points) != 5:
            return ripple(x, y)
        if isinstance(fault, float):
            return fault
        raise fault

    g = jc.blackbox(f := Counted(flaky))
    with pytest.raises(ValueError if isinstance(fault, float) else fault):
        jc.approximate(g, rtol=1e-4)
    assert len(f.points) == 5
    p, report = jc.approximate(g, rtol=1e-4, full_output=True)
    assert f.points[4] == f.points[5] and len(f.points) == report.samples + 1
    assert abs(p(X, Y) - EXACT).max() < 1e-4


def test_eight_workers_are_all_busy():
    everyone = threading.Barrier(8, timeout=60)

    def f(x, y):
        everyone.wait()
        return ripple(x, y)

    with ThreadPoolExecutor(8) as pool:
        close(jc.blackbox(f, executor=pool)(X[:48], Y[:48]), EXACT[:48], 2)


def test_a_failure_cancels_the_rest_and_keeps_all_that_ran():
    go_on, broken = threading.Event(), [True]

    def flaky(x, y):
        if broken and x == X[5]:
            raise OSError("The disk is full.")
        if x > X[5]:
            go_on.wait(60)
        return ripple(x, y)

    with ThreadPoolExecutor(3) as pool:
        g = jc.blackbox(f := Counted(flaky), executor=pool)
        with pytest.raises(OSError, match="disk") as caught:
            g(X, Y)
        assert str(X[5]) in caught.value.__notes__[0]
        go_on.set(), broken.clear()
        pool.submit(int).result()  # Whatever was still queued has run by now.
        assert len(f.points) <= 9
        close(g(X, Y), EXACT, 2)
    assert len(f.points) == 51


def test_bad_arguments():
    with pytest.raises(TypeError, match="function"):
        jc.blackbox(3)
    with pytest.raises(TypeError, match="get_executor"):
        jc.blackbox(ripple, executor=8)
    with pytest.raises(ValueError, match="finite"):
        jc.blackbox(ripple)(math.nan, 0)
