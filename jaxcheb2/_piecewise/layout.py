"""Where the patches of a series lie. This is static, so that no optimiser moves it."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float

from .._inputs.containers import as_numbers
from .._runtime.tracing import traced
from .tolerance import Tolerance

T = TypeVar("T")
Boxes = Float[np.ndarray, "p 2 2"]


class Layout:
    """Boxes that tile a rectangle, and what `resample` needs to know of them.

    Each box runs the way the domain does. Its window, which ascends, is the part that
    is sampled: all of it, unless f jumps or is NaN on an edge.
    """

    _derived: dict[Hashable, Any]

    def __init__(
        self, boxes: Boxes, windows: Boxes | None, tolerance: Tolerance | None
    ) -> None:
        self.boxes = _frozen(boxes)
        self.windows = _frozen(np.sort(boxes) if windows is None else windows)
        self.tolerance = tolerance
        self._derived = {}

    @functools.cached_property
    def ends(self) -> Float[np.ndarray, "2 2"]:
        """The domain."""
        ends = np.stack([self.boxes.min((0, 2)), self.boxes.max((0, 2))], 1)
        descends = self.boxes[0, :, :1] > self.boxes[0, :, 1:]
        return _frozen(np.where(descends, ends[:, ::-1], ends))

    def derived(self, make: Callable[..., T], *settings: Hashable) -> T:
        """`make(layout, *settings)`, computed once."""
        if (key := (make, *settings)) not in self._derived:
            self._derived[key] = make(self, *settings)
        return self._derived[key]

    def has_boxes_of(self, other: "Layout") -> bool:
        """Whether series on the two can be combined patch by patch."""
        return self is other or np.array_equal(self.boxes, other.boxes)

    @functools.cached_property
    def _key(self) -> Hashable:
        return self.boxes.tobytes(), self.windows.tobytes(), self.tolerance

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Layout) and self._key == other._key)

    def __hash__(self) -> int:
        return hash(self._key)

    def __reduce__(self) -> tuple[Any, ...]:
        return Layout, (self.boxes, self.windows, self.tolerance)

    def __repr__(self) -> str:
        return f"Layout({len(self.boxes)} patches, {hash(self) & 0xFFFFFF:06x})"


def _frozen(array: np.ndarray) -> np.ndarray:
    array = np.asarray(array, float) + 0.0  # A copy, and without -0.0.
    array.flags.writeable = False
    return array


def _tiles_its_hull(boxes: Boxes) -> bool:
    """The boxes' indicators add up to the hull's if their signed corners cancel."""
    hull = (
        [boxes[:, 0].min(), boxes[:, 0].max()],
        [boxes[:, 1].max(), boxes[:, 1].min()],
    )
    both = np.concatenate(
        [boxes, [hull]]
    )  # Reversed in y, the hull counts as negative.
    corners = both[:, 0, :, None] + 1j * both[:, 1, None, :]
    _, place = np.unique(corners.ravel(), return_inverse=True)
    return not np.bincount(place, np.tile([1, -1, -1, 1], len(both))).any()


def read_layout(
    boxes: Any, windows: Boxes | None = None, tolerance: Tolerance | None = None
) -> Layout:
    """Check boxes that come from a user or a file."""
    if traced(boxes):
        raise TypeError("The boxes cannot be traced. Give them as plain numbers.")
    boxes = as_numbers(boxes, "boxes")
    if boxes.shape[1:] != (2, 2) or not len(boxes) or boxes.dtype.kind == "c":
        raise ValueError(
            "boxes must be real, with shape (patches, 2, 2): each patch's "
            f"((x0, x1), (y0, y1)). Got {boxes.dtype}{boxes.shape}."
        )
    layout = Layout(boxes, windows, tolerance)
    boxes, windows = layout.boxes, layout.windows
    ways = np.isfinite(boxes).all() and np.sign(np.diff(boxes))
    if not (
        np.all(ways * np.atleast_1d(ways)[0] == 1) and _tiles_its_hull(np.sort(boxes))
    ):
        raise ValueError(
            "The boxes must fill a rectangle, with no gap or overlap, and all run the "
            "same way. Give neighbours exactly the same ends."
        )
    low, high = np.sort(boxes)[..., :1], np.sort(boxes)[..., 1:]
    if windows.shape != boxes.shape or not ((low <= windows) & (windows <= high)).all():
        raise ValueError("The sampled windows do not lie in their boxes.")
    return layout
