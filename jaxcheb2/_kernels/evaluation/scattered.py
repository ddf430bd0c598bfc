"""Evaluation at a flat list of points, by whichever kernel the shapes favour.

A kernel is a module, with:

- `evaluator` and `accumulator`, the evaluation of a block of points and its transpose;
- `plan` and `transpose_plan`, which say what those cost and how to block them;
- `EXTRAPOLATES`, false if its points must lie in the square.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..blocks import fold_blocks, isolated, map_blocks, nominal
from ..interval import contains
from . import fused, matrix, nufft
from .mode import Job, Mode, defined, locate

_KERNELS: dict[str, Any] = {"fused": fused, "matrix": matrix, "nufft": nufft}


def choose(
    shape: tuple[int, ...], points: int, batch: int, dtype: jnp.dtype, cpu: bool = True
) -> str:
    """The kernel for `batch` problems, each with that many points."""
    job = Job(shape, points, batch, dtype, cpu)
    return min(_KERNELS, key=lambda name: _KERNELS[name].plan(job).cost)


def _run(
    run: Callable[[Any], Array],
    kernel: Any,
    x: Array,
    y: Array,
    ends: Array,
    mode: Mode,
) -> Array:
    """Run that kernel, or the matrix one if it would have to extrapolate and cannot."""
    if kernel.EXTRAPOLATES or mode.outside != "extrapolate":
        return run(kernel)
    inside = (contains(x, ends[0], 0) & contains(y, ends[1], 0)).all()
    return jax.lax.cond(inside, lambda: run(kernel), lambda: run(matrix))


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
    job = Job(coeffs.shape, nominal(x.size), nominal(batch), coeffs.dtype, mode.cpu)

    def run(kernel: Any) -> Float[Array, "k p"]:
        series, plan = kernel.evaluator(coeffs, job), kernel.plan(job)

        def block(x: Array, y: Array) -> Array:
            values = series(locate(x, ends[0], mode), locate(y, ends[1], mode))
            known = defined(x, ends[0], mode) & defined(y, ends[1], mode)
            return jnp.where(known[None], values, jnp.nan if mode.fill else 0)

        each = functools.partial(isolated, block) if plan.isolated else block
        if plan.block is None:
            return each(x, y)
        return map_blocks(each, len(coeffs), max(plan.block // job.batch, 16), x, y)

    return _run(run, _KERNELS[mode.kernel or choose(*job)], x, y, ends, mode)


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
    job = Job(shape, nominal(x.size), nominal(batch), weights.dtype, mode.cpu)

    def run(kernel: Any) -> Float[Array, "k n m"]:
        zero, add, finish = kernel.accumulator(job)

        def step(total: Array, fresh: Array, w: Array, x: Array, y: Array) -> Array:
            known = fresh & defined(x, ends[0], mode) & defined(y, ends[1], mode)
            u, v = locate(x, ends[0], mode), locate(y, ends[1], mode)
            return add(total, jnp.where(known[None], w, 0), u, v)

        block = max(kernel.transpose_plan(job).block // job.batch, 16)
        return finish(fold_blocks(step, zero, block, weights, x, y).sum(0))

    cheapest = min(
        _KERNELS.values(), key=lambda kernel: kernel.transpose_plan(job).cost
    )
    return _run(
        run, _KERNELS[mode.kernel] if mode.kernel else cheapest, x, y, ends, mode
    )
