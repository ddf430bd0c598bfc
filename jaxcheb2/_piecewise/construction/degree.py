"""The degree of the patches, which all of them share.

Low degrees evaluate sooner, and follow an oblique kink with fewer coefficients. High
ones reach a tight tolerance with fewer patches. So the first degree follows from the
tolerance. If f then turns out to be smooth but to need very many patches, as a fast
wave does, the construction starts again at the next degree.
"""

import numpy as np
from jaxtyping import Float

from ..tolerance import Tolerance
from .estimation.patches import Indices
from .mesh import Mesh

# Each degree is one less than a multiple of four, as evaluation takes the terms in
# fours.
PATCH_DEGREES = 7, 11, 15
# Below this relative tolerance, the construction starts at the second degree.
# Test: test_the_degree_follows_the_tolerance_and_the_function.
_SECOND_DEGREE_RTOL = 5e-6
# Below this one, it starts at the third.
# Test: test_the_degree_follows_the_tolerance_and_the_function.
_THIRD_DEGREE_RTOL = 5e-12

# A higher degree is considered once there are this many patches.
# Test: test_the_degree_follows_the_tolerance_and_the_function.
_MIN_PATCHES_TO_RESTART = 1024
# It is considered for the last time at this many, as a restart discards all the work.
# Empirical; no test pins its value.
MAX_PATCHES_TO_RESTART = 8192
# It pays if f is smooth on more than this share of the failing patches.
# Test: test_the_degree_follows_the_tolerance_and_the_function.
_MIN_SMOOTH_SHARE_OF_FAILING = 0.7
# Those must also be more than this share of the mesh, or it is nearly finished.
# Test: test_the_degree_follows_the_tolerance_and_the_function.
_MIN_SMOOTH_SHARE_OF_MESH = 1 / 4


def initial_degree(tolerance: Tolerance, scale: Float[np.ndarray, " k"]) -> int:
    """The degree to start with, for an f of that scale."""
    rtol = tolerance.rtol
    if scale.any() and not tolerance.relative:
        rtol = max(rtol, tolerance.atol / scale.max())
    index = int(rtol < _SECOND_DEGREE_RTOL) + int(rtol < _THIRD_DEGREE_RTOL)
    return PATCH_DEGREES[index]


def is_degree_too_low(mesh: Mesh, failing: Indices) -> bool:
    """Whether the mesh is large, far from finished, and fails where f is smooth."""
    if mesh.count < _MIN_PATCHES_TO_RESTART:
        return False
    hints = mesh.patches.hints
    is_smooth = ~hints.rough[failing, hints.axis[failing]]
    return is_smooth.sum() > max(
        _MIN_SMOOTH_SHARE_OF_FAILING * len(failing),
        _MIN_SMOOTH_SHARE_OF_MESH * mesh.count,
    )
