"""Put the axes of xarray and pandas data in the order that their labels call for.

Each axis of the data is matched to a wanted axis by its name and its labels. Its
entries are then permuted into the order of the wanted labels.
Where labels settle nothing, position decides, as it does for a plain array.
"""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np

from .._runtime.errors import warn
from .._runtime.tracing import traced
from .containers import as_numbers, unwrap

# Labels this close, relative to their range, are the same: one may be in float32.
_LABEL_RTOL = 1e-5


class _LabelledAxis(NamedTuple):
    name: Any
    # A pandas index, an array of coordinates, or None.
    labels: Any
    # "x" or "y", if the axis stands for that coordinate argument of a grid.
    letter: str | None = None


def _axes(data: Any) -> list[_LabelledAxis]:
    """The labelled axes of an xarray, a data frame or a column. Others have none."""
    kind = type(data)
    if hasattr(kind, "dims") and hasattr(kind, "indexes"):
        return [_LabelledAxis(dim, data.indexes.get(dim)) for dim in data.dims]
    if hasattr(kind, "iloc"):
        return [_LabelledAxis(index.name, index) for index in data.axes]
    return []


def _coordinate(values: Any, letter: str) -> _LabelledAxis:
    """The axis that a grid's coordinate argument stands for."""
    if hasattr(type(values), "dims") and len(axes := _axes(values)) == 1:
        name, labels, _ = axes[0]
        return _LabelledAxis(name, values if labels is None else labels, letter)
    labels = None if traced(values) else values
    return _LabelledAxis(getattr(values, "name", None), labels, letter)


def _has_default_index(axis: _LabelledAxis) -> bool:
    """Whether the labels are just pandas's own 0, 1, 2, ..., which say nothing."""
    return axis.name is None and np.array_equal(axis.labels, range(len(axis.labels)))


def _comparable(labels: Any) -> np.ndarray:
    """Labels as floats if they are numbers or dates, and otherwise as strings."""
    try:
        return as_numbers(labels, "labels").astype(float)
    except (TypeError, ValueError):
        return np.array([repr(label) for label in labels])


def _matching_order(have: _LabelledAxis, want: _LabelledAxis) -> np.ndarray | None:
    """Where each wanted label is, if both axes have the same labels."""
    if have.labels is None or want.labels is None:
        return None
    if (
        not want.letter
        and None not in (have.name, want.name)
        and have.name != want.name
    ):
        return None
    a, b = _comparable(have.labels), _comparable(want.labels)
    if a.shape != b.shape or a.dtype.kind != b.dtype.kind or not a.size:
        return None
    if (a == b).all():
        return np.arange(len(a))
    i, j = np.argsort(a), np.argsort(b)
    a, b = a[i], b[j]
    same = abs(a - b) <= _LABEL_RTOL * np.ptp(a) if a.dtype.kind == "f" else a == b
    return i[np.argsort(j)] if same.all() and (a[1:] != a[:-1]).all() else None


def _signs_of_match(have: _LabelledAxis, want: _LabelledAxis) -> tuple[bool, ...]:
    """The signs that two axes are the same, strongest first.

    They share one index object; they have the same name; they have the same labels;
    or the data's axis is named "x" or "y", as the coordinate argument is.
    """
    matching = _matching_order(have, want) is not None
    return (
        have.labels is want.labels is not None,
        have.name is not None and have.name == want.name,
        matching and not (want.letter and _has_default_index(have)),
        want.letter is not None and str(have.name).lower() == want.letter,
    )


def _arrange(data: Any, wanted: list[_LabelledAxis], name: str) -> Any:
    """`data` with the wanted axes last, and their entries in the wanted order."""
    if isinstance(data, list | tuple):
        nested = data and not isinstance(data[0], float | int | jax.Array)
        return [_arrange(item, wanted, name) for item in data] if nested else data
    axes = _axes(data)
    if not 0 < len(wanted) <= len(axes):
        return data
    last = tuple(range(len(axes) - len(wanted), len(axes)))
    evidence = np.array([[_signs_of_match(a, want) for want in wanted] for a in axes])
    # Choose the assignment with the most signs of the strongest kind, then of the next
    # kind, and so on. In a tie, keep the axes that are last already.
    chosen = max(
        itertools.permutations(range(len(axes)), len(wanted)),
        key=lambda pick: (*evidence[pick, range(len(pick))].sum(0), pick == last),
    )
    array = unwrap(data, name)
    for axis, want in zip(chosen, wanted, strict=True):
        order = _matching_order(axes[axis], want)
        if order is None or (np.diff(order) == 1).all():
            continue
        if not _has_default_index(axes[axis]):
            array = array.take(order, axis)
        elif not want.letter:
            warn(
                f"{name} has a default index, and the points have it in another order. "
                "They are paired by position. Pass .to_numpy() to confirm that, or "
                "align them with .reindex.",
                UserWarning,
            )
    return np.moveaxis(array, chosen, last)


def as_table(values: Any, x: Any, y: Any, name: str) -> Any:
    """`values`, arranged so that [..., i, j] belongs to (x[i], y[j])."""
    return _arrange(values, [_coordinate(x, "x"), _coordinate(y, "y")], name)


def paired_with(data: Any, points: Any, name: str) -> Any:
    """`data`, arranged so that its last axes run as those of `points` do."""
    wanted = _axes(points)
    return _arrange(data, wanted, name) if wanted and data is not points else data


def on_different_axes(x: Any, y: Any) -> bool:
    """Whether x and y are labelled as the two axes of one grid."""
    named = all(hasattr(type(z), "dims") and z.ndim == 1 for z in (x, y))
    return named and all(z.dims == (z.name,) for z in (x, y)) and x.dims != y.dims
