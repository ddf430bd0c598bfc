"""Evaluation at a list of points, by the kernel whose predicted cost is least.

This file does what all three kernels need. It puts the longer axis of the series first,
maps the points to the square, masks those with no value, and loops over blocks. Each
kernel is a module with these members, whose types are in `planning`:

| Member | What it is |
|---|---|
| `evaluator(coeffs, sizes)` | An `Evaluator` for a block of points |
| `accumulator(sizes)` | Its transpose, as a `MomentAccumulator` |
| `plan(sizes)`, `transpose_plan(sizes)` | The `KernelPlan` of each |
| `CAN_EXTRAPOLATE` | Whether the points may lie outside the square |
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..backend.blocks import fold_blocks, map_blocks, planning_size
from ..backend.compiler import call_unfused
from ..interval import contains
from . import fused, matrix, nufft
from .mode import EvaluationMode, is_defined, unit_coordinate
from .planning import EvaluationSizes

# Of kernels with equal costs, the first is chosen.
_KERNELS: dict[str, Any] = {"fused": fused, "matrix": matrix, "nufft": nufft}

# However large the batch, a block has at least this many points of each problem.
# It affects only speed and memory.
_MIN_BLOCK_POINTS = 16


def cheapest_kernel(sizes: EvaluationSizes) -> str:
    """The name of the kernel that evaluates at the least predicted cost."""
    return min(_KERNELS, key=lambda name: _KERNELS[name].plan(sizes).cost)


def _cheapest_transpose(sizes: EvaluationSizes) -> str:
    return min(_KERNELS, key=lambda name: _KERNELS[name].transpose_plan(sizes).cost)


def _sizes(
    shape: tuple[int, ...], x: Array, batch: int, dtype: jnp.dtype, mode: EvaluationMode
) -> EvaluationSizes:
    return EvaluationSizes(
        shape=shape,
        points=planning_size(x.size),
        batch=planning_size(batch),
        dtype=dtype,
        cpu=mode.cpu,
    )


def _points_per_block(planned: int, sizes: EvaluationSizes) -> int:
    """Divide a planned block among the problems of a batch, which share the memory."""
    return max(planned // sizes.batch, _MIN_BLOCK_POINTS)


def _run_with_fallback(
    run: Callable[[Any], Array],
    kernel: Any,
    x: Array,
    y: Array,
    ends: Array,
    mode: EvaluationMode,
) -> Array:
    """run(kernel), or run(matrix) if the kernel would have to extrapolate and cannot.

    That depends on the values of the points, so both are compiled.
    """
    if kernel.CAN_EXTRAPOLATE or mode.outside != "extrapolate":
        return run(kernel)
    all_inside = (contains(x, ends[0], eps=0) & contains(y, ends[1], eps=0)).all()
    return jax.lax.cond(all_inside, lambda: run(kernel), lambda: run(matrix))


def evaluate(
    coeffs: Float[Array, "k n m"],
    x: Float[Array, " p"],
    y: Float[Array, " p"],
    ends: Float[Array, "2 2"],
    mode: EvaluationMode,
    batch: int,
) -> Float[Array, "k p"]:
    """The values of the k series. `batch` such calls are in memory at once."""
    if coeffs.shape[1] < coeffs.shape[2]:
        return evaluate(coeffs.mT, y, x, ends[::-1], mode, batch)
    sizes = _sizes(coeffs.shape, x, batch, coeffs.dtype, mode)

    def run(kernel: Any) -> Float[Array, "k p"]:
        evaluator = kernel.evaluator(coeffs, sizes)
        plan = kernel.plan(sizes)

        def evaluate_block(x: Array, y: Array) -> Array:
            u = unit_coordinate(x, ends[0], mode)
            v = unit_coordinate(y, ends[1], mode)
            values = evaluator(u, v)
            mask = is_defined(x, ends[0], mode) & is_defined(y, ends[1], mode)
            return jnp.where(mask[None], values, jnp.nan if mode.fill else 0)

        unfused = functools.partial(call_unfused, evaluate_block)
        f = unfused if plan.unfused else evaluate_block
        if plan.block is None:
            return f(x, y)
        return map_blocks(f, len(coeffs), _points_per_block(plan.block, sizes), x, y)

    kernel = _KERNELS[mode.kernel or cheapest_kernel(sizes)]
    return _run_with_fallback(run, kernel, x, y, ends, mode)


def moments(
    weights: Float[Array, "k p"],
    x: Float[Array, " p"],
    y: Float[Array, " p"],
    ends: Float[Array, "2 2"],
    size: tuple[int, int],
    mode: EvaluationMode,
    batch: int,
) -> Float[Array, "k n m"]:
    """The transpose of `evaluate`, for series with `size` = (n, m) terms."""
    if size[0] < size[1]:
        return moments(weights, y, x, ends[::-1], (size[1], size[0]), mode, batch).mT
    sizes = _sizes((len(weights), *size), x, batch, weights.dtype, mode)

    def run(kernel: Any) -> Float[Array, "k n m"]:
        accumulator = kernel.accumulator(sizes)

        def add_block(
            total: Array, is_new: Array, w: Array, x: Array, y: Array
        ) -> Array:
            mask = is_new & is_defined(x, ends[0], mode) & is_defined(y, ends[1], mode)
            u = unit_coordinate(x, ends[0], mode)
            v = unit_coordinate(y, ends[1], mode)
            return accumulator.add(total, jnp.where(mask[None], w, 0), u, v)

        block = _points_per_block(kernel.transpose_plan(sizes).block, sizes)
        totals = fold_blocks(add_block, accumulator.zero, block, weights, x, y)
        # The devices' totals are summed before `finish`. For the NUFFT that is an FFT,
        # for which each device would otherwise gather every other's table.
        return accumulator.finish(totals.sum(0))

    kernel = _KERNELS[mode.kernel or _cheapest_transpose(sizes)]
    return _run_with_fallback(run, kernel, x, y, ends, mode)
