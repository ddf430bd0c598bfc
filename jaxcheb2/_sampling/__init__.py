"""From a user's function to its values."""

from .program import Program
from .sampler import BudgetError, Sampler, tabulate
from .tiles import TILE
from .tracing import require_faithful, trace

__all__ = [
    "TILE",
    "BudgetError",
    "Program",
    "Sampler",
    "require_faithful",
    "tabulate",
    "trace",
]
