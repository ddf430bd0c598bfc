"""The check of derivatives, under the names that `_piecewise` imports."""

from .convergence.derivatives import InterpolantComparison as Comparison
from .convergence.derivatives import passes_when_differentiated

__all__ = ["Comparison", "passes_when_differentiated"]
