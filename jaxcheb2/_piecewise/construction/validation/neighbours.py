"""Validation of large patches beside small ones.

A narrow peak near a cut may be found on one side only. The small patches there show
the length scale of the feature, so each is surrounded by samples just beyond its edges,
which its larger neighbours must match.
"""

import numpy as np

from ..estimation.patches import Indices
from ..estimation.validation_samples import ValidationSamples, find_owners
from ..mesh import Mesh
from ..sampling.floats import rounded

# Two points just beyond each edge of the unit square: first the edges along y, and then
# those along x. With each goes the axis along its edge.
_BEYOND_X = np.array([(x, y) for x in (-0.011, 1.009) for y in (0.23, 0.71)])
_BEYOND_EDGES = np.concatenate([_BEYOND_X, _BEYOND_X[:, ::-1]])
_AXIS_ALONG_EDGE = np.repeat([1, 0], len(_BEYOND_X))
# A neighbour is checked if it is more than this many times longer along the shared
# edge. Otherwise its own samples are about as dense.
# Calibration: piecewise/oblique kink.
# Test: test_a_narrow_peak_that_spills_over_a_cut.
_MIN_LENGTH_RATIO = 2


def check_neighbours(mesh: Mesh) -> bool:
    """Validate the larger neighbours of new patches. Return whether any was new."""
    new = np.flatnonzero(~mesh.neighbours_checked)
    if len(new) and mesh.count > 1:
        _sample_around(mesh, new)
    mesh.neighbours_checked[new] = True
    return bool(len(new))


def _sample_around(mesh: Mesh, chosen: Indices) -> None:
    boxes = mesh.patches.box
    sides = np.diff(boxes)[..., 0]
    points = boxes[chosen, None, :, 0] + sides[chosen, None] * _BEYOND_EDGES
    points = rounded(points).reshape(-1, 2)
    own_sides = sides[chosen].repeat(len(_BEYOND_EDGES), 0)
    axis = np.tile(_AXIS_ALONG_EDGE, len(chosen))
    neighbour = find_owners(boxes, points)

    low, high = mesh.f.bounds.T
    in_domain = ((low <= points) & (points <= high)).all(1)
    own_length = own_sides[np.arange(len(axis)), axis]
    wanted = in_domain & (sides[neighbour, axis] > _MIN_LENGTH_RATIO * own_length)
    if wanted.any():
        samples = ValidationSamples(
            point=points[wanted],
            value=mesh.f.at_points(points[wanted]),
            length_scale=own_sides[wanted],
            owner=neighbour[wanted],
        )
        mesh.add_checks(samples)
