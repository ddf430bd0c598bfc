"""From a finished mesh to the coefficients and the layout of its series.

The mesh works with ascending boxes whose ends are rounded to JAX's precision. The
series must have the user's own numbers for the domain and the breaks, and run the way
that the domain does.
"""

import numpy as np
from jaxtyping import Float, Inexact

from ..layout import Boxes, Layout
from .mesh import Mesh
from .sampling.floats import rounded

# For x and for y, the domain's ends and the breaks between them, as the user gave them.
Breakpoints = list[Float[np.ndarray, " _"]]


def distinct_breakpoints(z: Float[np.ndarray, " _"]) -> Float[np.ndarray, " _"]:
    """The numbers in ascending order, keeping the first of any that round alike."""
    _, first = np.unique(rounded(z), return_index=True)
    return z[first]


def assemble(
    mesh: Mesh, ends: Float[np.ndarray, "2 2"], breakpoints: Breakpoints
) -> tuple[Inexact[np.ndarray, "*out p n n"], Layout]:
    """The coefficients and the layout. This may overwrite the mesh's coefficients."""
    patches = mesh.patches
    boxes = _with_exact_breakpoints(patches.box, breakpoints)
    windows = _with_exact_breakpoints(patches.window, breakpoints)
    coeffs = patches.coeffs.swapaxes(0, 1)
    for axis in np.flatnonzero(ends[:, 0] > ends[:, 1]):
        # Reversing an interval changes the sign of the odd terms.
        boxes[:, axis] = boxes[:, axis, ::-1]
        np.moveaxis(coeffs, 2 + axis, 0)[1::2] *= -1
    layout = Layout(boxes, windows, mesh.settings.noise_tolerance)
    return coeffs.reshape(*mesh.f.output_shape, *coeffs.shape[1:]), layout


def _with_exact_breakpoints(boxes: Boxes, breakpoints: Breakpoints) -> Boxes:
    """The boxes, with each end that is a rounded breakpoint set to the exact one."""
    axes = []
    for ends, exact in zip(boxes.swapaxes(0, 1), breakpoints, strict=True):
        candidate = exact[np.searchsorted(rounded(exact), ends)]
        axes.append(np.where(rounded(candidate) == ends, candidate, ends))
    return np.stack(axes, 1)
