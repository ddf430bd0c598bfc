"""The common zeros of two series on the closed square, by branch and bound.

1. A search that allows for the worst noise finds the clusters that may hold zeros, with
   the bounding step of `clusters`. It needs no change of sign, so no zero on an edge or
   of even multiplicity is lost.
2. Most clusters are tiny and hold one simple zero, which one Newton step finds.
3. The others go to `splitting`, which searches them again, more finely.
4. The zeros are sorted. Inside a trace they get their derivatives from the implicit
   function theorem.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._runtime.differentiation import stop_gradient
from ..._runtime.jit import kernel
from ..._runtime.padding import padded
from ..._runtime.tracing import in_trace, namespace, to_numpy
from ..interval import from_unit, half_width
from ..unit_square import evaluate_on_square, gradient_on_square
from .cells import lower_bounds, search_bands
from .clusters import ClusterTolerances, ZeroClusters, add_clusters, no_clusters_yet
from .implicit import with_implicit_derivative
from .noise import (
    EDGE_SLACK_EPS,
    MAX_UNAMBIGUOUS_WIDTH,
    max_isolated_length,
    scale_to_unit_sum,
    worst_noise,
)
from .splitting import SplitClusters, split_clusters

# The rounding error of a box's position, in eps. Without it, a zero of a steep series
# could fall outside the box that was contracted around it.
# Empirical; no test pins its value.
_POSITION_ERROR_EPS = 2

# The first search accepts clusters this many times longer than an isolated zero may be,
# since the second may find them shorter.
# Empirical; no test pins its value.
_FIRST_SEARCH_LENGTH_FACTOR = 4

# A cluster whose half width is below eps to this power holds a simple zero. A double
# zero, or a close pair, would make it about √eps wide, and a simple zero a few eps. The
# exponent lies between.
# Empirical; no test pins its value.
_SIMPLE_ZERO_EXPONENT = 2 / 3

# The second search leaves residuals of up to 1.5 times the noise. If polishing ends
# with one above this, it has not found the zero.
_MAX_RESIDUAL = 2

# Zeros whose u differ by at most this many eps are given the same u, so that they are
# ordered by v and not by rounding errors.
# Test: test_zeros_on_an_edge_come_sorted.
_TIE_TOLERANCE_EPS = 16

# A coordinate that marks a missing point. It sorts after every one in [-1, 1].
MISSING = 2


class ZeroSet(NamedTuple):
    """The result of a search for zeros, in one variable or two.

    Attributes:
        points: The zeros in ascending order, and then padding.
        number: How many zeros there are.
        overflow: Whether there are more than `points` has room for. It is then invalid.
        unresolved: Whether the zeros are somewhere not isolated, or one was not found.
            `points` is then invalid too.
        blurred: Whether a zero is so ill-conditioned that it may stand for several
            that are well apart.
        flagged_point: Where the zeros are unresolved or blurred, if they are.
    """

    points: Float[Array, "size axes"]
    number: Int[Array, ""]
    overflow: Bool[Array, ""]
    unresolved: Bool[Array, ""]
    blurred: Bool[Array, ""]
    flagged_point: Float[Array, " axes"]

    def to_domain(self, ends: Float[Array, "axes 2"]) -> "ZeroSet":
        """The same zeros, mapped from [-1, 1] to the intervals `ends`."""
        return self._replace(
            points=from_unit(self.points, ends[None]),
            flagged_point=from_unit(self.flagged_point, ends),
        )


def _find_clusters(series: tuple[Array, Array], size: int) -> ZeroClusters:
    """Step 1: the search of the whole square."""
    xp = namespace(series)
    dtype = series[0].dtype
    noise = xp.stack([worst_noise(coeffs) for coeffs in series])
    # The larger of the lower bounds of p and of -p is a lower bound of |p|. A cell can
    # hold a common zero only if those of both series are within their noise.
    bound_p, bound_q = (to_numpy(lower_bounds(coeffs)).max(0) for coeffs in series)
    bounds = xp.maximum(bound_p / noise[0], bound_q / noise[1])
    tolerances = ClusterTolerances(
        noise=xp.broadcast_to(noise, (bounds.shape[1], 2)),
        position_error=_POSITION_ERROR_EPS * float(np.finfo(dtype).eps),
        max_length=_FIRST_SEARCH_LENGTH_FACTOR * max_isolated_length(dtype),
    )
    search_band = lambda found, cells: add_clusters(found, cells, tolerances)
    found = search_bands(series, bounds, search_band, no_clusters_yet(size, dtype))
    return to_numpy(found)


def _newton_step(
    slopes: Float[Array, "2 2 k"], values: Float[Array, "2 k"]
) -> Float[Array, "k 2"]:
    """-J⁻¹ values at k points, by Cramer's rule. `slopes` is J transposed."""
    (p_u, q_u), (p_v, q_v) = slopes
    p, q = values
    determinant = p_u * q_v - p_v * q_u
    step_u = (p_v * q - q_v * p) / determinant
    step_v = (q_u * p - p_u * q) / determinant
    return namespace(determinant).stack([step_u, step_v], 1)


def _simple_zeros(
    series: Float[Array, "2 n m"], boxes: Float[Array, "k 2 2"]
) -> tuple[Float[Array, "k 2"], Bool[Array, " k"]]:
    """Step 2: a Newton step from each box's centre, and whether its zero is simple.

    It is if the step stays inside the box, and the box is far too small for two zeros.
    """
    xp = namespace(series)
    eps = float(jnp.finfo(series.dtype).eps)
    centre = boxes.mean(-1)
    half = half_width(boxes)
    gradients = [gradient_on_square(coeffs) for coeffs in series]
    with_slopes = xp.stack([series, *xp.stack(gradients, 1)])
    at_centre = evaluate_on_square(with_slopes, *centre.T)
    # At a multiple zero the step is not finite.
    with np.errstate(all="ignore"):
        step = _newton_step(slopes=at_centre[1:], values=at_centre[0])
    stays_inside = abs(step) <= half + EDGE_SLACK_EPS * eps
    is_simple = (stays_inside & (half <= eps**_SIMPLE_ZERO_EXPONENT)).all(1)
    return centre + xp.where(is_simple[:, None], step, 0), is_simple


def _append_split_clusters(
    zeros: ZeroSet, is_zero: Any, split: SplitClusters
) -> tuple[ZeroSet, Bool[Array, " k"]]:
    """Add the points and the flags of the second search.

    `is_zero` says which rows of `zeros.points` are zeros. It is returned, extended.
    """
    xp = namespace(split.points)
    found = split.clusters
    is_used = xp.arange(len(split.points)) < found.number
    # The comparison is negated so that a NaN residual is a failure.
    failed = is_used & ~(split.residuals <= _MAX_RESIDUAL)
    widths = (found.boxes[:, 1] - found.boxes[:, 0]).max(0)
    is_wide = is_used & (widths > MAX_UNAMBIGUOUS_WIDTH)
    # The point to flag is that of the gravest problem, or of the first search's.
    flagged = split.points[xp.where(failed.any(), failed.argmax(), is_wide.argmax())]
    flagged = xp.where(found.not_isolated, found.latest_box.mean(1), flagged)
    zeros = ZeroSet(
        points=xp.concatenate([zeros.points, split.points]),
        number=zeros.number + found.number,
        overflow=zeros.overflow | found.overflow,
        unresolved=zeros.unresolved | found.not_isolated | failed.any(),
        blurred=is_wide.any(),
        flagged_point=xp.where(zeros.unresolved, zeros.flagged_point, flagged),
    )
    return zeros, xp.concatenate([is_zero, is_used])


def _sort_zeros(points: Any, is_zero: Any, direction: Any) -> Float[Array, "k 2"]:
    """The zeros by ascending x and then y, followed by the other rows.

    `direction` is -1 for an axis whose interval descends, and otherwise 1.
    """
    xp = namespace(points)
    points = xp.where(
        is_zero[:, None], xp.clip(points, -1, 1) * direction[None], MISSING
    )
    u, v = points[xp.argsort(points[:, 0])].T
    # Each run of nearly equal u takes the value of its first member.
    tolerance = _TIE_TOLERANCE_EPS * float(np.finfo(points.dtype).eps)
    starts_run = xp.diff(u, prepend=u[:1]) > tolerance
    run_start = xp.maximum.accumulate(xp.where(starts_run, xp.arange(len(u)), 0))
    return xp.stack([u[run_start], v], 1)[xp.lexsort((v, run_start))] * direction[None]


def _zeros_on_square(
    coeffs: Float[Array, "2 n m"], direction: Any, size: int
) -> ZeroSet:
    """The whole search, without derivatives."""
    xp = namespace(coeffs)
    series = xp.stack([scale_to_unit_sum(c) for c in coeffs])
    found = _find_clusters(tuple(series), size)
    boxes = xp.moveaxis(found.boxes, -1, 0)
    is_used = xp.arange(len(boxes)) < found.number
    points, is_simple = _simple_zeros(series, boxes)
    is_zero = is_used & is_simple
    # If the first search has failed, a second would be wasted.
    needs_split = is_used & ~is_simple & ~(found.overflow | found.not_isolated)
    zeros = ZeroSet(
        points=points,
        number=is_zero.sum(),
        overflow=found.overflow,
        unresolved=found.not_isolated,
        blurred=xp.asarray(False),
        flagged_point=found.latest_box.mean(1),
    )
    # Outside a trace, the second search is not even compiled until it is needed.
    if in_trace(coeffs) or needs_split.any():
        boxes = boxes[xp.argsort(~needs_split)]
        split = to_numpy(split_clusters(series, boxes, needs_split.sum(), size))
        zeros, is_zero = _append_split_clusters(zeros, is_zero, split)
    return zeros._replace(
        points=_sort_zeros(zeros.points, is_zero, direction)[:size],
        overflow=zeros.overflow | (zeros.number > size),
    )


@with_implicit_derivative
def _differentiable_points(
    change: Array, coeffs: Array, points: Array, number: Array
) -> Array:
    """Both series stay zero, so J dz = -(the values of `change` at z)."""
    is_zero = jnp.arange(len(points)) < number
    # Scaling each series keeps the determinant from overflow and underflow.
    scale = abs(stop_gradient(coeffs)).max((1, 2), keepdims=True)
    slopes = evaluate_on_square(gradient_on_square(coeffs / scale), *points.T)
    # The padding gets an invertible Jacobian, so that no NaN reaches a gradient.
    identity = np.eye(2, dtype=slopes.dtype)[..., None]
    slopes = jnp.where(is_zero[None, None], slopes, identity)
    mask = is_zero[:, None]
    values = evaluate_on_square(change / scale, *points.T)
    return jnp.where(mask, _newton_step(slopes, values), 0)


def _differentiable_zeros_on_square(
    coeffs: Array, direction: Array, size: int
) -> ZeroSet:
    zeros = _zeros_on_square(stop_gradient(coeffs), stop_gradient(direction), size)
    return zeros._replace(
        points=_differentiable_points(coeffs, zeros.points, zeros.number)
    )


def _zeros_on_domain(
    search: Callable[..., ZeroSet], coeffs: Any, ends: Any, size: int
) -> ZeroSet:
    direction = namespace(ends).sign(half_width(ends))
    return search(coeffs, direction, size).to_domain(ends)


_zeros_in_trace = kernel("size")(
    functools.partial(_zeros_on_domain, _differentiable_zeros_on_square)
)


def common_zeros(
    coeffs: Float[Array, "2 n m"], ends: Float[Array, "2 2"], size: int
) -> ZeroSet:
    """Up to `size` common zeros of two series on the domain `ends`."""
    if in_trace(coeffs, ends):
        return _zeros_in_trace(coeffs, ends, size)
    return _zeros_on_domain(_zeros_on_square, padded(coeffs), ends, size)
