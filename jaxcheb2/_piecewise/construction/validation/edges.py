"""A search for boundary layers, by a geometric scan towards the domain's edges.

On a wide range, all of f may lie in a layer that is too thin for the uniform scan, as
t exp(-t) does on (0, 1e6). But close to an edge a formula may also be mere rounding
error. So these samples do not set the scale of f, and a patch must match one only if
`noise/cancellation` finds no cancellation on the way to it. That test is costly, so it
is run only for samples that disagree with their patch.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from ...._sampling import Sampler
from ..estimation.patches import Indices, take_rows
from ..estimation.validation_samples import ValidationSamples, find_owners
from ..mesh import Mesh
from ..noise.cancellation import cancellation_onset
from ..sampling.floats import MIN_EDGE_DISTANCE_ULPS, float_spacing, rounded
from ..sampling.function import SampledFunction

# The number of samples towards each edge. Each is 1.4 times closer than the last.
# Calibration: piecewise/damped oscillation, piecewise/early pulse.
# Test: test_an_early_pulse_on_a_wide_range.
_SAMPLES_PER_EDGE = 64
# The number towards each corner. Each is 2.6 times closer.
# Calibration: piecewise/layer.
# Test: test_a_pulse_in_a_corner.
_SAMPLES_PER_CORNER = 24
# A black box has this many for each edge and none for corners, which adds at most 14%
# to its cost.
# Test: test_a_black_box_is_scanned_towards_its_edges_at_little_cost.
_BLACK_BOX_SAMPLES_PER_EDGE = 10
# Each edge or corner takes at most this share of the samples that are left.
# Test: test_max_samples_counts_every_call.
_MAX_BUDGET_SHARE = 1 / 64
# The largest distance, as a share of a side. Further out the first patches have nodes.
# Calibration: piecewise/layer.
_MAX_DISTANCE = 4e-3
# The smallest distance, which is the limit that the manual promises.
# Calibration: piecewise/layer, piecewise/early pulse.
_MIN_DISTANCE = 1e-12
# Distances in x and y are scaled by these, so that a corner's samples are off the
# diagonal.
_DISTANCE_FACTORS = np.array([1, 0.77])

# A sample disagrees with its patch if its error is this many times the estimate.
# Test: test_an_early_pulse_on_a_wide_range.
_MIN_ERROR_OVER_ESTIMATE = 2
# It must also be this many times the patch's rounding error, below which noise could
# not be recognised.
# Test: test_the_default_tolerance_allows_for_cancellation.
_MIN_ERROR_OVER_ROUNDING = 16

# The approaches to the boundary: the direction into the domain from each of the four
# edges, and then from each of the four corners.
_APPROACHES = np.array(
    [[1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [1, -1], [-1, 1], [-1, -1]]
)


class EdgeScan(NamedTuple):
    """Samples near the domain's boundary, with a row for each.

    Attributes:
        point: Where it was taken.
        value: f there, which is finite.
        offset: The vector from the edge or the corner to the point.
        approach: Which edge or corner that is, as an index into `_APPROACHES`.
    """

    point: Float[np.ndarray, "v 2"]
    value: Inexact[np.ndarray, "v k"]
    offset: Float[np.ndarray, "v 2"]
    approach: Int[np.ndarray, " v"]


def scan_edges(f: SampledFunction, sampler: Sampler) -> EdgeScan:
    """Sample towards each edge and corner, as densely as the `sampler` can afford."""
    if sampler.is_costly:
        wanted = _BLACK_BOX_SAMPLES_PER_EDGE, 0
    else:
        wanted = _SAMPLES_PER_EDGE, _SAMPLES_PER_CORNER
    affordable = sampler.remaining_budget * _MAX_BUDGET_SHARE
    counts = np.repeat([int(min(count, affordable)) for count in wanted], 4)
    approach = np.repeat(np.arange(len(_APPROACHES)), counts)
    inward = _APPROACHES[approach]
    shares = np.concatenate(
        [np.geomspace(_MAX_DISTANCE, _MIN_DISTANCE, count) for count in counts]
    )

    # Each sample faces another place on its edge. The places follow the golden-ratio
    # sequence over the middle 90% of the edge.
    low, high = f.bounds.T
    sides = high - low
    along = 0.05 + 0.9 * (0.618034 * (1 + np.arange(len(approach))) % 1)
    on_boundary = rounded(low + sides * along[:, None])
    on_boundary = np.select([inward > 0, inward < 0], [low, high], on_boundary)
    points = rounded(on_boundary + inward * sides * shares[:, None] * _DISTANCE_FACTORS)

    offsets = points - on_boundary
    ulp = float_spacing(np.stack([on_boundary, points], 2))
    is_clear = ((inward == 0) | (abs(offsets) >= MIN_EDGE_DISTANCE_ULPS * ulp)).all(1)
    scan = EdgeScan(
        point=points[is_clear],
        value=f.at_points(points[is_clear]),
        offset=offsets[is_clear],
        approach=approach[is_clear],
    )
    return take_rows(scan, np.isfinite(scan.value).all(1))


class EdgeValidator:
    """Compares one mesh with the edge scan.

    Attributes:
        pending: The samples that have been neither given to the mesh nor discarded.
    """

    def __init__(self, scan: EdgeScan) -> None:
        self.pending = scan

    def check(self, mesh: Mesh) -> bool:
        """Follow up the samples that disagree with the mesh. Return whether any did."""
        scan = self.pending
        if not len(scan.point):
            return False
        samples = _as_validation_samples(scan, mesh)
        excess = _excess_errors(mesh, samples)
        disagrees = np.any(excess > 1, axis=1)
        disagrees = _without_redundant_corners(scan, samples.owner, disagrees)
        if not disagrees.any():
            return False

        # A group is the samples of one patch on one approach. Only its worst is tested.
        group = len(_APPROACHES) * samples.owner + scan.approach
        worst = _worst_of_each_group(group, excess, disagrees)
        onset = cancellation_onset(
            mesh.f,
            mesh.patches,
            owner=samples.owner[worst],
            point=scan.point[worst],
            offset=scan.offset[worst],
            min_level=mesh.rounding_errors(samples.owner[worst]),
        )
        # f is unusable up to this distance. It is 0, and the sample is genuine, if some
        # output disagrees without cancelling.
        distance = abs(scan.offset).sum(1)
        nearest_onset = onset.min(1, where=excess[worst] > 1, initial=np.inf)
        unusable_distance = distance[worst] * nearest_onset
        mesh.add_checks(samples.select(worst[unusable_distance == 0]))

        same_group = group[:, None] == group[worst]
        is_settled = (same_group & (distance[:, None] <= unusable_distance)).any(1)
        is_settled[worst] = True
        self.pending = take_rows(scan, ~is_settled)
        return True


def _as_validation_samples(scan: EdgeScan, mesh: Mesh) -> ValidationSamples:
    """The length scale along an edge is infinite, so that cuts are parallel to it."""
    return ValidationSamples(
        point=scan.point,
        value=scan.value,
        length_scale=np.where(scan.offset == 0, np.inf, abs(scan.offset)),
        owner=find_owners(mesh.patches.box, scan.point),
    )


def _excess_errors(mesh: Mesh, samples: ValidationSamples) -> Float[np.ndarray, "v k"]:
    """Each error over the largest that is expected, or 0 outside the owner's window."""
    patches = mesh.patches
    errors = samples.errors(patches)
    errors *= patches.is_in_window(samples.owner, samples.point)[:, None]
    expected = np.maximum(
        _MIN_ERROR_OVER_ESTIMATE * mesh.estimated_errors(samples.owner),
        _MIN_ERROR_OVER_ROUNDING * mesh.rounding_errors(samples.owner),
    )
    return errors / np.maximum(expected, np.finfo(patches.coeffs.dtype).tiny)


def _without_redundant_corners(
    scan: EdgeScan, owner: Int[np.ndarray, " v"], disagrees: Bool[np.ndarray, " v"]
) -> Bool[np.ndarray, " v"]:
    """Clear the corner samples of patches that also disagree beside an edge.

    A layer along an edge reaches the corners too, whose samples would cut both axes.
    """
    at_corner = np.count_nonzero(scan.offset, 1) == 2
    has_edge_layer = np.isin(owner, owner[disagrees & ~at_corner])
    return disagrees & ~(at_corner & has_edge_layer)


def _worst_of_each_group(
    group: Int[np.ndarray, " v"],
    excess: Float[np.ndarray, "v k"],
    disagrees: Bool[np.ndarray, " v"],
) -> Indices:
    worst_first = np.flatnonzero(disagrees)[np.argsort(-excess[disagrees].max(1))]
    _, first_of_group = np.unique(group[worst_first], return_index=True)
    return worst_first[first_of_group]
