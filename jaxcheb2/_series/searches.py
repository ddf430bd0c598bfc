"""Extrema and zeros of a series: from the results of the searches to those of a user.

The searches are in `_kernels/search`, and work by subdivision. Being compiled, they can
neither raise nor return an array whose length depends on the data. So they return
arrays of a fixed size, with flags. This module checks their input, turns the flags into
errors and warnings, and cuts or pads the array of zeros to its final length.
"""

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
from .abstract import AbstractSeries
from .polynomial import Series, domain_of, kernel_coeffs, kernel_ends

# The most zeros that a search returns. This bounds its memory.
_MAX_ZEROS = 2**17

# Outside a trace, a search has room for this many zeros, and is repeated with the next
# capacity if it overflows. Each one is a compiled program, so there are few. The values
# affect only speed and memory.
# Test: test_more_zeros_than_the_first_capacity.
_CAPACITIES = 512, 8192, _MAX_ZEROS

# A search for zeros, as a function of the coefficients, the ends and a capacity.
_ZeroFinder = Callable[[Array, Array, int], search.ZeroSet]


def require_real(coeffs: Array, operation: str) -> None:
    """Refuse a complex series. The name of the operation begins the message."""
    if jnp.iscomplexobj(coeffs):
        raise TypeError(
            f"{operation} needs a real series. Take p.real or p.imag first."
        )


# Extrema


def find_extremum(p: Series, *, sign: int) -> tuple[Array, Array, Array]:
    """The value, x and y of the minimum if `sign` is 1, or the maximum if it is -1."""
    require_real(p.coeffs, "An extremum")
    coeffs = kernel_coeffs(p)
    is_one_variable = domain_of(p).variable_count == 1
    value, x, y, finished = search.minimum(
        sign * coeffs, kernel_ends(p), is_one_variable
    )
    remedy = "Search parts of the domain, by restrict."
    return require_finished(p, (sign * value, x, y), finished, remedy)


def require_finished(
    p: AbstractSeries, extremum: tuple[Any, Any, Any], finished: Any, remedy: str
) -> tuple[Array, Array, Array]:
    """The value, x and y on p's device, unless their search did not finish."""
    message = f"The search did not finish. {remedy}"
    extremum = require(extremum, ~finished, message, RuntimeError, sources=p)
    return to_device(extremum, like=p.coeffs)


# Zeros


def find_roots(p: Series, size: int | None) -> Float[Array, " k"]:
    """The roots of a series of one variable, padded to `size` if that is given."""
    points = _find_zeros(search.roots, p, p.shape, size)
    return to_device(points[:, 0], like=p.coeffs)


def find_common_zeros(pair: Series, size: int | None) -> Float[Array, "k 2"]:
    """The common zeros of a stack of two series, padded to `size` if that is given."""
    points = _find_zeros(search.common_zeros, pair, pair.shape[1:], size)
    return to_device(points, like=pair.coeffs)


def _find_zeros(
    finder: _ZeroFinder, p: Series, output_shape: tuple[int, ...], size: int | None
) -> Float[Array, "k axes"]:
    """Check the input, search, and check the result.

    `output_shape` is that of the user's own series, before any stacking.
    """
    require_real(p.coeffs, "Finding zeros")
    coeffs = to_numpy(kernel_coeffs(p))
    ends = kernel_ends(p)
    if output_shape:
        raise ValueError(
            f"Finding zeros needs scalar series, not shape {output_shape}. "
            "Pick an output with p[i], or use jax.vmap."
        )
    if size is None and in_trace(p):
        raise ValueError(
            "Inside jit, grad or vmap the number of zeros cannot set a shape. "
            "Pass size=, an upper bound on it."
        )
    if size is not None and not 1 <= as_count(size, "size") <= _MAX_ZEROS:
        raise ValueError(f"size must be from 1 to {_MAX_ZEROS:,}, not {size}.")
    message = "The series has coefficients that are not finite. Check how it was made."
    coeffs = require(coeffs, ~namespace(coeffs).isfinite(coeffs).all(), message)

    if size is not None and in_trace(p):
        capacity = int(size)
        zeros = finder(coeffs, ends, capacity)
    else:
        zeros, capacity = _with_growing_capacity(
            finder, coeffs, ends, size or _MAX_ZEROS
        )
    zeros = _require_valid(zeros, size or capacity, p)
    if size is None:
        return zeros.points[: zeros.number]
    return _padded_with_nan(zeros, size)


def _with_growing_capacity(
    finder: _ZeroFinder, coeffs: Array, ends: Array, max_zeros: int
) -> tuple[search.ZeroSet, int]:
    """Search until the zeros fit, or there is room for `max_zeros`.

    Return the last search's result, and its capacity.
    """
    capacities = iter(_CAPACITIES)
    while True:
        capacity = next(capacities)
        zeros = finder(coeffs, ends, capacity)
        if not zeros.overflow or capacity >= max_zeros:
            return zeros, capacity


def _require_valid(zeros: search.ZeroSet, size: int, p: Series) -> search.ZeroSet:
    """Return the zeros of p, unless they are not isolated or outnumber `size`.

    Warn if several of them may have been counted as one.
    """
    if traced(zeros):
        place = "somewhere (a call outside the trace says where)"
    else:
        place = f"near ({', '.join(f'{z:.6g}' for z in zeros.flagged_point)})"
    remedy = (
        "Make a new series on a smaller domain there, or, in place of float32, use "
        f"float64: {USE_X64}."
    )
    points: Any = require(
        zeros.points,
        zeros.unresolved,
        f"The zeros are not isolated {place}. To within rounding they fill a curve or "
        "a region, or they are too close, or of too high a multiplicity, to be "
        f"resolved. Divide out any common factor. {remedy}",
        sources=p,
    )
    points = require(
        points,
        zeros.overflow | (zeros.number > size),
        f"There are more zeros than size={size}. Raise size, or search a part of the "
        "domain with restrict.",
        sources=p,
    )
    warn_if(
        zeros.blurred,
        f"A cluster of zeros {place} cannot be resolved: rounding blurs it over more "
        f"than {search.MAX_UNAMBIGUOUS_WIDTH / 2:.1%} of the domain. It counts as one "
        f"zero, but may be several, or none. {remedy}",
    )
    return zeros._replace(points=points)


def _padded_with_nan(zeros: search.ZeroSet, size: int) -> Float[Array, "size axes"]:
    """The zeros, followed by rows of NaN up to `size`."""
    xp = namespace(zeros)
    rows = np.arange(size)
    points = zeros.points[np.minimum(rows, len(zeros.points) - 1)]
    is_zero = xp.asarray(rows, zeros.number.dtype) < zeros.number
    # Entries that a failed check has made NaN are kept, with their NaN derivatives. A
    # constant NaN in their place would have zero derivatives.
    return xp.where(is_zero[:, None] | xp.isnan(points), points, np.nan)
