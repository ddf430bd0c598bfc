"""Further checks of patches that have passed their own."""

import numpy as np
from jaxtyping import Bool

from ..tolerance import ROUNDINGS
from . import cancellation, margins, witnesses
from .mesh import Mesh, Stuck

# The search for a tip comes this near to the error at a cusp, as of √r.
_TIP_SAFETY = 2.5
# A sample near an edge is followed up if its error is this many times the estimate,
# and this many times the patch's rounding, below which noise could not be recognised.
_UNEXPECTED, _ROUNDINGS_TOO = 2, 16


def check_margins(mesh: Mesh, passing: Bool[np.ndarray, " p"]) -> None:
    """Look into the margins that were left beside NaN."""
    a = mesh.patches
    waiting = a.margins & passing[:, None, None]
    for axis, side in np.argwhere(waiting.any(0)):
        i = np.flatnonzero(waiting[:, axis, side])
        rounding = ROUNDINGS * mesh.eps * a.size[i]
        errors = margins.margin_errors(mesh.sample, a, i, axis, side, rounding)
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
        points, reach, owner = witnesses.beyond_edges(
            mesh.patches.box, mesh.limits, chosen
        )
        if len(owner):
            values = mesh.sample(*points.T).T
            mesh.hear(witnesses.Witnesses(points, values, reach, owner))
    mesh.watched[chosen] = True
    return bool(len(chosen))


def check_edges(mesh: Mesh) -> bool:
    """Compare with the scan towards the domain's edges. Say if any of it disagreed."""
    a, scan = mesh.patches, mesh.edge_scan
    if not len(scan.point):
        return False
    owner = witnesses.owners(a.box, scan.point)
    low, high = np.moveaxis(a.window[owner], 2, 0)
    errors = scan.as_witnesses(owner).errors(a.box, a.coeffs)
    errors *= ((low <= scan.point) & (scan.point <= high)).all(1, keepdims=True)
    rounding = ROUNDINGS * mesh.eps * a.size[owner]
    expected = np.maximum(_UNEXPECTED * mesh.errors(owner), _ROUNDINGS_TOO * rounding)
    excess = errors / np.maximum(expected, np.finfo(a.coeffs.dtype).tiny)
    disagrees = (excess > 1).any(1)
    # A layer along an edge reaches the corners too, whose samples would cut both axes.
    disagrees &= ~(scan.at_corner & np.isin(owner, owner[disagrees & ~scan.at_corner]))
    if not disagrees.any():
        return False
    order = np.flatnonzero(disagrees)[np.argsort(-excess[disagrees].max(1))]
    # Of the samples that one patch has beside one edge, only the worst is confirmed.
    group = 8 * owner + scan.origin
    worst = order[np.unique(group[order], return_index=True)[1]]
    point, offset = scan.point[worst], scan.offset[worst]
    onset = cancellation.onset(
        mesh.sample, a, owner[worst], point, offset, rounding[worst]
    )
    depth = scan.distance[worst] * onset.min(1, where=excess[worst] > 1, initial=np.inf)
    spoilt = (group[:, None] == group[worst]) & (scan.distance[:, None] <= depth)
    done = spoilt.any(1)
    done[worst] = True
    mesh.hear(scan.as_witnesses(owner).where(worst[depth == 0]))
    mesh.edge_scan = scan.where(~done)
    return True
