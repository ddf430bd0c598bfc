"""Resampling inside a trace, differentiable in whatever g closes over.

No branch can depend on the values, so g is always sampled twice: at the grid's points,
and at the same points offset by an ulp. Each patch takes its values from the first set
if they pass the convergence test, and otherwise from the second. Derivatives always
come from the second, since the derivative of g may be NaN on an edge, as that of a
square root is.

Patches that resolve g need not resolve its derivative in a parameter. So if the result
is differentiated, the derivative is validated too.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from ...._adaptive.convergence.derivatives import (
    InterpolantComparison,
    passes_when_differentiated,
)
from ...._inputs.precision import default_float
from ...._runtime.differentiation import stop_gradient
from ...._runtime.errors import ConvergenceError, require
from ...._runtime.jit import standard_promotion
from ...._sampling import Program
from ...layout import Layout
from ...padding import Coeffs
from ...tolerance import Tolerance
from ..sampling.floats import rounded
from ..sampling.grid import PatchGrid
from .acceptance import interpolate_with_errors, offset_points

# A derivative may be singular where g is not, and there the patches are tiny. So in its
# validation, a patch below 1 / this of the domain counts in proportion to its area.
# Test: test_the_derivative_in_the_place_of_a_tip.
_FULL_WEIGHT_PATCHES = 32
# The derivative's rounding error is read from its second difference at three close
# points. They lie at this share of the window's sides: inside, where it is not NaN.
_NOISE_POINTS_SHARE = 0.43
_NOISE_POINTS = 3


class ResamplingMessages(NamedTuple):
    """The errors inside a trace, where a caller cannot catch and reword them.

    Attributes:
        not_finite: For a g that is not finite at some point, nor next to it.
        unresolved: For a g that misses the tolerance.
        unresolved_derivative: For a derivative of g that does.
    """

    not_finite: str
    unresolved: str
    unresolved_derivative: str


def resample_traced(
    program: Program,
    layout: Layout,
    degree: tuple[int, int],
    tolerance: Tolerance,
    messages: ResamplingMessages,
) -> Coeffs:
    """The coefficients of the traced g. Its faults raise at run time."""
    windows = rounded(layout.windows)
    grid = PatchGrid.on(rounded(layout.boxes), windows, degree)
    consts = program.consts
    at_points = _evaluate(program.with_consts(stop_gradient(consts)), *grid.points())
    at_offsets = _evaluate(program, *offset_points(grid, windows))
    coeffs, is_finite, is_resolved = _interpolate(
        grid, at_points, at_offsets, tolerance
    )
    coeffs = coeffs.reshape(*program.shape, *coeffs.shape[1:])
    is_derivative_resolved = passes_when_differentiated(
        functools.partial(_compare_with_interpolant, program, layout, grid),
        consts,
        program.coefficient_consts,
        program,
        (tolerance.rtol, tolerance.atol),
        abs(stop_gradient(coeffs)).sum((-2, -1)).max(-1),
    )
    coeffs = require(coeffs, ~is_finite, messages.not_finite, sources=consts)
    failures = (
        (~is_resolved, messages.unresolved),
        (~is_derivative_resolved, messages.unresolved_derivative),
    )
    for failed, message in failures:
        coeffs = require(coeffs, failed, message, ConvergenceError, sources=consts)
    return coeffs


def _evaluate(program: Program, x: Any, y: Any) -> Inexact[Array, "k p s"]:
    return program.at(x.ravel(), y.ravel()).reshape(-1, *x.shape)


@standard_promotion
def _interpolate(
    grid: PatchGrid,
    at_points: Inexact[Array, "k p s"],
    at_offsets: Inexact[Array, "k p s"],
    tolerance: Tolerance,
) -> tuple[Array, Bool[Array, ""], Bool[Array, ""]]:
    """The coefficients, whether g is finite, and whether it is resolved."""

    def is_resolved(values: Array) -> Bool[Array, " p"]:
        _, errors = interpolate_with_errors(grid, values)
        # NaN passes here, since it has an error of its own.
        return ~(errors.ratios(tolerance) > 1)

    fallback = stop_gradient(at_offsets)
    at_points = jnp.where(jnp.isfinite(at_points), at_points, fallback)
    values = jnp.where(is_resolved(at_points)[None, :, None], at_points, fallback)
    # This is zero, with the derivatives of g at the offset points.
    derivatives = jnp.where(jnp.isfinite(at_offsets), at_offsets - fallback, 0)
    coeffs, _ = grid.interpolate(*grid.separate(values + derivatives))
    return coeffs, jnp.isfinite(values).all(), is_resolved(values).all()


def _compare_with_interpolant(
    program: Program, layout: Layout, grid: PatchGrid, consts: Any
) -> InterpolantComparison:
    """g's values, residuals and noise, to be differentiated in `consts`."""
    windows = rounded(layout.windows)
    step = np.finfo(default_float()).eps ** (2 / 3)
    shares = _NOISE_POINTS_SHARE + step * np.arange(_NOISE_POINTS)
    noise_points = np.moveaxis(windows[..., :1] + np.diff(windows) * shares, 1, 0)
    x, y = np.concatenate([offset_points(grid, windows), noise_points], 2)
    values = _evaluate(program.with_consts(consts), x, y)
    areas = (np.diff(layout.boxes) / np.diff(layout.ends)).prod((1, 2))
    weights = np.minimum(_FULL_WEIGHT_PATCHES * areas, 1)
    return _weighted_comparison(grid, values, weights, program.shape)


@standard_promotion
def _weighted_comparison(
    grid: PatchGrid,
    values: Inexact[Array, "k p s"],
    weights: Float[np.ndarray, " p"],
    output_shape: tuple[int, ...],
) -> InterpolantComparison:
    values = values * weights.astype(np.finfo(values.dtype).dtype)[None, :, None]
    _, residuals = grid.interpolate(*grid.separate(values[..., :-_NOISE_POINTS]))
    noise = jnp.diff(values[..., -_NOISE_POINTS:], 2)
    return InterpolantComparison(
        values=values.reshape(*output_shape, -1),
        errors=residuals.reshape(*output_shape, -1),
        noise=noise.reshape(*output_shape, -1),
    )
