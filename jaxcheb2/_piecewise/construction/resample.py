"""Another function on the same patches: a fixed shape, so it can be traced."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from ..._adaptive.tangents import Comparison, passes_when_differentiated
from ..._inputs.precision import default_float
from ..._runtime.differentiation import stop_gradient
from ..._runtime.errors import ConvergenceError, require
from ..._runtime.jit import standard_promotion
from ..._runtime.limits import require_size_limit
from ..._runtime.tracing import in_trace, namespace
from ..._sampling import Program, Sampler, require_faithful, trace
from ..layout import Boxes, Layout
from ..padding import Coeffs
from ..tolerance import ALLOWANCE, Tolerance, least_size
from .gaps import Sample, fill, flattened, sampling
from .grids import Grid, batch_size, clipped, nudged, rounded, sampling_limits

_REMEDY = (
    "Pass a looser rtol to resample, or find patches for g with jc.piecewise: for a "
    "family, stack a few of its members. A kink or a jump must stay where it was."
)


class Refusals(NamedTuple):
    """The messages inside a trace, where a caller cannot catch and reword them."""

    not_finite: str
    unresolved: str
    derivative: str


_OF_G = Refusals(
    "g is not finite at some point. Call resample outside the trace to see where.",
    f"g is not resolved on these patches. {_REMEDY}",
    "These patches resolve g, but not its derivative in what it closes over, which "
    "would be wrong. Find the patches from g and that derivative, stacked.",
)


def _summary(
    table: Inexact[Any, "k p n m"], errors: Inexact[Any, "k p q"]
) -> list[Any]:
    """The largest error, the largest |g| and the least, for each output and patch."""
    return [abs(errors).max(-1), abs(table).max((-2, -1)), least_size(table)]


def _shortfall(summary: list[Any], tolerance: Tolerance) -> Float[Any, " p"]:
    """Each patch's error over what it may have, in its worst output."""
    error, size, least = summary
    allowed = ALLOWANCE * tolerance.allowed(size.max(1, keepdims=True), least)
    allowed = namespace(size).maximum(allowed, np.finfo(size.dtype).tiny)
    return (error / allowed).max(0, initial=0)


def _off_edges(grid: Grid, windows: Boxes) -> list[Float[np.ndarray, "p s"]]:
    """The points a hair away. g may jump on an edge, and its derivative may be NaN."""
    return [nudged(z, windows[:, k]) for k, z in enumerate(grid.points())]


def _batch(
    sample: Sample, boxes: Boxes, windows: Boxes, degree: tuple[int, int], off: bool
) -> tuple[np.ndarray, ...]:
    """Some patches' coefficients, and their `_summary`."""
    grid = Grid.of(boxes, windows, degree)
    samples = sample(*(_off_edges(grid, windows) if off else grid.points()))
    fill(sample, grid, windows, samples)
    table, probed = grid.split(samples.astype(np.result_type(samples, float)))
    coeffs, errors = grid.interpolate(table, probed)
    return coeffs.astype(samples.dtype), *_summary(table, errors)


def _eagerly(
    sample: Sampler, layout: Layout, degree: tuple[int, int], tolerance: Tolerance
) -> Any:
    inner = layout.ends[:, :1] + np.diff(layout.ends) * np.linspace(0.031, 0.977, 9)
    shape = sample.grid(*rounded(inner)).shape[:-2]
    require_size_limit(degree, (*shape, len(layout.boxes)))
    flat, step = flattened(sample, shape), batch_size(max(degree), math.prod(shape))
    limits = sampling_limits(layout.ends, sample.program is not None)
    boxes, windows = rounded(layout.boxes), clipped(rounded(layout.windows), limits)

    def on_patches(chosen: np.ndarray, off: bool) -> list[np.ndarray]:
        groups = np.split(chosen, range(step, len(chosen), step))
        batches = (_batch(flat, boxes[i], windows[i], degree, off) for i in groups)
        return [np.concatenate(parts, 1) for parts in zip(*batches, strict=True)]

    coeffs, *summary = found = on_patches(np.arange(len(boxes)), off=False)
    if len(failed := np.flatnonzero(_shortfall(summary, tolerance) > 1)):
        for old, new in zip(found, on_patches(failed, off=True), strict=True):
            old[:, failed] = new
    shortfall = _shortfall(summary, tolerance)
    if not shortfall[worst := shortfall.argmax()] <= 1:
        raise ConvergenceError(
            f"g is not resolved on these patches: on {layout.boxes[worst].tolist()} "
            f"its error is about {summary[0][:, worst].max():.1e}. {_REMEDY}"
        )
    return coeffs.reshape(*shape, *coeffs.shape[1:])


def _at(program: Program, x: Any, y: Any) -> Inexact[Array, "k p s"]:
    return program.at(x.ravel(), y.ravel()).reshape(-1, *x.shape)


def _compare(program: Program, layout: Layout, grid: Grid, consts: Any) -> Comparison:
    """For the check of derivatives. They may be singular: tiny patches count less."""
    windows = rounded(layout.windows)
    # Three more points, close together and inside, to tell rounding from error.
    close = 0.43 + np.finfo(default_float()).eps ** (2 / 3) * np.arange(3)
    more = np.moveaxis(windows[..., :1] + np.diff(windows) * close, 1, 0)
    x, y = np.concatenate([_off_edges(grid, windows), more], 2)
    samples = _at(program.with_consts(consts), x, y)
    shares = (np.diff(layout.boxes) / np.diff(layout.ends)).prod((1, 2))
    return _weighed(grid, samples, np.minimum(32 * shares, 1), program.shape)


@standard_promotion
def _weighed(grid: Grid, samples: Array, weights: Any, shape: Any) -> Comparison:
    samples = samples * weights.astype(np.finfo(samples.dtype).dtype)[None, :, None]
    _, errors = grid.interpolate(*grid.split(samples[..., :-3]))
    parts = samples, errors, jnp.diff(samples[..., -3:], 2)
    return Comparison(*(part.reshape(*shape, -1) for part in parts))


@standard_promotion
def _interpolated(
    grid: Grid, on: Array, off: Array, tolerance: Tolerance
) -> tuple[Array, Bool[Array, ""], Bool[Array, ""]]:
    """The coefficients, whether g is finite, and whether it is resolved.

    Values are those `on` the nodes, if those will do. Derivatives are those `off`.
    """

    def resolved(samples: Array) -> Bool[Array, " p"]:
        table, probed = grid.split(samples)
        _, errors = grid.interpolate(table, probed)
        return ~(_shortfall(_summary(table, errors), tolerance) > 1)

    near = stop_gradient(off)
    on = jnp.where(jnp.isfinite(on), on, near)
    samples = jnp.where(resolved(on)[None, :, None], on, near)
    change = jnp.where(jnp.isfinite(off), off - near, 0)
    coeffs, _ = grid.interpolate(*grid.split(samples + change))
    return coeffs, jnp.isfinite(samples).all(), resolved(samples).all()


def _in_trace(
    program: Program, layout: Layout, grid: Grid, tolerance: Tolerance, says: Refusals
) -> Coeffs:
    consts = program.consts
    on = _at(program.with_consts(stop_gradient(consts)), *grid.points())
    off = _at(program, *_off_edges(grid, rounded(layout.windows)))
    coeffs, finite, resolved = _interpolated(grid, on, off, tolerance)
    coeffs = coeffs.reshape(*program.shape, *coeffs.shape[1:])
    smooth = passes_when_differentiated(
        functools.partial(_compare, program, layout, grid),
        consts,
        program.coefficient_consts,
        program,
        tolerance[:2],
        abs(stop_gradient(coeffs)).sum((-2, -1)).max(-1),
    )
    coeffs = require(coeffs, ~finite, says.not_finite, sources=consts)
    for failed, message in (~resolved, says.unresolved), (~smooth, says.derivative):
        coeffs = require(coeffs, failed, message, ConvergenceError, sources=consts)
    return coeffs


def resample(
    g: Callable[..., Any],
    layout: Layout,
    degree: tuple[int, int],
    tolerance: Tolerance,
    says: Refusals = _OF_G,
) -> Coeffs:
    """The coefficients of g on the patches, if they meet the tolerance."""
    ends: Any = layout.ends
    program = trace(g, ends)
    if program is None or not in_trace(program.consts):
        with Sampler(g, program, lenient=True) as sample, sampling(g):
            return _eagerly(sample, layout, degree, tolerance)
    require_size_limit(degree, (*program.shape, len(layout.boxes)))
    require_faithful(g, program, ends)
    grid = Grid.of(rounded(layout.boxes), rounded(layout.windows), degree)
    return _in_trace(program, layout, grid, tolerance, says)
