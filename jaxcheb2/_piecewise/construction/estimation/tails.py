"""The resolution test of a patch: how its coefficients decay along each axis.

On each grid line the patch is a series in one variable. Its last few coefficients show
how well that line is resolved, and the polynomial that they form is largest near
whatever is unresolved. Comparing the lines tells the kinds of roughness apart:

| f has | The tails are large on | They peak at |
|---|---|---|
| a kink or a jump parallel to an axis | all lines that cross it | the same node |
| a singular edge | all lines that meet it | the first or last node |
| a singular point | a few lines | |
| noise | all lines | unrelated nodes |

The thresholds are empirical. They mostly steer the splitting, so a wrong answer tends
to cost patches rather than accuracy.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int
from numpy.polynomial.chebyshev import chebvander

from ...._kernels.transform import chebyshev_points

# The number of trailing coefficients that are examined: two pairs, to give a rate.
_TAIL_TERMS = 4
# Decay is slow if the last pair is more than this share of the pair before it.
# Calibration: piecewise/early pulse, piecewise/damped oscillation.
# Test: test_a_kink_along_an_axis.
# Test: test_a_singular_edge.
_SLOW_DECAY_RATIO = 0.25
# Roughness is localised if the mean tail of the lines is below this share of the worst.
# Calibration: piecewise/oblique kink, piecewise/cusp.
# Test: test_noise_names_an_atol_that_works.
_LOCALISED_SHARE = 0.35
# The second line is at least 1 / this of the grid from the worst, so that one singular
# point does not show on both.
# Calibration: piecewise/oblique kink, piecewise/kink.
_LINE_SEPARATION_DIVISOR = 3
# Two lines are rough at the same place if the cosine between their tails exceeds this.
# Calibration: piecewise/oblique kink, piecewise/kink.
# Test: test_a_kink_along_an_axis.
_MIN_ALIGNED_COSINE = 0.98
# The second line's tail must also be within this factor of the first's, or it may be
# only the distant trace of a feature on the first.
# Test: test_a_kink_along_an_axis.
_MAX_ALIGNED_RATIO = 16


class PatchTails(NamedTuple):
    """The result of the resolution test. The second dimension is the axis, x or y.

    Attributes:
        largest: The tail of each output, on the line where it is largest.
        typical: The tail on a typical line, in tolerances, in the worst output.
        decays_slowly: Whether the coefficients on the worst line decay slowly.
        is_localised: Whether a few lines are far worse than the rest.
        is_aligned: Whether the two `lines` are rough at the same place.
        lines: The indices of the worst line, and of the worst that is far from it.
        roughest_node: The index of the node at which the worst line's tail peaks.
    """

    largest: Float[np.ndarray, "p 2 k"]
    typical: Float[np.ndarray, "p 2"]
    decays_slowly: Bool[np.ndarray, "p 2"]
    is_localised: Bool[np.ndarray, "p 2"]
    is_aligned: Bool[np.ndarray, "p 2"]
    lines: Int[np.ndarray, "p 2 2"]
    roughest_node: Int[np.ndarray, "p 2"]


def patch_tails(
    coeffs: Inexact[np.ndarray, "k p n n"], weights: Float[np.ndarray, "k p"]
) -> PatchTails:
    """Test both axes. The `weights` convert each output's errors to tolerances."""
    along_x = _along_last_axis(coeffs.mT, weights)
    along_y = _along_last_axis(coeffs, weights)
    pairs = zip(along_x, along_y, strict=True)
    return PatchTails(*(np.stack(pair, 1) for pair in pairs))


def _last_pair(terms: Inexact[np.ndarray, "*lead terms"]) -> Float[np.ndarray, "*lead"]:
    """The size of the last two terms. An even or odd function lacks every other one."""
    return abs(terms[..., -1]) + abs(terms[..., -2])


def _along_last_axis(
    coeffs: Inexact[np.ndarray, "k p n n"], weights: Float[np.ndarray, "k p"]
) -> PatchTails:
    """The test for one axis. The fields lack their dimension for the axis."""
    size = coeffs.shape[-1]
    each = np.arange(coeffs.shape[1])
    basis = chebvander(chebyshev_points(size - 1), size - 1)

    # The trailing terms on each grid line, indexed by output, patch, line and term.
    terms = basis @ coeffs[..., -_TAIL_TERMS:]
    tails_by_output = _last_pair(terms)
    largest = tails_by_output.max(2)
    worst_output = (largest * weights).argmax(0)
    terms = terms[worst_output, each]
    tails = (tails_by_output * weights[..., None]).max(0)

    worst_line = tails.argmax(1)
    distance = abs(np.arange(size) - worst_line[:, None])
    far_line = (tails * (distance >= size // _LINE_SEPARATION_DIVISOR)).argmax(1)
    # Normalise, so that products of terms neither overflow nor underflow.
    unit = np.maximum(abs(terms[each, worst_line]).max(1), np.finfo(float).tiny)
    on_worst = terms[each, worst_line] / unit[:, None]
    on_far = terms[each, far_line] / unit[:, None]

    earlier_pair = _last_pair(on_worst[:, :-2])
    return PatchTails(
        largest=largest.T,
        # Mostly a mean, so that a jump along a curve keeps its patches near to square.
        typical=(tails.mean(1) + tails.max(1) / size) / 2,
        decays_slowly=_last_pair(on_worst) > _SLOW_DECAY_RATIO * earlier_pair,
        is_localised=tails.mean(1) < _LOCALISED_SHARE * tails.max(1),
        is_aligned=_is_aligned(on_worst, on_far),
        lines=np.stack([worst_line, far_line], 1),
        roughest_node=abs(on_worst @ basis[:, -_TAIL_TERMS:].T).argmax(1),
    )


def _is_aligned(
    on_worst: Inexact[np.ndarray, "p terms"], on_far: Inexact[np.ndarray, "p terms"]
) -> Bool[np.ndarray, " p"]:
    """Whether the two lines' trailing terms are proportional, and of similar size."""
    worst_norm, far_norm = np.linalg.norm([on_worst, on_far], axis=2)
    inner_product = abs((on_worst * on_far.conj()).sum(1))
    is_parallel = inner_product > _MIN_ALIGNED_COSINE * worst_norm * far_norm
    return is_parallel & (far_norm > worst_norm / _MAX_ALIGNED_RATIO)
