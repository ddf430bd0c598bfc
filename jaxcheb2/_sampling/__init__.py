"""From a user's function to its values."""

from .costly import BlackBox, Composed, blackbox, is_costly
from .program import Program
from .sampler import BudgetError, Sampler, tabulate
from .tiles import TILE
from .tracing import require_faithful, trace
from .vectorise import mapper

__all__ = [
    "TILE",
    "BlackBox",
    "BudgetError",
    "Composed",
    "Program",
    "Sampler",
    "blackbox",
    "is_costly",
    "mapper",
    "require_faithful",
    "tabulate",
    "trace",
]
