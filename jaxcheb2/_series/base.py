"""Other names for the contents of `polynomial`, which some modules import."""

from .polynomial import Series, domain_of, require_series
from .polynomial import kernel_coeffs as matrix
from .polynomial import kernel_ends as rectangle
from .polynomial import require_same_domain as on_same_domain
from .polynomial import series_like as rebuilt

__all__ = [
    "Series",
    "domain_of",
    "matrix",
    "on_same_domain",
    "rebuilt",
    "rectangle",
    "require_series",
]
