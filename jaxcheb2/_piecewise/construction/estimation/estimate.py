"""New patches from boxes: sample, interpolate, and estimate the error.

The largest error on a patch exceeds that at its validation points by a factor of about
1 where f is smooth, up to 3 on a kink, and 10 on a cusp. In the last two cases the
observed error also exceeds the tail of the coefficients. So the ratio of error to tail
sets a safety factor. For a cusp that is not enough, and a patch that may hold one is
marked for the search in `validation/tips`. All of this is empirical.
"""

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from ...layout import Boxes
from ...tolerance import PATCH_ROUNDING, Tolerance, min_magnitude
from ..sampling.function import SampledFunction
from ..sampling.windows import EdgeFlags, sample_patches
from .patches import PatchTable, SplitHints
from .split_hints import axis_to_cut, split_hints, steeper_axis
from .tails import PatchTails, patch_tails

# The safety factor where f is smooth, or where the error is noise.
# Calibration: piecewise/early pulse, piecewise/singular edge.
# Test: test_the_papers_even_example.
MIN_SAFETY_FACTOR = 1.3
# The largest safety factor, which covers a kink.
# Calibration: piecewise/oblique kink, piecewise/singular edge.
# Test: test_oblique_kinks.
MAX_SAFETY_FACTOR = 4.0
# Between those bounds, the factor is this multiple of the ratio of error to tail.
# Calibration: piecewise/oblique kink, piecewise/cusp.
# Test: test_oblique_kinks.
_SAFETY_PER_ERROR_TO_TAIL = 2.5
# A patch that seems smooth may still hold a tip, if its tails are localised along both
# axes and its observed error exceeds this share of them.
# Test: test_a_sharp_point_anywhere.
_TIP_ERROR_TO_TAIL = 0.4
# In weights, the tolerance is at least this share of |f|. It only prevents overflow.
_MIN_WEIGHTING_RTOL = 1e-30


def build_patches(
    f: SampledFunction,
    boxes: Boxes,
    jump_edges: EdgeFlags,
    *,
    degree: int,
    tolerance: Tolerance,
    scale: Float[np.ndarray, " k"],
) -> PatchTable:
    """The patches on those boxes. `scale` is the largest |f| known elsewhere."""
    samples = sample_patches(f, boxes, jump_edges, degree)
    grid = samples.grid
    dtype = samples.values.dtype
    eps = float(np.finfo(dtype).eps)
    each = np.arange(len(boxes))

    # Interpolate in double, whatever the precision of f. Until the table is filled,
    # the outputs are the first dimension and the patches the second.
    values = samples.values.astype(np.result_type(dtype, float), copy=False)
    at_nodes, at_validation = grid.separate(values)
    coeffs, residuals = grid.interpolate(at_nodes, at_validation)
    errors = abs(residuals)
    observed_error = errors.max(2)

    largest = abs(values).max(2)
    if tolerance.relative:
        smallest = np.maximum(min_magnitude(at_nodes), eps * abs(values).min(2))
        has_zero = _has_zero(values)
    else:
        smallest = largest
        has_zero = np.zeros(largest.shape, bool)
    weights = _error_weights(tolerance, scale, largest=largest, smallest=smallest)
    # This indexes each patch's worst output, which decides how the patch is split.
    worst = (observed_error * weights).argmax(0), each

    tails = patch_tails(coeffs, weights)
    error_to_tail = np.nan_to_num(observed_error / tails.largest.max(1).T)
    safety_factor = np.clip(
        _SAFETY_PER_ERROR_TO_TAIL * error_to_tail, MIN_SAFETY_FACTOR, MAX_SAFETY_FACTOR
    )

    # Where the rounding error of the largest |f| exceeds the tolerance of the smallest,
    # resolving f better is no use. The range of |f| on the patch must shrink first.
    rounding_fails = PATCH_ROUNDING * eps * largest * weights > 1
    range_too_wide = (rounding_fails & ~has_zero & tolerance.relative)[worst]
    axis = axis_to_cut(samples, coeffs, tails, weights, eps)
    axis[range_too_wide] = steeper_axis(at_nodes[worst][range_too_wide])
    hints = split_hints(
        grid,
        tails,
        axis=axis,
        error_to_tail=error_to_tail[worst],
        one_axis_only=range_too_wide,
    )

    rows = each[:, None]
    columns = _worst_sample_indices(tails, axis, errors[worst], degree)
    return PatchTable(
        box=boxes,
        jump_edges=jump_edges,
        window=samples.windows,
        unchecked_margins=samples.margins,
        infinite_point=samples.infinite_point,
        needs_tip_search=_may_have_tip(hints, tails, error_to_tail[worst]),
        coeffs=coeffs.swapaxes(0, 1).astype(dtype),
        observed_error=observed_error.T,
        safety_factor=safety_factor.T,
        max_magnitude=largest.T,
        min_magnitude=smallest.T,
        has_zero=has_zero.T,
        worst_points=np.stack([z[rows, columns] for z in grid.points()], 2),
        worst_values=np.moveaxis(values[:, rows, columns], 0, 2),
        hints=hints,
    )


def _has_zero(values: Inexact[np.ndarray, "k p s"]) -> Bool[np.ndarray, "k p"]:
    """Whether f changes sign on each patch, or is 0 at some samples but not at all."""
    signs = values != 0 if np.iscomplexobj(values) else np.sign(values)
    return (signs != signs[..., :1]).any(2)


def _error_weights(
    tolerance: Tolerance,
    scale: Float[np.ndarray, " k"],
    *,
    largest: Float[np.ndarray, "k p"],
    smallest: Float[np.ndarray, "k p"],
) -> Float[np.ndarray, "k p"]:
    """The reciprocal of the allowed error, by which outputs can be compared."""
    new_scale = np.maximum(scale, largest.max(1))
    allowed = tolerance.allowed(new_scale[:, None], smallest)
    floor = np.maximum(_MIN_WEIGHTING_RTOL * largest, np.finfo(float).tiny)
    return 1 / np.maximum(allowed, floor)


def _may_have_tip(
    hints: SplitHints, tails: PatchTails, error_to_tail: Float[np.ndarray, " p"]
) -> Bool[np.ndarray, " p"]:
    """Whether each patch is rough on only a few lines, as around a singular point."""
    clearly = (hints.rough & tails.is_localised).any(1)
    faintly = tails.is_localised.all(1) & (error_to_tail > _TIP_ERROR_TO_TAIL)
    return clearly | faintly


def _worst_sample_indices(
    tails: PatchTails,
    axis: Int[np.ndarray, " p"],
    errors: Float[np.ndarray, "p v"],
    degree: int,
) -> Int[np.ndarray, "p 2"]:
    """The places in `grid.points()` of the roughest node and worst validation point."""
    each = np.arange(len(axis))
    size = degree + 1
    along = tails.roughest_node[each, axis]
    line = tails.lines[each, axis, 0]
    node = np.where(axis == 1, line * size + along, along * size + line)
    return np.stack([node, size**2 + errors.argmax(1)], 1)
