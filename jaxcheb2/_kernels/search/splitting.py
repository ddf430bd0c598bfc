"""A closer look at clusters that may hold several zeros, or none.

The search of the whole square must allow for the worst noise, or neighbouring boxes,
each with its own rounding errors, could disagree and lose a zero between them. A
cluster is expanded once, as one small series whose further rounding is negligible. So
it can be searched again, allowing only for the noise that is likely there.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._runtime.jit import kernel
from ..basis import einsum
from ..interval import from_unit, half_width
from .cells import Cells, model_size, restriction
from .clusters import Clusters, Tolerances, gather, no_clusters
from .noise import EDGE_SLACK, likely_noise, longest_zero, total_degrees
from .polish import polish

_BATCH = 8


class Split(NamedTuple):
    """The clusters that are left, and the best point of each."""

    found: Clusters
    points: Float[Array, "slots 2"]
    misses: Float[Array, " slots"]  # The residuals there, in units of the noise.


def _widened(boxes: Float[Array, "b 2 2"]) -> Float[Array, "b 2 2"]:
    """The boxes with a margin, which passes an edge only by its slack."""
    slack = EDGE_SLACK * jnp.finfo(boxes.dtype).eps
    margin = (half_width(boxes) / 4 + slack)[..., None] * np.array([[[-1, 1]]])
    return jnp.clip(boxes + margin, -1 - slack, 1 + slack)


def _zoom(
    coeffs: Float[Array, "n m"], boxes: Float[Array, "b 2 2"]
) -> tuple[Float[Array, "b d d"], Float[Array, " b"], Bool[Array, " b"]]:
    """The series on each box, its noise there, and whether the box was too large."""
    size = model_size(coeffs, *coeffs.shape)
    across, along = (restriction(boxes[:, i], coeffs.shape[i], size) for i in (0, 1))
    models = einsum("ij,ibk,jbl->bkl", coeffs, across, along)
    u, v = (jnp.minimum(abs(table).sum(-1), 1) for table in (across, along))
    sizes = einsum("ij,ib,jb->b", abs(coeffs), u, v)
    slopes = einsum("ij,ib,jb->b", (coeffs * total_degrees(coeffs)) ** 2, u**2, v**2)
    noise = likely_noise(coeffs, sizes, slopes)
    noise += 2 * jnp.finfo(coeffs.dtype).eps * abs(models).sum((1, 2))
    last = abs(models[:, -2:]).sum((1, 2)) + abs(models[:, :, -2:]).sum((1, 2))
    return models, noise, (last > noise) & (size < max(coeffs.shape))


@kernel("size")
def split(
    series: Float[Array, "2 n m"],
    boxes: Float[Array, "slots 2 2"],
    count: Int[Array, ""],
    size: int,
) -> Split:
    """Search the first `count` boxes again, for up to `size` zeros."""
    zoom = jax.vmap(_zoom, (0, None))
    batches = lambda count: -(-count // _BATCH)
    members = lambda batch: batch * _BATCH + jnp.arange(_BATCH)

    def search(batch: Array, found: Clusters) -> Clusters:
        ends = _widened(boxes.take(members(batch), 0, mode="clip"))
        models, noise, large = zoom(series, ends)
        real = members(batch) < count
        cells = Cells(
            tuple(models), ends, jnp.where(real, 0, np.inf).astype(ends.dtype)
        )
        found = gather(found, cells, Tolerances(noise.T, 0.0, longest_zero(ends.dtype)))
        large = large.any(0) & real
        return found._replace(
            extended=found.extended | large.any(),
            latest=jnp.where(large.any(), ends[large.argmax()], found.latest),
        )

    found = jax.lax.fori_loop(
        0, batches(count), search, no_clusters(size, series.dtype)
    )
    parts = jnp.moveaxis(found.boxes, -1, 0)

    def settle(batch: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        ends = _widened(parts.take(members(batch), 0, mode="clip"))
        models, noise, _ = zoom(series, ends)
        z, miss = jax.vmap(polish, 1)(models / noise[..., None, None])
        store = lambda whole, part: whole.at[members(batch)].set(part, mode="drop")
        return store(best[0], from_unit(z, ends)), store(best[1], miss)

    start = jnp.zeros_like(parts[:, 0]), jnp.zeros_like(parts[:, 0, 0])
    return Split(found, *jax.lax.fori_loop(0, batches(found.number), settle, start))
