"""Indexing of the outputs of a series, as in `p[0]` or `p[:, None]`.

An index means what it would for a NumPy array of the output shape, and never reaches
the axes of the terms. JAX clamps an index that is out of range, which would silently
give the wrong output. Here a concrete one raises, and a traced one gives NaN.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from .._runtime.limits import require_size_limit_of
from .._runtime.tracing import traced


def as_output_index(
    index: Any, coeffs_shape: tuple[int, ...], axes: int
) -> tuple[Any, ...]:
    """The index as a tuple, after checks of its range and of the size of its result.

    The last `axes` axes of the coefficients are not outputs.
    """
    output_shape = coeffs_shape[:-axes]
    index = index if isinstance(index, tuple) else (index,)
    if not output_shape and any(i is not None and i is not ... for i in index):
        raise IndexError("A scalar series has no outputs to index. See p.coeffs.")

    is_concrete = not traced(index)
    if is_concrete:
        index = tuple(
            np.asarray(i) if isinstance(i, list | tuple | range | jax.Array) else i
            for i in index
        )
    # Only arrays of integers can repeat outputs, and so make the result larger.
    if any(eqx.is_array(i) and i.ndim and i.dtype.kind in "iu" for i in index):
        select = lambda: jnp.empty(coeffs_shape, bool)[*index, *[slice(None)] * axes]
        require_size_limit_of(jax.eval_shape(select), axes)
    if is_concrete:
        # This is evaluated only for NumPy's IndexError.
        np.broadcast_to(False, output_shape)[index]
    return index


def take_outputs(
    coeffs: Inexact[Array, "*out n m"], index: tuple[Any, ...]
) -> Inexact[Array, "*selected n m"]:
    """The coefficients of the outputs at an index from `as_output_index`."""
    if traced(index):
        return jnp.asarray(coeffs).at[*index, :, :].get(mode="fill")
    return coeffs[*index, :, :]
