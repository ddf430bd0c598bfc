"""The failing patches that a split would not improve.

A patch is too narrow if the axis to be cut has no float inside. It is noise-limited if
noise explains the error of every output that fails. Four explanations are tried, the
cheapest first:

1. The rounding error of the series itself.
2. Noise all over the patch.
3. Noise at one of its two worst samples.
4. Cancellation that grows towards an edge.

A noise-limited patch is not split, and is judged by `Mesh.allowed_noise` from then on.
The thresholds are empirical.
"""

import numpy as np
from jaxtyping import Bool, Float

from ...tolerance import PATCH_ROUNDING, most_rounding
from ..estimation.estimate import MIN_SAFETY_FACTOR
from ..estimation.patches import WORST_VALIDATION_POINT, Indices
from ..mesh import Mesh, PatchStatus
from ..noise.cancellation import cancellation_onset
from ..noise.detection import (
    MAX_NOISE_SIGMAS,
    is_noise_at_points,
    noise_level_on_patches,
)
from ..sampling.floats import INWARD, MIN_EDGE_DISTANCE_ULPS, float_spacing
from ..sampling.windows import MARGIN_SHARES
from ..splitting.cuts import can_split

# An observed error of up to this many eps times |f| is the rounding of the series and
# of f, and needs no test.
_MAX_PLAIN_ROUNDING = 2 * PATCH_ROUNDING
# Long transects are used if the error is below this share of the patch's variation. f
# is then nearly resolved, so that a polynomial fits all but its noise.
# Test: test_noise_names_an_atol_that_works.
_MAX_ERROR_SHARE_FOR_LONG_STEPS = 1e-3
# A noisy patch that only just fails is still split, as it may have a kink as well. It
# is not if the standard deviation alone exceeds this share of the tolerance.
# Test: test_noise_names_an_atol_that_works.
_HOPELESS_NOISE_SHARE = 0.7

# Noise is looked for at a patch's worst samples if its error is below this share of its
# variation. A larger one is nearly always an unresolved feature.
# Test: test_the_default_tolerance_allows_for_cancellation.
_MAX_LOCAL_NOISE_SHARE_OF_VARIATION = 0.01
# It is also looked for below this share of |f|, for a patch that hardly varies.
# Empirical; no test pins its value.
_MAX_LOCAL_NOISE_SHARE_OF_MAGNITUDE = 1e-5
# Cancellation beside an edge must be at least this share of a patch's error. The share
# is small because the error is largest closer in, where f is smooth again, and wrong.
# Test: test_the_steps_of_rounding_error_are_not_taken_for_jumps.
_MIN_CANCELLATION_SHARE = 0.01

# A pointwise tolerance counts as uniform on a patch if it varies by at most this
# factor.
# Test: test_a_wide_range.
_MAX_TOLERANCE_VARIATION = 4
# Noise of this many times the largest accepted rounding error is not rounding, so it
# would not shrink with |f|.
# Test: test_a_wide_range.
_MIN_NOISE_OVER_ROUNDING = 100


def set_aside_incurable(mesh: Mesh, chosen: Indices) -> Indices:
    """Set the status of these failing patches, and return those worth a split."""
    patches = mesh.patches
    failing = mesh.estimated_errors(chosen) > mesh.allowed_errors(chosen)
    is_noisy = np.asarray((_is_noise_limited(mesh, chosen, failing) | ~failing).all(1))
    # Noise is no larger between the validation points than at them.
    patches.safety_factor[chosen] = np.where(
        is_noisy[:, None] & failing, MIN_SAFETY_FACTOR, patches.safety_factor[chosen]
    )
    axis = patches.hints.axis[chosen]
    is_narrow = ~can_split(patches.box[chosen])[np.arange(len(chosen)), axis]
    mesh.status[chosen] = np.select(
        [is_noisy, is_narrow],
        [PatchStatus.NOISE_LIMITED, PatchStatus.TOO_NARROW],
        default=PatchStatus.REFINABLE,
    )
    return chosen[~(is_noisy | is_narrow)]


def _is_noise_limited(
    mesh: Mesh, chosen: Indices, failing: Bool[np.ndarray, "c k"]
) -> Bool[np.ndarray, "c k"]:
    """Whether each output's error is all noise, and its parts would do no better."""
    patches = mesh.patches
    observed = patches.observed_error[chosen]
    magnitude = patches.max_magnitude[chosen]
    is_noise = observed <= _MAX_PLAIN_ROUNDING * mesh.settings.eps * magnitude
    is_noise |= _is_uniform_noise(mesh, chosen)
    would_remain = _would_noise_remain(mesh, chosen)
    for test in _is_noise_at_worst_samples, _is_cancellation_at_edge:
        is_noise |= test(mesh, chosen, failing & would_remain & ~is_noise)
    return would_remain & is_noise


def _would_noise_remain(mesh: Mesh, chosen: Indices) -> Bool[np.ndarray, "c k"]:
    """Whether noise would be as large on the parts, relative to their tolerances.

    Under a uniform tolerance it always would. Under a pointwise one, where |f| varies
    widely, the parts with small |f| are rid of the rounding error of the large values.
    """
    patches = mesh.patches
    tolerance = mesh.settings.tolerance
    magnitude = patches.max_magnitude[chosen]
    loosest = tolerance.allowed(mesh.scale, magnitude)
    is_uniform = mesh.allowed_errors(chosen) >= loosest / _MAX_TOLERANCE_VARIATION
    max_rtol = _MIN_NOISE_OVER_ROUNDING * most_rounding(mesh.settings.eps)
    is_beyond_rounding = patches.observed_error[chosen] > max_rtol * magnitude
    # At a zero of f, no part can meet a purely relative tolerance.
    is_unattainable = patches.has_zero[chosen] & (tolerance.atol == 0)
    return is_uniform | is_beyond_rounding | is_unattainable


def _variation(mesh: Mesh, chosen: Indices) -> Float[np.ndarray, "c k"]:
    """A bound on how far each patch departs from its constant term."""
    sizes = abs(mesh.patches.coeffs[chosen])
    return sizes.sum((2, 3)) - sizes[..., 0, 0]


def _is_uniform_noise(mesh: Mesh, chosen: Indices) -> Bool[np.ndarray, "c k"]:
    """Whether noise all over a patch explains its error, and settles its outcome."""
    patches = mesh.patches
    observed = patches.observed_error[chosen]
    level = np.zeros(observed.shape)
    is_candidate = patches.hints.rough_throughout[chosen, patches.hints.axis[chosen]]
    if is_candidate.any():
        candidates = chosen[is_candidate]
        small = _MAX_ERROR_SHARE_FOR_LONG_STEPS * _variation(mesh, candidates)
        use_long_steps = np.asarray((observed[is_candidate] < small).any(1))
        level[is_candidate] = noise_level_on_patches(
            mesh.f, patches.window[candidates], use_long_steps
        )
    is_acceptable = observed <= mesh.allowed_noise(chosen)
    is_hopeless = level > _HOPELESS_NOISE_SHARE * mesh.allowed_errors(chosen)
    return (is_acceptable | is_hopeless) & (observed <= MAX_NOISE_SIGMAS * level)


def _is_noise_at_worst_samples(
    mesh: Mesh, chosen: Indices, undecided: Bool[np.ndarray, "c k"]
) -> Bool[np.ndarray, "c k"]:
    """Whether noise at either of a patch's worst samples explains its error."""
    patches = mesh.patches
    observed = patches.observed_error[chosen]
    max_noise = np.maximum(
        _MAX_LOCAL_NOISE_SHARE_OF_VARIATION * _variation(mesh, chosen),
        _MAX_LOCAL_NOISE_SHARE_OF_MAGNITUDE * patches.max_magnitude[chosen],
    )
    candidates = undecided & (observed < max_noise)
    candidates &= patches.hints.rough[chosen].any(1, keepdims=True)
    is_noise = np.zeros_like(candidates)
    if not candidates.any():
        return is_noise
    for points in patches.worst_points[chosen].swapaxes(0, 1):
        errors = observed * (candidates & ~is_noise)
        is_noise |= is_noise_at_points(mesh.f, patches.window[chosen], points, errors)
    return is_noise


def _is_cancellation_at_edge(
    mesh: Mesh, chosen: Indices, undecided: Bool[np.ndarray, "c k"]
) -> Bool[np.ndarray, "c k"]:
    """Whether rounding error that grows towards an edge explains a patch's error.

    Parts would sample closer still, and take the steps of that error for jumps of f.
    """
    patches = mesh.patches
    boxes = patches.box[chosen]
    cancels = np.zeros_like(undecided)

    # The edges to test have a margin, or are rough and on the domain's boundary.
    on_boundary = mesh.f.clip(boxes) == mesh.f.bounds
    is_rough = on_boundary & patches.hints.rough_at_edge[chosen]
    edges = patches.unchecked_margins[chosen] | is_rough
    margins = np.diff(boxes) * MARGIN_SHARES
    edges &= margins >= MIN_EDGE_DISTANCE_ULPS * float_spacing(boxes)[..., None]
    i, axis, side = np.nonzero(edges & np.reshape(undecided.any(1), (-1, 1, 1)))
    if not len(i):
        return cancels

    # The second of the two transects that show it has at most half the noise of the
    # first, hence the factor 2.
    observed = patches.observed_error[chosen]
    to_explain = np.minimum(mesh.allowed_noise(chosen), observed)
    min_level = to_explain / (2 * MAX_NOISE_SIGMAS)
    min_level = np.maximum(min_level, _MIN_CANCELLATION_SHARE * observed)
    min_level = np.maximum(min_level, mesh.rounding_errors(chosen))

    # Approach the edge in line with the worst validation point, to a margin's width.
    is_across = np.arange(2) == axis[:, None]
    worst_point = patches.worst_points[chosen[i], WORST_VALIDATION_POINT]
    on_edge = np.where(is_across, boxes[i, axis, side, None], worst_point)
    offset = is_across * (margins * INWARD)[i, axis, side, None]
    onset = cancellation_onset(
        mesh.f,
        patches,
        owner=chosen[i],
        point=on_edge + offset,
        offset=offset,
        min_level=min_level[i],
    )
    np.logical_or.at(cancels, i, onset > 0)
    return cancels & undecided
