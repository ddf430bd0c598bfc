"""From failing patches to the boxes that replace them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._inputs.precision import default_float
from ..layout import Boxes
from . import features
from .examine import Advice
from .gaps import Edges, Sample
from .grids import Intervals, clipped, rounded, spacing


class Parts(NamedTuple):
    """New boxes, each with the patch that it is part of."""

    box: Boxes
    jumps: Edges
    parent: Int[np.ndarray, " p"]


def can_split(boxes: Boxes) -> Bool[np.ndarray, "p 2"]:
    """Whether each axis has a float inside, and is far from underflow."""
    info, widths = np.finfo(default_float()), np.diff(boxes)[..., 0]
    return (widths > 1.25 * spacing(boxes)) & (
        widths > 16 * float(info.tiny / info.eps)
    )


def _roundest(ends: Intervals, shares: Intervals) -> Float[np.ndarray, " p"]:
    """The number with the fewest bits between those shares of each interval.

    Such cuts are exact in either precision, soon hit 0 and 1, and suit the lookup.
    """
    low, high = (ends[:, :1] + np.diff(ends) * shares).T
    step = 2.0 ** np.floor(np.log2(np.diff(ends)[:, 0] * np.diff(shares)[:, 0]))
    coarse, fine = (np.ceil(low / s) * s for s in (2 * step, step))
    cut = rounded(np.where(coarse <= high, coarse, fine))
    return np.where((ends[:, 0] < cut) & (cut < ends[:, 1]), cut, rounded(ends.mean(1)))


def _usual_cut(ends: Intervals, at_edge: Bool[np.ndarray, "p 2"]) -> np.ndarray:
    """About the middle, or a quarter from a singular edge, which gets there sooner."""
    shares = np.array([[1 / 3, 2 / 3], [0.19, 0.31], [0.69, 0.81]])
    return _roundest(ends, shares[at_edge[:, 0] + 2 * at_edge[:, 1]])


def _split(parts: Parts, axis: np.ndarray, cut: np.ndarray) -> Parts:
    """Each part's two sides in its place, or itself if its cut is NaN."""
    origin = np.repeat(np.arange(len(cut)), 1 + ~np.isnan(cut))
    box, jumps, parent = (a[origin] for a in parts)
    upper = np.flatnonzero(np.diff(origin) == 0) + 1
    for rows, side in (upper, 0), (upper - 1, 1):
        place = rows, axis[origin[rows]], side
        box[place], jumps[place] = cut[origin[rows]], False
    return Parts(box, jumps, parent)


def _across(sample: Sample, axis: int) -> Sample:
    """The sampler, with that axis as its first argument."""
    return (lambda y, x: sample(x, y)) if axis else sample


def divide(
    sample: Sample,
    boxes: Boxes,
    limits: Float[np.ndarray, "2 2"],
    jumps: Edges,
    advice: Advice,
    allowed: Float[np.ndarray, "p k"],
) -> Parts:
    """One, two or four parts for each box. One means that it has a jump on an edge."""
    each, axis, jumps = np.arange(len(boxes)), advice.axis, jumps.copy()
    cut = lambda axis: _usual_cut(boxes[each, axis], advice.at_edge[each, axis])
    first, special = cut(axis), np.zeros(len(boxes), bool)
    searched = clipped(boxes, limits)
    # A jump on an edge makes the lines along that edge rough too, if f is noisy there.
    # So it is looked for whichever axis is to be cut.
    for k in 0, 1:
        suspect = advice.rough[:, k] & ((axis == k) | advice.at_edge[:, k].any(1))
        if len(i := np.flatnonzero(suspect)):
            along, line = _across(sample, k), advice.lines[i, k, 0]
            new = features.jumps_on_edges(along, searched[i, k], line, allowed[i])
            opened = i[(new & ~jumps[i, k]).any(1)]
            jumps[i, k] |= new
            first[opened], special[opened] = np.nan, True
    for k in 0, 1:
        suspect = (axis == k) & advice.rough[:, k] & advice.aligned[:, k]
        if len(i := np.flatnonzero(suspect & ~advice.at_edge[:, k].any(1) & ~special)):
            along, ends = _across(sample, k), searched[i, k]
            place = features.kinks(along, ends, advice.lines[i, k], allowed[i])
            inside = abs((place - ends[:, 0]) / np.diff(ends)[:, 0] - 0.5) < 0.499
            first[i[inside]], special[i[inside]] = place[inside], True
    both = advice.both & ~special & can_split(boxes).all(1)
    halves = _split(Parts(boxes, jumps, each), axis, first)
    second = np.where(both, cut(1 - axis), np.nan)
    return _split(halves, 1 - axis[halves.parent], second[halves.parent])
