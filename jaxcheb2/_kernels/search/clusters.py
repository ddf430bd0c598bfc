"""The bounding step of the search for common zeros, and the merging of its boxes.

On a box, each series is a plane plus a remainder, which the sizes of the higher
coefficients bound. A zero must therefore lie in a strip, and a common zero in the
parallelogram where two strips cross. The box shrinks to the bounding box of that, or is
discarded if there is none. This is the contraction of an interval Newton method, with
the enclosure taken from Chebyshev coefficients instead of an interval Jacobian. It
converges quadratically at a simple zero. Elsewhere the box is halved instead.

The strips are widened by the noise, so the result encloses all points at which both
series vanish to within it. No zero is proved to exist or to be unique. A box is final
once it is *flat*: both remainders are well below the noise, so that subdivision could
tell no more. Final boxes that are close together are merged into one *cluster*.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._runtime.jit import kernel
from ..interval import from_unit, half_width
from .branch_and_bound import (
    BoxBatch,
    BoxDecision,
    branch_and_bound,
    dominant_axis,
    term_sizes,
    true_first,
)
from .cells import CellBand

# A box is flat once each remainder is at most this fraction of the noise.
# Empirical; no test pins its value.
_FLAT_REMAINDER = 0.25

# Slots beyond the number of zeros asked for. They hold parts of one cluster that have
# not been joined yet.
# Empirical; no test pins its value.
_SPARE_SLOTS = 64

# Two boxes are merged if the gap between them is at most the larger of their widths,
# plus this many eps for the rounding of their ends.
# Empirical; no test pins its value.
_MERGE_SLACK_EPS = 4

# A curve of zeros comes in far more flat boxes than isolated zeros do. The search stops
# once there are more than the first number, plus the second for each cluster.
# Empirical; no test pins their values.
_MAX_FLAT_BOXES = 8192
_MAX_FLAT_BOXES_PER_CLUSTER = 128


class ZeroClusters(NamedTuple):
    """The state of a search for common zeros. It stops once either flag is set.

    Attributes:
        boxes: The bounding box of each cluster, indexed by axis, end and slot.
        number: How many slots, from the first on, hold a cluster.
        flat_boxes: How many flat boxes have been merged into them.
        latest_box: The box of the cluster that grew last.
        overflow: Whether the slots ran out.
        not_isolated: Whether the zeros fill a curve or a region, or the search was
            abandoned. `latest_box` then shows where.
        cutoff: A cell is skipped if a series is at least this far from zero on all of
            it, in units of the noise. It is 1, or -inf to stop the search.
    """

    boxes: Float[Array, "2 2 slots"]
    number: Int[Array, ""]
    flat_boxes: Int[Array, ""]
    latest_box: Float[Array, "2 2"]
    overflow: Bool[Array, ""]
    not_isolated: Bool[Array, ""]
    cutoff: Float[Array, ""]


class ClusterTolerances(NamedTuple):
    """What a search for common zeros allows for.

    Attributes:
        noise: The noise of each of the two series on each cell.
        position_error: The rounding error of a box's position. Multiplied by the slope
            of a series, it adds to the noise.
        max_length: A cluster that is longer is taken for a curve.
    """

    noise: Float[Array, "c 2"]
    position_error: float
    max_length: float


def no_clusters_yet(size: int, dtype: np.dtype) -> ZeroClusters:
    """The state at the start of a search for up to `size` clusters."""
    # The fields are in NumPy, so that nothing is compiled to make them.
    boxes: Any = np.zeros((2, 2, size + _SPARE_SLOTS), dtype)
    zero: Any = np.int32(0)
    false: Any = np.False_
    one: Any = np.ones((), dtype)
    return ZeroClusters(
        boxes=boxes,
        number=zero,
        flat_boxes=zero,
        latest_box=boxes[..., 0],
        overflow=false,
        not_isolated=false,
        cutoff=one,
    )


def _find_neighbour(found: ZeroClusters, box: Float[Array, "2 2"]) -> Int[Array, ""]:
    """The slot of a cluster that is close enough to merge with the box, or else -1."""
    low, high = found.boxes[:, 0], found.boxes[:, 1]
    box_low, box_high = box[:, :1], box[:, 1:]
    larger_width = jnp.maximum(high - low, box_high - box_low)
    max_gap = larger_width + _MERGE_SLACK_EPS * jnp.finfo(box.dtype).eps
    is_close = jnp.maximum(low - box_high, box_low - high) <= max_gap
    slots = jnp.arange(found.boxes.shape[-1], dtype=np.int32)
    return jnp.where(
        is_close[0] & is_close[1] & (slots < found.number), slots, -1
    ).max()


def _merge_neighbours(
    found: ZeroClusters, box: Float[Array, "2 2"]
) -> tuple[ZeroClusters, Float[Array, "2 2"]]:
    """Remove the clusters near the box, and enlarge it to hold them, until none is."""

    def merge_one(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        found, box, slot = carry
        other = found.boxes[..., slot]
        last = found.number - 1
        is_lower_end = np.array([[True, False]])
        box = jnp.where(is_lower_end, jnp.minimum(box, other), jnp.maximum(box, other))
        # The last cluster moves into the slot that has become free.
        boxes = found.boxes.at[..., slot].set(found.boxes[..., last])
        found = found._replace(boxes=boxes, number=last)
        return found, box, _find_neighbour(found, box)

    initial = (found, box, _find_neighbour(found, box))
    found, box, _ = jax.lax.while_loop(lambda carry: carry[2] >= 0, merge_one, initial)
    return found, box


def _add_flat_box(
    found: ZeroClusters, box: Float[Array, "2 2"], max_length: float
) -> ZeroClusters:
    found, box = _merge_neighbours(found, box)
    is_full = found.number == found.boxes.shape[-1]
    is_long = 2 * half_width(box).max() > max_length
    max_flat_boxes = _MAX_FLAT_BOXES + _MAX_FLAT_BOXES_PER_CLUSTER * found.number
    is_curve = is_long | (found.flat_boxes > max_flat_boxes)
    return ZeroClusters(
        boxes=found.boxes.at[..., found.number].set(box, mode="drop"),
        number=found.number + ~is_full,
        flat_boxes=found.flat_boxes + 1,
        latest_box=jnp.where(found.not_isolated, found.latest_box, box),
        overflow=found.overflow | is_full,
        not_isolated=found.not_isolated | is_curve,
        cutoff=jnp.where(is_full | is_curve, -np.inf, found.cutoff),
    )


def _linear_terms(models: Float[Array, "*b d d"]) -> Float[Array, "*b 2"]:
    """The coefficients of u and of v, which are the slopes of the plane."""
    return jnp.stack([models[..., 1, 0], models[..., 0, 1]], -1)


def _precondition(
    models: Float[Array, "b 2 d d"], noise: Float[Array, "b 2"]
) -> tuple[Float[Array, "b 4 d d"], Float[Array, "b 4"]]:
    """Four series that vanish at every common zero of the two, and their noise.

    They are the two series, and the combinations of them with no slope in u and with
    none in v. The strips of those two are parallel to the axes, and bound the
    parallelogram. This is preconditioning by the inverse Jacobian, but without the
    division by its determinant, which may be zero.
    """
    slopes_p, slopes_q = jnp.unstack(_linear_terms(models), axis=1)
    adjugate = jnp.stack([slopes_q, -slopes_p], -1)
    row_norms = abs(adjugate).max(-1, keepdims=True)
    adjugate /= jnp.maximum(row_norms, jnp.finfo(models.dtype).tiny)
    identity = jnp.broadcast_to(np.eye(2, dtype=models.dtype), adjugate.shape)
    weights = jnp.concatenate([identity, adjugate], 1)
    from_p, from_q = (weights[:, :, f, None, None] * models[:, None, f] for f in (0, 1))
    return from_p + from_q, (abs(weights) * noise[:, None]).sum(-1)


def _contract(
    models: Float[Array, "b f d d"], noise: Float[Array, "b f"]
) -> tuple[Float[Array, "b 2 2"], Bool[Array, " b"]]:
    """The part of each box where all the series can vanish, and whether there is one.

    At a zero of one series, |c + a u + b v| ≤ remainder. Since |v| ≤ 1, it follows that
    |c + a u| ≤ remainder + |b|, which confines u to an interval. The same holds for v.
    """
    remainder = term_sizes(models, min_degree=2).sum((2, 3)) + noise
    constant = models[..., 0, 0, None]
    slope = _linear_terms(models)
    radius = remainder[..., None] + abs(slope[..., ::-1])
    can_vanish = (abs(constant) <= radius + abs(slope)).all((1, 2))
    centre = -constant * jnp.sign(slope)
    steepness = abs(slope)
    low = jnp.where(slope == 0, -1, (centre - radius) / steepness).max(1)
    high = jnp.where(slope == 0, 1, (centre + radius) / steepness).min(1)
    part = jnp.clip(jnp.stack([low, high], -1), -1, 1)
    return part, can_vanish & (low <= high).all(1)


def _noise_on_boxes(
    boxes: BoxBatch, tolerances: ClusterTolerances
) -> Float[Array, "b 2"]:
    """The noise of each series on each box, with that from rounding the box's ends."""
    half = jnp.maximum(half_width(boxes.ends), jnp.finfo(boxes.ends.dtype).eps)
    steepness = (abs(_linear_terms(boxes.models)) / half[:, None]).sum(-1)
    return tolerances.noise[boxes.cell] + tolerances.position_error * steepness


def _examine_for_zeros(
    found: ZeroClusters, boxes: BoxBatch, tolerances: ClusterTolerances
) -> tuple[ZeroClusters, BoxDecision]:
    """Contract a batch of boxes. Record the flat ones, and keep the others."""
    noise = _noise_on_boxes(boxes, tolerances)
    combinations, combined_noise = _precondition(boxes.models, noise)
    part, may_hold_zero = _contract(combinations, combined_noise)
    nonlinear_terms = term_sizes(boxes.models, min_degree=2) / noise[..., None, None]
    is_flat = (nonlinear_terms.sum((2, 3)) <= _FLAT_REMAINDER).all(1)

    is_final = may_hold_zero & is_flat & boxes.is_used
    final_boxes = from_unit(part, boxes.ends[:, :, None])[true_first(is_final)]
    add = lambda i, found: _add_flat_box(found, final_boxes[i], tolerances.max_length)
    found = jax.lax.fori_loop(0, is_final.sum(), add, found)

    keep = may_hold_zero & ~is_flat
    split_axis = dominant_axis(nonlinear_terms.sum(1))
    return found, BoxDecision(keep=keep, part=part, split_axis=split_axis)


@kernel()
def add_clusters(
    found: ZeroClusters, cells: CellBand, tolerances: ClusterTolerances
) -> ZeroClusters:
    """Search one band of cells, and add its clusters to those found so far."""
    examine = functools.partial(_examine_for_zeros, tolerances=tolerances)
    found, finished = branch_and_bound(cells, examine, found)
    # A search that exceeded its limits is reported as one of zeros that are not
    # isolated, since those are what keeps so many boxes from being discarded.
    was_abandoned = ~(finished | found.overflow)
    return found._replace(
        not_isolated=found.not_isolated | was_abandoned,
        cutoff=jnp.where(finished, found.cutoff, -np.inf),
    )
