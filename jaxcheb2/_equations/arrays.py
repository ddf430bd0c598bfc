"""The few operations that NumPy and JAX spell differently, and some guarded ones."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from .._checks import namespace, traced
from .._compile import constant, fetch

T = TypeVar("T")


@contextlib.contextmanager
def arithmetic() -> Iterator[None]:
    """Full precision, which accelerators otherwise drop in products; mixed types, as
    in `promoting`; and inf and NaN without a word, as they are checked for later."""
    precise = jax.default_matmul_precision("highest")
    with precise, jax.numpy_dtype_promotion("standard"), np.errstate(all="ignore"):
        yield


def frozen(tree: T) -> T:
    """Arrays with no derivatives. Under `grad` without `jit` they are then known, and
    go on in NumPy."""
    return fetch(constant(tree))


def nonzero(array: Any) -> Any:
    """The array with 1 for each 0, to divide by."""
    return namespace(array).where(array == 0, 1, array)


def length(array: Inexact[Array, "..."]) -> Float[Array, ""]:
    """The 2-norm of all the entries, safe from overflow and underflow."""
    size = abs(array).max()
    return size * (abs(array / nonzero(size)) ** 2).sum() ** 0.5


def put(array: Any, index: Any, value: Any) -> Any:
    """The array with those entries set. The old one must not be used again."""
    if isinstance(array, jax.Array):
        return array.at[index].set(value)
    array[index] = value
    return array


@jax.custom_batching.custom_vmap
def _across_batch(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    return flag


_across_batch.def_vmap(lambda size, batched, flags: (_across_batch(flags.any()), False))


def for_any(flag: Any) -> Any:
    """The flag, or under `vmap` whether any member's is set.

    A loop on such a flag keeps its members in step, and so updates its arrays in place.
    """
    return _across_batch(flag) if traced(flag) else flag


def inverted(matrices: Inexact[Array, "batch k k"]) -> Any:
    """The inverses, which are not finite if one is singular."""
    if traced(matrices):
        # In turn: two batched factorisations at once can deadlock XLA's CPU threads.
        return jax.vmap(jax.custom_batching.sequential_vmap(jnp.linalg.inv))(matrices)
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return matrices * np.nan


def _linalg(*arrays: Any) -> Any:
    if namespace(arrays) is jnp:
        return jax.scipy.linalg
    import scipy.linalg  # noqa: PLC0415 (slow to import)

    return scipy.linalg


def lu_factor(matrix: Inexact[Array, "k k"]) -> Any:
    """The factors, with no word if the matrix is singular."""
    with warnings.catch_warnings(action="ignore"):
        return _linalg(matrix).lu_factor(matrix, check_finite=False)


def lu_solve(factors: Any, b: Inexact[Array, " k"]) -> Inexact[Array, " k"]:
    """The solution, from those factors."""
    return _linalg(factors, b).lu_solve(factors, b, check_finite=False)


def back_substitute(upper: Float[Array, "k k"], b: Float[Array, " k"]) -> Array:
    """The solution of a triangular system."""
    return _linalg(upper, b).solve_triangular(upper, b, check_finite=False)
