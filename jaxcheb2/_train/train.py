"""The front door of training: its checks, its warnings and its progress bar."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._inputs.options import as_count
from .._runtime.display import ProgressBar
from .._runtime.errors import require, warn, warn_if
from .._runtime.jaxpr_cache import call_compiled
from .._runtime.tracing import in_trace, to_numpy, traced
from .._series.domain import Domain

if TYPE_CHECKING:
    import optax

Model = TypeVar("Model")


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
        optimizer: An optax optimiser that needs nothing but the loss and its
            derivatives. By default L-BFGS, which needs no tuning.
        steps: The number of steps. L-BFGS stops sooner once it has converged, and
            warns if it ends far from that.
        progress: Show a progress bar, outside a trace.

    Returns:
        The p of least loss among those visited, and the loss before each step. For
        steps that were not needed, that is the least loss.

    Raises:
        ValueError: If the loss, or its gradient, stops being finite.

    Examples:
        >>> target = jc.Cheb2([[1, 2], [3, 4]])
        >>> loss = lambda p: (p - target).inner(p - target)
        >>> p, history = jc.train(jc.Cheb2.zeros(1), loss, steps=30)
        >>> print(p.coeffs.round(4).ravel())
        [1. 2. 3. 4.]
    """
    from . import descent, optimizers  # noqa: PLC0415 (optax is slow to import)

    steps = as_count(steps, "steps")
    params, static = eqx.partition(p, eqx.is_inexact_array)
    objective = lambda params: loss(eqx.combine(params, static))
    like = jax.eval_shape(objective, params)
    if getattr(like, "shape", None) != () or not jnp.issubdtype(
        like.dtype, jnp.floating
    ):
        raise TypeError(f"loss must return one real scalar, not {like}. Take its mean.")
    solver = optimizers.prepare(optimizer, params)
    with _progress_bar(steps, progress and not in_trace(params)) as show:
        run = lambda params: descent.descend(solver, objective, params, steps, show)
        outcome = call_compiled(run, params)
    best = require(
        outcome.best,
        ~to_numpy(outcome.finite),
        "The loss is not finite at some step. Check that every point lies in the "
        "domain and that the loss and its gradient are finite at the start, or lower "
        "the learning rate.",
    )
    warn_if(
        outcome.unconverged,
        "train has not converged: L-BFGS ended far from a minimum. Raise steps, or "
        "lower the degree, as high ones make losses ill-conditioned. For a sum of "
        "squares, optimistix.least_squares does much better.",
    )
    _warn_of_drift(params, best)
    return eqx.combine(best, static), outcome.history


def _warn_of_drift(before: Any, after: Any) -> None:
    """Warn if a domain's ends have moved, or, inside a trace, may have."""

    def ends(tree: Any) -> list[Array]:
        nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Domain))
        return jax.tree.leaves([node for node in nodes if isinstance(node, Domain)])

    pairs = zip(ends(before), ends(after), strict=True)
    if any(traced(a, b) or not np.array_equal(a, b) for a, b in pairs):
        warn(
            "train moves the domain of a series, since its ends are JAX arrays. To fix "
            "it in place, give them as plain numbers, as in float(x.min()), or use "
            "jc.Cheb2(p.coeffs, np.asarray(p.domain))."
        )


@contextlib.contextmanager
def _progress_bar(steps: int, wanted: bool) -> Iterator[Callable[[Array], None] | None]:
    """A function to call with each step's loss, if a bar is wanted."""
    if not wanted:
        yield None
        return
    with ProgressBar(True, "training", "steps", total=steps) as bar:

        def show(value: Array) -> None:
            bar.annotate(f"loss {value:.3e}", refresh=False)
            bar.advance()

        yield show
        jax.effects_barrier()
        bar.complete()
