"""The clusters in which two series both vanish, to within a given noise.

On a small box each series is a plane plus a remainder that its coefficients bound, so
the zeros lie in a parallelogram. The box shrinks to that, quadratically at a simple
zero, or is halved, until the remainders are well below the noise. Boxes that end up
touching are one cluster.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._runtime.jit import kernel
from ..interval import from_unit, half_width
from .cells import Cells
from .subdivision import (
    Boxes,
    Decision,
    busier_axis,
    marked_first,
    subdivide,
    terms_from,
)

# Slots beyond those asked for, for parts of one cluster that have not met yet.
_SPARE = 64
# A box is flat once the remainders are this share of the noise.
_FLAT = 0.25


class Clusters(NamedTuple):
    """Boxes around zeros. The search ends once a flag is set."""

    boxes: Float[Array, "2 2 slots"]
    number: Int[Array, ""]
    pieces: Int[Array, ""]  # How many flat boxes went into them.
    latest: Float[Array, "2 2"]  # The box that last grew.
    overflow: Bool[Array, ""]
    extended: Bool[Array, ""]  # That box is part of a curve or a region of zeros.
    cutoff: Float[Array, ""]  # Cells further from zero, in units of noise, are skipped.


class Tolerances(NamedTuple):
    """What a search takes for rounding."""

    values: Float[Array, "c 2"]  # The noise of each series on each cell.
    place: float  # The rounding of a box's place, which a steep series magnifies.
    length: float  # A longer cluster is taken for a curve.


def no_clusters(size: int, dtype: np.dtype) -> Clusters:
    """The start of a search for up to `size` of them."""
    boxes, zero = np.zeros((2, 2, size + _SPARE), dtype), np.int32(0)
    fields = boxes, zero, zero, boxes[..., 0], np.False_, np.False_, np.ones((), dtype)
    return Clusters(*fields)  # pyright: ignore[reportArgumentType]


def _neighbour(found: Clusters, box: Float[Array, "2 2"]) -> Int[Array, ""]:
    """A cluster that is within its own width, or the box's, of the box. Else -1."""
    low, high, start, stop = (
        found.boxes[:, 0],
        found.boxes[:, 1],
        box[:, :1],
        box[:, 1:],
    )
    reach = jnp.maximum(high - low, stop - start) + 4 * jnp.finfo(box.dtype).eps
    close = jnp.maximum(low - stop, start - high) <= reach
    slots = jnp.arange(found.boxes.shape[-1], dtype=np.int32)
    return jnp.where(close[0] & close[1] & (slots < found.number), slots, -1).max()


def _absorb(carry: tuple[Clusters, Array, Array]) -> tuple[Clusters, Array, Array]:
    """Take one cluster into the box. The last cluster fills its slot."""
    found, box, index = carry
    other, last = found.boxes[..., index], found.number - 1
    box = jnp.where(
        np.array([[True, False]]), jnp.minimum(box, other), jnp.maximum(box, other)
    )
    found = found._replace(
        boxes=found.boxes.at[..., index].set(found.boxes[..., last]), number=last
    )
    return found, box, _neighbour(found, box)


def _record(found: Clusters, box: Float[Array, "2 2"], length: float) -> Clusters:
    """Add a flat box, merged with all its neighbours."""
    start = found, box, _neighbour(found, box)
    found, box, _ = jax.lax.while_loop(lambda carry: carry[2] >= 0, _absorb, start)
    full = found.number == found.boxes.shape[-1]
    # A curve is long, or else comes in far more pieces than any zero does.
    curve = (2 * half_width(box).max() > length) | (
        found.pieces > 8192 + 128 * found.number
    )
    return Clusters(
        boxes=found.boxes.at[..., found.number].set(box, mode="drop"),
        number=found.number + ~full,
        pieces=found.pieces + 1,
        latest=jnp.where(found.extended, found.latest, box),
        overflow=found.overflow | full,
        extended=found.extended | curve,
        cutoff=jnp.where(full | curve, -np.inf, found.cutoff),
    )


def _slopes(models: Float[Array, "*b d d"]) -> Float[Array, "*b 2"]:
    return jnp.stack([models[..., 1, 0], models[..., 0, 1]], -1)


def _vanishing(
    models: Float[Array, "b 2 d d"], noise: Float[Array, "b 2"]
) -> tuple[Float[Array, "b 4 d d"], Float[Array, "b 4"]]:
    """Four series that vanish at a common zero, and their noise.

    They are the two, and the combinations of them with no slope in u, or none in v.
    """
    p, q = jnp.unstack(_slopes(models), axis=1)
    crossed = jnp.stack([q, -p], -1)
    crossed /= jnp.maximum(abs(crossed).max(-1, keepdims=True), jnp.finfo(p.dtype).tiny)
    alone = jnp.broadcast_to(np.eye(2, dtype=p.dtype), crossed.shape)
    mix = jnp.concatenate([alone, crossed], 1)
    first, second = (mix[:, :, f, None, None] * models[:, None, f] for f in (0, 1))
    return first + second, (abs(mix) * noise[:, None]).sum(-1)


def _shrink(
    models: Float[Array, "b f d d"], noise: Float[Array, "b f"]
) -> tuple[Float[Array, "b 2 2"], Bool[Array, " b"]]:
    """The part of each box where all the series can vanish, and whether any does."""
    # Each gives |c + a u + b v| ≤ remainder, and so bounds u, and v.
    remainder = terms_from(models, 2).sum((2, 3)) + noise
    constant, slope = models[..., 0, 0, None], _slopes(models)
    radius = remainder[..., None] + abs(slope[..., ::-1])
    possible = (abs(constant) <= radius + abs(slope)).all((1, 2))
    centre, steepness = -constant * jnp.sign(slope), abs(slope)
    low = jnp.where(slope == 0, -1, (centre - radius) / steepness).max(1)
    high = jnp.where(slope == 0, 1, (centre + radius) / steepness).min(1)
    return jnp.clip(jnp.stack([low, high], -1), -1, 1), possible & (low <= high).all(1)


def _noise_on(boxes: Boxes, tolerances: Tolerances) -> Float[Array, "b 2"]:
    half = jnp.maximum(half_width(boxes.ends), jnp.finfo(boxes.ends.dtype).eps)
    steepness = (abs(_slopes(boxes.models)) / half[:, None]).sum(-1)
    return tolerances.values[boxes.cell] + tolerances.place * steepness


def _examine(
    found: Clusters, boxes: Boxes, tolerances: Tolerances
) -> tuple[Clusters, Decision]:
    noise = _noise_on(boxes, tolerances)
    part, possible = _shrink(*_vanishing(boxes.models, noise))
    bends = terms_from(boxes.models, 2) / noise[..., None, None]
    flat = (bends.sum((2, 3)) <= _FLAT).all(1)
    final = possible & flat & boxes.real
    places = from_unit(part, boxes.ends[:, :, None])[marked_first(final)]
    record = lambda i, found: _record(found, places[i], tolerances.length)
    found = jax.lax.fori_loop(0, final.sum(), record, found)
    return found, Decision(possible & ~flat, part, busier_axis(bends.sum(1)))


@kernel()
def gather(found: Clusters, cells: Cells, tolerances: Tolerances) -> Clusters:
    """Add the clusters on these cells."""
    examine = functools.partial(_examine, tolerances=tolerances)
    found, finished = subdivide(cells, examine, found)
    return found._replace(
        extended=found.extended | ~(finished | found.overflow),
        cutoff=jnp.where(finished, found.cutoff, -np.inf),
    )
