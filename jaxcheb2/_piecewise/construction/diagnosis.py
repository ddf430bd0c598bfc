"""What no split would cure: noise, a point with no limit, and a pole."""

import numpy as np
from jaxtyping import Bool, Float

from ..._inputs.precision import default_float
from ..tolerance import ROUNDINGS, most_rounding
from . import cancellation, noise
from .cuts import can_split
from .edges import LEAST_FLOATS
from .examine import LEAST_SAFETY
from .gaps import MARGINS
from .grids import clipped, spacing
from .mesh import Indices, Mesh, Stuck

# Noise is looked for at a patch's worst samples if its error is below this share of its
# variation, or this of its size. A larger one is nearly always an unresolved feature.
_OF_VARIATION, _OF_SIZE = 0.01, 1e-5
# Cancellation beside an edge must be at least this share of a patch's error. The share
# is small because the error is largest closer in, where f is smooth again, and wrong.
_OF_ERROR = 0.01


def _variation(mesh: Mesh, chosen: Indices) -> Float[np.ndarray, "c k"]:
    """A bound on how far each patch departs from its constant term."""
    sizes = abs(mesh.patches.coeffs[chosen])
    return sizes.sum((2, 3)) - sizes[..., 0, 0]


def _even_noise(mesh: Mesh, chosen: Indices) -> Float[np.ndarray, "c k"]:
    """The standard deviation of f's noise, on the patches that are rough all over."""
    a, level = mesh.patches, np.zeros((len(chosen), len(mesh.scale)))
    suspect = a.advice.diffuse[chosen, a.advice.axis[chosen]]
    if len(i := chosen[suspect]):
        slight = np.asarray((a.measured[i] < 1e-3 * _variation(mesh, i)).any(1))
        level[suspect] = noise.throughout(mesh.sample, a.window[i], slight)
    return level


def _is_local_noise(
    mesh: Mesh, chosen: Indices, asked: Bool[np.ndarray, "c k"]
) -> Bool[np.ndarray, "c k"]:
    """Whether noise at a patch's worst node, or its worst probe, explains its error."""
    a, measured = mesh.patches, mesh.patches.measured[chosen]
    most = np.maximum(
        _OF_VARIATION * _variation(mesh, chosen), _OF_SIZE * a.size[chosen]
    )
    asked = asked & (measured < most)
    asked &= a.advice.rough[chosen].any(1, keepdims=True)
    found = np.zeros_like(asked)
    if not asked.any():
        return found
    for points in a.suspects[chosen].swapaxes(0, 1):
        errors = measured * (asked & ~found)
        found |= noise.near(mesh.sample, a.window[chosen], points, errors)
    return found


def _cancels_at_edge(
    mesh: Mesh, chosen: Indices, asked: Bool[np.ndarray, "c k"]
) -> Bool[np.ndarray, "c k"]:
    """Whether rounding error that grows towards an edge accounts for a patch's error.

    Parts would sample closer still, and take the steps of that error for jumps of f.
    """
    a, found = mesh.patches, np.zeros_like(asked)
    measured = a.measured[chosen]
    outer = clipped(a.box[chosen], mesh.limits) == mesh.limits
    suspect = a.margins[chosen] | (outer & a.advice.at_edge[chosen])
    margins = np.diff(a.box[chosen]) * MARGINS
    suspect &= margins >= LEAST_FLOATS * spacing(a.box[chosen])[..., None]
    i, axis, side = np.nonzero(suspect & np.reshape(asked.any(1), (-1, 1, 1)))
    if not len(patch := chosen[i]):
        return found
    # The second of the two walks that show it has at most half the noise of the first.
    least = np.minimum(mesh.noise_allowed(chosen), measured) / (2 * noise.SIGMAS)
    least = np.maximum(least, _OF_ERROR * measured)
    least = np.maximum(least, ROUNDINGS * mesh.eps * a.size[chosen])
    across = np.arange(2) == axis[:, None]
    offset = across * (margins * [1, -1])[i, axis, side, None]
    point = np.where(across, a.box[patch, axis, side, None], a.suspects[patch, 1])
    onset = cancellation.onset(mesh.sample, a, patch, point + offset, offset, least[i])
    np.logical_or.at(found, i, onset > 0)
    return found & asked


def _is_noise(
    mesh: Mesh, chosen: Indices, failing: Bool[np.ndarray, "c k"]
) -> Bool[np.ndarray, "c k"]:
    """Whether noise or rounding is all their error, and parts would be no use."""
    a, allowed, level = mesh.patches, mesh.allowed(chosen), _even_noise(mesh, chosen)
    measured, size = a.measured[chosen], a.size[chosen]
    rounding = measured <= 2 * ROUNDINGS * mesh.eps * size
    # Parts are tried if the patch only just fails, as it may have a kink as well.
    settled = (measured <= mesh.noise_allowed(chosen)) | (level > 0.7 * allowed)
    noisy = rounding | (settled & (measured <= noise.SIGMAS * level))
    # Where |f| varies widely, smaller patches have less of it in their rounding.
    even = allowed >= mesh.tolerance.allowed(mesh.scale, size) / 4
    coarse = measured > 100 * most_rounding(mesh.eps) * size
    zero = a.vanishes[chosen] & (mesh.tolerance.atol == 0)
    lasting = even | coarse | zero
    for test in _is_local_noise, _cancels_at_edge:
        noisy |= test(mesh, chosen, failing & lasting & ~noisy)
    return lasting & noisy


def curable(mesh: Mesh, chosen: Indices) -> Indices:
    """Those of the failing patches that are worth a split. The rest are marked."""
    a, failing = mesh.patches, mesh.errors(chosen) > mesh.allowed(chosen)
    noisy = np.asarray((_is_noise(mesh, chosen, failing) | ~failing).all(1))
    even_errors = noisy[:, None] & failing
    a.safety[chosen] = np.where(even_errors, LEAST_SAFETY, a.safety[chosen])
    point = ~can_split(a.box[chosen])[np.arange(len(chosen)), a.advice.axis[chosen]]
    mesh.stuck[chosen] = np.select([noisy, point], [Stuck.NOISE, Stuck.POINT])
    return chosen[~(noisy | point)]


def pole(mesh: Mesh) -> int | None:
    """A patch where |f| far exceeds its other values, and is infinite or has no room.

    Near 0 there is always room, but an edge where f has no value stands in for that.
    """
    a, eps = mesh.patches, np.finfo(default_float()).eps
    widths, domain = np.diff(a.box)[..., 0], np.ptp(a.box, (0, 2))
    near_zero = (a.window != clipped(a.box, mesh.limits)).any(2) & (
        widths < eps * domain
    )
    infinite = ~np.isnan(a.infinity)
    narrow = ((widths <= 32 * spacing(a.box)) | near_zero | infinite).any(1)
    if not narrow.any():
        return None
    # A pole along a curve gives huge values to wide patches too, but those do not fit.
    fitting = (a.measured <= a.size / 100) & ~narrow[:, None]
    known = np.maximum(a.size.max(0, where=fitting, initial=0), mesh.scanned)
    excess = narrow & (a.size > 1.1 * known).any(1)
    return int((a.size.max(1) * excess).argmax()) if excess.any() else None
