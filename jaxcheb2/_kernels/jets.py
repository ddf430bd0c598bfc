"""Aliases for importers in other folders."""

from .unit_square import evaluate_on_square as at
from .unit_square import gradient_on_square as gradient
from .unit_square import value_gradient_hessian as jet

__all__ = ["at", "gradient", "jet"]
