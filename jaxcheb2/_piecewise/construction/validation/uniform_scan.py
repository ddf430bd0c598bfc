"""The first samples of f: a uniform grid over the domain.

The scan gives the shape and the precision of f's outputs, and a first estimate of its
scale. Its samples then validate every patch that covers them, so a narrow feature that
it hits cannot be lost, however coarse the first patches are.
"""

import math

import numpy as np

from ...._runtime.limits import require_size_limit
from ...._sampling import Sampler
from ...layout import Boxes
from ..estimation.validation_samples import ValidationSamples
from ..sampling.floats import rounded

# The number of points along each side.
# Calibration: piecewise/oblique kink, piecewise/wave.
# Test: test_a_small_region_of_nan.
_SIDE = 66
# That for a black box, whose samples are costly.
# Test: test_a_black_box_is_scanned_towards_its_edges_at_little_cost.
_BLACK_BOX_SIDE = 14
# The scan takes at most this share of `max_samples`.
# Test: test_max_samples_counts_every_call.
_MAX_BUDGET_SHARE = 1 / 8
# Where x and y lie in their cells. These avoid edges, diagonals and round numbers,
# which is where f is most often singular.
_OFFSETS = np.array([[0.4142], [0.5774]])


def scan_domain(
    sampler: Sampler, boxes: Boxes
) -> tuple[ValidationSamples, tuple[int, ...]]:
    """f on a grid over the boxes, and the shape of its outputs. Owners are not set."""
    known_shape = sampler.program.shape if sampler.program else ()
    require_size_limit((_SIDE, _SIDE), known_shape)
    wanted = _BLACK_BOX_SIDE if sampler.is_costly else _SIDE
    affordable = math.sqrt(sampler.remaining_budget * _MAX_BUDGET_SHARE)
    side = max(int(min(wanted, affordable)), 2)

    low = boxes.min((0, 2))[:, None]
    widths = np.ptp(boxes, (0, 2))
    x, y = rounded(low + widths[:, None] * (np.arange(side) + _OFFSETS) / side)
    # All these values may underflow, if f is a thin layer that the edge scan will find.
    values = sampler.grid(x, y, check_underflow=False)
    points = np.stack([x.repeat(side), np.tile(y, side)], 1)
    scan = ValidationSamples(
        point=points,
        value=values.reshape(-1, side**2).T,
        length_scale=np.broadcast_to(widths / side, points.shape),
        owner=np.zeros(len(points), int),
    )
    return scan, values.shape[:-2]
