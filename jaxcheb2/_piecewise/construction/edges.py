"""A scan at geometrically shrinking distances from the domain's edges.

On a wide range, all of f may lie in a layer that is too thin for an even scan, as
t exp(-t) does on (0, 1e6). But close to an edge a formula may also be mere rounding
error. So these samples do not set the scale of f, and a patch must match one only if
`cancellation` finds none on the way to it.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from .gaps import Sample
from .grids import rounded, spacing
from .witnesses import Witnesses

# The distances, as shares of a side. Further out, the first patches have samples.
_FARTHEST, _NEAREST = 4e-3, 1e-12
# None is within this many floats of its edge, where their spacing would pass for noise.
LEAST_FLOATS = 256
# The way into the domain from each edge, and then from each corner.
_INWARD = np.array(
    [[1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [1, -1], [-1, 1], [-1, -1]]
)


class EdgeScan(NamedTuple):
    """A row for each sample."""

    point: Float[np.ndarray, "e 2"]
    value: Inexact[np.ndarray, "e k"]
    offset: Float[np.ndarray, "e 2"]  # From the edge or the corner to the point.
    origin: Int[np.ndarray, " e"]  # Which edge or corner that is.

    def where(self, chosen: Any) -> "EdgeScan":
        """Those rows."""
        return EdgeScan(*(a[chosen] for a in self))

    @property
    def distance(self) -> Float[np.ndarray, " e"]:
        """A measure that orders the samples of one origin."""
        return abs(self.offset).sum(1)

    @property
    def at_corner(self) -> Bool[np.ndarray, " e"]:
        """Whether each is near two edges."""
        return np.count_nonzero(self.offset, 1) == 2

    def as_witnesses(self, owner: Int[np.ndarray, " e"]) -> Witnesses:
        """Each asks for cuts parallel to its edge."""
        reach = np.where(self.offset == 0, np.inf, abs(self.offset))
        return Witnesses(self.point, self.value, reach, owner)


def scan_edges(
    sample: Sample, ends: Float[np.ndarray, "2 2"], per_edge: int, per_corner: int
) -> EdgeScan:
    """That many samples, each at another place along its edge."""
    counts = np.repeat([per_edge, per_corner], 4)
    origin, widths = np.repeat(np.arange(8), counts), np.diff(ends)[:, 0]
    shares = np.concatenate([np.geomspace(_FARTHEST, _NEAREST, n) for n in counts])
    inward = _INWARD[origin]
    along = 0.05 + 0.9 * (0.618034 * (1 + np.arange(len(origin))) % 1)
    anchor = rounded(ends[:, 0] + widths * along[:, None])
    anchor = np.select([inward > 0, inward < 0], [ends[:, 0], ends[:, 1]], anchor)
    # The two shares differ, so that a corner's samples are off the diagonal.
    point = rounded(anchor + inward * widths * shares[:, None] * [1, 0.77])
    least = LEAST_FLOATS * spacing(np.stack([anchor, point], 2))
    clear = ((inward == 0) | (abs(point - anchor) >= least)).all(1)
    point, offset = point[clear], (point - anchor)[clear]
    value = sample(*point.T).T
    return EdgeScan(point, value, offset, origin[clear]).where(
        np.isfinite(value).all(1)
    )
