"""The front door: options in, and a series with its report out."""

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
from . import failure
from .assemble import as_marks, assemble
from .diagnosis import pole
from .gaps import sampling
from .grids import rounded
from .mesh import Mesh
from .refine import End, Options, refine

_MOST_PATCHES = 2**21


class PiecewiseReport(eqx.Module):
    """How a piecewise construction went.

    Attributes:
        converged: Whether every patch met the tolerance, or the rounding error of f.
        error: An estimate of the largest absolute error, over all outputs.
        degree: The degree (n, m) of the patches.
        samples: The number of points at which f was sampled.
        patches: The number of patches.
        failed: The boxes of those that did not converge, worst first.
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


class _Keywords(TypedDict, total=False):
    rtol: float | None
    atol: float
    relative: bool
    breaks: Sequence[Any] | None
    max_patches: int | None
    max_samples: int | None
    outside: Outside
    progress: bool


def _as_limit(value: int | None, name: str) -> int | None:
    if value is not None and not as_count(value, name):
        raise ValueError(f"{name} must be at least 1, not 0.")
    return value and int(value)


def _marks(breaks: Any, ends: np.ndarray) -> list[Float[np.ndarray, " _"]]:
    """The ends and breaks of each axis, ascending, and distinct even if rounded."""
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
    marks = []
    for name, z, (low, high) in zip("xy", lists, np.sort(ends), strict=True):
        inside = (rounded(low) <= rounded(z)) & (rounded(z) <= rounded(high))
        if not inside.all():
            raise ValueError(
                f"The break {name} = {z[~inside][0]} is not in [{low}, {high}]. Leave "
                "it out, and check that breaks is (xs, ys)."
            )
        marks.append(as_marks(np.concatenate([[low, high], z])))
    return marks


def _first_boxes(marks: list[np.ndarray], max_patches: int | None) -> Boxes:
    count, limit = (
        (len(marks[0]) - 1) * (len(marks[1]) - 1),
        max_patches or _MOST_PATCHES,
    )
    if count > min(limit, _MOST_PATCHES):
        raise ValueError(
            f"The breaks alone make {count:,} patches, and the limit is "
            f"{min(limit, _MOST_PATCHES):,}. Use fewer, or raise max_patches."
        )
    x, y = (np.stack([z[:-1], z[1:]], 1) for z in map(rounded, marks))
    return np.stack(np.broadcast_arrays(x[:, None], y[None]), 2).reshape(-1, 2, 2)


def _report(mesh: Mesh, end: End, boxes: Boxes, samples: int) -> PiecewiseReport:
    shortfall = mesh.shortfall()
    if end is End.POLE:
        shortfall[pole(mesh)] = np.inf
    failed = np.argsort(-shortfall, kind="stable")[: (shortfall > 1).sum()]
    error = float(mesh.errors(np.s_[: mesh.count]).max(initial=0))
    return PiecewiseReport(
        converged=end is End.DONE and not len(failed),
        error=np.inf if end is End.POLE else error,
        degree=(mesh.degree, mesh.degree),
        samples=samples,
        patches=mesh.count,
        failed=boxes[failed],
    )


@overload
def piecewise(
    f: Callable[..., Any],
    domain: Rectangle = ...,
    *,
    full_output: Literal[False] = ...,
    **options: Unpack[_Keywords],
) -> Piecewise: ...
@overload
def piecewise(
    f: Callable[..., Any],
    domain: Rectangle = ...,
    *,
    full_output: Literal[True],
    **options: Unpack[_Keywords],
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
    """A series on patches, for an f with kinks, singular edges or a wide range.

    The worst patches are split until each is within max(rtol · max|f|, atol), for each
    output of f. Not for use inside a trace: there, use
    [`resample`][jaxcheb2.Piecewise.resample].

    Args:
        f: As for [`approximate`][jaxcheb2.approximate]. It may be NaN on an edge, a
            line or a point, if it has a limit there.
        domain: ((x0, x1), (y0, y1)).
        rtol: By default 32 eps, or 1,024 eps if `relative`, or else the rounding error
            of f. A kink that is not parallel to an axis needs about 1e-5 or more.
        atol: The absolute tolerance, for a function that is noisy, or may be zero.
        relative: Make the tolerance rtol · |f| + atol at each point.
        breaks: (xs, ys), the known kinks and jumps. Each side takes its own limit.
        max_patches: The limit. By default it is 32,768 at degree 15 and 131,072 at
            degree 7, or fewer for more than four outputs.
        max_samples: The most points at which f may be called.
        outside: See [`Cheb2`][jaxcheb2.Cheb2].
        progress: Show a progress bar while sampling.
        full_output: Return (series, report), even if the series did not converge.

    Raises:
        ConvergenceError: At a limit, or for a pole, noise or a jump along a curve. It
            has the best `series` and its `report`.
        ValueError: If f is not finite on a region.

    Examples:
        >>> s = jc.piecewise(lambda x, y: abs(x - 0.3) * jnp.cos(y))
        >>> print(len(s.boxes), f"{s.integral():.12f}")
        2 1.834406746881
    """
    options = Options(
        None if rtol is None else as_tolerance(rtol, "rtol"),
        as_tolerance(atol, "atol"),
        bool(relative),
        _as_limit(max_patches, "max_patches"),
        _as_limit(max_samples, "max_samples"),
    )
    outside, ends = as_outside(outside), ends_of(as_domain(domain))
    program = trace(f, ends)
    if in_trace(ends, breaks, program and program.consts):
        raise ValueError(
            "Inside jit, grad or vmap the patches cannot depend on the data. Find them "
            "outside, with s = jc.piecewise(f), and call s.resample(g) inside."
        )
    ends = np.asarray(ends, float)
    marks = _marks(breaks, ends)
    boxes = _first_boxes(marks, options.max_patches)
    jumps = np.zeros(boxes.shape, bool)  # None is known yet.
    with (
        Sampler(f, program, progress, options.max_samples, lenient=True) as sample,
        sampling(f),
    ):
        try:
            mesh, end, shape = refine(sample, ends, boxes, jumps, options)
        except BudgetError:
            raise ValueError(
                f"max_samples={max_samples} is too few for even the first patches. "
                f"Allow {600 * len(boxes) + 200:,} at least."
            ) from None
        coeffs, layout = assemble(mesh, ends, marks, shape)
        report = _report(mesh, end, layout.boxes, sample.count)
        s = Piecewise(coeffs, layout, outside=outside)
        if full_output or report.converged:
            return (s, report) if full_output else s
        message = failure.explain(mesh, end)
    raise not_converged(
        f"{message} This error's series is the best one found.", s, report
    )
