"""Interpolation of a function g on given patches, inside a trace or outside.

If g closes over traced values, the work is done by `traced`. Otherwise it is done here
in NumPy, where g may be any Python function, and an error can name the worst patch.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Inexact

from ...._runtime.errors import ConvergenceError
from ...._runtime.limits import require_size_limit
from ...._runtime.tracing import in_trace
from ...._sampling import Sampler, require_faithful, trace
from ...layout import Layout
from ...padding import Coeffs
from ...tolerance import Tolerance
from ..estimation.patches import Indices
from ..sampling.floats import rounded
from ..sampling.function import SampledFunction, sampling_errors
from ..sampling.grid import PatchGrid, patch_batches
from ..sampling.windows import replace_non_finite
from .acceptance import (
    UNRESOLVED_REMEDY,
    ResampledErrors,
    interpolate_with_errors,
    offset_points,
)
from .traced import ResamplingMessages, resample_traced

# g is first called on a small grid at these shares of the domain's sides. That gives
# the shape of its outputs, and lets the sampler check its short cuts.
_FIRST_GRID = np.linspace(0.031, 0.977, 9)

_MESSAGES = ResamplingMessages(
    not_finite=(
        "g is not finite at some point. Call resample outside the trace to see where."
    ),
    unresolved=f"g is not resolved on these patches. {UNRESOLVED_REMEDY}",
    unresolved_derivative=(
        "These patches resolve g, but not its derivative in what it closes over, which "
        "would be wrong. Find the patches from g and that derivative, stacked."
    ),
)


def resample(
    g: Callable[..., Any],
    layout: Layout,
    degree: tuple[int, int],
    tolerance: Tolerance,
    messages: ResamplingMessages = _MESSAGES,
) -> Coeffs:
    """The coefficients of g on the patches. Raise if they miss the tolerance.

    The `messages` are used only inside a trace.
    """
    ends: Any = layout.ends
    program = trace(g, ends)
    if program is None or not in_trace(program.consts):
        with Sampler(g, program, lenient=True) as sampler, sampling_errors(g):
            return _resample_concrete(sampler, layout, degree, tolerance)
    require_size_limit(degree, (*program.shape, len(layout.boxes)))
    require_faithful(g, program, ends)
    return resample_traced(program, layout, degree, tolerance, messages)


def _resample_concrete(
    sampler: Sampler, layout: Layout, degree: tuple[int, int], tolerance: Tolerance
) -> Any:
    x, y = rounded(layout.ends[:, :1] + np.diff(layout.ends) * _FIRST_GRID)
    output_shape = sampler.grid(x, y).shape[:-2]
    require_size_limit(degree, (*output_shape, len(layout.boxes)))
    g = SampledFunction(sampler, output_shape, layout.ends)

    all_patches = np.arange(len(layout.boxes))
    coeffs, errors = _interpolate(g, layout, all_patches, degree, offset=False)
    failed = np.flatnonzero(errors.ratios(tolerance) > 1)
    if len(failed):
        new_coeffs, new_errors = _interpolate(g, layout, failed, degree, offset=True)
        coeffs[:, failed] = new_coeffs
        for column, new_column in zip(errors, new_errors, strict=True):
            column[:, failed] = new_column

    ratios = errors.ratios(tolerance)
    worst = ratios.argmax()
    # Written so that NaN fails too.
    if not ratios[worst] <= 1:
        raise ConvergenceError(
            f"g is not resolved on these patches: on {layout.boxes[worst].tolist()} "
            f"its error is about {errors.observed_error[:, worst].max():.1e}. "
            f"{UNRESOLVED_REMEDY}"
        )
    return coeffs.reshape(*output_shape, *coeffs.shape[1:])


def _interpolate(
    g: SampledFunction,
    layout: Layout,
    chosen: Indices,
    degree: tuple[int, int],
    *,
    offset: bool,
) -> tuple[Inexact[np.ndarray, "k c n m"], ResampledErrors]:
    """Interpolate g on the chosen patches, sampling at their points or offset."""
    coeffs_by_batch = []
    errors_by_batch = []
    for batch in patch_batches(chosen, max(degree), math.prod(g.output_shape)):
        windows = g.clip(rounded(layout.windows[batch]))
        grid = PatchGrid.on(rounded(layout.boxes[batch]), windows, degree)
        x, y = offset_points(grid, windows) if offset else grid.points()
        values = g(x, y)
        replace_non_finite(g, grid, windows, values)
        in_double = values.astype(np.result_type(values, float))
        coeffs, errors = interpolate_with_errors(grid, in_double)
        coeffs_by_batch.append(coeffs.astype(values.dtype))
        errors_by_batch.append(errors)
    columns = zip(*errors_by_batch, strict=True)
    errors = ResampledErrors(*(np.concatenate(column, 1) for column in columns))
    return np.concatenate(coeffs_by_batch, 1), errors
