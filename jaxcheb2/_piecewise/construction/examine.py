"""What the samples of new patches say: how large their errors are, and why."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int
from numpy.polynomial.chebyshev import chebvander

from ..._kernels.transform import points
from ..layout import Boxes
from ..tolerance import ROUNDINGS, Tolerance, least_size
from .gaps import Edges, Sample, sample_patches
from .grids import Grid, crowding

# The true error over that between the nodes is 1 if f is smooth, up to 3 on a kink, and
# 10 on a cusp. Those two exceed the last terms, which tells them apart. Empirical.
LEAST_SAFETY, MOST_SAFETY = 1.3, 4.0
_TOP = 4  # The terms that show where, and how, f is rough.
# Both axes are cut at once if each is this many tolerances short, and this alike.
_CLEAR, _ALIKE = 30, 30
# And if the probes' errors are this many times the last terms, which then say nothing.
_UNSEEN = 20


class Advice(NamedTuple):
    """How to split each patch, should it come to that."""

    axis: Int[np.ndarray, " p"]  # The worse one.
    both: Bool[np.ndarray, " p"]  # Whether to cut the other too, before sampling again.
    rough: Bool[np.ndarray, "p 2"]  # Whether the terms along each decay slowly.
    diffuse: Bool[np.ndarray, "p 2"]  # Whether they do so on most lines, as in noise.
    at_edge: Bool[np.ndarray, "p 2 2"]  # Whether that comes from an edge.
    lines: Float[np.ndarray, "p 2 2"]  # The worst line, and another far from it.
    aligned: Bool[np.ndarray, "p 2"]  # Whether those two are rough in the same way.


class Patches(NamedTuple):
    """A row for each patch. Boxes ascend, and f has k outputs."""

    box: Boxes
    jumps: Edges  # Where f jumps, so that the edge itself is not sampled.
    window: Boxes
    margins: Edges  # Where f is NaN, and a margin is still to be checked.
    infinity: Float[np.ndarray, "p 2"]  # A point where f is infinite, or else NaN.
    pointed: Bool[np.ndarray, " p"]  # Whether a sharp point is still to be looked for.
    coeffs: Inexact[np.ndarray, "p k n n"]
    measured: Float[np.ndarray, "p k"]  # The largest error seen.
    safety: Float[np.ndarray, "p k"]  # How much larger it may be elsewhere.
    size: Float[np.ndarray, "p k"]
    least: Float[np.ndarray, "p k"]
    vanishes: Bool[np.ndarray, "p k"]
    suspects: Float[
        np.ndarray, "p 2 2"
    ]  # Two samples that its parts must not overlook.
    at_suspects: Inexact[np.ndarray, "p 2 k"]
    advice: Advice


class _Spectrum(NamedTuple):
    """What the top terms along an axis show. Stacked, it has a column for each axis."""

    tail: Float[np.ndarray, "p k"]  # The last terms, on the worst line.
    need: Float[np.ndarray, " p"]  # Those on a typical line, in tolerances.
    slow: Bool[np.ndarray, " p"]
    local: Bool[np.ndarray, " p"]  # Whether a few lines are far worse than the rest.
    aligned: Bool[np.ndarray, " p"]
    lines: Int[np.ndarray, "p 2"]
    peak: Int[np.ndarray, " p"]  # The node of the worst line at which it is roughest.


def _tails(lines: Inexact[np.ndarray, "*lead top"]) -> Float[np.ndarray, "*lead"]:
    """Two terms, as a symmetric function lacks every other one."""
    return abs(lines[..., -1]) + abs(lines[..., -2])


def _spectrum(
    coeffs: Inexact[np.ndarray, "k p n n"], weights: Float[np.ndarray, "k p"]
) -> _Spectrum:
    """Along the last axis."""
    size, each = coeffs.shape[-1], np.arange(coeffs.shape[1])
    basis = chebvander(points(size - 1), size - 1)
    lines = basis @ coeffs[..., -_TOP:]
    largest = (tails := _tails(lines)).max(2)
    lines = lines[(largest * weights).argmax(0), each]
    tails = (tails * weights[..., None]).max(0)
    worst = tails.argmax(1)
    other = (tails * (abs(np.arange(size) - worst[:, None]) >= size // 3)).argmax(1)
    unit = np.maximum(abs(lines[each, worst]).max(1), np.finfo(float).tiny)[:, None]
    a, b = lines[each, worst] / unit, lines[each, other] / unit
    length_a, length_b = np.linalg.norm([a, b], axis=2)
    parallel = abs((a * b.conj()).sum(1)) > 0.98 * length_a * length_b
    return _Spectrum(
        largest.T,
        # Mostly a mean, so that a jump along a curve keeps its patches near to square.
        need=(tails.mean(1) + tails.max(1) / size) / 2,
        slow=_tails(a) > 0.25 * _tails(a[:, :2]),
        local=tails.mean(1) < 0.35 * tails.max(1),
        aligned=parallel & (length_b > length_a / 16),
        lines=np.stack([worst, other], 1),
        peak=abs(a @ basis[:, -_TOP:].T).argmax(1),
    )


def _steeper_axis(table: Inexact[np.ndarray, "p n n"]) -> Int[np.ndarray, " p"]:
    """That with the larger step from a node to the next, relative to |f| there."""
    steepest = []
    for lines in table.mT, table:
        smaller = np.minimum(abs(lines[..., 1:]), abs(lines[..., :-1]))
        steps = abs(np.diff(lines)) / np.maximum(smaller, np.finfo(float).tiny)
        steepest.append(steps.max((1, 2)))
    return np.argmax(steepest, 0)


def _worse_axis(
    grid: Grid,
    windows: Boxes,
    need: Float[np.ndarray, "p 2"],
    table: Inexact[np.ndarray, "p n n"],
    too_wide: Bool[np.ndarray, " p"],
) -> Int[np.ndarray, " p"]:
    """The needier one, or the steeper where the range of |f| is `too_wide`.

    Nodes that have run together hide the need, unless every float is a node.
    """
    crowded, complete = np.stack([crowding(grid[k], windows[:, k]) for k in (0, 1)], 2)
    axis = np.where(complete, -1, np.where(crowded, np.inf, need)).argmax(1)
    axis[too_wide] = _steeper_axis(table[too_wide])
    return axis


def _advice(
    grid: Grid,
    axis: np.ndarray,
    found: _Spectrum,
    excess: Float[np.ndarray, " p"],
    too_wide: Bool[np.ndarray, " p"],
) -> Advice:
    rough = found.slow | (excess > 0.8)[:, None]
    clear = found.need.min(1) > np.maximum(_CLEAR, found.need.max(1) / _ALIKE)
    both = (clear & ~(rough & found.aligned).any(1)) | (excess > _UNSEEN)
    lines = [
        np.take_along_axis(grid[1 - k].nodes, found.lines[:, k], 1) for k in (0, 1)
    ]
    return Advice(
        axis,
        both=both & ~too_wide,
        rough=rough,
        diffuse=rough & ~found.local,
        at_edge=rough[..., None]
        & (found.peak[..., None] == [0, grid.x.nodes.shape[1] - 1]),
        lines=np.stack(lines, 1),
        aligned=found.aligned,
    )


def _smallness(
    samples: np.ndarray, table: np.ndarray, eps: float
) -> tuple[Float[np.ndarray, "k p"], Bool[np.ndarray, "k p"]]:
    """About the least |f| on each patch, and whether f is sure to reach zero there."""
    signs = samples != 0 if np.iscomplexobj(samples) else np.sign(samples)
    least = np.maximum(least_size(table), eps * abs(samples).min(2))
    return least, (signs != signs[..., :1]).any(2)


def examine(
    sample: Sample,
    boxes: Boxes,
    limits: Float[np.ndarray, "2 2"],
    jumps: Edges,
    degree: int,
    tolerance: Tolerance,
    scale: Float[np.ndarray, " k"],
) -> Patches:
    """Sample the boxes, interpolate, and compare at the probes."""
    grid, windows, margins, infinity, samples = sample_patches(
        sample, boxes, limits, jumps, degree
    )
    dtype, eps, each = (
        samples.dtype,
        float(np.finfo(samples.dtype).eps),
        np.arange(len(boxes)),
    )
    samples = samples.astype(np.result_type(dtype, float), copy=False)
    table, probed = grid.split(samples)
    coeffs, errors = grid.interpolate(table, probed)
    errors, size = abs(errors), abs(samples).max(2)
    least, vanishes = size, np.zeros(size.shape, bool)
    if tolerance.relative:
        least, vanishes = _smallness(samples, table, eps)
    allowed = tolerance.allowed(np.maximum(scale, size.max(1))[:, None], least)
    weights = 1 / np.maximum(allowed, np.maximum(1e-30 * size, np.finfo(float).tiny))

    both_axes = zip(
        _spectrum(coeffs.mT, weights), _spectrum(coeffs, weights), strict=True
    )
    found, measured = (
        _Spectrum(*(np.stack(pair, 1) for pair in both_axes)),
        errors.max(2),
    )
    excess = np.nan_to_num(measured / found.tail.max(1).T)
    # If the last terms are only rounding, cut the axis along which f varies.
    slopes = abs(np.stack([coeffs[..., 1:3, 0], coeffs[..., 0, 1:3]], 2)).sum(3)
    need = found.need + 16 * eps * (slopes * weights[..., None]).max(0)
    output = (measured * weights).argmax(0)
    # Where the rounding of the largest |f| is too much for the smallest, resolving f
    # better is no use. The range of |f| must shrink first.
    too_wide = (ROUNDINGS * eps * size * weights > 1) & ~vanishes & tolerance.relative
    too_wide = too_wide[output, each]
    axis = _worse_axis(grid, windows, need, table[output, each], too_wide)
    advice = _advice(grid, axis, found, excess[output, each], too_wide)
    safety = np.clip(2.5 * excess, LEAST_SAFETY, MOST_SAFETY)

    pointed = (advice.rough & found.local).any(1)
    pointed |= found.local.all(1) & (excess[output, each] > 0.4)

    node, line, side = found.peak[each, axis], found.lines[each, axis, 0], degree + 1
    node = np.where(axis, line * side + node, node * side + line)
    suspects = (
        each[:, None],
        np.stack([node, side**2 + errors[output, each].argmax(1)], 1),
    )
    return Patches(
        boxes,
        jumps,
        windows,
        margins,
        infinity,
        pointed,
        coeffs.swapaxes(0, 1).astype(dtype),
        measured.T,
        safety.T,
        size.T,
        least.T,
        vanishes.T,
        np.stack([z[suspects] for z in grid.points()], 2),
        np.moveaxis(samples[:, *suspects], 0, 2),
        advice,
    )
