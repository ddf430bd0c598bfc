"""A closer look at rough patches: for a jump on an edge, or for a kink.

Halving alone would spend fifty patches on a kink, and the square of that where two
cross. Both searches take the patches with the axis to be split first.
"""

import numpy as np
from jaxtyping import Bool, Float

from ..._inputs.precision import default_float
from .gaps import SLOP, Sample
from .grids import Intervals, hair, rounded, spacing

# The steps from an edge at which a jump is looked for. The last four show how much f
# changes without one. With fewer, noise would often pass for a jump.
_FROM_EDGE = np.array([0, 1, 6, 23, 41, 64])
# The search for a kink has this many points a line. It must stand out so many times.
_ZOOM, _CONFIRMATIONS = 33, 3


def jumps_on_edges(
    sample: Sample,
    ends: Intervals,
    line: Float[np.ndarray, " p"],
    allowed: Float[np.ndarray, "p k"],
) -> Bool[np.ndarray, "p 2"]:
    """Whether f at each end is not the limit of its values inside."""
    widths = np.diff(ends)
    steps = SLOP * hair(ends, widths)
    roomy = widths > 256 * steps
    x = ends[..., None] + (roomy * steps * [1, -1])[..., None] * _FROM_EDGE
    values = sample(rounded(x), line[:, None, None])
    changes = abs(values - values[..., 1:2])
    return (
        changes[..., 0] > 8 * changes[..., 2:].max(-1) + allowed.T[..., None] / 8
    ).any(0)


def kinks(
    sample: Sample,
    ends: Intervals,
    lines: Float[np.ndarray, "p 2"],
    allowed: Float[np.ndarray, "p k"],
) -> Float[np.ndarray, " p"]:
    """Where both lines have a kink or a jump, to the nearest float, or else NaN.

    Each step zooms in on the largest fourth difference, for as long as that stands out.
    """
    found, active = np.full(len(ends), np.nan), np.arange(len(ends))
    finest = 2.0 ** np.floor(
        np.log2(np.diff(ends)[:, 0] * np.finfo(default_float()).eps / 16)
    )
    bracket = ends
    for step in range(64):
        gap = np.maximum(spacing(bracket), finest[active])
        stride = (
            np.maximum(np.floor(np.diff(bracket)[:, 0] / (_ZOOM - 1) / gap), 1) * gap
        )
        first = np.ceil(bracket[:, 0] / gap) * gap
        x = first[:, None] + stride[:, None] * np.arange(_ZOOM)
        x = rounded(np.clip(x, ends[active, :1], ends[active, 1:]))
        values = sample(x[:, None], lines[active, :, None])
        unit = np.maximum(allowed[active].T, np.finfo(float).tiny)
        values = values / unit[..., None, None]
        bends, each = _on_both_lines(values, 4), np.arange(len(active))
        at = bends.argmax(1)
        clear = bends.max(1) > 8 * np.median(bends, 1)
        sure = clear & ((step + 1 >= _CONFIRMATIONS) | (stride == gap))
        cut = _place(x, values, at, stride == gap)
        found[active[sure]] = np.where(abs(cut) <= 2 * stride, 0, cut)[sure]
        going = clear & (stride > gap)
        bracket = np.stack([x[each, at], x[each, at + 4]], 1)[going]
        if not len(active := active[going]):
            break
    return found


def _place(
    x: Float[np.ndarray, "p zoom"],
    values: np.ndarray,
    at: np.ndarray,
    finest: np.ndarray,
) -> Float[np.ndarray, " p"]:
    """A kink's centre of curvature, near `at`, or the place of a jump."""
    each = np.arange(len(x))[:, None]
    near = at[:, None] + np.arange(3)
    curvature = _on_both_lines(values, 2)[each, near]
    shares = curvature / curvature.sum(1, keepdims=True)
    centre = x[each, near[:, 1:2] + 1]
    kink = rounded(centre[:, 0] + (shares * (x[each, near + 1] - centre)).sum(1))
    rises = _on_both_lines(values, 1)
    steep = rises.max(1) > 1.5 * np.sort(rises)[:, -4]
    top = (rises >= 0.9 * rises.max(1, keepdims=True)).argmax(1) + 1
    # A jump lies between two floats. It is taken to be at the one that a person would
    # have typed, whichever side f itself gives there.
    before, beyond = x[each[:, 0], top - 1], x[each[:, 0], top]
    jump = np.where(_digits(before) + 2 < _digits(beyond), before, beyond)
    return np.where(steep & finest, jump, kink)


def _digits(z: Float[np.ndarray, " p"]) -> np.ndarray:
    """The lengths of the shortest decimals that give those floats."""
    texts = map(np.format_float_scientific, z.astype(default_float()))
    return np.array([len(text.partition("e")[0]) for text in texts], int)


def _on_both_lines(values: np.ndarray, order: int) -> Float[np.ndarray, "p places"]:
    """The differences' sizes, in the worst output. A NaN counts as most of all."""
    with np.errstate(all="ignore"):
        sizes = abs(np.diff(values, order))
    return np.where(np.isfinite(sizes), sizes, np.finfo(float).max / 16).max(0).min(1)
