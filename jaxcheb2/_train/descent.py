"""The training loop, and the test of whether L-BFGS has converged.

An optimiser that ends with optax's zoom line search, as L-BFGS does by default, should
lower the loss at every step. So it stops once it no longer does. Any other optimiser
takes exactly the steps asked for, and is not tested for convergence. Either way the
result is the iterate of least loss, not the last one.

The convergence test only decides whether to warn. It is a heuristic, since a loss has
no natural scale: gradients are compared with the first gradient, and changes of the
parameters with their size. All norms are maximum norms.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._runtime.jit import standard_promotion
from .optimizers import (
    Objective,
    TrainingIterate,
    first_iterate,
    has_final_line_search,
    next_iterate,
)

# A line search that finds no lower loss this many times in a row has reached rounding.
# Test: test_lbfgs_stops_once_converged_and_reuses_its_evaluations.
_MAX_STEPS_WITHOUT_DECREASE = 3

# A run that has stalled has converged, unless its gradient is still above this fraction
# of the first gradient.
# Empirical; no test pins its value.
_MAX_STALLED_GRADIENT = 0.1

# A run that has used all its steps needs a gradient below this fraction of the first.
# Empirical; no test pins its value.
_MAX_FINAL_GRADIENT = 1e-3

# The first gradient may be huge, so that is not enough. The parameters must also have
# changed by less than this fraction of their scale in the late steps.
# Test: test_lbfgs_warns_far_from_convergence.
_MAX_LATE_CHANGE = 1e-3

# The late steps begin after this fraction of all the steps.
# Empirical; no test pins its value.
_LATE_STEPS_BEGIN = 0.9

# A run whose parameters changed by less than this fraction of their scale began at the
# minimum. All its gradients are then rounding errors, whose ratios mean nothing.
# Empirical; no test pins its value.
_MIN_TOTAL_CHANGE = 1e-4


class TrainingResult(NamedTuple):
    """What `minimise` found.

    Attributes:
        best_params: The parameters of least loss.
        history: The loss before each step, and the least loss for steps not taken.
        is_finite: Whether every loss was finite.
        is_unconverged: Whether they were, but L-BFGS ended far from a minimum.
    """

    best_params: PyTree
    history: Float[Array, " steps"]
    is_finite: Bool[Array, ""]
    is_unconverged: Bool[Array, ""]


class _TrainingState(NamedTuple):
    """What the loop carries from one step to the next.

    Attributes:
        current: The latest iterate.
        best: The iterate of least loss, without its optimiser state.
        late_params: The parameters when the late steps began, or until then the latest.
        history: The loss of each iterate so far, from the first.
        step: The number of steps taken.
        steps_since_best: How many of them came after the best iterate.
    """

    current: TrainingIterate
    best: TrainingIterate
    late_params: PyTree
    history: Float[Array, " steps+1"]
    step: Int[Array, ""]
    steps_since_best: Int[Array, ""]


def _select(condition: Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def _max_norm(tree: PyTree) -> Float[Array, ""]:
    return jnp.asarray(optax.tree.norm(tree, ord="inf"))


def _record(state: _TrainingState, iterate: TrainingIterate) -> _TrainingState:
    """The state after a step to that iterate."""
    is_better = iterate.loss < state.best.loss
    step = state.step + 1
    is_early = step <= int(_LATE_STEPS_BEGIN * (len(state.history) - 1))
    return _TrainingState(
        current=iterate,
        best=_select(is_better, iterate._replace(optimizer_state=None), state.best),
        late_params=_select(is_early, iterate.params, state.late_params),
        history=state.history.at[step].set(iterate.loss),
        step=step,
        steps_since_best=jnp.where(is_better, 0, state.steps_since_best + 1),
    )


def _has_stalled(state: _TrainingState) -> Bool[Array, ""]:
    """Whether a line search can lower the loss no further."""
    no_decrease = state.steps_since_best >= _MAX_STEPS_WITHOUT_DECREASE
    return no_decrease | (_max_norm(state.current.gradient) == 0)


def _is_unconverged(first: TrainingIterate, final: _TrainingState) -> Bool[Array, ""]:
    """Whether the gradient is still large, or the parameters are still changing."""
    best = final.best

    def distance_from(params: PyTree) -> Float[Array, ""]:
        return _max_norm(optax.tree.sub(best.params, params))

    def gradient_exceeds(fraction: float) -> Bool[Array, ""]:
        return _max_norm(best.gradient) > fraction * _max_norm(first.gradient)

    # The distance from the start gives a scale even if the minimum is at zero.
    scale = jnp.maximum(_max_norm(best.params), distance_from(first.params))
    is_steep = gradient_exceeds(_MAX_FINAL_GRADIENT)
    is_changing = distance_from(final.late_params) > _MAX_LATE_CHANGE * scale
    needs_more_steps = is_steep | is_changing
    has_moved = distance_from(first.params) > _MIN_TOTAL_CHANGE * scale
    return has_moved & jnp.where(
        _has_stalled(final), gradient_exceeds(_MAX_STALLED_GRADIENT), needs_more_steps
    )


@standard_promotion
def minimise(
    optimizer: Any,
    objective: Objective,
    params: PyTree,
    steps: int,
    show_loss: Callable[[Array], None] | None,
) -> TrainingResult:
    """Take that many steps from `params`, or fewer if a line search stalls.

    `show_loss`, if given, is called at run time with the loss before each step.
    """

    def take_step(state: _TrainingState) -> _TrainingState:
        if show_loss is not None:
            jax.debug.callback(show_loss, state.current.loss)
        return _record(state, next_iterate(optimizer, objective, state.current))

    def should_continue(state: _TrainingState) -> Bool[Array, ""]:
        can_step = (state.step < steps) & ~_has_stalled(state)
        return can_step & jnp.isfinite(state.current.loss)

    first = first_iterate(optimizer, objective, params)
    zero = jnp.int32(0)
    state = _TrainingState(
        current=first,
        best=first._replace(optimizer_state=None),
        late_params=params,
        history=jnp.full(steps + 1, first.loss),
        step=zero,
        steps_since_best=zero,
    )
    if has_final_line_search(first.optimizer_state):
        state = jax.lax.while_loop(should_continue, take_step, state)
        is_unconverged = _is_unconverged(first, state)
    else:
        # Unlike a `while` loop, one of fixed length can be differentiated in reverse.
        state = jax.lax.fori_loop(0, steps, lambda _, state: take_step(state), state)
        is_unconverged = False

    was_reached = jnp.arange(steps + 1) <= state.step
    history = jnp.where(was_reached, state.history, state.best.loss)
    is_finite = jnp.isfinite(history).all()
    return TrainingResult(
        best_params=state.best.params,
        history=history[:-1],
        is_finite=is_finite,
        is_unconverged=is_finite & is_unconverged,
    )
