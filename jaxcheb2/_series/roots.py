"""From the zero-finding kernel's fixed shapes and flags to results and errors."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks import USE_X64, in_trace, namespace, require, traced, warn_if
from .._compile import fetch
from .._inputs import as_count
from .._kernels.search import WIDEST_BLUR, Zeros, common_zeros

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
    message = "The series has coefficients that are not finite. Check how it was made."
    coeffs = fetch(coeffs)
    coeffs = require(coeffs, ~namespace(coeffs).isfinite(coeffs).all(), message)
    if in_trace(coeffs, ends):
        return _padded(common_zeros(coeffs, ends, size), size, (coeffs, ends))
    for room in _SIZES:
        zeros = common_zeros(coeffs, ends, room)
        if not zeros.overflow or room >= (size or np.inf):
            break
    return jax.device_put(_padded(zeros, size, None))


def _padded(zeros: Zeros, size: Any, sources: Any) -> Float[Array, "k 2"]:
    """The points, with NaN up to `size`, or the error that the flags call for."""
    xp, points = namespace(zeros), zeros.points
    place = "somewhere (a call outside the trace says where)"
    if not traced(zeros):
        place = "near ({:.6g}, {:.6g})".format(*zeros.trouble)
    double = (
        f"{USE_X64} to use float64" if points.dtype == np.float32 else "use float64"
    )
    remedy = f"Approximate anew on a smaller domain there, or, in float32, {double}."
    points = require(
        points,
        zeros.unresolved,
        f"The zeros are not isolated {place}. To within rounding they fill a curve or a "
        "region, or they are too close, or of too high a multiplicity, to be resolved. "
        f"Divide out any common factor. {remedy}",
        sources=sources,
    )
    points = require(
        points,
        zeros.overflow | (zeros.count > (size or len(points))),
        f"There are more zeros than size={size or len(points)}. Raise size, or search a "
        "part of the domain with restrict.",
        sources=sources,
    )
    warn_if(
        zeros.blurred,
        f"A cluster of zeros {place} cannot be resolved: rounding blurs it over more "
        f"than {WIDEST_BLUR / 2:.1%} of the domain. It counts as one zero, but may be "
        f"several, or none. {remedy}",
    )
    if size is None:
        return points[: zeros.count]
    rows = xp.arange(size)
    points = points[xp.minimum(rows, len(points) - 1)]
    # A failed check must spoil the derivatives of the padding too.
    return xp.where((rows < zeros.count)[:, None] | xp.isnan(points), points, np.nan)
