"""One interface to optax's optimisers: `first_iterate` and `next_iterate`.

Most optimisers need only the gradient, but some need more. A line search takes the loss
as a function, SAM a function for the gradient, and `lookahead` two copies of the
parameters. They have no common way to say so, so each is recognised by its state.

For complex parameters, JAX's gradient is the conjugate of the direction of steepest
ascent, and optax expects that direction. In this folder `gradient` is conjugated
already.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PyTree

# The number of past steps from which L-BFGS estimates the curvature. Losses with
# derivatives of a series in them are ill-conditioned, and need a long memory.
# Empirical; no test pins its value.
_LBFGS_MEMORY = 100

# The loss, as a function of the trainable arrays alone.
Objective = Callable[[PyTree], Float[Array, ""]]


class TrainingIterate(NamedTuple):
    """The parameters at one step, with what is needed to take the next.

    Attributes:
        params: The trainable arrays.
        loss: The loss there.
        gradient: The direction of steepest ascent there.
        optimizer_state: optax's state.
    """

    params: PyTree
    loss: Float[Array, ""]
    gradient: PyTree
    optimizer_state: Any


def _conjugate(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.conj, tree)


def _evaluate(objective: Objective, params: PyTree, state: Any) -> TrainingIterate:
    loss, gradient = jax.value_and_grad(objective)(params)
    return TrainingIterate(
        params=params, loss=loss, gradient=_conjugate(gradient), optimizer_state=state
    )


def _has_node(tree: Any, node_type: type) -> bool:
    matches = lambda node: isinstance(node, node_type)
    return any(map(matches, jax.tree.leaves(tree, is_leaf=matches)))


def _is_lookahead(optimizer: Any, params: PyTree) -> bool:
    fast_and_slow = optax.LookaheadParams.init_synced(params)
    try:
        state = jax.eval_shape(optimizer.init, fast_and_slow)
    except (AttributeError, KeyError, TypeError, ValueError):
        # It has a mask or labels, which fit `params` and not the pair.
        return False
    return isinstance(state, optax.LookaheadState)


def _with_slow_weights_in_state(lookahead: Any) -> optax.GradientTransformation:
    """`lookahead` as an ordinary optimiser, whose parameters are the fast weights."""

    def init(params: PyTree) -> Any:
        return lookahead.init(optax.LookaheadParams.init_synced(params)), params

    def update(
        gradient: PyTree, state: Any, params: PyTree = None
    ) -> tuple[PyTree, Any]:
        inner_state, slow = state
        weights = optax.LookaheadParams(fast=params, slow=slow)
        updates, inner_state = lookahead.update(gradient, inner_state, weights)
        return updates.fast, (inner_state, optax.apply_updates(slow, updates.slow))

    return optax.GradientTransformation(init, update)  # pyright: ignore[reportArgumentType]


def as_optimizer(
    optimizer: Any, params: PyTree
) -> optax.GradientTransformationExtraArgs:
    """The user's optimiser, or L-BFGS for None, in the form that this module takes."""
    if optimizer is None:
        return optax.lbfgs(memory_size=_LBFGS_MEMORY)
    if _is_lookahead(optimizer, params):
        optimizer = _with_slow_weights_in_state(optimizer)
    return optax.with_extra_args_support(optimizer)


def has_final_line_search(optimizer_state: Any) -> bool:
    """Whether the last thing that the optimiser does is L-BFGS's line search."""
    # The state of a chain of transformations is the plain tuple of their states.
    last = optimizer_state
    while type(last) is tuple and last:
        last = last[-1]
    return isinstance(last, optax.ScaleByZoomLinesearchState)


def first_iterate(
    optimizer: Any, objective: Objective, params: PyTree
) -> TrainingIterate:
    """The iterate at the initial parameters."""
    try:
        state = optimizer.init(params)
    except TypeError as error:
        error.add_note(
            "optax calls labels that are callable, as a series of labels is. Give "
            "multi_transform a function that returns them: lambda p: labels."
        )
        raise
    return _evaluate(objective, params, state)


def _extra_arguments(objective: Objective, iterate: TrainingIterate) -> dict[str, Any]:
    """The keywords for `update`. Some optimisers refuse those meant for others."""
    if _has_node(iterate.optimizer_state, optax.contrib.SAMState):
        return {"grad_fn": lambda params, _: _conjugate(jax.grad(objective)(params))}
    extras = {"value": iterate.loss, "grad": iterate.gradient, "value_fn": objective}
    if _has_node(iterate.optimizer_state, optax.contrib.SophiaState):
        extras["obj_fn"] = objective
    return extras


def next_iterate(
    optimizer: Any, objective: Objective, iterate: TrainingIterate
) -> TrainingIterate:
    """The iterate after one step of the optimiser."""
    updates, state = optimizer.update(
        iterate.gradient,
        iterate.optimizer_state,
        iterate.params,
        **_extra_arguments(objective, iterate),
    )
    params = optax.apply_updates(iterate.params, updates)
    if not has_final_line_search(state):
        return _evaluate(objective, params, state)
    # The line search has already computed the loss and the gradient where it ended.
    return TrainingIterate(
        params=params,
        loss=optax.tree.get(state, "value").astype(iterate.loss.dtype),
        gradient=_conjugate(optax.tree.get(state, "grad")),
        optimizer_state=state,
    )
