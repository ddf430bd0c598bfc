"""The decorators that compile the package's own numerical code.

A *kernel* is a compiled function from arrays to arrays. Outside a trace its arguments
are NumPy arrays (see `padding`), and the decorators differ in what they do with those:

| Decorator | With NumPy arguments | With any JAX argument |
|---|---|---|
| `kernel` | compiled; returns JAX arrays | compiled for the exact shapes |
| `jit_to_numpy` | compiled; returns NumPy arrays | as `kernel` |
| `jit_padded` | padded to standard degrees, then as `jit_to_numpy` | as `kernel` |
| `numpy_or_jit` | runs in NumPy, and compiles nothing | as `kernel` |

Each decorator but `jit_padded` takes the names of the static arguments.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jaxtyping import Array

from .padding import degree_of, padded, resize
from .tracing import namespace, to_numpy

P = ParamSpec("P")
T = TypeVar("T")
Decorator = Callable[[Callable[..., Any]], Any]


def standard_promotion(f: Callable[P, T]) -> Callable[P, T]:
    """f under JAX's standard promotion of types, whichever the user has chosen.

    Our formulas mix complex coefficients, real points, counts and flags on purpose.
    The user's own functions are never called under it.
    """

    @functools.wraps(f)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.numpy_dtype_promotion("standard"):
            return f(*args, **kwargs)

    return wrapped


def kernel(*static: str) -> Decorator:
    """`jax.jit` under `standard_promotion`."""
    return lambda f: jax.jit(standard_promotion(f), static_argnames=static)


def jit_to_numpy(*static: str) -> Decorator:
    """`kernel`, whose results are NumPy arrays if its arguments are."""

    def decorate(f: Callable[..., Any]) -> Any:
        compiled = kernel(*static)(f)

        @functools.wraps(f)
        def run(*args: Any) -> Any:
            result = compiled(*args)
            return to_numpy(result) if namespace(args) is np else result

        return run

    return decorate


def jit_padded(
    degree: Callable[[int, int], tuple[int, int]] | None = None,
) -> Decorator:
    """`jit_to_numpy` for a function whose first argument is a series' coefficients.

    If the arguments are in NumPy, the coefficients are padded to standard degrees.

    Args:
        degree: If the result is a series too, its degree as a function of the
            argument's. The padding is then cut from the result.
    """

    def decorate(f: Callable[..., Any]) -> Any:
        compiled = jit_to_numpy()(f)

        @functools.wraps(f)
        def run(coeffs: Array, *others: Any) -> Any:
            if namespace(coeffs, others) is not np:
                return compiled(coeffs, *others)
            result = compiled(padded(coeffs), *others)
            return resize(result, degree(*degree_of(coeffs))) if degree else result

        return run

    return decorate


def numpy_or_jit(*static: str) -> Decorator:
    """For cheap steps between kernels, which only move, add or scale entries.

    The function is written over `namespace(...)`. With NumPy arguments it runs as it
    stands, and otherwise it is a `kernel`.
    """

    def decorate(f: Callable[..., Any]) -> Any:
        compiled = kernel(*static)(f)

        @functools.wraps(f)
        def run(*args: Any) -> Any:
            if namespace(args) is not np:
                return compiled(*args)
            # JAX returns inf and NaN with no warning, and both paths must agree.
            with np.errstate(all="ignore"):
                return f(*args)

        return run

    return decorate
