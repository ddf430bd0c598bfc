"""The bounding step of the search for a minimum.

A box matters only if it may hold a value below the *cutoff*, which is the least value
so far minus a tolerance. There are two tests of that.

- The constant term, minus the sizes of all other terms, is a lower bound. It is
  rigorous but for rounding, and discards whole boxes.
- The box is sampled on a uniform grid, and what lies between the samples is bounded by
  their second differences. That is an estimate, though a box is too small to oscillate.
  It is far tighter, and shrinks the box to the part that matters.

These alone would need millions of boxes along a valley, whose whole floor is near the
cutoff. But if the coefficients show a box to be monotone or convex in one variable,
then each line in that variable has a single minimum, which Newton's method finds. That
variable is thereby eliminated. The second test is applied to those minima, the *valley
floor*, and the box is divided only along the other variable.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.polynomial import chebyshev

from ..backend.compiler import einsum
from ..basis import three_term_recurrence
from ..interval import from_unit
from .branch_and_bound import BoxBatch, BoxDecision, dominant_axis, variation_bound

# A box is sampled at these points of each axis. That is a dozen samples or more to the
# shortest wavelength in a cell, so that second differences measure the curvature.
# Empirical; no test pins their values.
_SAMPLES = np.linspace(-1, 1, 17)

# Newton's steps along each line, from its least sample.
# Test: test_ridges_constants_and_wells.
_LINE_NEWTON_STEPS = 5

# A box counts as convex if its mean curvature is over this many times the bound on the
# curvature's variation. Once would prove convexity. Twice also keeps the curvature
# within a factor of 3, so that Newton's method converges in those few steps.
_CONVEXITY_MARGIN = 2

# Between two samples, a parabola dips below its chord by an eighth of its second
# difference. Other curves are allowed this many times as much.
# Empirical; no test pins its value.
_DIP_SAFETY_FACTOR = 2


class BestMinimum(NamedTuple):
    """The state of a search for a minimum.

    Attributes:
        value: The least value so far.
        point: Where it is, in the coordinates of the cells' `ends`.
        cell: The index, in its band, of the cell that holds the point.
        tol: For each cell of the band, the least improvement that is worth a search.
        cutoff: A cell whose bound is not below this is skipped.
        finished: Whether the search of every band so far ran to its end.
    """

    value: Float[Array, ""]
    point: Float[Array, " 2"]
    cell: Int[Array, ""]
    tol: Float[Array, " c"]
    cutoff: Float[Array, ""]
    finished: Bool[Array, ""]


class _BoxSamples(NamedTuple):
    """Samples of a batch of boxes.

    Attributes:
        values: The values on the grid of `_SAMPLES`.
        floor: For each sample of u, the least value that was found over v.
        floor_v: The v at which it was found.
    """

    values: Float[Array, "b s s"]
    floor: Float[Array, "b s"]
    floor_v: Float[Array, "b s"]


def _differentiation_matrices(
    size: int, dtype: np.dtype
) -> Float[Array, "3 size size"]:
    """The matrices that take coefficients to those of derivatives 0, 1 and 2."""
    identity = np.eye(size)
    matrices = [
        np.pad(chebyshev.chebder(identity, k), ((0, k), (0, 0))) for k in range(3)
    ]
    return jnp.asarray(np.stack(matrices), dtype)


def _is_unimodal_in_v(models: Float[Array, "b d d"]) -> Bool[Array, " b"]:
    """Whether each series is provably monotone or convex in its second variable."""
    matrices = _differentiation_matrices(models.shape[-1], models.dtype)[1:]
    derivatives = einsum("bij,okj->obik", models, matrices)
    constant_terms = derivatives[..., 0, 0]
    variation = variation_bound(derivatives)
    slope, curvature = constant_terms
    is_monotone = abs(slope) >= variation[0]
    is_convex = curvature > _CONVEXITY_MARGIN * variation[1]
    return is_monotone | is_convex


def _sample_boxes(models: Float[Array, "b d d"]) -> _BoxSamples:
    """Sample each series, and minimise it over v by a safeguarded Newton's method."""
    size = models.shape[-1]
    dtype = models.dtype
    basis = jnp.asarray(chebyshev.chebvander(_SAMPLES, size - 1), dtype)
    # lines[k, o, b, s] is the coefficient of T_k(v) in derivative o, at sample s of u.
    matrices = _differentiation_matrices(size, dtype)
    lines = einsum("bij,si,okj->kobs", models, basis, matrices)
    values = einsum("kbs,tk->bst", lines[:, 0], basis)
    start = jnp.asarray(_SAMPLES, dtype)[values.argmin(-1)]
    spacing = 2 / (len(_SAMPLES) - 1)
    tiny = jnp.finfo(dtype).tiny

    def newton_step(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        v, least, best_v = carry
        basis_v = three_term_recurrence(v[None], size)
        terms = [c * t for c, t in zip(lines, basis_v, strict=True)]
        value, slope, curvature = functools.reduce(jnp.add, terms[::-1])
        # The minimum is within one spacing of the least sample, so no step is longer.
        # Where the curvature is not positive, this is a step of that length downhill.
        step = jnp.clip(slope / jnp.maximum(curvature, tiny), -spacing, spacing)
        best_v = jnp.where(value < least, v, best_v)
        return jnp.clip(v - step, -1, 1), jnp.minimum(value, least), best_v

    initial = (start, values.min(-1), start)
    _, floor, floor_v = jax.lax.fori_loop(0, _LINE_NEWTON_STEPS, newton_step, initial)
    return _BoxSamples(values=values, floor=floor, floor_v=floor_v)


def _lowest_between(samples: Float[Array, "*b s"]) -> Float[Array, "*b s-1"]:
    """An estimate of how low a well-sampled curve can go in each gap between samples.

    The dip is judged by the largest second difference at the gap's two ends and at the
    sample beyond each.
    """
    gaps = samples.shape[-1] - 1
    padding = [(0, 0)] * (samples.ndim - 1) + [(2, 2)]
    differences = jnp.pad(jnp.maximum(jnp.diff(samples, 2), 0), padding)
    nearby = (differences[..., i : i + gaps] for i in range(4))
    dip = functools.reduce(jnp.maximum, nearby) / (8 // _DIP_SAFETY_FACTOR)
    return jnp.minimum(samples[..., :-1], samples[..., 1:]) - dip


def _enclosing_interval(
    gaps: Bool[Array, "b s-1"], dtype: np.dtype
) -> Float[Array, "b 2"]:
    """The least interval that holds all the chosen gaps between samples."""
    first = gaps.argmax(1)
    last = gaps.shape[1] - gaps[:, ::-1].argmax(1)
    return jnp.asarray(_SAMPLES, dtype)[jnp.stack([first, last], 1)]


def _swap_back(pairs: Float[Array, "b 2 ..."], is_swapped: Bool[Array, " b"]) -> Array:
    """Exchange the entries for u and v, in the boxes whose models were transposed."""
    is_swapped = jnp.expand_dims(is_swapped, range(1, pairs.ndim))
    return jnp.where(is_swapped, pairs[:, ::-1], pairs)


def _update_best(
    best: BestMinimum, boxes: BoxBatch, samples: _BoxSamples, is_swapped: Array
) -> BestMinimum:
    """Take the lowest point of the valley floors, if it is below the best so far."""
    floor = jnp.where(boxes.is_used[:, None], samples.floor, np.inf)
    box, sample = jnp.unravel_index(floor.argmin(), floor.shape)
    v = samples.floor_v
    u = jnp.broadcast_to(jnp.asarray(_SAMPLES, v.dtype)[None], v.shape)
    point_in_box = _swap_back(jnp.stack([u, v], 1), is_swapped)[box, :, sample]
    point = from_unit(point_in_box, boxes.ends[box])
    value = jnp.minimum(floor.min(), best.value)
    return best._replace(
        value=value,
        point=jnp.where(value < best.value, point, best.point),
        cell=jnp.where(value < best.value, boxes.cell[box], best.cell),
        cutoff=value - best.tol.min(),
    )


def examine_for_minimum(
    best: BestMinimum, boxes: BoxBatch
) -> tuple[BestMinimum, BoxDecision]:
    """Improve the best value from a batch of boxes, and find what of them matters."""
    # Only v is ever eliminated. A model in which only u can be is transposed.
    models = boxes.models[:, 0]
    both_ways = jnp.concatenate([models, models.mT])
    unimodal_in_v, unimodal_in_u = _is_unimodal_in_v(both_ways).reshape(2, -1)
    is_swapped = unimodal_in_u & ~unimodal_in_v
    samples = _sample_boxes(jnp.where(is_swapped[:, None, None], models.mT, models))

    best = _update_best(best, boxes, samples, is_swapped)
    cutoff = best.value - best.tol[boxes.cell]

    # Find the gaps between samples in which the series may be below the cutoff. If v is
    # eliminated, the valley floor decides those of u, and the whole range of v is kept.
    is_reduced = unimodal_in_u | unimodal_in_v
    low_on_floor = _lowest_between(samples.floor) < cutoff[:, None]
    lowest_on_grid = _lowest_between(_lowest_between(samples.values).mT).mT
    low_on_grid = lowest_on_grid < cutoff[:, None, None]
    gaps_u = jnp.where(is_reduced[:, None], low_on_floor, low_on_grid.any(2))
    gaps_v = low_on_grid.any(1) | is_reduced[:, None]

    lower_bound = models[:, 0, 0] - variation_bound(models)
    keep = (lower_bound < cutoff) & gaps_u.any(1)
    intervals = [_enclosing_interval(gaps, models.dtype) for gaps in (gaps_u, gaps_v)]
    part = _swap_back(jnp.stack(intervals, 1), is_swapped)
    only_u = jnp.stack([is_reduced, jnp.zeros_like(is_reduced)], 1)
    along_floor = _swap_back(only_u, is_swapped)
    split_axis = jnp.where(is_reduced[:, None], along_floor, dominant_axis(abs(models)))
    return best, BoxDecision(keep=keep, part=part, split_axis=split_axis)
