"""A training loop for a series, or for any equinox model that holds some."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._checks import in_trace, require
from ._inputs import as_count

if TYPE_CHECKING:
    import optax

Model = TypeVar("Model")

# Losses with derivatives in them are badly conditioned, and a long memory pays.
_MEMORY = 100


class _State(NamedTuple):
    params: Any
    optimizer: Any
    best: Any
    least: Float[Array, ""]


def train(
    p: Model,
    loss: Callable[[Model], Float[Array, ""]],
    *,
    optimizer: "optax.GradientTransformation | None" = None,
    steps: int = 1000,
    progress: bool = False,
) -> tuple[Model, Float[Array, " steps"]]:
    """Minimise `loss(p)` over the floating-point arrays of p, in one compiled loop.

    Args:
        p: A series, or any pytree that holds series.
        loss: A JAX function from p to a real scalar.
        optimizer: Any optax optimiser. By default L-BFGS, which needs no tuning.
        steps: The number of steps.
        progress: Show a progress bar, outside a trace.

    Returns:
        The p of least loss among those visited, and the loss before each step.

    Raises:
        ValueError: If the loss, or its gradient, stops being finite.

    Examples:
        >>> target = jc.Cheb2([[1, 2], [3, 4]])
        >>> loss = lambda p: (p - target).inner(p - target)
        >>> p, history = jc.train(jc.Cheb2.zeros(1), loss, steps=30)
        >>> print(p.coeffs.round(4).ravel())
        [1. 2. 3. 4.]
    """
    import optax  # noqa: PLC0415 (slow to import)

    steps = as_count(steps, "steps")
    params, static = eqx.partition(p, eqx.is_inexact_array)
    solver = optax.with_extra_args_support(
        optax.lbfgs(memory_size=_MEMORY) if optimizer is None else optimizer
    )
    objective = lambda params: loss(eqx.combine(params, static))
    like = jax.eval_shape(objective, params)
    if getattr(like, "shape", None) != () or not jnp.issubdtype(
        like.dtype, jnp.floating
    ):
        raise TypeError(f"loss must return one real scalar, not {like}. Take its mean.")

    def remember(state: _State, value: Array) -> _State:
        better = value < state.least
        best = jax.tree.map(
            lambda a, b: jnp.where(better, a, b), state.params, state.best
        )
        return state._replace(best=best, least=jnp.where(better, value, state.least))

    def step(state: _State, _: None) -> tuple[_State, Array]:
        value, gradient = jax.value_and_grad(objective)(state.params)
        gradient = jax.tree.map(
            jnp.conj, gradient
        )  # JAX's is the conjugate of the slope.
        updates, inner = solver.update(
            gradient,
            state.optimizer,
            state.params,
            value=value,
            grad=gradient,
            value_fn=objective,
        )
        moved = optax.apply_updates(state.params, updates)
        return remember(state, value)._replace(params=moved, optimizer=inner), value

    state = _State(params, solver.init(params), params, jnp.array(jnp.inf, like.dtype))
    state, history = _loop(step, state, steps, progress)
    final = objective(state.params)
    best = require(
        remember(state, final).best,
        ~jnp.isfinite(jnp.append(history, final)).all(),
        "The loss is not finite at some step. Check that every point lies in the "
        "domain and that the loss and its gradient are finite at the start, or lower "
        "the learning rate.",
    )
    return eqx.combine(best, static), history


def _loop(
    step: Callable[..., Any], state: _State, steps: int, progress: bool
) -> tuple[_State, Array]:
    if not progress or in_trace(state):
        return jax.lax.scan(step, state, length=steps)
    from tqdm.auto import tqdm  # noqa: PLC0415 (slow to import)

    with tqdm(total=steps, desc="training", unit=" steps") as bar:

        def show(value: Array) -> None:
            bar.set_postfix_str(f"loss {value:.3e}", refresh=False)
            bar.update()

        def shown(state: _State, _: None) -> tuple[_State, Array]:
            state, value = step(state, None)
            jax.debug.callback(show, value)
            return state, value

        result = jax.block_until_ready(jax.lax.scan(shown, state, length=steps))
        jax.effects_barrier()
    return result
