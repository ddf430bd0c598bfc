"""The global minimum of a piecewise series, by branch and bound.

The search of a single series, in `_kernels/search`, first divides the domain into cells
with a polynomial of low degree on each. Patches are such cells already, so the same
kernels serve:

1. Bound each patch from below by its coefficients, and sort the patches by that bound.
2. Search them by subdivision, a band of fixed size at a time, until the next bound is
   no lower than the best value found.
3. Refine the best point by Newton's method, on its own patch.
4. Inside a trace, attach its derivatives by the implicit function theorem.

Each patch is searched on its closed box. So at a jump both one-sided limits count.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._inputs.arrays import as_floating
from .._kernels.interval import from_unit
from .._kernels.search import extrema
from .._kernels.search.cells import CellBand
from .._kernels.unit_square import value_gradient_hessian
from .._runtime.differentiation import stop_gradient
from .._runtime.jit import kernel
from .._runtime.padding import degree_of, resize
from .._runtime.tracing import in_trace, loop, namespace, to_numpy
from .layout import Layout

# The patches in a band. It is fixed, so that one compiled search serves any number of
# patches. Its value affects only speed.
_BAND_SIZE = 128

# The search takes second derivatives, so lower degrees are padded to this one.
_MIN_DEGREE = 2

# A minimum on a cut counts as smooth across it if the slope there is at most this times
# the curvature. The stationary point is then within this many half widths of the cut.
# Empirical: it must exceed the error of a patch's slope, and be far less than a kink's.
# Test: test_a_smooth_minimum_on_a_cut_has_a_derivative.
_MAX_STATIONARY_OFFSET = 1e-3


def find_extremum(
    coeffs: Float[Array, "*out p n m"], layout: Layout, *, sign: int
) -> tuple[Any, Any, Any, Any]:
    """Each output's minimum if `sign` is 1, or its maximum if `sign` is -1.

    Returns:
        The values, their x and their y, and whether every search finished.
    """
    coeffs = to_numpy(as_floating(coeffs))
    output_shape = coeffs.shape[:-3]
    # The search exchanges x and y, so it needs the same degree in both.
    degree = max(*degree_of(coeffs), _MIN_DEGREE)
    outputs = resize(sign * coeffs, (degree, degree))
    outputs = outputs.reshape(-1, *outputs.shape[-3:])
    boxes = layout.boxes.astype(coeffs.dtype)
    is_cut = layout.boxes != layout.ends

    # The loop in Python cannot stack an empty list of results.
    if in_trace(coeffs) or not len(outputs):
        value, x, y, finished = _compiled_minima(outputs, boxes, is_cut)
    else:
        minima = (_minimum(output, boxes, is_cut) for output in outputs)
        value, x, y, finished = map(np.stack, zip(*minima, strict=True))
    value, x, y = (part.reshape(output_shape) for part in (sign * value, x, y))
    return value, x, y, finished.all()


@kernel()
def _compiled_minima(
    outputs: Float[Array, "outputs p d d"],
    boxes: Float[Array, "p 2 2"],
    is_cut: Bool[Array, "p 2 2"],
) -> tuple[Array, ...]:
    """`_minimum` of each output in turn, as one program."""
    return jax.lax.map(lambda coeffs: _minimum(coeffs, boxes, is_cut), outputs)


def _minimum(
    coeffs: Float[Array, "p d d"], boxes: Any, is_cut: Any
) -> tuple[Any, Any, Any, Any]:
    """One output's least value, its x and y, and whether the search finished.

    `is_cut` says which edges of the boxes lie inside the domain. If a coefficient is
    not finite, the zero series is searched instead and the results are NaN.
    """
    xp = namespace(coeffs)
    is_finite = xp.isfinite(coeffs).all()
    patches = xp.where(is_finite, stop_gradient(coeffs), 0)
    best_patch, point, finished = _branch_and_bound(patches)

    scaled, scale = extrema.remove_constant_and_scale(patches[best_patch])
    tol = _tolerance(scaled.dtype) * abs(scaled).sum()
    scaled_value, point = extrema.polish_minimum(scaled, point, tol)
    value = patches[best_patch, 0, 0] + scale * scaled_value

    # Derivatives can be asked for only on the compiled path.
    if xp is jnp:
        point = _moved_off_cut(scaled, point, is_cut[best_patch])
        value, point = extrema.with_minimum_derivatives(
            coeffs[best_patch], value, point
        )
    x, y = from_unit(point, boxes[best_patch])
    value, x, y = (xp.where(is_finite, part, np.nan) for part in (value, x, y))
    return value, x, y, finished


def _tolerance(dtype: np.dtype) -> float:
    """Values count as equal if they differ by this times a patch's Σ |coeffs|."""
    return extrema.VALUE_TOLERANCE_EPS * float(np.finfo(dtype).eps)


def _branch_and_bound(
    patches: Float[Array, "p d d"],
) -> tuple[Int[Array, ""], Float[Array, " 2"], Any]:
    """The best patch, its best point in [-1, 1]², and whether the search finished."""
    xp = namespace(patches)
    count = len(patches)
    # Each patch has a tolerance of its own, since their sizes may differ by orders of
    # magnitude, and the minimum may lie on a small one.
    sizes = abs(patches).sum((1, 2))
    tols = _tolerance(patches.dtype) * sizes
    # Since |T_k| ≤ 1, a patch is at least its constant term less the sizes of the other
    # terms. Adding the tolerance skips patches that could gain only a rounding error.
    lower_bounds = patches[:, 0, 0] + abs(patches[:, 0, 0]) - sizes + tols
    order = xp.argsort(lower_bounds).astype(np.int32)
    squares = np.broadcast_to(np.array([-1, 1], patches.dtype), (_BAND_SIZE, 2, 2))

    # The loop's state is the position in `order` of the next band, the best patch so
    # far, and the kernel's record of the best value and point.
    def may_improve(state: Any) -> Any:
        start, _, best = state
        next_bound = lower_bounds[order[xp.minimum(start, count - 1)]]
        return (start < count) & (next_bound < best.value) & best.finished

    def search_band(state: Any) -> Any:
        start, best_patch, best = state
        positions = start + np.arange(_BAND_SIZE, dtype=np.int32)
        # The last band is filled up with repeats, which an infinite bound excludes.
        band = order[xp.minimum(positions, count - 1)]
        band_coeffs: Any = patches[band]
        band_bounds = xp.where(positions < count, lower_bounds[band], np.inf)
        cells = CellBand((band_coeffs,), squares, band_bounds)  # pyright: ignore[reportArgumentType]
        best_so_far = best._replace(tol=tols[band], cutoff=best.value)
        found = to_numpy(extrema.minimise_on_band(best_so_far, cells))
        best_patch = xp.where(found.value < best.value, band[found.cell], best_patch)
        return start + _BAND_SIZE, best_patch, found

    best = extrema.no_minimum_yet(xp.zeros(_BAND_SIZE, patches.dtype))
    first_state = np.int32(0), np.int32(0), best
    _, best_patch, best = loop(may_improve, search_band, first_state)
    return best_patch, best.point, best.finished


def _moved_off_cut(
    coeffs: Float[Array, "d d"], point: Float[Array, " 2"], is_cut: Bool[Array, "2 2"]
) -> Float[Array, " 2"]:
    """The point, moved inwards by one rounding if it is a smooth minimum on a cut.

    The implicit derivative treats an edge of the patch as an active constraint, along
    whose normal the point cannot move. That is right at a kink or at the boundary of
    the domain, but not where a cut merely passes through a smooth minimum.
    """
    _, gradient, hessian = value_gradient_hessian(coeffs, point)
    is_on_cut = jnp.where(point > 0, is_cut[:, 1], is_cut[:, 0]) & (abs(point) == 1)
    is_stationary = abs(gradient) <= _MAX_STATIONARY_OFFSET * jnp.diagonal(hessian)
    return jnp.where(
        is_on_cut & is_stationary, point * (1 - jnp.finfo(point.dtype).eps), point
    )
