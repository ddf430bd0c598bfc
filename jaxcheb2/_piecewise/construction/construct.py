"""`jc.piecewise`: read the options, run `refine`, and return the series or an error.

The first boxes are the cells of the grid that the user's breaks make, or else the whole
domain. The method is described in this folder's `__init__`.
"""

from collections.abc import Callable, Sequence
from typing import Any, Literal, TypedDict, Unpack, overload

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ..._inputs.containers import as_numbers
from ..._inputs.options import as_count, as_tolerance
from ..._runtime.display import show_fields
from ..._runtime.errors import not_converged
from ..._runtime.tracing import in_trace
from ..._sampling import BudgetError, Sampler, trace
from ..._series.domain import SQUARE, Outside, Rectangle, as_domain, as_outside, ends_of
from ..layout import Boxes
from ..series import Piecewise
from .assemble import Breakpoints, assemble, distinct_breakpoints
from .diagnosis.messages import RefinementStop, failure_message
from .diagnosis.poles import find_pole
from .mesh import Mesh
from .refine import RefinementOptions, refine
from .sampling.floats import rounded
from .sampling.function import sampling_errors

# The breaks may make at most this many boxes. It only guards memory.
_MAX_FIRST_BOXES = 2**21
# If `max_samples` does not cover the first patches, the error advises this many for
# each box, which covers a patch of the highest degree and a share for the scans.
# Test: test_a_refusal_names_the_cause_and_its_advice_works.
_ADVISED_SAMPLES_PER_BOX = 600
# It advises this many more, for the calls that check how f may be sampled.
# Empirical; no test pins its value.
_ADVISED_EXTRA_SAMPLES = 200


class PiecewiseReport(eqx.Module):
    """How a piecewise construction went.

    Attributes:
        converged: Whether every patch met the tolerance, or the rounding error of f.
        error: An estimate of the largest absolute error, over all outputs.
        degree: The degree (n, m) of the patches.
        samples: The number of points at which f was sampled.
        patches: The number of patches.
        failed: The boxes of the patches that did not converge, worst first.
    """

    converged: bool
    error: float
    degree: tuple[int, int]
    samples: int
    patches: int
    failed: Float[np.ndarray, "failed 2 2"]

    def __repr__(self) -> str:
        shown = show_fields(self).partition(", failed=")[0]
        return f"{shown}, failed=<{len(self.failed)} boxes>)"


class _PiecewiseKeywords(TypedDict, total=False):
    """The options of `piecewise`, for its overloads."""

    rtol: float | None
    atol: float
    relative: bool
    breaks: Sequence[Any] | None
    max_patches: int | None
    max_samples: int | None
    outside: Outside
    progress: bool


@overload
def piecewise(
    f: Callable[..., Any],
    domain: Rectangle = ...,
    *,
    full_output: Literal[False] = ...,
    **options: Unpack[_PiecewiseKeywords],
) -> Piecewise: ...
@overload
def piecewise(
    f: Callable[..., Any],
    domain: Rectangle = ...,
    *,
    full_output: Literal[True],
    **options: Unpack[_PiecewiseKeywords],
) -> tuple[Piecewise, PiecewiseReport]: ...
def piecewise(
    f: Callable[..., Any],
    domain: Rectangle = SQUARE,
    *,
    rtol: float | None = None,
    atol: float = 0.0,
    relative: bool = False,
    breaks: Sequence[Any] | None = None,
    max_patches: int | None = None,
    max_samples: int | None = None,
    outside: Outside = "nan",
    progress: bool = False,
    full_output: bool = False,
) -> Piecewise | tuple[Piecewise, PiecewiseReport]:
    """Approximate a function with kinks, singular edges or a wide range, on patches.

    The domain is covered by boxes, each with a short Chebyshev series of its own. The
    worst patches are split until each is within max(rtol · max|f|, atol), for each
    output of f.

    Args:
        f: The function, in any form that [`approximate`][jaxcheb2.approximate] takes.
            It may be NaN on an edge, a line or a point, if it has a limit there.
        domain: The rectangle ((x0, x1), (y0, y1)).
        rtol: The relative tolerance. By default it is 32 eps, or 1,024 eps if
            `relative`, or the rounding error of f if that is more. A kink that is not
            parallel to an axis needs about 1e-5 or more.
        atol: The absolute tolerance, for a function that is noisy, or may be zero.
        relative: Whether to make the tolerance rtol · |f| + atol at each point.
        breaks: The places (xs, ys) of known kinks and jumps. On each side of a break,
            the series takes the limit of f from that side.
        max_patches: The most patches that the series may have. By default it is 32,768
            at degree 15 and 131,072 at degree 7, or fewer for more than four outputs.
        max_samples: The most points at which f may be called.
        outside: What the series gives outside its domain. See
            [`Cheb2`][jaxcheb2.Cheb2].
        progress: Whether to show a progress bar while sampling.
        full_output: Whether to return a report too, even if the series did not
            converge.

    Returns:
        The series, or with `full_output` the pair (series, report).

    Raises:
        ConvergenceError: If a limit is reached, or f has a pole, noise or a jump along
            a curve. The error holds the best `series` and its `report`.
        ValueError: If f is not finite on a region.

    Notes:
        - Patches cannot be found inside `jit`, `grad` or `vmap`. Find them outside, and
          call [`resample`][jaxcheb2.Piecewise.resample] inside.
        - f is called only in the domain, which includes its edges. For JAX code in
          float32, the domain's ends are first rounded to float32.
        - Samples locate a jump only to two neighbouring floats. If one of them has far
          fewer decimal digits, as 0.3 has, the cut is placed there.

    Examples:
        >>> s = jc.piecewise(lambda x, y: abs(x - 0.3) * jnp.cos(y))
        >>> print(len(s.boxes), f"{s.integral():.12f}")
        2 1.834406746881
    """
    options = RefinementOptions(
        rtol=None if rtol is None else as_tolerance(rtol, "rtol"),
        atol=as_tolerance(atol, "atol"),
        relative=bool(relative),
        max_patches=_as_limit(max_patches, "max_patches"),
        max_samples=_as_limit(max_samples, "max_samples"),
    )
    outside = as_outside(outside)
    ends = ends_of(as_domain(domain))
    program = trace(f, ends)
    if in_trace(ends, breaks, program and program.consts):
        raise ValueError(
            "Inside jit, grad or vmap the patches cannot depend on the data. Find them "
            "outside, with s = jc.piecewise(f), and call s.resample(g) inside."
        )
    ends = np.asarray(ends, float)
    breakpoints = _as_breakpoints(breaks, ends)
    boxes = _first_boxes(breakpoints, options.max_patches)
    # A break may be a kink or a jump. Refinement finds out which.
    jump_edges = np.zeros(boxes.shape, bool)

    with (
        Sampler(f, program, progress, options.max_samples, lenient=True) as sampler,
        sampling_errors(f),
    ):
        try:
            mesh, stop = refine(sampler, ends, boxes, jump_edges, options)
        except BudgetError:
            advised = _ADVISED_SAMPLES_PER_BOX * len(boxes) + _ADVISED_EXTRA_SAMPLES
            raise ValueError(
                f"max_samples={max_samples} is too few for even the first patches. "
                f"Allow {advised:,} at least."
            ) from None
        coeffs, layout = assemble(mesh, ends, breakpoints)
        report = _report(mesh, stop, layout.boxes, sampler.count)
        series = Piecewise(coeffs, layout, outside=outside)
        if full_output:
            return series, report
        if report.converged:
            return series
        message = failure_message(mesh, stop)
    raise not_converged(
        f"{message} This error's series is the best one found.", series, report
    )


def _as_limit(value: int | None, name: str) -> int | None:
    """A positive integer, or None for no limit of the user's."""
    if value is None:
        return None
    if not as_count(value, name):
        raise ValueError(f"{name} must be at least 1, not 0.")
    return int(value)


def _as_breakpoints(breaks: Any, ends: Float[np.ndarray, "2 2"]) -> Breakpoints:
    """Check the user's breaks, and join them with the domain's ends."""
    pair = ([], []) if breaks is None else breaks
    try:
        lists = [as_numbers(z, "breaks") for z in pair]
    except TypeError:
        lists = []
    if len(lists) != 2 or any(z.ndim != 1 or z.dtype.kind == "c" for z in lists):
        raise ValueError(
            "breaks has the form (xs, ys), two lists of real numbers, as in "
            f"([0.3], []). Got {breaks!r}."
        )
    breakpoints = []
    for name, z, (low, high) in zip("xy", lists, np.sort(ends), strict=True):
        inside = (rounded(low) <= rounded(z)) & (rounded(z) <= rounded(high))
        if not inside.all():
            raise ValueError(
                f"The break {name} = {z[~inside][0]} is not in [{low}, {high}]. Leave "
                "it out, and check that breaks is (xs, ys)."
            )
        breakpoints.append(distinct_breakpoints(np.concatenate([[low, high], z])))
    return breakpoints


def _first_boxes(breakpoints: Breakpoints, max_patches: int | None) -> Boxes:
    """The cells of the grid of breakpoints, rounded to JAX's precision."""
    count = (len(breakpoints[0]) - 1) * (len(breakpoints[1]) - 1)
    limit = min(max_patches or _MAX_FIRST_BOXES, _MAX_FIRST_BOXES)
    if count > limit:
        raise ValueError(
            f"The breaks alone make {count:,} patches, and the limit is {limit:,}. Use "
            "fewer, or raise max_patches."
        )
    x, y = (np.stack([z[:-1], z[1:]], 1) for z in map(rounded, breakpoints))
    return np.stack(np.broadcast_arrays(x[:, None], y[None]), 2).reshape(-1, 2, 2)


def _report(
    mesh: Mesh, stop: RefinementStop, boxes: Boxes, samples: int
) -> PiecewiseReport:
    ratios = mesh.error_ratios()
    error = float(mesh.estimated_errors().max(initial=0))
    if stop is RefinementStop.POLE:
        ratios[find_pole(mesh)] = np.inf
        error = np.inf
    failed = np.argsort(-ratios, kind="stable")[: (ratios > 1).sum()]
    return PiecewiseReport(
        converged=stop is RefinementStop.FINISHED and not len(failed),
        error=error,
        degree=(mesh.settings.degree, mesh.settings.degree),
        samples=samples,
        patches=mesh.count,
        failed=boxes[failed],
    )
