"""A scan at geometrically shrinking distances from the domain's edges.

On a wide range, all of f may lie in a layer that is too thin for an even scan, as
t exp(-t) does on (0, 1e6). But close to an edge a formula may also be mere rounding
error, as (1 - cos x) / x² is, which gives 0 for x < 1e-8. So these samples do not set
the scale of f, and a patch must match one only if f is free of such error down to it.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from . import noise
from .gaps import Sample
from .grids import rounded, spacing
from .layout import Boxes
from .witnesses import Witnesses

# The distances, as shares of a side. Further out, the first patches have samples.
_FARTHEST, _NEAREST = 4e-3, 1e-12
# None is within this many floats of its edge, where their spacing would pass for noise.
_FLOATS = 256
# The way into the domain from each edge, and then from each corner.
_INWARD = np.array(
    [[1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [1, -1], [-1, 1], [-1, -1]]
)
# On the way to a sample there is a walk at each of these multiples of its distance. It
# covers 5% of its own distance.
_MULTIPLES = 2.0 ** np.arange(40)[::-1]
_WALKS = np.outer(_MULTIPLES, 1 + 0.05 * noise.WALK / noise.WALK[-1])
# Cancellation is noise of this share of the residual, and of this many times the noise
# further out. Below the last share of the sample's error, it may be the steep tail of a
# real layer. All three are empirical.
_SHARE, _GROWTH, _NEGLIGIBLE = 1 / 100, 8, 1e-7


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
        return self.offset.all(1)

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
    least = _FLOATS * spacing(np.stack([anchor, point], 2))
    clear = ((inward == 0) | (abs(point - anchor) >= least)).all(1)
    point, offset = point[clear], (point - anchor)[clear]
    value = sample(*point.T).T
    return EdgeScan(point, value, offset, origin[clear]).where(
        np.isfinite(value).all(1)
    )


def rounding_depth(
    sample: Sample,
    scan: EdgeScan,
    boxes: Boxes,
    windows: Boxes,
    coeffs: Inexact[np.ndarray, "e k n n"],
    rounding: Float[np.ndarray, "e k"],
) -> Float[np.ndarray, "e k"]:
    """The distance at which f turns to rounding error on the way to each sample, or 0.

    That takes noise on two walks in a row, since a jump disturbs only one. The other
    arguments are those of each sample's patch.
    """
    shifts = scan.offset[:, None, None] * (_WALKS[..., None] - 1)
    points = rounded(scan.point[:, None, None] + shifts)
    low, high = np.moveaxis(windows[:, None, None], -1, 0)
    inside = ((low <= points) & (points <= high)).all((2, 3))
    owner = np.nonzero(inside)[0].repeat(len(noise.WALK))
    flat = points[inside].reshape(-1, 2)
    if not len(flat):
        return np.zeros(rounding.shape)
    found = Witnesses(flat, sample(*flat.T).T, flat, owner).residuals(boxes, coeffs)
    residuals = np.zeros((*points.shape[:3], found.shape[1]), found.dtype)
    residuals[inside] = found.reshape(-1, *residuals.shape[2:])
    residuals = np.moveaxis(residuals, 3, 1)  # [sample, output, walk, step]

    level, error = noise.deviation(residuals), np.nan_to_num(abs(residuals)).max(-1)
    outermost = (level * (np.cumsum(inside, 1) <= 2)[:, None]).max(-1)
    floor = np.max([rounding, _GROWTH * outermost, _NEGLIGIBLE * error[..., -1]], 0)
    noisy = level > np.maximum(_SHARE * error, floor[..., None])
    twice = noisy[..., :-1] & noisy[..., 1:]
    return (_MULTIPLES[:-1] * twice).max(-1) * scan.distance[:, None]
