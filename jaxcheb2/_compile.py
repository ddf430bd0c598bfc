"""How the package's own numerical code is compiled."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from ._checks import in_trace, traced

P = ParamSpec("P")
T = TypeVar("T")


def promoting(f: Callable[P, T]) -> Callable[P, T]:
    """f under JAX's standard promotion of types, whichever the user has chosen.

    Our formulas mix complex coefficients, real points, counts and flags on purpose.
    The user's own functions are never called in here.
    """

    @functools.wraps(f)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.numpy_dtype_promotion("standard"):
            return f(*args, **kwargs)

    return wrapped


def kernel(*static: str) -> Callable[[Callable[..., Any]], Any]:
    """A decorator: `jit` of `promoting`, with the arguments named held static."""
    return lambda f: jax.jit(promoting(f), static_argnames=static)


def fetch(tree: T) -> T:
    """A kernel's result in NumPy, unless it is traced.

    Outside a trace, JAX would compile every small step that is then taken with it.
    """
    return tree if in_trace(tree) else jax.tree.map(np.asarray, tree)


def constant(tree: T) -> T:
    """The same values, with no derivatives. What is not traced is left alone."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if traced(a) else a, tree)


def captured(closed: Any) -> list[Any]:
    """The arrays that a traced function closes over.

    Tracers are copied: JAX 0.10 fails an assertion if one that `vmap` made of a NumPy
    array goes straight into a `custom_jvp`.
    """
    return [c.copy() if traced(c) else c for c in closed.consts]


@jax.custom_jvp
def if_differentiated(moving: T, plain: T) -> T:
    """Two forms of one value. The dearer is computed only if it is differentiated."""
    return plain


if_differentiated.defjvp(lambda primals, tangents: (primals[0], tangents[0]))


def branch(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond` if the condition is traced. Otherwise only one side is compiled."""
    if traced(condition):
        return jax.lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def loop(
    condition: Callable[[T], Any], step: Callable[[T], T], state: T, *company: Any
) -> T:
    """A while loop: inside a trace JAX's, and outside Python's, whose steps are
    kernels that were each compiled for their own shapes. `company` is what else the
    steps depend on."""
    if in_trace(state, company):
        return jax.lax.while_loop(condition, step, state)
    while condition(state):
        state = step(state)
    return state
