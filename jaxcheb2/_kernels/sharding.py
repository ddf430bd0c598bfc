"""Aliases for importers in other folders."""

from .backend.sharding import auto_sharded
from .backend.sharding import match_varying_axes as varying_alike

__all__ = ["auto_sharded", "varying_alike"]
