"""Names from `coordinates` and `evaluation`, which some modules import from here."""

from .coordinates import read_points
from .evaluation import values_at

__all__ = ["read_points", "values_at"]
