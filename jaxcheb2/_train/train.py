"""The public function `train`: its checks, its warnings and its progress bar.

The model is split into its floating-point arrays, which are trained, and all the rest.
The loop is compiled through `call_compiled`, so that a loss which is written out again,
or which closes over new data of the same shape, reuses the compiled code.
"""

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
            derivatives. The default is L-BFGS, which needs no tuning.
        steps: The number of steps. L-BFGS stops sooner once it has converged, and
            warns if it ends far from convergence.
        progress: Whether to show a progress bar. There is none inside a trace.

    Returns:
        The p with the least loss among those visited, and an array of the loss before
        each step. For steps that were not needed, the array has the least loss.

    Raises:
        ValueError: If the loss, or its gradient, stops being finite.

    Notes:
        - Optax's `lookahead`, `sam` and `sophia` work. Optimisers that need a gradient
          for each example do not.
        - A series is callable, so `optax.multi_transform` mistakes a series of labels
          for a function. Pass `lambda p: labels` instead.
        - A domain whose ends were given as JAX arrays is trained too, with a warning.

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
    _require_real_scalar(jax.eval_shape(objective, params))
    solver = optimizers.as_optimizer(optimizer, params)
    with _progress_bar(steps, shown=progress and not in_trace(params)) as show_loss:
        result = call_compiled(
            lambda start: descent.minimise(solver, objective, start, steps, show_loss),
            params,
        )
    best_params = require(
        result.best_params,
        ~to_numpy(result.is_finite),
        "The loss is not finite at some step. Check that every point lies in the "
        "domain and that the loss and its gradient are finite at the start, or lower "
        "the learning rate.",
    )
    warn_if(
        result.is_unconverged,
        "train has not converged: L-BFGS ended far from a minimum. Raise steps, or "
        "lower the degree, as high ones make losses ill-conditioned. For a sum of "
        "squares, optimistix.least_squares does much better.",
    )
    _warn_if_domain_moved(params, best_params)
    return eqx.combine(best_params, static), result.history


def _require_real_scalar(loss: Any) -> None:
    """Check the shape and the type of what the loss returns."""
    is_scalar = getattr(loss, "shape", None) == ()
    if not (is_scalar and jnp.issubdtype(loss.dtype, jnp.floating)):
        raise TypeError(f"loss must return one real scalar, not {loss}. Take its mean.")


def _trainable_ends(params: Any) -> list[Array]:
    """The ends of domains that are among the parameters, because they are arrays."""
    is_domain = lambda node: isinstance(node, Domain)
    domains = filter(is_domain, jax.tree.leaves(params, is_leaf=is_domain))
    return jax.tree.leaves(list(domains))


def _warn_if_domain_moved(before: Any, after: Any) -> None:
    """Warn if the end of a domain has moved, or, inside a trace, if it may have."""
    pairs = zip(_trainable_ends(before), _trainable_ends(after), strict=True)
    if any(traced(old, new) or not np.array_equal(old, new) for old, new in pairs):
        warn(
            "train moves the domain of a series, since its ends are JAX arrays. To fix "
            "it in place, give them as plain numbers, as in float(x.min()), or use "
            "jc.Cheb2(p.coeffs, np.asarray(p.domain))."
        )


@contextlib.contextmanager
def _progress_bar(
    steps: int, *, shown: bool
) -> Iterator[Callable[[Array], None] | None]:
    """A context that yields a function to call with each step's loss.

    If no bar is shown it yields None, so that the loop has no callback.
    """
    if not shown:
        yield None
        return
    with ProgressBar(shown, "training", "steps", total=steps) as bar:

        def show_loss(loss: Array) -> None:
            bar.annotate(f"loss {loss:.3e}", refresh=False)
            bar.advance()

        yield show_loss
        # The loop runs asynchronously, so wait for its callbacks before ending the bar.
        jax.effects_barrier()
        bar.complete()
