"""Evaluation at arbitrary points, and its transpose."""

from .primitives import EVALUATION, Mode, evaluate, moments

__all__ = ["EVALUATION", "Mode", "evaluate", "moments"]
