"""Evaluation at arbitrary points, and its transpose."""

from .primitives import Mode, evaluate, moments

__all__ = ["Mode", "evaluate", "moments"]
