"""Aliases for importers in other folders."""

from .backend.primitive import PATCH_PRIMITIVE_NAME as PATCH_EVALUATION
from .backend.primitive import SERIES_PRIMITIVE_NAME as EVALUATION
from .backend.primitive import PrimitiveRules as Rules
from .backend.primitive import mapped_axis_first as to_front
from .backend.primitive import register_primitive as define
from .backend.primitive import with_rank

__all__ = ["EVALUATION", "PATCH_EVALUATION", "Rules", "define", "to_front", "with_rank"]
