"""The few operations that NumPy and JAX spell differently, and some guarded ones."""

import contextlib
from collections.abc import Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from .._kernels import lapack
from .._runtime.tracing import namespace, traced

T = TypeVar("T")


@contextlib.contextmanager
def arithmetic() -> Iterator[None]:
    """Full precision, which accelerators otherwise drop in products; mixed types;
    and inf and NaN without a warning, as they are checked for later."""
    precise = jax.default_matmul_precision("highest")
    with precise, jax.numpy_dtype_promotion("standard"), np.errstate(all="ignore"):
        yield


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
        return jax.vmap(lapack.inv)(matrices)
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return matrices * np.nan


def _scipy_linalg() -> Any:
    import scipy.linalg  # noqa: PLC0415 (slow to import)

    return scipy.linalg


def lu_factor(matrix: Inexact[Array, "k k"]) -> Any:
    """The factors, with no word if the matrix is singular."""
    if namespace(matrix) is jnp:
        return lapack.lu_factor(matrix)
    # SciPy's `lu_factor` would warn, and Python can silence that only for all threads.
    factors, pivots, _ = _scipy_linalg().get_lapack_funcs("getrf", [matrix])(matrix)
    return factors, pivots


def lu_solve(factors: Any, b: Inexact[Array, " k"]) -> Inexact[Array, " k"]:
    """The solution, from those factors."""
    if namespace(factors, b) is jnp:
        return lapack.lu_solve(factors, b)
    return _scipy_linalg().lu_solve(factors, b, check_finite=False)


def back_substitute(upper: Float[Array, "k k"], b: Float[Array, " k"]) -> Array:
    """The solution of a triangular system."""
    if namespace(upper, b) is jnp:
        return lapack.solve_triangular(upper, b)
    return _scipy_linalg().solve_triangular(upper, b, check_finite=False)
