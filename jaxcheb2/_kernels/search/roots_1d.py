"""The roots of a series of one variable, from its monotone pieces.

Changes of sign are not enough. Noise can turn a double root into two close roots or
into none, and can move a root at ±1 just outside. So roots are counted like this:

1. An end of a piece is *nonzero* if its value is beyond the noise. The nonzero ends cut
   the interval into *groups*.
2. A group holds one root if the series crosses zero in it, or if it has an end whose
   value is within the noise. However often the series crosses there, it stays within
   the noise between the crossings, so they cannot be told apart.
3. The root is placed by the best evidence in its group.
4. The length over which the series is within the noise is the root's uncertainty. If
   that is large, the result is flagged.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._runtime.differentiation import stop_gradient
from ..._runtime.jit import kernel
from ..._runtime.tracing import in_trace, namespace
from ..calculus import derivative
from ..unit_square import evaluate_on_square
from .implicit import with_implicit_derivative
from .monotone import MonotonePieces, monotone_pieces
from .noise import (
    EDGE_SLACK_EPS,
    MAX_UNAMBIGUOUS_WIDTH,
    likely_noise,
    max_isolated_length,
    scale_to_unit_sum,
    total_degrees,
)
from .zeros import MISSING, ZeroSet


class _GroupRange(NamedTuple):
    """The least and greatest of some points in each group. With none, low > high."""

    low: Any
    high: Any


def _range_by_group(groups: Any, points: Any, is_chosen: Any) -> _GroupRange:
    """The range of the chosen points in each group. `groups` gives each point's."""
    # Each of the two ends of each piece can start a new group.
    count = groups.shape[-1] * 2 + 1
    groups = namespace(groups).broadcast_to(groups, points.shape)
    # The greatest point is found as the least of the negatives.
    both_signs = [
        namespace(points).where(is_chosen, z, MISSING) for z in (points, -points)
    ]
    if isinstance(points, jax.Array):
        least = [
            jnp.full(count, MISSING, z.dtype).at[groups].min(z) for z in both_signs
        ]
    else:
        least = np.full((2, count), MISSING, points.dtype)
        np.minimum.at(least[0], groups, both_signs[0])
        np.minimum.at(least[1], groups, both_signs[1])
    return _GroupRange(low=least[0], high=-least[1])


def _root_of_each_group(pieces: MonotonePieces, noise: Any) -> tuple[Any, Any, Any]:
    """For each group: its root or `MISSING`, whether it has one, its uncertainty."""
    xp = namespace(pieces.values)
    eps = float(np.finfo(pieces.values.dtype).eps)
    # The second term allows for a root that lies just beyond the end of a piece.
    is_nonzero = abs(pieces.values) > noise + EDGE_SLACK_EPS * eps * abs(pieces.slopes)
    # The group of each end. The inside of a piece is in the group of its lower end.
    groups = xp.cumsum(is_nonzero.T.ravel()).reshape(-1, 2).T
    inside_groups = groups[:1]

    ends = pieces.ends
    zero_ends = _range_by_group(groups, ends, ~is_nonzero)
    sign_changes = _range_by_group(
        inside_groups, pieces.crossings[:1], pieces.crosses[:1]
    )
    turning_points = _range_by_group(
        groups[1:], ends[1:], (pieces.turns & ~is_nonzero[1])[None]
    )
    boundary = _range_by_group(groups, ends, ~is_nonzero & (abs(ends) == 1))
    all_crossings = _range_by_group(inside_groups, pieces.crossings, pieces.crosses)

    # Each kind of evidence, where there is any, overrides those before it. Turning
    # points are last, because a double root is a simple root of the derivative. That
    # fixes it to eps, where the changes of sign fix it only to √eps.
    root = xp.full_like(zero_ends.low, MISSING)
    for low, high in zero_ends, sign_changes, boundary, turning_points:
        root = xp.where(low <= high, (low + high) / 2, root)
    has_root = root < MISSING

    last_in_noise = xp.maximum(zero_ends.high, all_crossings.high)
    first_in_noise = xp.minimum(zero_ends.low, all_crossings.low)
    return root, has_root, xp.where(has_root, last_in_noise - first_in_noise, 0)


def _roots_on_unit_interval(coeffs: Float[Array, " n"], size: int) -> ZeroSet:
    """The whole search, without derivatives."""
    xp = namespace(coeffs)
    scaled = scale_to_unit_sum(coeffs)[:, None]
    # One noise serves the whole interval, on which the terms' sizes add up to 1.
    squared_slope = ((scaled * total_degrees(scaled)) ** 2).sum()
    noise = likely_noise(scaled, term_sum=1, squared_slope=squared_slope)
    pieces = monotone_pieces(scaled[:, 0], noise)
    root, has_root, uncertainty = _root_of_each_group(pieces, noise)
    points = xp.sort(root).take(np.arange(size), mode="clip")
    return ZeroSet(
        points=xp.minimum(points, 1)[:, None],
        number=has_root.sum(),
        overflow=has_root.sum() > size,
        unresolved=uncertainty.max() > max_isolated_length(coeffs.dtype),
        blurred=uncertainty.max() > MAX_UNAMBIGUOUS_WIDTH,
        flagged_point=root[uncertainty.argmax()][None],
    )


@with_implicit_derivative
def _differentiable_points(
    change: Array, coeffs: Array, points: Array, number: Array
) -> Array:
    """The series stays zero, so p'(u) du = -(the value of `change` at u)."""
    is_root = jnp.arange(len(points)) < number
    u = points[:, 0]
    scale = abs(stop_gradient(coeffs)).max()
    values = lambda series: evaluate_on_square(series[:, None], u, jnp.zeros_like(u))
    # The padding gets a slope of 1, so that no NaN reaches a gradient.
    slope = jnp.where(is_root, values(derivative(coeffs / scale, 0)), 1)
    return jnp.where(is_root, -values(change / scale) / slope, 0)[:, None]


def _differentiable_roots_on_unit_interval(coeffs: Array, size: int) -> ZeroSet:
    found = _roots_on_unit_interval(stop_gradient(coeffs), size)
    return found._replace(
        points=_differentiable_points(coeffs, found.points, found.number)
    )


def _roots_on_domain(
    search: Callable[..., ZeroSet], coeffs: Any, ends: Any, size: int
) -> ZeroSet:
    xp = namespace(coeffs, ends)
    first, last = ends[0]
    # On a descending interval the mirror image is searched, so that the roots ascend.
    # Its odd terms have the opposite sign.
    is_negated = (last < first) & (np.arange(len(coeffs)) % 2 == 1)
    found = search(xp.where(is_negated, -coeffs[:, 0], coeffs[:, 0]), size)
    return found.to_domain(xp.sort(ends[:1]))


_roots_in_trace = kernel("size")(
    functools.partial(_roots_on_domain, _differentiable_roots_on_unit_interval)
)


def roots(coeffs: Float[Array, "n 1"], ends: Float[Array, "2 2"], size: int) -> ZeroSet:
    """Up to `size` roots of a series in x, on the domain `ends`."""
    if in_trace(coeffs, ends):
        return _roots_in_trace(coeffs, ends, size)
    return _roots_on_domain(_roots_on_unit_interval, coeffs, ends, size)
