"""Global extrema and zeros. Read `cells`, then `subdivision`, then either search."""

from .extrema import minimum
from .zeros import WIDEST_BLUR, Zeros, common_zeros

__all__ = ["WIDEST_BLUR", "Zeros", "common_zeros", "minimum"]
