"""How close to an edge a formula can be believed.

On the way to 0, (1 - cos x) / x² first grows noisy, and then is smooth again, and
wrong: it gives 0 for x < 1e-8. So nothing is believed beyond the first such noise.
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
# Cancellation is noise of this share of the residual, and of this many times the noise
# furthest out. Below the last share of the next walk's residual, it is the steep tail
# of a real layer. All three are empirical.
_SHARE, _GROWTH, _NEGLIGIBLE = 1 / 100, 8, 1e-7


def onset(
    sample: Sample,
    patches: Patches,
    owner: Int[np.ndarray, " e"],
    point: Float[np.ndarray, "e 2"],
    offset: Float[np.ndarray, "e 2"],
    rounding: Float[np.ndarray, "e k"],
) -> Float[np.ndarray, "e k"]:
    """The multiple of each point's `offset` from its edge at which f cancels, or 0.

    That takes noise on two walks in a row, since a jump disturbs only one.
    """
    shifts = offset[:, None, None] * (_WALKS[..., None] - 1)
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
    twice &= level[..., :-1] > _NEGLIGIBLE * error[..., 1:]
    return (_MULTIPLES[:-1] * twice).max(-1)
