"""From the zero-finding kernel's fixed shapes and flags to results and errors."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks import in_trace, require
from .._inputs import as_count
from .._kernels.subdivision import standard_shape
from .._kernels.zeros import common_zeros

# Without `size`, these are tried in turn. The last is the limit.
_SIZES = (512, 8192, 2**17)


def require_real(coeffs: Array, what: str) -> None:
    """Refuse a complex series."""
    if jnp.iscomplexobj(coeffs):
        raise TypeError(f"{what} needs a real series. Take p.real or p.imag first.")


def find_zeros(
    coeffs: Float[Array, "2 n m"], ends: Float[Array, "2 2"], size: int | None
) -> Float[Array, "k 2"]:
    """All the common zeros, padded to `size` if that is given."""
    require_real(coeffs, "Finding zeros")
    if coeffs.ndim != 3:
        raise ValueError(
            f"Finding zeros needs scalar series, not shape {coeffs.shape[1:-2]}. "
            "Pick an output with p[i], or use jax.vmap."
        )
    if size is None and in_trace(coeffs, ends):
        raise ValueError(
            "Inside jit, grad or vmap the number of zeros cannot set a shape. "
            "Pass size=, an upper bound on it."
        )
    if size is not None and not 1 <= as_count(size, "size") <= _SIZES[-1]:
        raise ValueError(f"size must be from 1 to {_SIZES[-1]:,}, not {size}.")
    coeffs = require(
        coeffs,
        ~jnp.isfinite(coeffs).all(),
        "The series has coefficients that are not finite. Check how it was made.",
    )
    coeffs = standard_shape(coeffs)
    sizes = iter(_SIZES if size is None else [int(size)])
    zeros = common_zeros(coeffs, ends, next(sizes))
    while size is None and zeros.overflow and (larger := next(sizes, None)):
        zeros = common_zeros(coeffs, ends, larger)
    points: Any = require(
        zeros.points,
        zeros.extended,
        "The zeros are not isolated: to within rounding they fill a curve or a region. "
        "Divide out any common factor, or restrict the series to where they are not "
        "negligible.",
    )
    points = require(
        points,
        zeros.overflow,
        f"There are more zeros than size={len(points)}. Raise size, or search a part "
        "of the domain with restrict.",
    )
    if size is None:
        points = np.asarray(points)
        return jax.device_put(points[~np.isnan(points[:, 0])])
    return points
