"""Read counts, degrees and tolerances. These shape a program, so none may be traced."""

import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._runtime.tracing import traced

Degree = int | Sequence[int]


def as_count(value: Any, name: str) -> int:
    """A whole number from zero up, known before tracing."""
    if traced(value):
        raise TypeError(f"{name} sets a shape, so it cannot be traced. Make it static.")
    try:
        count = operator.index(value)
    except TypeError:
        count = None
    if count is None or isinstance(value, bool):
        raise TypeError(
            f"{name} must be an integer, not {value!r}. Round it to an int."
        )
    if count < 0:
        raise ValueError(f"{name} must be a non-negative integer, not {count}.")
    return count


def as_degree(degree: Degree, name: str = "degree") -> tuple[int, int]:
    """n or (n, m), as a pair."""
    pair: Any = degree
    if not isinstance(degree, list | tuple) and np.ndim(degree) == 0:
        pair = degree, degree
    if len(pair) != 2:
        raise ValueError(f"{name} must be n or a pair (n, m), not {degree!r}.")
    return as_count(pair[0], name), as_count(pair[1], name)


def as_tolerance(value: Any, name: str) -> float:
    """A finite number from zero up, known before tracing."""
    if traced(value) or np.ndim(value) or np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"{name} must be one plain, untraced number, not {value!r}.")
    if not 0 <= value < math.inf:
        raise ValueError(f"{name} must be finite and not negative, not {value}.")
    return float(value)
