"""Which axis of a patch to cut, and what kind of roughness to search for first.

Refinement is anisotropic: normally only the axis with the larger tail is cut, so that a
singular edge gets thin strips and not a mass of small squares. The hints are computed
for every new patch, since its samples are not kept.
"""

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from ..sampling.grid import PatchGrid
from ..sampling.windows import PatchSamples
from .patches import SplitHints
from .tails import PatchTails

# The tails' own rounding error, in eps times the variation of f along the axis.
# Calibration: piecewise/oblique kink.
_TAIL_ROUNDING = 16
# Both axes count as rough if the observed error exceeds this share of the tail. Where f
# is smooth, the error is smaller than that.
# Calibration: piecewise/cusp.
# Test: test_a_kink_along_an_axis.
# Test: test_a_singular_edge.
_ROUGH_ERROR_TO_TAIL = 0.8
# Both axes are cut at once, which saves sampling the halves, if each has a tail of more
# than this many tolerances.
# Calibration: piecewise/early pulse, relative/peak.
# Test: test_a_generation_is_sampled_in_one_call.
_MIN_TAIL_FOR_BOTH_AXES = 30
# The two tails must also be within this factor of each other.
# Test: test_a_singular_edge.
_MAX_TAIL_RATIO_FOR_BOTH_AXES = 30
# An error of this many times the tail comes from something that the nodes missed. The
# tails then say nothing about the axis, so both are cut.
# Calibration: piecewise/kink, piecewise/cusp.
# Test: test_a_singular_edge.
_UNINFORMATIVE_ERROR_TO_TAIL = 20


def axis_to_cut(
    samples: PatchSamples,
    coeffs: Inexact[np.ndarray, "k p n n"],
    tails: PatchTails,
    weights: Float[np.ndarray, "k p"],
    eps: float,
) -> Int[np.ndarray, " p"]:
    """The axis along which each patch is less well resolved."""
    # If both tails are only rounding, this term chooses the axis along which f varies.
    # Its variation is judged by the linear and quadratic coefficients.
    low_terms = np.stack([coeffs[..., 1:3, 0], coeffs[..., 0, 1:3]], 2)
    variation = (abs(low_terms).sum(3) * weights[..., None]).max(0)
    priority = tails.typical + _TAIL_ROUNDING * eps * variation

    # Repeated nodes zero the top coefficients, so the tail is no guide, and that axis
    # goes first. But once every float is a node the axis is exact, and it goes last.
    for k, axis in enumerate(samples.grid):
        priority[axis.has_repeated_nodes(), k] = np.inf
        priority[axis.has_every_float(samples.windows[:, k]), k] = -1
    return priority.argmax(1)


def steeper_axis(at_nodes: Inexact[np.ndarray, "p n n"]) -> Int[np.ndarray, " p"]:
    """The axis with the largest step between nodes, relative to |f| there.

    Cutting it does most to shrink the range of |f| on a patch.
    """
    steepest = []
    for lines in at_nodes.mT, at_nodes:
        smaller = np.minimum(abs(lines[..., 1:]), abs(lines[..., :-1]))
        steps = abs(np.diff(lines)) / np.maximum(smaller, np.finfo(float).tiny)
        steepest.append(steps.max((1, 2)))
    return np.argmax(steepest, 0)


def split_hints(
    grid: PatchGrid,
    tails: PatchTails,
    *,
    axis: Int[np.ndarray, " p"],
    error_to_tail: Float[np.ndarray, " p"],
    one_axis_only: Bool[np.ndarray, " p"],
) -> SplitHints:
    """Classify the roughness of each patch, and decide whether to cut both axes."""
    rough = tails.decays_slowly | (error_to_tail > _ROUGH_ERROR_TO_TAIL)[:, None]

    both_unresolved = tails.typical.min(1) > np.maximum(
        _MIN_TAIL_FOR_BOTH_AXES, tails.typical.max(1) / _MAX_TAIL_RATIO_FOR_BOTH_AXES
    )
    # One cut along a kink may resolve both axes, so a second would be wasted.
    may_have_kink = (rough & tails.is_aligned).any(1)
    both_axes = both_unresolved & ~may_have_kink
    both_axes |= error_to_tail > _UNINFORMATIVE_ERROR_TO_TAIL

    end_nodes = [0, grid.x.nodes.shape[1] - 1]
    lines_along_x = np.take_along_axis(grid.y.nodes, tails.lines[:, 0], 1)
    lines_along_y = np.take_along_axis(grid.x.nodes, tails.lines[:, 1], 1)
    return SplitHints(
        axis=axis,
        both_axes=both_axes & ~one_axis_only,
        rough=rough,
        rough_throughout=rough & ~tails.is_localised,
        rough_at_edge=rough[..., None] & (tails.roughest_node[..., None] == end_nodes),
        lines=np.stack([lines_along_x, lines_along_y], 1),
        aligned=tails.is_aligned,
    )
