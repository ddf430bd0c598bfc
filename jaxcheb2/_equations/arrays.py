"""Array operations for code that runs in both NumPy and JAX.

Most of that code is written over `namespace(...)`. Here are the operations that the two
libraries spell differently, and two that guard against overflow and division by zero.
None raises or warns if a matrix is singular. The result is then not finite, as it would
be in JAX, and `accuracy/diagnosis` reports the cause.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from .._kernels.backend import lapack
from .._runtime.lazy_imports import scipy_linalg
from .._runtime.tracing import namespace, traced


@contextlib.contextmanager
def solver_arithmetic() -> Iterator[None]:
    """The numerical settings under which every solve runs.

    Matrix products keep their full precision, which accelerators otherwise drop. Types
    may be mixed. NumPy does not warn of inf and NaN, which are checked for later.
    """
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_dtype_promotion("standard"),
        np.errstate(all="ignore"),
    ):
        yield


def safe_divisor(array: Any) -> Any:
    """The array with 1 in place of each 0."""
    return namespace(array).where(array == 0, 1, array)


def norm(array: Inexact[Array, "..."]) -> Float[Array, ""]:
    """The 2-norm of all the entries, scaled to avoid overflow and underflow."""
    largest = abs(array).max()
    return largest * (abs(array / safe_divisor(largest)) ** 2).sum() ** 0.5


def set_entries(array: Any, index: Any, value: Any) -> Any:
    """The array with `array[index] = value`.

    A NumPy array is changed in place, so the argument must not be used again.
    """
    if isinstance(array, jax.Array):
        return array.at[index].set(value)
    array[index] = value
    return array


@jax.custom_batching.custom_vmap
def _reduced_over_batch(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    return flag


@_reduced_over_batch.def_vmap
def _(size: int, is_batched: Any, flags: Bool[Array, " batch"]) -> tuple[Array, bool]:
    # The function is called again for the sake of an enclosing `vmap`.
    return _reduced_over_batch(flags.any()), False


def any_in_batch(flag: Any) -> Any:
    """The flag, or under `vmap` whether the flag of any member of the batch is set.

    A loop on such a flag takes the same steps for all members, and so can update its
    arrays in place. With a flag for each member, every step would select between the
    old arrays and the new.
    """
    return _reduced_over_batch(flag) if traced(flag) else flag


def matrix_inverses(matrices: Inexact[Array, "batch k k"]) -> Any:
    """The inverse of each matrix. If one is singular, the result is not finite."""
    if traced(matrices):
        return jax.vmap(lapack.inv)(matrices)
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return matrices * np.nan


def lu_factor(matrix: Inexact[Array, "k k"]) -> Any:
    """The LU factors and the pivots, with no warning if the matrix is singular."""
    if namespace(matrix) is jnp:
        return lapack.lu_factor(matrix)
    # SciPy's `lu_factor` would warn, and Python can silence that only for all threads.
    getrf = scipy_linalg().get_lapack_funcs("getrf", [matrix])
    factors, pivots, _ = getrf(matrix)
    return factors, pivots


def lu_solve(factors: Any, b: Inexact[Array, " k"]) -> Inexact[Array, " k"]:
    """The solution of Az = b, given the result of `lu_factor(A)`."""
    if namespace(factors, b) is jnp:
        return lapack.lu_solve(factors, b)
    return scipy_linalg().lu_solve(factors, b, check_finite=False)


def back_substitute(upper: Float[Array, "k k"], b: Float[Array, " k"]) -> Array:
    """The solution of an upper triangular system."""
    if namespace(upper, b) is jnp:
        return lapack.solve_triangular(upper, b)
    return scipy_linalg().solve_triangular(upper, b, check_finite=False)
