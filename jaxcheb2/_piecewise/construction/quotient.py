"""See `resampling.quotient`."""

from .resampling.quotient import quotient

__all__ = ["quotient"]
