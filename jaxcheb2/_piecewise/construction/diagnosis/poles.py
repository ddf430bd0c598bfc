"""Detection of a point or a curve near which f is unbounded.

Refinement closes in on a pole, and |f| grows with each generation. A high but finite
peak does the same until it is resolved. So a pole is declared only when refinement can
get no closer, and |f| there still exceeds its values on every resolved patch.
"""

import numpy as np
from jaxtyping import Bool

from ...._inputs.precision import default_float
from ..mesh import Mesh
from ..sampling.floats import float_spacing

# At a pole, |f| is at least this many times its largest value elsewhere. The factor is
# small because a logarithm grows so slowly.
# Test: test_poles.
_MIN_POLE_GROWTH = 1.1
# Refinement can get no closer on a patch of at most this many ulps.
# Test: test_poles.
_MAX_POLE_WIDTH_ULPS = 32
# A patch counts as resolved here if |f| is at least this many times its error. A pole
# along a curve gives huge values to wide patches too, but those are not resolved.
# Test: test_poles.
_MIN_MAGNITUDE_OVER_ERROR = 100


def has_pole(mesh: Mesh) -> bool:
    """Whether f has outgrown the uniform scan, and `find_pole` finds the reason."""
    has_grown = (mesh.scale > _MIN_POLE_GROWTH * mesh.scan_scale).any()
    return bool(has_grown) and find_pole(mesh) is not None


def find_pole(mesh: Mesh) -> int | None:
    """The patch with the largest |f| among those that hold a pole, if any does."""
    patches = mesh.patches
    at_limit = _is_at_refinement_limit(mesh)
    if not at_limit.any():
        return None
    magnitude = patches.max_magnitude
    is_resolved = patches.observed_error <= magnitude / _MIN_MAGNITUDE_OVER_ERROR
    elsewhere = magnitude.max(0, where=is_resolved & ~at_limit[:, None], initial=0)
    elsewhere = np.maximum(elsewhere, mesh.scan_scale)
    is_pole = at_limit & (magnitude > _MIN_POLE_GROWTH * elsewhere).any(1)
    return int((magnitude.max(1) * is_pole).argmax()) if is_pole.any() else None


def _is_at_refinement_limit(mesh: Mesh) -> Bool[np.ndarray, " p"]:
    """Whether each patch is only a few floats wide, or has a point where f is infinite.

    Near 0 the floats do not run out. There a patch counts if it is narrower than eps
    times the domain, and has an edge that cannot be sampled.
    """
    patches = mesh.patches
    sides = np.diff(patches.box)[..., 0]
    domain_sides = np.ptp(patches.box, (0, 2))
    is_few_floats = sides <= _MAX_POLE_WIDTH_ULPS * float_spacing(patches.box)
    is_negligible = sides < np.finfo(default_float()).eps * domain_sides
    avoids_edge = (patches.window != mesh.f.clip(patches.box)).any(2)
    is_infinite = ~np.isnan(patches.infinite_point)
    return (is_few_floats | (avoids_edge & is_negligible) | is_infinite).any(1)
