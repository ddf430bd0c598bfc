"""One interface to optax's optimisers, which each want a little something else."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PyTree

# Losses with derivatives in them are badly conditioned, and a long memory pays.
_MEMORY = 100

Objective = Callable[[PyTree], Float[Array, ""]]


class Point(NamedTuple):
    """Where an optimiser stands."""

    params: PyTree
    value: Float[Array, ""]
    slope: PyTree  # The direction of steepest ascent: the conjugate of JAX's gradient.
    state: Any


def _slope(gradient: PyTree) -> PyTree:
    return jax.tree.map(jnp.conj, gradient)


def _point(objective: Objective, params: PyTree, state: Any) -> Point:
    value, gradient = jax.value_and_grad(objective)(params)
    return Point(params, value, _slope(gradient), state)


def _holds(state: Any, kind: type) -> bool:
    match = lambda node: isinstance(node, kind)
    return any(map(match, jax.tree.leaves(state, is_leaf=match)))


def _looks_ahead(optimizer: Any, params: PyTree) -> bool:
    both = optax.LookaheadParams.init_synced(params)
    try:
        return isinstance(jax.eval_shape(optimizer.init, both), optax.LookaheadState)
    except (AttributeError, KeyError, TypeError, ValueError):
        return False  # It has a mask or labels, which are shaped as `params` alone.


def _with_slow_weights(optimizer: Any) -> optax.GradientTransformation:
    """`lookahead` as an ordinary optimiser, with its slow weights in its state."""

    def init(params: PyTree) -> Any:
        return optimizer.init(optax.LookaheadParams.init_synced(params)), params

    def update(slope: PyTree, state: Any, params: PyTree = None) -> tuple[PyTree, Any]:
        inner, slow = state
        moves, inner = optimizer.update(
            slope, inner, optax.LookaheadParams(params, slow)
        )
        return moves.fast, (inner, optax.apply_updates(slow, moves.slow))

    return optax.GradientTransformation(init, update)  # pyright: ignore[reportArgumentType]


def prepare(optimizer: Any, params: PyTree) -> optax.GradientTransformationExtraArgs:
    """The optimiser, or L-BFGS for None, as `start` and `advance` take it."""
    if optimizer is None:
        return optax.lbfgs(memory_size=_MEMORY)
    if _looks_ahead(optimizer, params):
        optimizer = _with_slow_weights(optimizer)
    return optax.with_extra_args_support(optimizer)


def start(optimizer: Any, objective: Objective, params: PyTree) -> Point:
    """The first point."""
    try:
        state = optimizer.init(params)
    except TypeError as error:
        error.add_note(
            "optax calls labels that are callable, as a series of labels is. Give "
            "multi_transform a function that returns them: lambda p: labels."
        )
        raise
    return _point(objective, params, state)


def searches_lines(state: Any) -> bool:
    """Whether the last thing that the optimiser does is L-BFGS's line search."""
    while type(state) is tuple and state:
        state = state[-1]
    return isinstance(state, optax.ScaleByZoomLinesearchState)


def _extras(objective: Objective, point: Point) -> dict[str, Any]:
    """The further arguments of an update. Some optimisers refuse those of others."""
    if _holds(point.state, optax.contrib.SAMState):
        return {"grad_fn": lambda params, _: _slope(jax.grad(objective)(params))}
    extras = {"value": point.value, "grad": point.slope, "value_fn": objective}
    if _holds(point.state, optax.contrib.SophiaState):
        extras["obj_fn"] = objective
    return extras


def advance(optimizer: Any, objective: Objective, point: Point) -> Point:
    """The next point."""
    extras = _extras(objective, point)
    moves, state = optimizer.update(point.slope, point.state, point.params, **extras)
    params = optax.apply_updates(point.params, moves)
    if not searches_lines(state):
        return _point(objective, params, state)
    value, gradient = (optax.tree.get(state, name) for name in ("value", "grad"))
    return Point(params, value.astype(point.value.dtype), _slope(gradient), state)
