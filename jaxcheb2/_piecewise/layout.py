"""The boxes of a piecewise series, and the check that they tile a rectangle.

A `Layout` is a static field of its series, so that no optimiser can move a box. JAX
compares and hashes static fields on every jitted call, so a layout is immutable and
does both by value. What is computed from the boxes alone, such as the lookup tables, is
cached on it, and is thus shared by all the series that arithmetic derives from one.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float

from .._inputs.containers import as_numbers
from .._runtime.tracing import traced
from .tolerance import Tolerance

T = TypeVar("T")

# Each patch's ((x0, x1), (y0, y1)).
Boxes = Float[np.ndarray, "p 2 2"]


class Layout:
    """Boxes that tile a rectangle, and what `resample` needs to know about them.

    Attributes:
        boxes: The boxes. Their intervals ascend or descend as the domain's do.
        windows: The part of each box where f is sampled, with ascending intervals. It
            is the whole box, unless f jumps or is NaN on an edge.
        tolerance: The one that the boxes were found with, or None if they were given.
    """

    _cache: dict[Hashable, Any]

    def __init__(
        self, boxes: Boxes, windows: Boxes | None, tolerance: Tolerance | None
    ) -> None:
        self.boxes = _read_only_copy(boxes)
        self.windows = _read_only_copy(np.sort(boxes) if windows is None else windows)
        self.tolerance = tolerance
        self._cache = {}

    @functools.cached_property
    def ends(self) -> Float[np.ndarray, "2 2"]:
        """The ends of the domain."""
        ascending = np.stack([self.boxes.min((0, 2)), self.boxes.max((0, 2))], 1)
        descends = self.boxes[0, :, :1] > self.boxes[0, :, 1:]
        return _read_only_copy(np.where(descends, ascending[:, ::-1], ascending))

    def cached(self, function: Callable[..., T], *arguments: Hashable) -> T:
        """`function(layout, *arguments)`, computed only once for this layout."""
        key = function, *arguments
        if key not in self._cache:
            self._cache[key] = function(self, *arguments)
        return self._cache[key]

    def has_boxes_of(self, other: "Layout") -> bool:
        """Whether series on the two layouts can be combined patch by patch."""
        return self is other or np.array_equal(self.boxes, other.boxes)

    @functools.cached_property
    def _key(self) -> Hashable:
        """What is compared and hashed."""
        return self.boxes.tobytes(), self.windows.tobytes(), self.tolerance

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Layout) and self._key == other._key)

    def __hash__(self) -> int:
        return hash(self._key)

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle or a copy leaves out the cache, and its arrays are read-only again.
        return Layout, (self.boxes, self.windows, self.tolerance)

    def __repr__(self) -> str:
        # Some digits of the hash tell layouts apart in JAX's messages about pytrees.
        return f"Layout({len(self.boxes)} patches, {hash(self) & 0xFFFFFF:06x})"


def _read_only_copy(array: np.ndarray) -> np.ndarray:
    """A copy in float64, such that equal values have equal bytes."""
    # Adding 0.0 makes the copy, and turns -0.0 into 0.0.
    array = np.asarray(array, float) + 0.0
    array.flags.writeable = False
    return array


def read_layout(
    boxes: Any, windows: Boxes | None = None, tolerance: Tolerance | None = None
) -> Layout:
    """The layout of boxes that come from a user or a file, and so must be checked."""
    if traced(boxes):
        raise TypeError("The boxes cannot be traced. Give them as plain numbers.")
    boxes = as_numbers(boxes, "boxes")
    if boxes.shape[1:] != (2, 2) or not len(boxes) or boxes.dtype.kind == "c":
        raise ValueError(
            "boxes must be real, with shape (patches, 2, 2): each patch's "
            f"((x0, x1), (y0, y1)). Got {boxes.dtype}{boxes.shape}."
        )
    layout = Layout(boxes, windows, tolerance)
    ascending = np.sort(layout.boxes)
    if not (_has_one_orientation(layout.boxes) and _is_tiling(ascending)):
        raise ValueError(
            "The boxes must fill a rectangle, with no gap or overlap, and all run the "
            "same way. Give neighbours exactly the same ends."
        )
    if not _are_within(layout.windows, ascending):
        raise ValueError("The sampled windows do not lie in their boxes.")
    return layout


def _has_one_orientation(boxes: Boxes) -> bool:
    """Whether all boxes are finite, are not empty, and run the way the first does."""
    if not np.isfinite(boxes).all():
        return False
    directions = np.sign(np.diff(boxes))
    return bool((directions * directions[0] == 1).all())


def _is_tiling(boxes: Boxes) -> bool:
    """Whether ascending boxes cover their bounding box exactly once.

    The indicator function of a box is a sum of four step functions, one at each corner,
    with signs +, -, -, +. So the boxes' indicators add up to that of the bounding box
    if and only if, at every point, the signs of the corners there cancel against it.
    This is exact, and costs one sort, where a test of all pairs would be quadratic.
    """
    x, y = np.moveaxis(boxes, 1, 0)
    # Reversing one interval changes all four signs, and so subtracts this box.
    negative_bounding_box = [x.min(), x.max()], [y.max(), y.min()]
    boxes = np.concatenate([boxes, [negative_bounding_box]])
    # As complex numbers, the corners can be grouped by `np.unique`.
    corners = boxes[:, 0, :, None] + 1j * boxes[:, 1, None, :]
    _, point_of_corner = np.unique(corners.ravel(), return_inverse=True)
    signs = np.tile([1, -1, -1, 1], len(boxes))
    return not np.bincount(point_of_corner, weights=signs).any()


def _are_within(windows: Boxes, boxes: Boxes) -> bool:
    """Whether each of the ascending boxes has one window, and contains it."""
    if windows.shape != boxes.shape:
        return False
    return bool(((boxes[..., :1] <= windows) & (windows <= boxes[..., 1:])).all())
