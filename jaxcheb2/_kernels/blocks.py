"""Aliases for importers in other folders."""

from .backend.blocks import ACCELERATOR_BLOCK_ENTRIES as WIDE_TABLE
from .backend.blocks import THREADED_BLOCK_POINTS as THREADED_BLOCK
from .backend.blocks import fold_blocks, map_blocks
from .backend.blocks import planning_size as nominal
from .backend.compiler import call_unfused as isolated

__all__ = [
    "THREADED_BLOCK",
    "WIDE_TABLE",
    "fold_blocks",
    "isolated",
    "map_blocks",
    "nominal",
]
