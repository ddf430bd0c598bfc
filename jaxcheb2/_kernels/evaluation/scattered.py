"""Evaluation at a flat list of points, by whichever kernel the shapes favour."""

import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..blocks import fold_blocks, isolated, map_blocks
from ..interval import contains
from . import fused, matrix, nufft, window
from .mode import Mode, defined, locate


_MANY = 1024


def costs(shape: tuple[int, ...], points: int, dtype: jnp.dtype) -> dict[str, float]:
    """Each kernel's estimated time in nanoseconds, for shape = (k, n, m) with n ≥ m.

    The constants are empirical: they fit the kernel benchmark on two x86 cores.
    """
    k, n, m = shape
    width = window.width(dtype)
    patch = min(n, width) * min(m, width)
    table = math.prod(2 * size if size > width else size for size in (n, m))
    stencils = (n > width) + (m > width)
    count, height = fused.passes(n, m)
    return {
        "fused": k * points * count * (1 + 0.03 * (height + 1) * (m + 2))
        + (0 if m <= 64 else math.inf),
        "matrix": points * (0.9 * (n + k * m) + 0.025 * k * n * m),
        "nufft": k * (points * (0.25 * patch + 10 * stencils) + 20 * table + 3e4),
    }


def _choose(shape: tuple[int, ...], points: int, dtype: jnp.dtype) -> str:
    estimates = costs(shape, points, dtype)
    if points < 1024 and shape[1] * shape[2] > 64:
        return "matrix"
    return min(estimates, key=estimates.__getitem__)


def _choose_transpose(shape: tuple[int, ...], points: int, dtype: jnp.dtype) -> str:
    estimates = costs(shape, points, dtype)
    return "nufft" if 2.5 * estimates["nufft"] < estimates["matrix"] else "matrix"


def _in_square(x: Array, y: Array, ends: Array) -> Array:
    return (contains(x, ends[0], 0) & contains(y, ends[1], 0)).all()


def evaluate(
    coeffs: Float[Array, "k n m"],
    x: Float[Array, " p"],
    y: Float[Array, " p"],
    ends: Float[Array, "2 2"],
    mode: Mode,
    batch: int,
) -> Float[Array, "k p"]:
    """The k series at the points. `batch` such calls are in memory at once."""
    if coeffs.shape[1] < coeffs.shape[2]:
        return evaluate(coeffs.mT, y, x, ends[::-1], mode, batch)

    def run(name: str) -> Float[Array, "k p"]:
        kernel = {"fused": fused, "matrix": matrix, "nufft": nufft}[name]
        series = kernel.evaluator(coeffs)

        def block(x: Array, y: Array) -> Array:
            values = series(locate(x, ends[0], mode), locate(y, ends[1], mode))
            known = defined(x, ends[0], mode) & defined(y, ends[1], mode)
            return jnp.where(known[None], values, jnp.nan if mode.fill else 0)

        size = matrix.block(*coeffs.shape) if name == "matrix" else kernel.BLOCK
        if name != "matrix" and len(x) * batch >= _MANY:
            block = functools.partial(isolated, block)
        return map_blocks(block, len(coeffs), max(size // batch, 16), x, y)

    name = mode.kernel or _choose(coeffs.shape, len(x), coeffs.dtype)
    if name == "nufft" and mode.outside == "extrapolate":
        return jax.lax.cond(
            _in_square(x, y, ends), lambda: run("nufft"), lambda: run("matrix")
        )
    return run(name)


def moments(
    weights: Float[Array, "k p"],
    x: Float[Array, " p"],
    y: Float[Array, " p"],
    ends: Float[Array, "2 2"],
    size: tuple[int, int],
    mode: Mode,
    batch: int,
) -> Float[Array, "k n m"]:
    """The transpose of `evaluate`, for series with `size` = (n, m) terms."""
    if size[0] < size[1]:
        return moments(weights, y, x, ends[::-1], size[::-1], mode, batch).mT
    shape = (len(weights), *size)

    def run(name: str) -> Float[Array, "k n m"]:
        kernel = {"matrix": matrix, "nufft": nufft}[name]
        zero, add, finish = kernel.accumulator(shape, weights.dtype)

        def step(total: Array, fresh: Array, w: Array, x: Array, y: Array) -> Array:
            known = fresh & defined(x, ends[0], mode) & defined(y, ends[1], mode)
            u, v = locate(x, ends[0], mode), locate(y, ends[1], mode)
            return add(total, jnp.where(known[None], w, 0), u, v)

        block = matrix.block(*shape) if name == "matrix" else 2048
        lanes = fold_blocks(step, zero, max(block // batch, 16), weights, x, y)
        return jax.vmap(finish)(lanes).sum(0)

    name = mode.kernel or _choose_transpose(shape, len(x), weights.dtype)
    if name == "nufft" and mode.outside == "extrapolate":
        return jax.lax.cond(
            _in_square(x, y, ends), lambda: run("nufft"), lambda: run("matrix")
        )
    return run("nufft" if name == "nufft" else "matrix")
