"""From a finished mesh to the coefficients and the layout of its series."""

import numpy as np
from jaxtyping import Float

from ..layout import Boxes, Layout
from .grids import rounded
from .mesh import Mesh


def as_marks(z: Float[np.ndarray, " _"]) -> Float[np.ndarray, " _"]:
    """Ends and breaks along an axis, ascending, and distinct even if rounded."""
    return z[np.unique(rounded(z), return_index=True)[1]]


def _as_given(boxes: Boxes, marks: list[np.ndarray]) -> Boxes:
    """The boxes, with the user's own numbers for those that rounding made of them."""
    axes = []
    for ends, exact in zip(boxes.swapaxes(0, 1), marks, strict=True):
        near = exact[np.searchsorted(rounded(exact), ends)]
        axes.append(np.where(rounded(near) == ends, near, ends))
    return np.stack(axes, 1)


def assemble(
    mesh: Mesh, ends: np.ndarray, marks: list[np.ndarray], shape: tuple[int, ...]
) -> tuple[np.ndarray, Layout]:
    """The coefficients and the layout, turned to run the way the domain does."""
    a = mesh.patches
    boxes, coeffs = _as_given(a.box, marks), a.coeffs.swapaxes(0, 1)
    for axis in np.flatnonzero(ends[:, 0] > ends[:, 1]):
        boxes[:, axis] = boxes[:, axis, ::-1]
        np.moveaxis(coeffs, 2 + axis, 0)[1::2] *= -1
    layout = Layout(boxes, _as_given(a.window, marks), mesh.accepted)
    return coeffs.reshape(*shape, *coeffs.shape[1:]), layout
