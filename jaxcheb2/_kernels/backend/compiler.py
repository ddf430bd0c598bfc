"""Override two of XLA's choices: the precision of products, and what it fuses."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._runtime.tracing import namespace

# Accelerators lower the precision of matrix products unless they are told not to.
einsum = functools.partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)


def precise_matmul(a: Any, b: Any) -> Any:
    """a @ b for stacks of matrices, in NumPy or in JAX, in full precision."""
    return a @ b if namespace(a, b) is np else einsum("...ij,...jk->...ik", a, b)


def call_unfused(f: Callable[..., Array], *arrays: Array) -> Array:
    """f(*arrays), which XLA may fuse within itself but not with the code around it.

    XLA regards a chain of cheap operations as cheap, however long it is. It would copy
    an unrolled kernel into each consumer of its result, at many times the compile and
    run time. It cannot fuse across a conditional, so f becomes the branch of one that
    is always taken. The barrier hides that from the compiler. On a CPU a barrier around
    the result alone does not prevent the fusion.
    """
    # With `jit`, `eval_shape` and `cond` share one trace of f.
    f = jax.jit(f)
    result_type = jax.eval_shape(f, *arrays)
    never_taken = lambda *_: jnp.zeros(result_type.shape, result_type.dtype)
    always = jax.lax.optimization_barrier(jnp.bool(True))
    return jax.lax.cond(always, f, never_taken, *arrays)
