"""The size limit of a series, which is checked before anything is allocated."""

import math
from typing import Any

# The most coefficients in a series, over all its outputs. A transform needs about six
# arrays of this many entries: 6 GiB in float64.
MAX_ENTRIES = 2**27


class SizeError(ValueError):
    """A series would be past the size limit."""


def fits_size_limit(degree: tuple[int, ...], shape: tuple[int, ...] = ()) -> bool:
    """Whether series of that degree and output shape are within the size limit."""
    return math.prod(n + 1 for n in degree) * max(math.prod(shape), 1) <= MAX_ENTRIES


def require_size_limit(degree: tuple[int, ...], shape: tuple[int, ...] = ()) -> None:
    """Refuse a series past the size limit, before anything is allocated."""
    if not fits_size_limit(degree, shape):
        outputs = f" with output shape {shape}" if shape else ""
        raise SizeError(
            f"Degree {degree}{outputs} is too large for memory: the limit is "
            f"{MAX_ENTRIES:,} coefficients. Lower the degree, take fewer outputs at a "
            "time, or split the domain."
        )


def require_size_limit_of(coeffs: Any, axes: int) -> None:
    """Refuse an array past the size limit. Its last `axes` axes hold the terms."""
    shape = tuple(getattr(coeffs, "shape", ()))
    require_size_limit(tuple(n - 1 for n in shape[-axes:]), shape[:-axes])
