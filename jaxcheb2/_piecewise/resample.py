"""Another function on the same patches: a fixed shape, so it can be traced."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from .._adaptive.tangents import Comparison, passes_when_differentiated
from .._checks import ConvergenceError, in_trace, namespace, require, require_room
from .._compile import constant, promoting
from .._inputs import default_float
from .._sampling import Program, Sampler, require_faithful, trace
from . import failure
from .gaps import NotFiniteError, filled
from .grids import Grid, nudged, rounded
from .layout import Layout
from .tolerance import Tolerance, least_size

Coeffs = Inexact[Array, "*out p n m"]

# The probes may show this many tolerances, as a noisy f's did when it was accepted.
_ALLOWANCE = 2
_REMEDY = (
    "Pass a looser rtol to resample, or find patches for g with jc.piecewise: for a "
    "family, stack a few of its members. A kink or a jump must stay where it was."
)


def _grid(layout: Layout, degree: tuple[int, int], _: np.dtype) -> Grid:
    return Grid.of(rounded(layout.boxes), rounded(layout.windows), degree)


def _shortfall(
    table: Inexact[Any, "k p n m"], errors: Inexact[Any, "k p q"], tolerance: Tolerance
) -> Float[Any, " p"]:
    """Each patch's error over what it may have, in its worst output."""
    xp, size = namespace(table), abs(table).max((-2, -1))
    least = least_size(table) if tolerance.relative else size
    allowed = _ALLOWANCE * tolerance.allowed(size.max(1, keepdims=True), least)
    ratios = abs(errors).max(-1) / xp.maximum(allowed, np.finfo(size.dtype).tiny)
    return ratios.max(0, initial=0)


def _eagerly(
    g: Callable[..., Any],
    program: Program | None,
    layout: Layout,
    grid: Grid,
    tolerance: Tolerance,
) -> np.ndarray:
    with Sampler(g, program) as sample, np.errstate(all="ignore"):
        inner = layout.ends[:, :1] + np.diff(layout.ends) * np.linspace(0.031, 0.977, 9)
        shape = sample.grid(*rounded(inner)).shape[:-2]
        require_room(
            (grid.x.nodes.shape[1] - 1, grid.y.nodes.shape[1] - 1),
            (*shape, len(layout.boxes)),
        )
        flat = lambda x, y: sample.at(x, y).reshape(np.prod(shape, dtype=int), *x.shape)
        samples = flat(*grid.points())
        try:
            filled(flat, grid, rounded(layout.windows), samples)
        except NotFiniteError as gap:
            error = failure.not_finite(g, gap.args)
            raise error from error.__cause__
        table, probed = grid.split(samples.astype(np.result_type(samples, float)))
        coeffs, errors = grid.interpolate(table, probed)
        shortfall = _shortfall(table, errors, tolerance)
    if not shortfall[worst := shortfall.argmax()] <= 1:
        raise ConvergenceError(
            f"g is not resolved on these patches: on {layout.boxes[worst].tolist()} its "
            f"error is about {abs(errors[:, worst]).max():.1e}. {_REMEDY}"
        )
    return coeffs.astype(samples.dtype).reshape(*shape, *coeffs.shape[1:])


def _at(program: Program, x: Any, y: Any) -> Inexact[Array, "k p s"]:
    return program.at(x.ravel(), y.ravel()).reshape(-1, *x.shape)


def _off_edges(layout: Layout, grid: Grid) -> list[Float[np.ndarray, "p s"]]:
    """The points a hair away. On an edge, a derivative is often NaN where g is not."""
    windows = rounded(layout.windows)
    return [nudged(z, windows[:, k]) for k, z in enumerate(grid.points())]


def _compare(program: Program, layout: Layout, grid: Grid, consts: Any) -> Comparison:
    """For the check of derivatives. Those may be singular, so tiny patches count less."""
    program, (x, y) = program.with_consts(consts), _off_edges(layout, grid)
    step = np.finfo(default_float()).eps ** (2 / 3) * np.array([-1, 0, 1])
    # Three more points around the first probe, to tell rounding from error.
    first = grid.x.nodes.shape[1] * grid.y.nodes.shape[1]
    widths = np.diff(layout.windows)
    x, y = (
        np.hstack([z, z[:, first, None] + widths[:, k] * step])
        for k, z in enumerate((x, y))
    )
    shares = (np.diff(layout.boxes) / np.diff(layout.ends)).prod((1, 2))
    return _weighed(grid, _at(program, x, y), np.minimum(32 * shares, 1), program.shape)


@promoting
def _weighed(grid: Grid, samples: Array, weights: Any, shape: Any) -> Comparison:
    samples = samples * weights.astype(np.finfo(samples.dtype).dtype)[None, :, None]
    _, errors = grid.interpolate(*grid.split(samples[..., :-3]))
    parts = samples, errors, jnp.diff(samples[..., -3:], 2)
    return Comparison(*(part.reshape(*shape, -1) for part in parts))


@promoting
def _interpolated(
    grid: Grid, on: Array, off: Array, tolerance: Tolerance
) -> tuple[Array, Bool[Array, ""], Bool[Array, ""]]:
    """The coefficients, whether g is finite, and whether it is resolved.

    Values are those `on` the nodes where there are any. Derivatives are those `off`.
    """
    change = jnp.where(jnp.isfinite(off), off - constant(off), 0)
    samples = jnp.where(jnp.isfinite(on), on, constant(off)) + change
    table, probed = grid.split(samples)
    coeffs, errors = grid.interpolate(table, probed)
    shortfall = _shortfall(*constant((table, errors)), tolerance)
    return coeffs, jnp.isfinite(samples).all(), ~(shortfall > 1).any()


def _in_trace(
    program: Program, layout: Layout, grid: Grid, tolerance: Tolerance
) -> Coeffs:
    consts = program.consts
    on = _at(program.with_consts(constant(consts)), *grid.points())
    off = _at(program, *_off_edges(layout, grid))
    coeffs, finite, resolved = _interpolated(grid, on, off, tolerance)
    coeffs = coeffs.reshape(*program.shape, *coeffs.shape[1:])
    smooth = passes_when_differentiated(
        functools.partial(_compare, program, layout, grid),
        consts,
        program.coefficient_consts,
        program,
        tolerance[:2],
        abs(constant(coeffs)).sum((-2, -1)).max(-1),
    )
    message = (
        "g is not finite at some point. Call resample outside the trace to see where."
    )
    coeffs = require(coeffs, ~finite, message, sources=consts)
    message = f"g is not resolved on these patches. {_REMEDY}"
    coeffs = require(coeffs, ~resolved, message, ConvergenceError, sources=consts)
    message = (
        "These patches resolve g, but not its derivative in what it closes over, which "
        "would be wrong. Find the patches from g and that derivative, stacked."
    )
    return require(coeffs, ~smooth, message, ConvergenceError, sources=consts)


def resample(
    g: Callable[..., Any], layout: Layout, degree: tuple[int, int], tolerance: Tolerance
) -> Coeffs:
    """The coefficients of g on the patches, if they meet the tolerance."""
    ends: Any = layout.ends
    program = trace(g, ends)
    grid = layout.derived(_grid, degree, default_float())
    if program is None or not in_trace(program.consts):
        return _eagerly(g, program, layout, grid, tolerance)  # pyright: ignore[reportReturnType]
    require_room(degree, (*program.shape, len(layout.boxes)))
    require_faithful(g, program, ends)
    return _in_trace(program, layout, grid, tolerance)
