"""Sampling patches on which f may be NaN, as x log x is at 0.

The grid keeps well clear of such an edge, and extrapolates to it. Close by, a formula
such as (exp(x) - 1) / x is nothing but rounding error. The margin that is left out is
checked afterwards, in `margins`.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact

from ..._sampling import Sampler
from ..layout import Boxes
from .grids import Grid, clipped, hair, nudged, rounded, spacing

# f at (x, y), with its outputs along one leading axis.
Sample = Callable[[np.ndarray, np.ndarray], np.ndarray]
Edges = Bool[np.ndarray, "p 2 2"]

# The margins, as shares of the width. They differ, so that nodes leave the diagonals.
MARGINS = np.array([[0.0031, 0.0037], [0.0043, 0.0029]])
# A jump may lie this many floats from the edge that stands for it.
SLOP = 4
_INWARD = np.array([1, -1])


class NotFiniteError(Exception):
    """f has no value at the point `args`, nor next to it."""


@contextlib.contextmanager
def sampling(f: Callable[..., Any]) -> Iterator[None]:
    """While f is sampled, NumPy is silent, and a region of NaN gets its error."""
    with np.errstate(all="ignore"):
        try:
            yield
        except NotFiniteError as gap:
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
        raise NotFiniteError(x[i, j], y[i, j])


def require_isolated(
    sample: Sample, points: Float[np.ndarray, "p 2"], windows: Boxes
) -> None:
    """f is not finite at these points. Refuse it if it is not a hair away, either."""
    x, y = (nudged(points[:, k, None], windows[:, k])[:, 0] for k in (0, 1))
    values = sample(np.stack([x, x]), np.stack([y, points[:, 1]]))
    for point in points[~np.isfinite(values).all(0).any(0)][:1]:
        raise NotFiniteError(*point)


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
    margins &= widths * MARGINS > 2 * SLOP * spacing(boxes)[..., None]
    if (again := margins.any((1, 2))).any():
        inner = rounded(boxes + _INWARD * MARGINS * widths)
        windows = np.where(margins, inner, windows)
        grid = Grid.of(boxes, windows, (degree, degree))
        fresh = sample(*(z[again] for z in grid.points()))
        values = values.astype(np.result_type(values, fresh))
        values[:, again] = fresh
    fill(sample, grid, windows, values)
    return Samples(grid, windows, margins, infinity, values)
