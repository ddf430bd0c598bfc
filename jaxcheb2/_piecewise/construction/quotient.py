"""The quotient of two series on the same patches.

It has other units than either, so their `atol` says nothing of it, and only their
`rtol` is used. It stays on their patches if it can, so that it combines with them.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Inexact
from numpy.polynomial.chebyshev import chebvander

from ..._inputs.precision import precision
from ..._kernels.interval import from_unit
from ..._kernels.transform import points
from ..._runtime.errors import ConvergenceError
from ..._runtime.padding import degree_of
from ..._runtime.tracing import in_trace
from ..._sampling import Sampler, trace
from ..layout import Layout
from ..padding import Coeffs
from ..tolerance import ROUNDINGS, Tolerance, least_size, most_rounding
from . import failure
from .assemble import as_marks, assemble
from .gaps import sampling, show_point
from .grids import rounded
from .refine import End, Options, refine
from .resample import Refusals, resample

# On the same patches the degree is doubled while it, and the number of coefficients in
# an output, stay within these.
_MOST_DEGREE, _MOST_TERMS = 63, 2**23
# The search for a zero of the divisor looks at so many points a side, so many times.
_SIDE, _ZOOMS = 17, 18
_BY_HAND = "jc.piecewise(lambda x, y: s(x, y) / t(x, y), domain, ...)"
_REMEDY = (
    "Divide outside the trace, or for s / t write s.resample(lambda x, y: s(x, y) / "
    "t(x, y), rtol=..., atol=0) with a looser rtol, and likewise for 1 / s or s**-n."
)
_IN_TRACE = Refusals(
    "The quotient of a piecewise series is not finite at some point. Divide outside "
    "the trace to see where.",
    "The quotient of a piecewise series is not resolved on its patches, which cannot "
    f"change inside jit, grad or vmap. {_REMEDY}",
    "The patches of a piecewise series resolve this quotient, but not its derivative, "
    "which would be wrong. Use smaller patches, as with breaks in jc.piecewise.",
)


def _tables(coeffs: Coeffs) -> Inexact[np.ndarray, "*out p a b"]:
    """The values on each patch, on a grid twice as fine as its own."""
    left, right = (chebvander(points(2 * k + 1), k) for k in degree_of(coeffs))
    return left @ np.asarray(coeffs) @ right.T


def _tolerance(top: Coeffs, layout: Layout, is_traced: bool) -> Tolerance:
    """Pointwise if the patches' own was, unless the numerator may reach zero."""
    rtol, atol, relative = layout.tolerance or (0.0, 0.0, False)
    if relative:
        relative = not atol if is_traced else bool(least_size(_tables(top)).all())
    eps = float(np.finfo(precision(top)).eps)
    return Tolerance(rtol or most_rounding(eps), 0.0, relative)


def _degrees(top: Coeffs, bottom: Coeffs) -> list[tuple[int, int]]:
    """Those to try on the same patches, ascending. Degree 0 has no gaps to probe."""
    pairs = zip(degree_of(top), degree_of(bottom), strict=True)
    n, m = (max(*pair, 1) for pair in pairs)
    degrees = [(n, m)]
    for factor in 2, 4:
        rows, columns = factor * (n + 1), factor * (m + 1)
        terms = rows * columns * top.shape[-3]
        if max(rows, columns) <= _MOST_DEGREE + 1 and terms <= _MOST_TERMS:
            degrees.append((rows - 1, columns - 1))
    return degrees


def _require_no_zero(bottom: Coeffs, layout: Layout) -> None:
    """Zoom in on the least |divisor| of each patch on which it may reach zero.

    New patches would find most poles too, but not where rounding errors surround one.
    """
    suspect = least_size(_tables(bottom)) == 0
    coeffs, patch = np.asarray(bottom)[suspect], np.nonzero(suspect)[-1]
    floor = ROUNDINGS * np.finfo(coeffs.dtype).eps * abs(coeffs).sum((1, 2))
    centre, each = np.zeros((len(patch), 2)), np.arange(len(patch))
    for radius in 0.125 ** np.arange(_ZOOMS):
        u = np.clip(centre[..., None] + radius * np.linspace(-1, 1, _SIDE), -1, 1)
        left, right = (chebvander(u[:, k], degree_of(bottom)[k]) for k in (0, 1))
        sizes = abs(left @ coeffs @ right.mT).reshape(len(patch), _SIDE**2)
        i, j = np.divmod(sizes.argmin(1), _SIDE)
        centre = np.stack([u[each, 0, i], u[each, 1, j]], 1)
        for k in np.flatnonzero(sizes.min(1) <= floor)[:1]:
            place = show_point(from_unit(centre[k], layout.boxes[patch[k]]))
            raise ConvergenceError(
                f"The divisor is zero near {place}, to within its rounding error. "
                f"Write {_BY_HAND}, for a domain that is clear of that zero."
            )


def _on_new_patches(
    g: Callable[..., Any], layout: Layout, tolerance: Tolerance
) -> tuple[Any, Layout]:
    """These are cut from the old, whose upper edges belong to their neighbours."""
    ends: Any = layout.ends
    boxes = np.sort(layout.boxes)
    jumps = (boxes < ends.max(1, keepdims=True)) & [False, True]
    options = Options(*tolerance, max_patches=None, max_samples=None)
    with Sampler(g, trace(g, ends), lenient=True) as sample, sampling(g):
        mesh, end, shape = refine(sample, ends, rounded(boxes), jumps, options)
        if end is not End.DONE or (mesh.shortfall() > 1).any():
            raise ConvergenceError(
                f"The quotient f did not converge. {failure.explain(mesh, end)} To "
                f"choose a domain or an option, write {_BY_HAND}."
            )
    return assemble(mesh, ends, [as_marks(boxes[:, k].ravel()) for k in (0, 1)], shape)


def quotient(
    g: Callable[..., Any], top: Coeffs, bottom: Coeffs, layout: Layout
) -> tuple[Any, Layout]:
    """The coefficients and the layout of g, which is top / bottom at a point."""
    is_traced = in_trace(top, bottom)
    tolerance, degrees = _tolerance(top, layout, is_traced), _degrees(top, bottom)
    if is_traced:
        # There is one try. Patches found with an atol may be too coarse for the rtol.
        coarse = layout.tolerance and layout.tolerance.atol
        degree = degrees[-1 if coarse else 0]
        return resample(g, layout, degree, tolerance, _IN_TRACE), layout
    for degree in degrees:
        with contextlib.suppress(ConvergenceError):
            return resample(g, layout, degree, tolerance), layout
    _require_no_zero(bottom, layout)
    return _on_new_patches(g, layout, tolerance)
