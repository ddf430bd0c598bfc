"""Further checks of patches that have passed their own. Each is made once a patch."""

import numpy as np
from jaxtyping import Bool

from . import gaps, witnesses
from .mesh import Mesh, Stuck, rows
from .tolerance import ROUNDINGS

# The search for a tip comes this near to the error at a cusp, as of √r.
_TIP_SAFETY = 2.5


def check_margins(mesh: Mesh, passing: Bool[np.ndarray, " p"]) -> None:
    """Look into the margins that were left beside NaN."""
    a = mesh.patches
    waiting = a.margins & passing[:, None, None]
    for axis, side in np.argwhere(waiting.any(0)):
        i = np.flatnonzero(waiting[:, axis, side])
        rounding = ROUNDINGS * mesh.eps * a.size[i]
        errors = gaps.margin_errors(mesh.sample, rows(a, i), axis, side, rounding)
        missed = mesh.note(i, errors, np.full(len(i), axis))
        a.margins[i, axis, side], a.advice.at_edge[missed, axis, side] = False, True


def check_tips(mesh: Mesh, passing: Bool[np.ndarray, " p"]) -> None:
    """Search for sharp points between the probes."""
    a = mesh.patches
    chosen = np.flatnonzero(a.pointed & passing & (mesh.stuck == Stuck.NO))
    if len(chosen):
        mesh.hear(witnesses.at_tips(mesh.sample, a, chosen, mesh.allowed(chosen)))
        a.pointed[chosen] = False
        a.safety[chosen] = np.maximum(a.safety[chosen], _TIP_SAFETY)


def check_neighbours(mesh: Mesh) -> bool:
    """Have new patches check their larger neighbours. Say if there were any."""
    chosen = np.flatnonzero(~mesh.watched[: mesh.count])
    if len(chosen) and mesh.count > 1:
        points, reach, owner = witnesses.beyond_edges(mesh.patches.box, chosen)
        if len(owner):
            values = mesh.sample(*points.T).T
            mesh.hear(witnesses.Witnesses(points, values, reach, owner))
    mesh.watched[chosen] = True
    return bool(len(chosen))
