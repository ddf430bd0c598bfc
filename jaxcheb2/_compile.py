"""How the package's own numerical code is compiled."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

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
