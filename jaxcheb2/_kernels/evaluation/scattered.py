"""Evaluation at a flat list of points, by whichever kernel the shapes favour."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..blocks import fold_blocks, isolated, map_blocks
from ..interval import contains
from . import fused, matrix, nufft, window
from .mode import Mode, defined, locate

_KERNELS: dict[str, Any] = {"fused": fused, "matrix": matrix, "nufft": nufft}

# Below this many points in all, compiling an unrolled kernel costs more than it saves.
_MANY = 1024
# XLA shares a fused loop among threads only from about this many points.
_BLOCK = 2**17
# Up to this many terms, unrolling is cheap, and so is the fused transpose.
_TINY = 64


def _costs(shape: tuple[int, ...], points: int, dtype: jnp.dtype) -> dict[str, float]:
    """Each kernel's estimated time in nanoseconds, for shape = (k, n, m) with n ≥ m.

    The constants are empirical: they fit the kernel benchmark on two x86 cores.
    """
    k, n, m = shape
    width, word = window.width(dtype), dtype.itemsize / 8
    costs = {"matrix": word * points * (1.1 * n + 1.3 * k * m + 0.022 * k * n * m)}
    if m <= 64:
        crowding = max(1, m / 38) ** 2  # Long rows no longer fit the registers.
        each = n * (0.1 + 0.02 * m) * crowding + fused.passes(n, m)[0]
        costs["fused"] = word * k * points * each
    if n > width:
        patch = {8: 11.5, 16: 82}[width] if m > width else word * (9.5 + 1.3 * m)
        table = 2 * n * (2 * m if m > width else m)
        costs["nufft"] = k * (points * patch + 16 * word * table + 5e4)
    return costs


def choose(shape: tuple[int, ...], points: int, batch: int, dtype: jnp.dtype) -> str:
    """The kernel for `batch` problems, each with that many points."""
    if points * batch < _MANY:
        return "fused" if shape[1] * shape[2] <= _TINY else "matrix"
    costs = _costs(shape, points, dtype)
    return min(costs, key=costs.__getitem__)


def _choose_transpose(shape: tuple[int, ...], points: int, dtype: jnp.dtype) -> str:
    if shape[1] * shape[2] <= _TINY and points >= _MANY:
        return "fused"
    costs, (k, _, m) = _costs(shape, points, dtype), shape
    width = window.width(dtype)
    scatter = k * points * (20 + 0.3 * width * min(m, width))
    spreading = costs.get("nufft", math.inf) + scatter
    return "nufft" if spreading < costs["matrix"] else "matrix"


def _run(
    kernel: Callable[[str], Array],
    name: str,
    x: Array,
    y: Array,
    ends: Array,
    mode: Mode,
) -> Array:
    """Run a kernel, but not the NUFFT if there is something to extrapolate."""
    if name != "nufft" or mode.outside != "extrapolate":
        return kernel(name)
    inside = (contains(x, ends[0], 0) & contains(y, ends[1], 0)).all()
    return jax.lax.cond(inside, lambda: kernel("nufft"), lambda: kernel("matrix"))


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
        series = _KERNELS[name].evaluator(coeffs)

        def block(x: Array, y: Array) -> Array:
            values = series(locate(x, ends[0], mode), locate(y, ends[1], mode))
            known = defined(x, ends[0], mode) & defined(y, ends[1], mode)
            return jnp.where(known[None], values, jnp.nan if mode.fill else 0)

        size = matrix.block(*coeffs.shape) if name == "matrix" else _BLOCK
        if name == "fused" and fused.passes(*coeffs.shape[1:])[0] == 1:
            size = len(x) * batch  # One pass keeps nothing in memory.
        each: Callable[..., Array] = block
        if name != "matrix" and len(x) * batch >= _MANY:
            each = functools.partial(isolated, block)
        return map_blocks(each, len(coeffs), max(size // batch, 16), x, y)

    name = mode.kernel or choose(coeffs.shape, len(x), batch, coeffs.dtype)
    return _run(run, name, x, y, ends, mode)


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
        return moments(weights, y, x, ends[::-1], (size[1], size[0]), mode, batch).mT
    shape = (len(weights), *size)

    def run(name: str) -> Float[Array, "k n m"]:
        zero, add, finish = _KERNELS[name].accumulator(shape, weights.dtype)

        def step(total: Array, fresh: Array, w: Array, x: Array, y: Array) -> Array:
            known = fresh & defined(x, ends[0], mode) & defined(y, ends[1], mode)
            u, v = locate(x, ends[0], mode), locate(y, ends[1], mode)
            return add(total, jnp.where(known[None], w, 0), u, v)

        block = {"fused": _BLOCK, "matrix": matrix.block(*shape), "nufft": 2048}[name]
        lanes = fold_blocks(step, zero, max(block // batch, 16), weights, x, y)
        return finish(lanes.sum(0))

    name = mode.kernel or _choose_transpose(shape, len(x), weights.dtype)
    if name == "fused" and size[0] * size[1] > _TINY:
        name = "matrix"
    return _run(run, name, x, y, ends, mode)
