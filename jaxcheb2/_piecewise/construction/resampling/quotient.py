"""The quotient of two series on the same patches.

A quotient is no polynomial, so it is approximated afresh. It stays on the operands'
patches if it can, so that it combines with them: it is resampled at their degree, and
then at about twice and four times that. If those fail and the divisor has no zero, the
patches are refined for it. Inside a trace there is only one try.

It has other units than either operand, so their `atol` says nothing about it, and only
their `rtol` is used.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float, Inexact
from numpy.polynomial.chebyshev import chebvander

from ...._inputs.precision import precision
from ...._kernels.interval import from_unit
from ...._kernels.transform import chebyshev_points
from ...._runtime.errors import ConvergenceError
from ...._runtime.padding import degree_of
from ...._runtime.tracing import in_trace
from ...._sampling import Sampler, trace
from ...layout import Layout
from ...padding import Coeffs
from ...tolerance import PATCH_ROUNDING, Tolerance, min_magnitude, most_rounding
from ..assemble import assemble, distinct_breakpoints
from ..diagnosis.messages import RefinementStop, failure_message
from ..refine import RefinementOptions, refine
from ..sampling.floats import rounded
from ..sampling.function import sampling_errors, show_point
from .resample import resample
from .traced import ResamplingMessages

# On the same patches, the number of terms along each axis is raised by these factors.
_DEGREE_FACTORS = 2, 4
# The degree is not raised beyond this. It bounds the cost of evaluation.
_MAX_DEGREE = 63
# Nor is it raised beyond this many coefficients in an output. It bounds memory.
_MAX_COEFFS = 2**23

# The search for a zero of the divisor uses a grid of this many points a side.
_SEARCH_SIDE = 17
# Each step narrows it to the cells around its smallest value, which is this factor.
_SEARCH_SHRINKAGE = 2 / (_SEARCH_SIDE - 1)
# This many steps bring its spacing down to the precision of float64.
_SEARCH_STEPS = 18

_BY_HAND = "jc.piecewise(lambda x, y: s(x, y) / t(x, y), domain, ...)"
_MESSAGES = ResamplingMessages(
    not_finite=(
        "The quotient of a piecewise series is not finite at some point. Divide "
        "outside the trace to see where."
    ),
    unresolved=(
        "The quotient of a piecewise series is not resolved on its patches, which "
        "cannot change inside jit, grad or vmap. Divide outside the trace, or for "
        "s / t write s.resample(lambda x, y: s(x, y) / t(x, y), rtol=..., atol=0) with "
        "a looser rtol, and likewise for 1 / s or s**-n."
    ),
    unresolved_derivative=(
        "The patches of a piecewise series resolve this quotient, but not its "
        "derivative, which would be wrong. Use smaller patches, as with breaks in "
        "jc.piecewise."
    ),
)


def quotient(
    g: Callable[..., Any], numerator: Coeffs, divisor: Coeffs, layout: Layout
) -> tuple[Any, Layout]:
    """The coefficients and the layout of g, which evaluates numerator / divisor."""
    is_traced = in_trace(numerator, divisor)
    tolerance = _quotient_tolerance(numerator, layout, is_traced=is_traced)
    degrees = _degrees_to_try(numerator, divisor)
    if is_traced:
        # Patches that were found with an atol may be too coarse for the rtol alone, so
        # they get the highest degree at once.
        has_atol = layout.tolerance and layout.tolerance.atol
        degree = degrees[-1] if has_atol else degrees[0]
        return resample(g, layout, degree, tolerance, _MESSAGES), layout
    for degree in degrees:
        with contextlib.suppress(ConvergenceError):
            return resample(g, layout, degree, tolerance), layout
    _require_no_zero(divisor, layout)
    return _on_refined_patches(g, layout, tolerance)


def _min_magnitudes(coeffs: Coeffs) -> Float[np.ndarray, "*out p"]:
    """`min_magnitude` of each patch, from a grid twice as fine as its own."""
    left, right = (
        chebvander(chebyshev_points(2 * n + 1), n) for n in degree_of(coeffs)
    )
    return min_magnitude(left @ np.asarray(coeffs) @ right.T)


def _quotient_tolerance(
    numerator: Coeffs, layout: Layout, *, is_traced: bool
) -> Tolerance:
    """It is pointwise if that of the patches was, unless the numerator may be zero."""
    rtol, atol, relative = layout.tolerance or (0.0, 0.0, False)
    if relative and is_traced:
        # The values are unknown, but patches found with no atol had no zero.
        relative = not atol
    elif relative:
        relative = bool(_min_magnitudes(numerator).all())
    eps = float(np.finfo(precision(numerator)).eps)
    return Tolerance(rtol=rtol or most_rounding(eps), atol=0.0, relative=relative)


def _degrees_to_try(numerator: Coeffs, divisor: Coeffs) -> list[tuple[int, int]]:
    """The degrees for the same patches, ascending."""
    # Degree 0 has no validation points between its nodes, so the least is 1.
    pairs = zip(degree_of(numerator), degree_of(divisor), strict=True)
    n, m = (max(*pair, 1) for pair in pairs)
    patches = numerator.shape[-3]
    degrees = [(n, m)]
    for factor in _DEGREE_FACTORS:
        rows, columns = factor * (n + 1), factor * (m + 1)
        is_low = max(rows, columns) - 1 <= _MAX_DEGREE
        if is_low and rows * columns * patches <= _MAX_COEFFS:
            degrees.append((rows - 1, columns - 1))
    return degrees


def _require_no_zero(divisor: Coeffs, layout: Layout) -> None:
    """Zoom in on the smallest |divisor| of each patch on which it may reach zero.

    Refinement would find most poles too, but not where rounding errors surround one.
    """
    may_vanish = _min_magnitudes(divisor) == 0
    coeffs = np.asarray(divisor)[may_vanish]
    patch = np.nonzero(may_vanish)[-1]
    rounding = PATCH_ROUNDING * np.finfo(coeffs.dtype).eps * abs(coeffs).sum((1, 2))
    centre = np.zeros((len(patch), 2))
    for radius in _SEARCH_SHRINKAGE ** np.arange(_SEARCH_STEPS):
        centre, smallest = _grid_minimum(coeffs, centre, radius)
        zeros = np.flatnonzero(smallest <= rounding)
        if len(zeros):
            first = zeros[0]
            place = show_point(from_unit(centre[first], layout.boxes[patch[first]]))
            raise ConvergenceError(
                f"The divisor is zero near {place}, to within its rounding error. "
                f"Write {_BY_HAND}, for a domain that is clear of that zero."
            )


def _grid_minimum(
    coeffs: Inexact[np.ndarray, "c n m"],
    centre: Float[np.ndarray, "c 2"],
    radius: float,
) -> tuple[Float[np.ndarray, "c 2"], Float[np.ndarray, " c"]]:
    """The place and size of each series' least magnitude on a grid around `centre`."""
    count, rows, columns = coeffs.shape
    u = np.clip(centre[..., None] + radius * np.linspace(-1, 1, _SEARCH_SIDE), -1, 1)
    left = chebvander(u[:, 0], rows - 1)
    right = chebvander(u[:, 1], columns - 1)
    magnitudes = abs(left @ coeffs @ right.mT).reshape(count, _SEARCH_SIDE**2)
    i, j = np.divmod(magnitudes.argmin(1), _SEARCH_SIDE)
    each = np.arange(count)
    return np.stack([u[each, 0, i], u[each, 1, j]], 1), magnitudes.min(1)


def _on_refined_patches(
    g: Callable[..., Any], layout: Layout, tolerance: Tolerance
) -> tuple[Any, Layout]:
    """Construct g adaptively, starting from the boxes of the operands."""
    ends: Any = layout.ends
    boxes = np.sort(layout.boxes)
    # On a patch's upper edge a series takes the value of the neighbour, so g may jump
    # there, unless it is the domain's edge.
    is_upper_edge = np.array([False, True])
    jump_edges = is_upper_edge & (boxes < ends.max(1, keepdims=True))
    options = RefinementOptions(
        rtol=tolerance.rtol,
        atol=tolerance.atol,
        relative=tolerance.relative,
        max_patches=None,
        max_samples=None,
    )
    with Sampler(g, trace(g, ends), lenient=True) as sampler, sampling_errors(g):
        mesh, stop = refine(sampler, ends, rounded(boxes), jump_edges, options)
        if stop is not RefinementStop.FINISHED or (mesh.error_ratios() > 1).any():
            raise ConvergenceError(
                f"The quotient f did not converge. {failure_message(mesh, stop)} To "
                f"choose a domain or an option, write {_BY_HAND}."
            )
    breakpoints = [distinct_breakpoints(boxes[:, k].ravel()) for k in (0, 1)]
    return assemble(mesh, ends, breakpoints)
