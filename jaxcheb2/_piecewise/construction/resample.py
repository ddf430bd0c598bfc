"""See `resampling.resample`."""

from .resampling.resample import resample

__all__ = ["resample"]
