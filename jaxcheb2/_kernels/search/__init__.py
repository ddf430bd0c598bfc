"""Global extrema and zeros. Read `cells`, then `subdivision`, then either search."""

from .extrema import minimum
from .line import roots
from .noise import WIDEST_BLUR
from .zeros import Zeros, common_zeros

__all__ = ["WIDEST_BLUR", "Zeros", "common_zeros", "minimum", "roots"]
