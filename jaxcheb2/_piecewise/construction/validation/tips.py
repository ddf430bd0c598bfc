"""A search for the tip of a cone or a cusp between a patch's samples.

The error at such a point can be ten times that at the nearest validation point. It is
found by a pattern search for the largest error, which starts from each of the patch's
two worst samples, and tries a 4 × 4 stencil at three shrinking scales.
"""

import numpy as np
from jaxtyping import Bool

from ..estimation.patches import Indices
from ..estimation.validation_samples import ValidationSamples, worst_samples
from ..mesh import Mesh, PatchStatus
from ..sampling.floats import rounded

# The stencil's steps along each axis, at scale 1, in gaps between nodes.
_STENCIL = np.array([-1.5, -0.5, 0.5, 1.5])
# Its scales. The first reaches the neighbouring nodes, and each later one about covers
# a cell of the one before.
_SCALES = 2 / 3, 1 / 4, 1 / 11
# The search ends near the tip, not on it. At a cusp like √r it finds the error to
# within this factor, which becomes the patch's least safety factor.
# Calibration: piecewise/cusp, piecewise/damped oscillation.
# Test: test_a_sharp_point_anywhere.
_TIP_SAFETY_FACTOR = 2.5


def check_tips(mesh: Mesh, passing: Bool[np.ndarray, " p"]) -> None:
    """Search those of the passing patches that may hold a tip, once each."""
    patches = mesh.patches
    is_refinable = mesh.status == PatchStatus.REFINABLE
    chosen = np.flatnonzero(patches.needs_tip_search & passing & is_refinable)
    if len(chosen):
        mesh.add_checks(_search_for_largest_errors(mesh, chosen))
        patches.needs_tip_search[chosen] = False
        patches.safety_factor[chosen] = np.maximum(
            patches.safety_factor[chosen], _TIP_SAFETY_FACTOR
        )


def _search_for_largest_errors(mesh: Mesh, chosen: Indices) -> ValidationSamples:
    """For each patch, the worst point found near each of its two worst samples."""
    patches = mesh.patches
    worst = worst_samples(patches, chosen)
    allowed = mesh.allowed_errors(worst.owner)
    low, high = np.moveaxis(patches.window[worst.owner], 2, 0)
    searches = np.arange(len(worst.owner))
    # Steps are taken in the angle arccos(u), in which the nodes are equally spaced.
    stencil = np.stack(np.meshgrid(_STENCIL, _STENCIL), 2).reshape(-1, 2)
    steps = stencil * np.pi / mesh.settings.degree

    for scale in _SCALES:
        unit = np.nan_to_num(2 * (worst.point - low) / (high - low) - 1)
        angles = np.arccos(np.clip(unit, -1, 1)) + scale * steps[:, None]
        shares = (np.cos(angles) + 1) / 2
        points = np.clip(rounded(low + (high - low) * shares), low, high).reshape(-1, 2)
        trials = worst.select(np.tile(searches, len(steps)))
        trials = trials._replace(point=points, value=mesh.f.at_points(points))

        # The rows of the candidates run over the stencil, and then over the searches.
        candidates = worst.concatenate(trials)
        errors = candidates.errors(patches).reshape(-1, *allowed.shape)
        ratios = np.where(np.isfinite(errors), errors / allowed, 0).max(2)
        worst = candidates.select(ratios.argmax(0) * len(searches) + searches)
    return worst
