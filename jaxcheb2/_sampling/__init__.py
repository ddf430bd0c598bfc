"""From a user's function to its values on grids."""

from .program import Program
from .sampler import Sampler, tabulate
from .tiles import TILE
from .tracing import require_faithful, trace

__all__ = ["TILE", "Program", "Sampler", "require_faithful", "tabulate", "trace"]
