"""From the search kernels' fixed shapes and flags to results and errors."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._inputs.options import as_count
from .._kernels import search
from .._runtime.errors import USE_X64, require, warn_if
from .._runtime.placement import to_device
from .._runtime.tracing import in_trace, namespace, to_numpy, traced
from .base import Series, domain_of, matrix, rectangle

# Outside a trace, room for this many zeros is tried in turn. The last is the limit.
_SIZES = (512, 8192, 2**17)


def require_real(coeffs: Array, what: str) -> None:
    """Refuse a complex series."""
    if jnp.iscomplexobj(coeffs):
        raise TypeError(f"{what} needs a real series. Take p.real or p.imag first.")


def _real_matrix(p: Series, what: str) -> Float[Array, "*out n m"]:
    require_real(p.coeffs, what)
    return matrix(p)


def extremum(p: Series, sign: int) -> tuple[Array, Array, Array]:
    """The value, x and y of the minimum for sign 1, or of the maximum for -1."""
    coeffs, line = _real_matrix(p, "An extremum"), domain_of(p).axes == 1
    value, x, y, finished = search.minimum(sign * coeffs, rectangle(p), line)
    message = "The search did not finish. Search parts of the domain, by restrict."
    found = require((sign * value, x, y), ~finished, message, RuntimeError, sources=p)
    return to_device(found, like=p.coeffs)


def roots(p: Series, size: int | None) -> Float[Array, " k"]:
    """The roots of a series of one variable, padded to `size` if that is given."""
    return to_device(_find(search.roots, p, p.shape, size)[:, 0], like=p.coeffs)


def zeros(pair: Series, size: int | None) -> Float[Array, "k 2"]:
    """The common zeros of a series' two outputs, padded to `size` if that is given."""
    return to_device(
        _find(search.common_zeros, pair, pair.shape[1:], size), like=pair.coeffs
    )


def _find(
    locate: Callable[..., search.Zeros],
    p: Series,
    shape: tuple[int, ...],
    size: int | None,
) -> Float[Array, "k _"]:
    coeffs, ends = to_numpy(_real_matrix(p, "Finding zeros")), rectangle(p)
    if shape:
        raise ValueError(
            f"Finding zeros needs scalar series, not shape {shape}. "
            "Pick an output with p[i], or use jax.vmap."
        )
    if size is None and in_trace(p):
        raise ValueError(
            "Inside jit, grad or vmap the number of zeros cannot set a shape. "
            "Pass size=, an upper bound on it."
        )
    if size is not None and not 1 <= as_count(size, "size") <= _SIZES[-1]:
        raise ValueError(f"size must be from 1 to {_SIZES[-1]:,}, not {size}.")
    message = "The series has coefficients that are not finite. Check how it was made."
    coeffs = require(coeffs, ~namespace(coeffs).isfinite(coeffs).all(), message)
    if size is not None and in_trace(p):
        return _filled(_vetted(locate(coeffs, ends, int(size)), size, p), size)
    rooms = iter(_SIZES)
    found = locate(coeffs, ends, room := next(rooms))
    while found.overflow and room < (size or _SIZES[-1]):
        found = locate(coeffs, ends, room := next(rooms))
    found = _vetted(found, size or room, p)
    return found.points[: found.number] if size is None else _filled(found, size)


def _vetted(found: search.Zeros, size: int, p: Series) -> search.Zeros:
    """The zeros, unless their flags call for an error."""
    place = "somewhere (a call outside the trace says where)"
    if not traced(found):
        place = f"near ({', '.join(f'{z:.6g}' for z in found.trouble)})"
    remedy = (
        "Make a new series on a smaller domain there, or, in place of float32, use "
        f"float64: {USE_X64}."
    )
    points: Any = require(
        found.points,
        found.unresolved,
        f"The zeros are not isolated {place}. To within rounding they fill a curve or "
        "a region, or they are too close, or of too high a multiplicity, to be "
        f"resolved. Divide out any common factor. {remedy}",
        sources=p,
    )
    points = require(
        points,
        found.overflow | (found.number > size),
        f"There are more zeros than size={size}. Raise size, or search a part of the "
        "domain with restrict.",
        sources=p,
    )
    warn_if(
        found.blurred,
        f"A cluster of zeros {place} cannot be resolved: rounding blurs it over more "
        f"than {search.WIDEST_BLUR / 2:.1%} of the domain. It counts as one zero, but "
        f"may be several, or none. {remedy}",
    )
    return found._replace(points=points)


def _filled(found: search.Zeros, size: int) -> Float[Array, "size _"]:
    """The points, then NaN. What a failed check spoilt keeps its NaN derivatives."""
    xp, rows = namespace(found), np.arange(size)
    points = found.points[np.minimum(rows, len(found.points) - 1)]
    real = xp.asarray(rows, found.number.dtype) < found.number
    return xp.where(real[:, None] | xp.isnan(points), points, np.nan)
