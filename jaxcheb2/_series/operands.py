"""Read the operands of a series' methods: coefficients, constants, exponents, orders.

The size limit of a series is enforced where series are made, before any memory is
allocated: by `as_coeffs` for the constructors, by `require_combinable` for two
operands, and in `indexing` for an index.
"""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from .._inputs.arrays import as_array
from .._inputs.options import as_count
from .._inputs.precision import working_dtype
from .._runtime.jit import standard_promotion
from .._runtime.limits import require_size_limit, require_size_limit_of
from .._runtime.tracing import traced


def as_coeffs(coeffs: Any, axes: int) -> Inexact[Array, "..."]:
    """A constructor's coefficients as an array, with the terms on its last `axes`."""
    # An array is checked before the conversion, which may copy it. A nested list has no
    # shape until it is converted, so the check is repeated.
    require_size_limit_of(coeffs, axes)
    coeffs = as_array(coeffs, "coeffs")
    require_size_limit_of(coeffs, axes)
    return coeffs


def as_constant(value: Any, coeffs: Array) -> Inexact[Array, "..."]:
    """A number or an array of them, in the type of its combination with `coeffs`.

    The result is in NumPy if its values can be read here, so that the operation can
    take the padded path and compile nothing.
    """
    is_readable_jax_array = (
        isinstance(value, jax.Array)
        and not traced(value)
        and value.is_fully_addressable
    )
    array = as_array(
        np.asarray(value) if is_readable_jax_array else value, "The other operand"
    )
    # As in JAX, Python numbers and integers take the series' precision. The conversion
    # has lost that distinction, so promote with the original value where JAX can.
    typed = value if isinstance(value, numbers.Number | jax.Array) else array
    dtype = standard_promotion(jnp.result_type)(working_dtype(coeffs.dtype), typed)
    return array.astype(dtype)


def as_exponent(exponent: Any, advice: str) -> int:
    """An exponent as a Python integer. It sets the degree, so it cannot be traced.

    `advice` is an expression that works for any exponent, for the error's message.
    """
    is_static = isinstance(exponent, numbers.Real | jax.Array) and not traced(exponent)
    if not is_static or float(exponent) % 1:
        raise TypeError(
            f"The exponent must be a static whole number, not {exponent!r}. "
            f"For others use {advice}."
        )
    return int(float(exponent))


def as_orders(x: Any, y: Any) -> tuple[int, int]:
    """The orders of a partial derivative, or of a repeated integral."""
    return as_count(x, "The order x"), as_count(y, "The order y")


def require_combinable(a: tuple[int, ...], b: tuple[int, ...], axes: int) -> None:
    """Refuse two operands if their outputs do not broadcast, or their sum is too big.

    Args:
        a: The shape of the first operand's coefficients.
        b: That of the second's.
        axes: How many trailing axes are not outputs: 2, or 3 with an axis of patches.
    """
    try:
        output_shape = np.broadcast_shapes(a[:-axes], b[:-axes])
    except ValueError:
        raise ValueError(
            f"Output shapes {a[:-axes]} and {b[:-axes]} do not broadcast. Add axes "
            "with p[:, None]."
        ) from None
    *patches, terms_in_x, terms_in_y = map(max, a[-axes:], b[-axes:])
    require_size_limit((terms_in_x - 1, terms_in_y - 1), (*output_shape, *patches))
