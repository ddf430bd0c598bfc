"""From failing patches to the boxes that replace them.

The first of these that applies is done.

1. If f jumps on an edge of the patch, there is no cut. The edge is marked, and the
   same box is sampled again without it.
2. If a kink or a jump runs across the patch, parallel to an axis, it is cut there.
3. If an edge is singular, it is cut a quarter of the way from that edge. Repeated, this
   gives a geometrically graded mesh, which needs fewer patches than bisection.
4. Otherwise it is cut near the middle.

In the last two cases the other axis may be cut as well, which gives four parts.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...._inputs.precision import default_float
from ...layout import Boxes
from ..estimation.patches import SplitHints
from ..sampling.floats import Intervals, float_spacing, rounded
from ..sampling.function import SampledFunction
from ..sampling.windows import EdgeFlags
from .singularities import find_edge_jumps, find_kinks

# A split has at most this many parts: two along each axis.
MAX_PARTS = 4

# An interval has a float inside if it is wider than this many ulps. The bound is above
# 1 to allow for rounding, and below 1.5, the width of two gaps at a power of 2.
_MIN_WIDTH_ULPS = 1.25
# Near 0 a width must exceed this multiple of tiny / eps, so that the fine steps of
# `find_kinks`, eps / 16 of the width, do not underflow.
_MIN_WIDTH_OVER_UNDERFLOW = 16
# The range in which a cut may fall, as shares of the interval: with no singular edge,
# with the lower edge singular, and with the upper.
# Test: test_a_singular_edge.
_CUT_RANGES = np.array([[1 / 3, 2 / 3], [0.19, 0.31], [0.69, 0.81]])
# A kink is cut only if it is within this share of the width from the middle. Any closer
# to an edge, the cut would leave a sliver and nearly the same patch again.
# Calibration: piecewise/kink, piecewise/jump.
# Test: test_a_kink_along_an_axis.
_MAX_KINK_DISTANCE_FROM_MIDDLE = 0.499


class PatchParts(NamedTuple):
    """New boxes. The parts of one patch are in consecutive rows, lower sides first.

    Attributes:
        box: The rectangle.
        jump_edges: The edges on which f is known to jump.
        parent: Which of the patches that were split it is a part of.
    """

    box: Boxes
    jump_edges: EdgeFlags
    parent: Int[np.ndarray, " p"]

    def containing(
        self, points: Float[np.ndarray, "v 2"], parent: Int[np.ndarray, " v"]
    ) -> Int[np.ndarray, " v"]:
        """The part that contains each point, given the parent that did.

        It is the last of that parent's parts whose lower corner is not above the point.
        """
        first = np.searchsorted(self.parent, parent)
        found = first
        for step in range(1, MAX_PARTS):
            candidate = np.minimum(first + step, len(self.box) - 1)
            is_below = (self.box[candidate, :, 0] <= points).all(1)
            is_sibling = self.parent[candidate] == parent
            found = np.where(is_below & is_sibling, candidate, found)
        return found


def can_split(boxes: Boxes) -> Bool[np.ndarray, "p 2"]:
    """Whether each axis has a float inside, and is far from underflow."""
    info = np.finfo(default_float())
    widths = np.diff(boxes)[..., 0]
    has_inner_float = widths > _MIN_WIDTH_ULPS * float_spacing(boxes)
    min_width = _MIN_WIDTH_OVER_UNDERFLOW * float(info.tiny / info.eps)
    return has_inner_float & (widths > min_width)


def split_boxes(
    f: SampledFunction,
    boxes: Boxes,
    jump_edges: EdgeFlags,
    hints: SplitHints,
    allowed: Float[np.ndarray, "p k"],
) -> PatchParts:
    """One, two or four parts for each box, given the error that each may have."""
    searched = f.clip(boxes)
    found_jumps = _search_edges(f, searched, hints, allowed)
    has_new_jump = np.any(found_jumps & ~jump_edges, axis=(1, 2))
    kinks = _search_interiors(f, searched, hints, allowed, skip=has_new_jump)
    has_kink = ~np.isnan(kinks)

    first_cut = np.where(has_kink, kinks, _default_cuts(boxes, hints, hints.axis))
    first_cut[has_new_jump] = np.nan
    whole = PatchParts(
        box=boxes, jump_edges=jump_edges | found_jumps, parent=np.arange(len(boxes))
    )
    halves = _cut(whole, hints.axis, first_cut)

    other_axis = 1 - hints.axis
    cut_again = hints.both_axes & ~(has_new_jump | has_kink) & can_split(boxes).all(1)
    second_cut = np.where(cut_again, _default_cuts(boxes, hints, other_axis), np.nan)
    return _cut(halves, other_axis[halves.parent], second_cut[halves.parent])


def _search_edges(
    f: SampledFunction,
    boxes: Boxes,
    hints: SplitHints,
    allowed: Float[np.ndarray, "p k"],
) -> EdgeFlags:
    """The edges on which f is found to jump."""
    jumps = np.zeros(boxes.shape, bool)
    for axis in 0, 1:
        # A jump on an edge makes the lines along that edge rough too, if f is noisy
        # there. So a rough edge is searched whichever axis is to be cut.
        is_relevant = (hints.axis == axis) | hints.rough_at_edge[:, axis].any(1)
        i = np.flatnonzero(hints.rough[:, axis] & is_relevant)
        if len(i):
            worst_line = hints.lines[i, axis, 0]
            ends = boxes[i, axis]
            jumps[i, axis] = find_edge_jumps(f, axis, ends, worst_line, allowed[i])
    return jumps


def _search_interiors(
    f: SampledFunction,
    boxes: Boxes,
    hints: SplitHints,
    allowed: Float[np.ndarray, "p k"],
    *,
    skip: Bool[np.ndarray, " p"],
) -> Float[np.ndarray, " p"]:
    """The place of a kink or a jump on the axis to be cut, or else NaN."""
    kinks = np.full(len(boxes), np.nan)
    for axis in 0, 1:
        likely = (hints.axis == axis) & hints.rough[:, axis] & hints.aligned[:, axis]
        i = np.flatnonzero(likely & ~hints.rough_at_edge[:, axis].any(1) & ~skip)
        if len(i):
            ends = boxes[i, axis]
            place = find_kinks(f, axis, ends, hints.lines[i, axis], allowed[i])
            share = (place - ends[:, 0]) / np.diff(ends)[:, 0]
            is_inside = abs(share - 0.5) < _MAX_KINK_DISTANCE_FROM_MIDDLE
            kinks[i[is_inside]] = place[is_inside]
    return kinks


def _default_cuts(
    boxes: Boxes, hints: SplitHints, axis: Int[np.ndarray, " p"]
) -> Float[np.ndarray, " p"]:
    """A cut near the middle of that axis, or near a quarter from a singular edge."""
    each = np.arange(len(boxes))
    at_lower, at_upper = hints.rough_at_edge[each, axis].T
    return _simplest_dyadic(boxes[each, axis], _CUT_RANGES[at_lower + 2 * at_upper])


def _simplest_dyadic(ends: Intervals, shares: Intervals) -> Float[np.ndarray, " p"]:
    """The number with the fewest bits between those shares of each interval.

    Such cuts are exact in either precision, soon hit 0 and 1, and suit the lookup.
    """
    low, high = (ends[:, :1] + np.diff(ends) * shares).T
    # The range holds one or two multiples of this step, and at most one of twice it.
    step = 2.0 ** np.floor(np.log2(np.diff(ends)[:, 0] * np.diff(shares)[:, 0]))
    coarse = np.ceil(low / (2 * step)) * (2 * step)
    fine = np.ceil(low / step) * step
    cut = rounded(np.where(coarse <= high, coarse, fine))
    # In an interval of a few floats, rounding may have moved the cut to an end.
    is_inside = (ends[:, 0] < cut) & (cut < ends[:, 1])
    return np.where(is_inside, cut, rounded(ends.mean(1)))


def _cut(
    parts: PatchParts, axis: Int[np.ndarray, " p"], cut: Float[np.ndarray, " p"]
) -> PatchParts:
    """Replace each part by its two sides, or keep it if its cut is NaN."""
    source = np.repeat(np.arange(len(cut)), 1 + ~np.isnan(cut))
    box = parts.box[source]
    jump_edges = parts.jump_edges[source]
    upper_rows = np.flatnonzero(np.diff(source) == 0) + 1
    # The cut is the lower edge of the upper part, and the upper edge of the lower.
    for rows, side in (upper_rows, 0), (upper_rows - 1, 1):
        new_edge = rows, axis[source[rows]], side
        box[new_edge] = cut[source[rows]]
        jump_edges[new_edge] = False
    return PatchParts(box=box, jump_edges=jump_edges, parent=parts.parent[source])
