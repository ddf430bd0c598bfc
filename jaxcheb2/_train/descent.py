"""The loop of training, and the judgement of where L-BFGS has ended."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._runtime.jit import standard_promotion
from .optimizers import Objective, Point, advance, searches_lines, start

# A line search that finds nothing lower this often in a row has reached rounding.
_PATIENCE = 3


class Outcome(NamedTuple):
    """How training went."""

    best: PyTree
    history: Float[Array, " steps"]
    finite: Bool[Array, ""]
    unconverged: Bool[Array, ""]


class _Run(NamedTuple):
    point: Point
    best: Point  # Without its state.
    late: PyTree  # The parameters when a tenth of the steps were left.
    history: Float[Array, " steps+1"]
    step: Int[Array, ""]
    idle: Int[Array, ""]  # The steps since the best one.


def _select(condition: Array, a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), a, b)


def _record(run: _Run, point: Point) -> _Run:
    better, step = point.value < run.best.value, run.step + 1
    late = step <= int(0.9 * (len(run.history) - 1))
    return _Run(
        point,
        _select(better, point._replace(state=None), run.best),
        _select(late, point.params, run.late),
        run.history.at[step].set(point.value),
        step,
        jnp.where(better, 0, run.idle + 1),
    )


def _size(tree: PyTree) -> Float[Array, ""]:
    return jnp.asarray(optax.tree.norm(tree, ord="inf"))


def _is_stationary(run: _Run) -> Bool[Array, ""]:
    return (run.idle >= _PATIENCE) | (_size(run.point.slope) == 0)


def _is_unconverged(first: Point, run: _Run) -> Bool[Array, ""]:
    """Whether the slope is still steep, or the parameters still on their way.

    The first slope may be huge, so neither sign is enough. The constants are empirical.
    """
    distance = lambda params: _size(optax.tree.sub(run.best.params, params))
    scale = jnp.maximum(_size(run.best.params), distance(first.params))
    steep = lambda share: _size(run.best.slope) > share * _size(first.slope)
    moving = steep(1e-3) | (distance(run.late) > 1e-3 * scale)
    # From a start at the minimum, slopes are only rounding errors.
    travelled = distance(first.params) > 1e-4 * scale
    return travelled & jnp.where(_is_stationary(run), steep(0.1), moving)


@standard_promotion
def descend(
    optimizer: Any,
    objective: Objective,
    params: PyTree,
    steps: int,
    show: Callable[[Array], None] | None,
) -> Outcome:
    """Take that many steps, or with a line search, as many as lower the loss."""

    def step(run: _Run) -> _Run:
        if show is not None:
            jax.debug.callback(show, run.point.value)
        return _record(run, advance(optimizer, objective, run.point))

    def going(run: _Run) -> Array:
        return (run.step < steps) & ~_is_stationary(run) & jnp.isfinite(run.point.value)

    first, zero = start(optimizer, objective, params), jnp.int32(0)
    history = jnp.full(steps + 1, first.value)
    run = _Run(first, first._replace(state=None), params, history, zero, zero)
    if searches_lines(first.state):
        run = jax.lax.while_loop(going, step, run)
        unconverged = _is_unconverged(first, run)
    else:  # A loop of fixed length can be differentiated in reverse.
        run = jax.lax.fori_loop(0, steps, lambda _, run: step(run), run)
        unconverged = False
    history = jnp.where(jnp.arange(steps + 1) <= run.step, run.history, run.best.value)
    finite = jnp.isfinite(history).all()
    return Outcome(run.best.params, history[:-1], finite, finite & unconverged)
