"""How reports print."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np

from ._checks import traced


def _show(value: Any) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(_show, value))})"
    if traced(value) or not eqx.is_array_like(value):
        return repr(value)
    digits: Any = {"float_kind": "{:.3g}".format}
    return np.array2string(
        np.asarray(value), formatter=digits, separator=", ", threshold=12
    )


def show_fields(report: Any, names: list[str] | None = None) -> str:
    """A repr with the numbers in it, where equinox would give only their types."""
    names = names or [field.name for field in dataclasses.fields(report)]
    fields = (f"{name}={_show(getattr(report, name))}" for name in names)
    return f"{type(report).__name__}({', '.join(fields)})"
