"""Sampling patches on which f may be NaN, as x log x is at 0.

The grid keeps well clear of such an edge, and extrapolates to it. Close by, a formula
such as (exp(x) - 1) / x is nothing but rounding error. The margin that is left out is
checked afterwards, down to where that error takes over.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact
from numpy.polynomial.chebyshev import chebvander

from .._inputs import default_float
from .._sampling import Sampler
from .grids import Grid, clipped, hair, nudged, rounded, spacing, to_unit
from .layout import Boxes

# f at (x, y), with its outputs along one leading axis.
Sample = Callable[[np.ndarray, np.ndarray], np.ndarray]
Edges = Bool[np.ndarray, "p 2 2"]

# The margins, as shares of the width. They differ, so that nodes leave the diagonals.
_MARGINS = np.array([[0.0031, 0.0037], [0.0043, 0.0029]])
# A jump may lie this many floats from the edge that stands for it.
SLOP = 4
# Where a margin is checked, as shares of it: at four close places on each rung.
_RUNGS = 8.0 ** -np.array([0.3, 1, 2, 3, 4, 5, 6, 8, 11, 15])
_CLUSTER = 1 + 0.0011 * np.arange(4)
_LINES = np.linspace(0.02, 0.97, 6)
_INWARD = np.array([1, -1])


class _NotFiniteError(Exception):
    """f has no value at the point `args`, nor next to it."""


@contextlib.contextmanager
def sampling(f: Callable[..., Any]) -> Iterator[None]:
    """While f is sampled, NumPy is silent, and a region of NaN gets its error."""
    with np.errstate(all="ignore"):
        try:
            yield
        except _NotFiniteError as gap:
            error = ValueError(
                f"f is not finite at {show_point(gap.args)}, nor next to it. Only an "
                "edge, a line or a point can be stepped around. Shrink the domain to "
                "where f is defined, or give f values there, as with jnp.where."
            )
            try:
                f(*gap.args)
            except (ArithmeticError, ValueError) as cause:
                error.add_note(f"There f raises {cause!r}.")
                raise error from cause
            raise error from None


def show_point(point: Any) -> str:
    """For a message."""
    return f"(x, y) = ({point[0]:.9g}, {point[1]:.9g})"


def flattened(sampler: Sampler, shape: tuple[int, ...]) -> Sample:
    """Its values at any points, for an f with outputs of that shape."""
    outputs = math.prod(shape)
    return lambda x, y: sampler.at(x, y).reshape(outputs, *np.broadcast(x, y).shape)


def fill(sample: Sample, grid: Grid, windows: Boxes, samples: np.ndarray) -> None:
    """Replace samples that are not finite by their neighbours, a hair away."""
    if not (patches := np.flatnonzero(~np.isfinite(samples).all((0, 2)))).size:
        return
    x, y = (z[patches] for z in grid.points())
    near_x, near_y = nudged(x, windows[patches, 0]), nudged(y, windows[patches, 1])
    for to_x, to_y in (near_x, near_y), (near_x, y):  # The second leaves a diagonal.
        i, j = np.nonzero(~np.isfinite(samples[:, patches]).all(0))
        if len(i):
            samples[:, patches[i], j] = sample(to_x[i, j], to_y[i, j])
    for i, j in np.argwhere(~np.isfinite(samples[:, patches]).all(0))[:1]:
        raise _NotFiniteError(x[i, j], y[i, j])


def require_isolated(
    sample: Sample, points: Float[np.ndarray, "p 2"], windows: Boxes
) -> None:
    """f is not finite at these points. Refuse it if it is not a hair away, either."""
    x, y = (nudged(points[:, k, None], windows[:, k])[:, 0] for k in (0, 1))
    values = sample(np.stack([x, x]), np.stack([y, points[:, 1]]))
    for point in points[~np.isfinite(values).all(0).any(0)][:1]:
        raise _NotFiniteError(*point)


class Samples(NamedTuple):
    """f on some patches."""

    grid: Grid
    windows: Boxes
    margins: Edges
    infinity: Float[np.ndarray, "p 2"]  # A point where f is infinite, or else NaN.
    values: Inexact[np.ndarray, "k p s"]


def _edges_with_gaps(missing: Bool[np.ndarray, "p n m"]) -> Edges:
    """Those with a missing node, unless it is on another that is missing whole."""
    lines = np.stack([missing[:, [0, -1]], missing.mT[:, [0, -1]]], 1)
    whole: Any = lines.all(3)
    lines[..., [0, -1]] &= ~whole[:, ::-1, None]
    return lines.any(3) | whole


def sample_patches(
    sample: Sample,
    boxes: Boxes,
    limits: Float[np.ndarray, "2 2"],
    jumps: Edges,
    degree: int,
) -> Samples:
    """Sample up to the edges, and again with margins where f is not finite on one."""
    widths = np.diff(boxes)
    inset = np.minimum(SLOP * hair(boxes, widths), widths / 2)
    windows = clipped(rounded(boxes + _INWARD * jumps * inset), limits)
    grid = Grid.of(boxes, windows, (degree, degree))
    values, infinity = sample(*grid.points()), np.full((len(boxes), 2), np.nan)
    if np.isfinite(values).all():
        return Samples(grid, windows, np.zeros_like(jumps), infinity, values)
    patch, place = np.nonzero(np.isinf(values).any(0))
    infinity[patch] = np.stack(grid.points(), 2)[patch, place]
    margins = _edges_with_gaps(~np.isfinite(grid.split(values)[0]).all(0))
    margins &= widths * _MARGINS > 2 * SLOP * spacing(boxes)[..., None]
    if (again := margins.any((1, 2))).any():
        inner = rounded(boxes + _INWARD * _MARGINS * widths)
        windows = np.where(margins, inner, windows)
        grid = Grid.of(boxes, windows, (degree, degree))
        fresh = sample(*(z[again] for z in grid.points()))
        values = values.astype(np.result_type(values, fresh))
        values[:, again] = fresh
    fill(sample, grid, windows, values)
    return Samples(grid, windows, margins, infinity, values)


def _rungs(patches: Any, axis: int) -> Float[np.ndarray, "p 2 rungs"]:
    """From each end of the window towards the edge, though never onto a jump there."""
    box, window = patches.box[:, axis, :, None], patches.window[:, axis, :, None]
    margin, least = abs(window - box), SLOP * hair(box, np.diff(box, axis=1))
    steps = np.clip(margin * np.outer(_RUNGS, _CLUSTER).ravel(), least, margin)
    return rounded(box + _INWARD[:, None] * steps)


def margin_errors(
    sample: Sample,
    patches: Any,
    axis: int,
    side: int,
    rounding: Float[np.ndarray, "p k"],
) -> Float[np.ndarray, "p k"]:
    """The largest errors in the patches' margins there, as far as f can be trusted."""
    box, other = patches.box, 1 - axis
    across, window = _rungs(patches, axis)[:, side], patches.window[:, other]
    # Lines across the margin, and two that run into its corners.
    inner = rounded(window[:, :1] + np.diff(window) * _LINES)[:, None].repeat(
        across.shape[1], 1
    )
    along = np.concatenate([inner, _rungs(patches, other).mT], 2)
    points = np.broadcast_arrays(across[..., None], along)[:: 1 - 2 * axis]
    units = (to_unit(z.reshape(len(box), -1), box[:, k]) for k, z in enumerate(points))
    u, v = (chebvander(z, patches.coeffs.shape[-1] - 1)[:, None] for z in units)
    exact = np.moveaxis(sample(*points), 0, 1).reshape(*rounding.shape, -1)
    errors = (u @ patches.coeffs * v).sum(3) - exact
    errors = errors.reshape(*rounding.shape, len(_RUNGS), len(_CLUSTER), -1)
    largest = lambda a: abs(a).max((-2, -1), where=np.isfinite(a), initial=0)
    error, scatter = largest(errors), largest(np.diff(errors, 2, -2))
    # The far tail of a layer is steep enough to scatter, but lost beside the next rung.
    lost_beside = np.finfo(default_float()).eps * np.roll(error, -1, -1)
    floor = 16 * np.maximum(rounding[..., None], lost_beside)
    noisy = scatter > np.maximum(error / 32, floor)
    trusted = ~np.logical_or.accumulate(noisy, -1)

    # A whole cluster of NaN, well clear of the edge's own rounding, is a region.
    distance = abs(across - box[:, axis, side, None])[:, :: len(_CLUSTER)]
    clear = (
        distance
        > 256 * np.finfo(default_float()).eps * abs(box[:, axis]).max(1)[:, None]
    )
    lost = np.isnan(errors[..., : len(_LINES)]).all((-2, -1)) & trusted
    for patch, rung in np.argwhere(lost.any(1) & clear)[:1]:
        raise _NotFiniteError(*(z[patch, rung * len(_CLUSTER), 0] for z in points))
    return (error * trusted).max(-1)
