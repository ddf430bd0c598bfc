"""How close to an edge a formula can be believed.

On the way to 0, (1 - cos x) / x² first grows noisy, and then is smooth again, and
wrong: it gives 0 for x < 1e-8. So nothing is believed beyond the first such noise.

A polynomial also fails to explain a jump, a steep layer or a fast oscillation, which
must be resolved. Rounding error differs from each in turn: it shows on successive
walks, it grows only as a power of 1 / distance, and it persists on much shorter walks.
"""

import numpy as np
from jaxtyping import Float, Int

from . import noise
from .examine import Patches
from .gaps import Sample
from .grids import rounded
from .witnesses import Witnesses

# On the way to a point there is a walk at each of these multiples of its distance from
# the edge. A walk covers 5% of its own distance.
_MULTIPLES = 2.0 ** np.arange(56)[::-1]
_WALKS = np.outer(_MULTIPLES, 1 + 0.05 * noise.WALK / noise.WALK[-1])
# The rest are empirical. Noise is at least this share of the residual f - series on its
# walk. A smaller share is what the polynomial leaves of a smooth residual.
_SHARE = 1 / 100
# It is this many times the noise furthest from the edge, which f has everywhere.
_GROWTH = 8
# It is at least this share of the residual on the next walk, at half the distance. Only
# the exponential tail of a layer grows faster than that.
_OF_NEXT = 1e-7
# On shorter walks it keeps this share of its level. One jump has about half the level
# of many.
_KEPT = 1 / 8
# It also keeps this share of the least level that counts, so that the ordinary rounding
# of a small oscillation does not pass for it.
_KEPT_OF_FLOOR = 1 / 3


def onset(
    sample: Sample,
    patches: Patches,
    owner: Int[np.ndarray, " e"],
    point: Float[np.ndarray, "e 2"],
    offset: Float[np.ndarray, "e 2"],
    rounding: Float[np.ndarray, "e k"],
) -> Float[np.ndarray, "e k"]:
    """The multiple of each point's `offset` from its edge at which f cancels, or 0.

    That takes noise above `rounding` on two walks in a row, and on ever shorter parts
    of the outer one.
    """
    shifts = offset[:, None, None] * (_WALKS[..., None] - 1)
    point = rounded(point)
    points = rounded(point[:, None, None] + shifts)
    low = np.minimum(patches.window[owner, :, 0], point)[:, None, None]
    high = np.maximum(patches.window[owner, :, 1], point)[:, None, None]
    inside = ((low <= points) & (points <= high)).all((2, 3))
    if not inside.any():
        return np.zeros(rounding.shape)
    flat = points[inside].reshape(-1, 2)
    owners = owner[np.nonzero(inside)[0]].repeat(len(noise.WALK))
    walked = Witnesses(flat, sample(*flat.T).T, np.zeros_like(flat), owners)
    found = walked.residuals(patches.box, patches.coeffs)
    residuals = np.zeros((*points.shape[:3], found.shape[1]), found.dtype)
    residuals[inside] = found.reshape(-1, *residuals.shape[2:])
    residuals = np.moveaxis(residuals, 3, 1)  # [point, output, walk, step]

    level = noise.deviation(residuals)
    error = abs(residuals).max(-1, where=np.isfinite(residuals), initial=0)
    outermost = (level * (np.cumsum(inside, 1) <= 2)[:, None]).max(-1)
    floor = np.maximum(rounding, _GROWTH * outermost)[..., None]
    noisy = level > np.maximum(_SHARE * error, floor)
    twice = noisy[..., :-1] & noisy[..., 1:]
    twice &= level[..., :-1] > _OF_NEXT * error[..., 1:]

    least = np.maximum(_KEPT * level, _KEPT_OF_FLOOR * floor)
    multiple = np.zeros(rounding.shape)
    for walk in np.flatnonzero(twice.any((0, 1))):  # From the outermost inwards.
        asked = twice[..., walk] & (multiple == 0)
        first, last = points[:, walk, 0], points[:, walk, -1]
        wanted = np.where(asked, least[..., walk], np.inf)
        multiple[noise.persists(sample, first, last - first, wanted)] = _MULTIPLES[walk]
    return multiple
