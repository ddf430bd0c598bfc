"""A second, finer search of the clusters that may hold several zeros, or none.

The search of the whole square must allow for the worst noise. Otherwise neighbouring
cells, each with its own rounding errors, could disagree and lose a zero between them.
That can merge two close zeros into one cluster, or make a cluster of a near miss.

So each such cluster is expanded once, as a single local model whose further rounding is
negligible. It is searched again by the same branch and bound, allowing only for the
noise that is likely there. The cluster then splits, shrinks or vanishes. Last,
`gauss_newton` finds the best point of every cluster that is left.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._runtime.jit import kernel
from ..backend.compiler import einsum
from ..interval import from_unit, half_width
from .cells import CellBand, model_size, restriction_matrices
from .clusters import ClusterTolerances, ZeroClusters, add_clusters, no_clusters_yet
from .gauss_newton import polish_zero
from .noise import EDGE_SLACK_EPS, likely_noise, max_isolated_length, total_degrees

# The number of clusters that are expanded at a time. It affects only speed and memory.
_BATCH = 8

# A box is widened on each side by its half width over this, so that a zero on its
# boundary comes to lie inside.
# Empirical; no test pins its value.
_MARGIN_DIVISOR = 4

# The rounding error of the search itself, in eps of the local model's size.
# Empirical; no test pins its value.
_MODEL_ROUNDING_EPS = 2

# The truncation error of a local model is judged by this many last terms of each axis.
# It takes two, since every other term of an even or odd function is zero.
_TAIL_TERMS = 2


class SplitClusters(NamedTuple):
    """The result of the second search.

    Attributes:
        clusters: The clusters that are left.
        points: The best point of each.
        residuals: The residual at that point, in units of the noise.
    """

    clusters: ZeroClusters
    points: Float[Array, "slots 2"]
    residuals: Float[Array, " slots"]


class _ClusterModels(NamedTuple):
    """One series on a batch of boxes, or both series along a leading axis.

    Attributes:
        models: The local model on each box.
        noise: The noise that is likely there.
        is_unresolved: Whether the box is too large for a local model.
    """

    models: Float[Array, "*f b d d"]
    noise: Float[Array, "*f b"]
    is_unresolved: Bool[Array, "*f b"]


def _batch_count(count: Array) -> Array:
    return -(-count // _BATCH)


def _batch_indices(batch: Array) -> Int[Array, " b"]:
    return batch * _BATCH + jnp.arange(_BATCH)


def _widened_batch(
    boxes: Float[Array, "slots 2 2"], batch: Array
) -> Float[Array, "b 2 2"]:
    """One batch of the boxes, with margins that pass an edge only by its slack."""
    boxes = boxes.take(_batch_indices(batch), 0, mode="clip")
    slack = EDGE_SLACK_EPS * jnp.finfo(boxes.dtype).eps
    margin = half_width(boxes) / _MARGIN_DIVISOR + slack
    outwards = np.array([[[-1, 1]]])
    return jnp.clip(boxes + margin[..., None] * outwards, -1 - slack, 1 + slack)


def _expand_on_boxes(
    coeffs: Float[Array, "n m"], boxes: Float[Array, "b 2 2"]
) -> _ClusterModels:
    size = model_size(coeffs)
    restrict_u = restriction_matrices(boxes[:, 0], coeffs.shape[0], size)
    restrict_v = restriction_matrices(boxes[:, 1], coeffs.shape[1], size)
    models = einsum("ij,ibk,jbl->bkl", coeffs, restrict_u, restrict_v)

    # Bounds on |T_i(u)| and |T_j(v)| in each box give the local sizes of the terms.
    bound_u = jnp.minimum(abs(restrict_u).sum(-1), 1)
    bound_v = jnp.minimum(abs(restrict_v).sum(-1), 1)
    term_sum = einsum("ij,ib,jb->b", abs(coeffs), bound_u, bound_v)
    slopes = coeffs * total_degrees(coeffs)
    squared_slope = einsum("ij,ib,jb->b", slopes**2, bound_u**2, bound_v**2)
    noise = likely_noise(coeffs, term_sum, squared_slope)
    noise += _MODEL_ROUNDING_EPS * jnp.finfo(coeffs.dtype).eps * abs(models).sum((1, 2))

    tail_u = abs(models[:, -_TAIL_TERMS:]).sum((1, 2))
    tail_v = abs(models[:, :, -_TAIL_TERMS:]).sum((1, 2))
    # A model with as many terms as the series is exact, whatever its tail.
    is_truncated = size < max(coeffs.shape)
    is_unresolved = (tail_u + tail_v > noise) & is_truncated
    return _ClusterModels(models=models, noise=noise, is_unresolved=is_unresolved)


_expand_both_on_boxes = jax.vmap(_expand_on_boxes, in_axes=(0, None))


def _search_again(
    series: Float[Array, "2 n m"],
    boxes: Float[Array, "slots 2 2"],
    count: Array,
    size: int,
) -> ZeroClusters:
    """Search the first `count` boxes, each as one cell, for up to `size` clusters."""

    def search_batch(batch: Array, found: ZeroClusters) -> ZeroClusters:
        ends = _widened_batch(boxes, batch)
        local = _expand_both_on_boxes(series, ends)
        is_used = _batch_indices(batch) < count
        cells = CellBand(
            models=tuple(local.models),
            ends=ends,
            bounds=jnp.where(is_used, 0, np.inf).astype(ends.dtype),
        )
        tolerances = ClusterTolerances(
            noise=local.noise.T,
            position_error=0.0,
            max_length=max_isolated_length(ends.dtype),
        )
        found = add_clusters(found, cells, tolerances)
        # A cluster that is too large for one model is not an isolated zero either.
        too_large = local.is_unresolved.any(0) & is_used
        return found._replace(
            not_isolated=found.not_isolated | too_large.any(),
            latest_box=jnp.where(
                too_large.any(), ends[too_large.argmax()], found.latest_box
            ),
        )

    initial = no_clusters_yet(size, series.dtype)
    return jax.lax.fori_loop(0, _batch_count(count), search_batch, initial)


def _polish_clusters(
    series: Float[Array, "2 n m"], found: ZeroClusters
) -> SplitClusters:
    boxes = jnp.moveaxis(found.boxes, -1, 0)

    def polish_batch(batch: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        points, residuals = carry
        ends = _widened_batch(boxes, batch)
        local = _expand_both_on_boxes(series, ends)
        in_noise_units = local.models / local.noise[..., None, None]
        z, residual = jax.vmap(polish_zero, in_axes=1)(in_noise_units)
        store = lambda whole, part: whole.at[_batch_indices(batch)].set(
            part, mode="drop"
        )
        return store(points, from_unit(z, ends)), store(residuals, residual)

    initial = (jnp.zeros_like(boxes[:, 0]), jnp.zeros_like(boxes[:, 0, 0]))
    batches = _batch_count(found.number)
    points, residuals = jax.lax.fori_loop(0, batches, polish_batch, initial)
    return SplitClusters(clusters=found, points=points, residuals=residuals)


@kernel("size")
def split_clusters(
    series: Float[Array, "2 n m"],
    boxes: Float[Array, "slots 2 2"],
    count: Int[Array, ""],
    size: int,
) -> SplitClusters:
    """Search the first `count` boxes again, for up to `size` zeros, and polish them."""
    return _polish_clusters(series, _search_again(series, boxes, count, size))
