"""Samples that a patch must match, though they are not its own.

A patch's own samples can miss a narrow feature that others have seen: a first scan of
the domain, the patch that it was cut from, or a small neighbour. And the tip of a cone
lies between its probes, so that is searched for.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, Int
from numpy.polynomial.chebyshev import chebvander

from ..evaluation import lookup
from ..layout import Boxes
from .cuts import Parts
from .examine import Patches
from .gaps import Sample
from .grids import rounded, to_unit

_CHUNK = 2**20
# The search for a tip takes these steps, in x and in y, at each of these scales.
_STEPS, _SCALES = np.array([-1.5, -0.5, 0.5, 1.5]), (2 / 3, 1 / 4, 1 / 11)
# Two points just beyond each edge of the unit square, and the axis along that edge.
_BEYOND = np.array([(a, b) for a in (-0.011, 1.009) for b in (0.23, 0.71)])
_BEYOND, _ALONG = np.concatenate([_BEYOND, _BEYOND[:, ::-1]]), np.repeat([1, 0], 4)


class Witnesses(NamedTuple):
    """A row for each sample."""

    point: Float[np.ndarray, "w 2"]
    value: Inexact[np.ndarray, "w k"]
    reach: Float[np.ndarray, "w 2"]  # The sides of a patch that would see it too.
    owner: Int[np.ndarray, " w"]

    def where(self, chosen: Any) -> "Witnesses":
        """Those rows."""
        return Witnesses(*(a[chosen] for a in self))

    def largest(self) -> Float[np.ndarray, " k"]:
        """The largest finite size of each output."""
        sizes = abs(self.value).astype(float)
        return sizes.max(0, where=np.isfinite(sizes), initial=0)

    def joined(self, other: "Witnesses") -> "Witnesses":
        """The rows of both."""
        return Witnesses(*map(np.concatenate, zip(self, other, strict=True)))

    def within(self, windows: Boxes) -> "Witnesses":
        """Those that are not on a jump or in a margin of their owners."""
        low, high = np.moveaxis(windows[self.owner], 2, 0)
        return self.where(((low <= self.point) & (self.point <= high)).all(1))

    def handed_to(self, parts: Parts) -> "Witnesses":
        """With the index of a part for the owner, in place of its parent's."""
        first = np.searchsorted(parts.parent, self.owner)
        owner = first
        for step in (
            1,
            2,
            3,
        ):  # The parts of a patch follow each other in ascending order.
            later = np.minimum(first + step, len(parts.box) - 1)
            reached = (parts.box[later, :, 0] <= self.point).all(1)
            owner = np.where(
                reached & (parts.parent[later] == self.owner), later, owner
            )
        return self._replace(owner=owner)

    def errors(
        self, boxes: Boxes, coeffs: Inexact[np.ndarray, "p k n n"]
    ) -> Float[np.ndarray, "w k"]:
        """How far their owners are from them."""
        return abs(self.residuals(boxes, coeffs))

    def residuals(
        self, boxes: Boxes, coeffs: Inexact[np.ndarray, "p k n n"]
    ) -> Inexact[np.ndarray, "w k"]:
        """Their owners' values less their own."""
        ends, size = boxes[self.owner], coeffs.shape[-1]
        unit = np.hstack([to_unit(self.point[:, k, None], ends[:, k]) for k in (0, 1)])
        found = np.empty(self.value.shape, np.result_type(coeffs, self.value, float))
        step = max(_CHUNK // coeffs[:1].size, 1)
        for start in range(0, len(unit), step):
            rows = slice(start, start + step)
            across, along = np.moveaxis(chebvander(unit[rows], size - 1), 1, 0)
            lines = (across[:, None, None] @ coeffs[self.owner[rows]])[:, :, 0]
            found[rows] = (lines * along[:, None]).sum(2) - self.value[rows]
        return found


def owners(boxes: Boxes, points: Float[np.ndarray, "w 2"]) -> Int[np.ndarray, " w"]:
    """The box that holds each point."""
    found: Any = lookup.locate(lookup.build(boxes, np.dtype(float)), *points.T)
    return found


def beyond_edges(
    boxes: Boxes, limits: Float[np.ndarray, "2 2"], chosen: Int[np.ndarray, " c"]
) -> tuple[Float[np.ndarray, "w 2"], Float[np.ndarray, "w 2"], Int[np.ndarray, " w"]]:
    """The points, reaches and owners of witnesses in the larger neighbours of those."""
    widths = np.diff(boxes)[..., 0]
    points = rounded(boxes[chosen, None, :, 0] + widths[chosen, None] * _BEYOND)
    points, reach = points.reshape(-1, 2), widths[chosen].repeat(len(_BEYOND), 0)
    inside = ((limits[:, 0] <= points) & (points <= limits[:, 1])).all(1)
    owner, along = owners(boxes, points), np.tile(_ALONG, len(chosen))
    wanted = inside & (widths[owner, along] > 2 * reach[np.arange(len(along)), along])
    return points[wanted], reach[wanted], owner[wanted]


def at_tips(
    sample: Sample, patches: Patches, chosen: Int[np.ndarray, " c"], allowed: np.ndarray
) -> Witnesses:
    """For each of those patches, the worst point near each of its two suspects."""
    point, value = (a[chosen] for a in (patches.suspects, patches.at_suspects))
    chosen, allowed = chosen.repeat(2), allowed.repeat(2, 0)
    low, high = np.moveaxis(patches.window[chosen], 2, 0)
    gaps, each = patches.coeffs.shape[-1] - 1, np.arange(len(chosen))
    steps = np.stack(np.meshgrid(_STEPS, _STEPS), 2).reshape(-1, 2) * np.pi / gaps
    reach = np.diff(patches.box[chosen])[..., 0] / 4
    best = Witnesses(point.reshape(-1, 2), value.reshape(allowed.shape), reach, chosen)
    for scale in _SCALES:
        # In the angle, the nodes are evenly spaced.
        cosine = np.clip(
            np.nan_to_num(2 * (best.point - low) / (high - low) - 1), -1, 1
        )
        shares = (np.cos(np.arccos(cosine) + scale * steps[:, None]) + 1) / 2
        points = np.clip(rounded(low + (high - low) * shares), low, high).reshape(-1, 2)
        again = best.where(np.tile(each, len(steps)))
        tried = best.joined(again._replace(point=points, value=sample(*points.T).T))
        errors = tried.errors(patches.box, patches.coeffs).reshape(-1, *allowed.shape)
        worst = np.where(np.isfinite(errors), errors / allowed, 0).max(2).argmax(0)
        best = tried.where(worst * len(each) + each)
    return best
