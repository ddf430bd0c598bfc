"""The evaluation kernels and their derivatives, against NumPy in extended precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import chebyshev

import jaxcheb2 as jc
from jaxcheb2._kernels.evaluation import EvaluationMode, evaluate, moments, scattered
from jaxcheb2._kernels.evaluation.planning import EvaluationSizes
from tests.helpers import SKEW, SQUARE, close, random_series, reference, scatter, size

pytestmark = pytest.mark.default_compiler

KERNELS = ["fused", "matrix", "nufft"]


def evaluate_by(kernel, p, x, y, outside="nan"):
    ends = jnp.array(p.domain, x.dtype)
    mode = EvaluationMode(
        outside, eps=float(np.finfo(x.dtype).eps), fill=True, kernel=kernel
    )
    return evaluate(p.coeffs, jnp.asarray(x), jnp.asarray(y), ends, mode)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("degree", [(6, 7), (16, 33), (179, 0)])
def test_values_and_moments(dtype, kernel, degree):
    p = random_series(0, degree, SQUARE, (2,))
    x, y = scatter()
    expected = reference(p, x, y)
    # Undecayed terms of degree n magnify the rounding of a point about n times.
    close(evaluate_by(kernel, p, x, y), expected, 4 + max(degree))
    w = np.random.default_rng(2).normal(size=(2, len(x))).astype(dtype)
    ends = jnp.array(SQUARE, dtype)
    mode = EvaluationMode(outside="nan", kernel=kernel)
    sums = moments(jnp.asarray(w), jnp.asarray(x), jnp.asarray(y), ends, degree, mode)
    table = chebyshev.chebvander2d(
        x.astype(np.longdouble), y.astype(np.longdouble), degree
    )
    close(sums, (w @ table).reshape(sums.shape), 8 + max(degree))


@pytest.mark.slow
@pytest.mark.parametrize("decay", [1.0, 0.8])
def test_nufft_is_within_ten_times_the_direct_error(dtype, decay):
    k = np.arange(200)
    coeffs = random_series(0, (199, 150)).coeffs * decay ** np.add.outer(k, k[:151])
    p = jc.Cheb2(coeffs)
    x, y = scatter()
    # Include points near an edge, and where the formula for arccos changes.
    x[4:24] = 1 - np.geomspace(1e-16, 1e-2, 20)
    x[24:30] = 0.5, -0.5, 0, *np.nextafter(dtype.type([0.5, -0.5, -1]), dtype.type(1))

    def error(kernel):
        return np.abs(
            np.asarray(evaluate_by(kernel, p, x, y)) - reference(p, x, y)
        ).max()

    assert error("nufft") <= 10 * error("matrix")


@pytest.mark.parametrize("kernel", ["fused", "nufft"])
@pytest.mark.parametrize("outside", ["nan", "clip", "extrapolate"])
def test_kernels_agree_outside_the_domain(kernel, outside):
    p = random_series(1, (17, 3)) * (1 + 1j)
    x = np.array([0.5, 2.01, 1.0, np.nan, 1.0])
    y = np.array([3, 0, -1.02, 0, 0.3])
    expected = evaluate_by("matrix", p, x, y, outside)
    tolerance = 100 * np.finfo(float).eps * np.nanmax(np.abs(expected))
    np.testing.assert_allclose(
        evaluate_by(kernel, p, x, y, outside), expected, 0, tolerance
    )


@pytest.mark.jax_version
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.slow
def test_second_derivatives_match_autodiff_of_the_recurrence(kernel):
    def table(z, ends, size):
        u = (2 * z - ends[0] - ends[1]) / (ends[1] - ends[0])
        terms = [jnp.ones_like(u), u]
        for _ in range(size - 2):
            terms.append(2 * u * terms[-1] - terms[-2])
        return jnp.stack(terms)

    def plain(c, x, y, ends):
        return jnp.einsum("ij,ip,jp->p", c, table(x, ends[0], 19), table(y, ends[1], 3))

    mode = EvaluationMode(outside="nan", eps=1e-15, fill=True, kernel=kernel)
    ours = lambda *args: evaluate(*args, mode)
    args = random_series(0, (18, 2)).coeffs, *scatter(SKEW, 8), np.array(SKEW)
    direction = tuple(np.cos(7 * np.asarray(a)) for a in args)

    def derivatives(f):
        gradient = jax.grad(lambda args: (f(*args) ** 2).sum())
        along = lambda args: sum(map(jnp.vdot, gradient(args), direction))
        return jax.jit(
            lambda: (jax.jvp(gradient, (args,), (direction,)), jax.grad(along)(args))
        )()

    found = jax.tree.leaves(derivatives(ours))
    expected = jax.tree.leaves(derivatives(plain))
    for a, b in zip(found, expected, strict=True):
        close(a, b, 500)


@pytest.mark.jax_version
@pytest.mark.parametrize("axes", [(0, None, None), (None, 0, None), (0, 0, 0)])
@pytest.mark.slow
def test_vmap_over_any_operands_with_gradients(axes):
    stacks = [
        random_series(0, shape=(3,)).coeffs,
        *(z.reshape(3, 4) for z in scatter(SKEW, 12)),
    ]
    args = [a if axis == 0 else a[0] for a, axis in zip(stacks, axes, strict=True)]
    f = lambda c, x, y: (jc.Cheb2(c, SKEW)(x, y) ** 2).sum()
    one = jax.jit(jax.value_and_grad(f, (0, 1, 2)))
    looped = [
        one(*(a[i if axis == 0 else 0] for a, axis in zip(stacks, axes, strict=True)))
        for i in range(3)
    ]
    expected = jax.tree.map(lambda *parts: np.stack(parts), *looped)
    jax.tree.map(lambda a, b: close(a, b, 50), jax.vmap(one, axes)(*args), expected)
    total = jax.grad(lambda c: jax.vmap(f, axes)(c, *args[1:]).sum())(args[0])
    close(total, expected[1][0] if axes[0] == 0 else expected[1][0].sum(0), 50)


def test_values_on_both_sides_of_every_change_of_kernel():
    def choose(n, count):
        sizes = EvaluationSizes(
            shape=(1, n, n), points=count, batch=1, dtype=np.dtype(float), cpu=True
        )
        return scattered.cheapest_kernel(sizes)

    along_size = [((n, 2**15), (n + 1, 2**15)) for n in range(1, 100)]
    along_count = [((n, 2**k), (n, 2 ** (k + 1))) for n in (12, 100) for k in range(16)]
    switches = [
        pair
        for pair in along_size + along_count
        if choose(*pair[0]) != choose(*pair[1])
    ]
    cases = sorted({case for pair in switches for case in pair})
    assert {choose(*case) for case in cases} == set(KERNELS)
    for n, count in cases:
        p = random_series(n, (n - 1, n - 1), SQUARE)
        x, y = scatter(count=count + 4)
        x, y = x[:count], y[:count]
        close(p(x, y)[:50], reference(p, x[:50], y[:50]), 4, size(p))


def test_a_few_points_on_a_large_series_need_no_fft():
    p = jc.Cheb2.zeros(500)
    assert "fft" not in jax.jit(p).lower(np.zeros(10), np.zeros(10)).as_text()
    assert (
        "fft" in jax.jit(jax.vmap(p)).lower(np.zeros(10**5), np.zeros(10**5)).as_text()
    )


@pytest.mark.slow
@pytest.mark.parametrize("degree", [7, 50])
def test_blocks_count_each_point_once(degree):
    p = random_series(0, (degree, degree), SQUARE)
    x, y = scatter(count=2**17 + 4321)
    values, transpose = jax.vjp(lambda p: p(x, y), p)
    # Check both ends, and the middle, where the two blocks of evaluation overlap.
    some = np.r_[0:30, 67650:67750, -30:0]
    close(values[some], reference(p, x[some], y[some]), 4, size(p))
    (sums,) = transpose(np.ones(len(x)))
    expected = chebyshev.chebvander(x, degree).T @ chebyshev.chebvander(y, degree)
    close(sums.coeffs, expected, 100)


@pytest.mark.slow
@pytest.mark.jax_version
@pytest.mark.parametrize(("degree", "side"), [(63, 128), (127, 128), (70, 300)])
def test_the_gradient_of_a_sum_over_a_grid(dtype, degree, side):
    """jaxlib 0.10.2 gives wrong values if it fuses the products with the sum."""
    p = random_series(0, (degree, degree), domain=SQUARE)
    u = np.linspace(-1, 1, side)
    slope = jax.jit(jax.grad(lambda a: (a * p).grid(u, u).mean()))(1.0)
    table = np.polynomial.chebyshev.chebgrid2d(u, u, np.asarray(p.coeffs, float))
    close(slope, table.mean(), 10, size(p))
