"""The lowering for accelerators: its loops, its memory, and its values on the CPU."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import chebyshev

import jaxcheb2 as jc
from jaxcheb2._kernels.evaluation import (
    EvaluationMode,
    evaluate,
    matrix,
    moments,
    nufft,
)
from tests.helpers import SQUARE, close, random_series, reference, scatter

pytestmark = pytest.mark.default_compiler

# Matches the constant that a StableHLO loop compares its counter with.
LOOP_BOUND = r"cond \{\s*%\S+ = stablehlo.constant dense<(\d+)>"
MILLION_POINTS = jax.ShapeDtypeStruct((10**6,), float)


def lowered(f, *args, platform="cuda"):
    return jax.jit(f).trace(*args).lower(lowering_platforms=(platform,)).as_text()


def loop_lengths(text):
    """The number of steps of each loop. A loop of unknown length fails."""
    counted = LOOP_BOUND + r" : tensor<i\d+>\s*%\S+ = stablehlo.compare +LT"
    lengths = [int(n) for n in re.findall(counted, text)]
    assert len(lengths) == text.count("stablehlo.while")
    return lengths


def largest_array(text):
    """The number of entries in the largest floating-point array."""
    shapes = set(re.findall(r"tensor<((?:\d+x)+)f\d+>", text))
    return max(math.prod(map(int, shape.split("x")[:-1])) for shape in shapes)


@pytest.mark.slow
@pytest.mark.parametrize("n", [8, 32, 64, 256, 1024])
def test_a_million_points_take_few_large_steps(n):
    loss = lambda c, x, y: (jc.Cheb2(c)(x, y) ** 2).sum()
    f = jax.value_and_grad(loss, (0, 1))
    coeffs = jax.ShapeDtypeStruct((n, n), float)
    text = lowered(f, coeffs, MILLION_POINTS, MILLION_POINTS)
    assert sum(loop_lengths(text)) <= 24
    assert largest_array(text) <= 2**25
    if n == 64:
        on_cpu = lowered(f, coeffs, MILLION_POINTS, MILLION_POINTS, platform="cpu")
        assert math.prod(loop_lengths(on_cpu)) > 10_000


@pytest.mark.slow
def test_a_fit_takes_few_steps_too(monkeypatch):
    # The callback that raises an error can be lowered only with the real device.
    monkeypatch.setenv("EQX_ON_ERROR", "nan")
    text = lowered(
        lambda x, y, z: jc.fit(x, y, z, 15, SQUARE).coeffs, *[MILLION_POINTS] * 3
    )
    assert max(map(int, re.findall(LOOP_BOUND, text))) <= 8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "degree"),
    [(None, (6, 7)), ("matrix", (40, 33)), ("nufft", (40, 33)), ("nufft", (70, 2))],
)
def test_values_and_moments(dtype, monkeypatch, kernel, degree):
    # Small blocks make these few points take several steps.
    for module in matrix, nufft:
        monkeypatch.setattr(module, "ACCELERATOR_BLOCK_ENTRIES", 2**14)
    p = random_series(0, degree, SQUARE, (2,))
    x, y = scatter(count=1100)
    w = np.random.default_rng(2).normal(size=(2, len(x))).astype(dtype)
    ends = jnp.array(SQUARE, dtype)
    mode = EvaluationMode(outside="nan", kernel=kernel, cpu=False)
    close(evaluate(p.coeffs, x, y, ends, mode), reference(p, x, y), 4 + max(degree))
    table = chebyshev.chebvander2d(*(z.astype(np.longdouble) for z in (x, y)), degree)
    sums = moments(w, x, y, ends, degree, mode)
    close(sums, (w @ table).reshape(sums.shape), 8 + max(degree))


@pytest.mark.slow
def test_patches_take_few_large_steps():
    s = jc.piecewise(lambda x, y: np.cos(9 * x * y), rtol=1e-10)
    loss = lambda s, x, y: (s(x, y) ** 2).sum()
    text = lowered(jax.value_and_grad(loss, (0, 1)), s, MILLION_POINTS, MILLION_POINTS)
    assert sum(loop_lengths(text)) <= 24
    assert largest_array(text) <= 2**25
