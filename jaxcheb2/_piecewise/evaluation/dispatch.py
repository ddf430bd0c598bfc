"""From a call of a piecewise series to the compiled program that evaluates it.

Points are read as for a single series, in `_series/coordinates`. Outside a trace the
patches, the lookup tables and the points are padded to standard sizes, so that a new
series or a new number of points compiles nothing.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..._inputs.precision import precision
from ..._kernels.backend.primitive import with_rank
from ..._kernels.backend.sharding import auto_sharded
from ..._kernels.evaluation.mode import EvaluationMode, is_defined
from ..._kernels.interval import contains
from ..._runtime.differentiation import stop_gradient
from ..._runtime.placement import to_device
from ..._runtime.point_padding import are_paddable_points, at_padded_points
from ..._runtime.tracing import in_trace
from ..._series.coordinates import (
    as_numpy_coordinate,
    common_precision,
    common_shape,
    read_points,
    to_common_precision,
)
from ..._series.domain import Outside
from ..._series.evaluation import compiled_for_mode, has_working_dtype, require_inside
from ..layout import Layout
from ..padding import Coeffs, pad_axis, padded_count, padded_patches
from . import lookup
from .kernel import AffineMaps, affine_maps
from .primitives import patch_values


class _PatchGeometry(NamedTuple):
    """The arrays that take a point to its patch, and from there to [-1, 1]²."""

    patch_lookup: lookup.PatchLookup
    maps: AffineMaps


def values_at(
    coeffs: Coeffs, layout: Layout, x: Any, y: Any, outside: Outside
) -> Inexact[Array, "*out_and_points"]:
    """The values of a piecewise series, at points in any form."""
    x, y = read_points(x, y)
    if outside != "raise":
        return _dispatch(coeffs, layout, x, y, outside)
    values = _dispatch(coeffs, layout, x, y, "nan")
    ends: Any = layout.ends.astype(precision(coeffs))
    return require_inside(values, x, y, ends, sources=(coeffs, x, y))


def _dispatch(coeffs: Coeffs, layout: Layout, x: Any, y: Any, outside: str) -> Array:
    """Pad what can be padded, and evaluate. The mode is not "raise"."""
    run = compiled_for_mode(_values, outside)
    dtype = common_precision(coeffs, x, y)
    ends = layout.ends.astype(precision(coeffs))
    points_shape = common_shape(x, y)
    count = padded_count(coeffs, x, y)
    if in_trace(coeffs, x, y):
        return run(coeffs, layout.cached(_geometry, dtype, count), ends, x, y)

    geometry = layout.cached(_geometry_on_device, dtype, count)
    at_points = functools.partial(run, padded_patches(coeffs, count), geometry, ends)
    # A single point has a standard shape already. And if the patches are not padded,
    # the series needs a program of its own in any case.
    should_pad_points = (
        points_shape
        and count > coeffs.shape[-3]
        and has_working_dtype(coeffs)
        and are_paddable_points(x, y)
    )
    if not should_pad_points:
        return at_points(x, y)
    # The kernel gains nothing from a tensor grid, so all points go in flat batches.
    x = as_numpy_coordinate(x, precision(coeffs))
    y = as_numpy_coordinate(y, precision(coeffs))
    x, y = np.broadcast_arrays(x, y)
    values = at_padded_points(at_points, x.ravel(), y.ravel())
    return to_device(values.reshape(*coeffs.shape[:-3], *points_shape))


def _geometry(layout: Layout, dtype: np.dtype, count: int) -> _PatchGeometry:
    """The geometry in NumPy, for points of that type and `count` patches, padded."""
    patch_lookup = lookup.build(layout.boxes, dtype, padded_count=count)
    maps: Any = affine_maps(pad_axis(layout.boxes, count).astype(dtype))
    return _PatchGeometry(patch_lookup=patch_lookup, maps=maps)


def _geometry_on_device(layout: Layout, dtype: np.dtype, count: int) -> _PatchGeometry:
    """The same as JAX arrays, so that a call outside a trace does not copy them."""
    # They are cached, so they must be concrete.
    with jax.core.eval_context():
        return to_device(_geometry(layout, dtype, count))


# The function that is compiled


def _values(
    coeffs: Coeffs,
    geometry: _PatchGeometry,
    ends: Float[Array, "2 2"],
    x: Any,
    y: Any,
    outside: str,
) -> Inexact[Array, "*out_and_points"]:
    """Locate the points, sum their patches, and give NaN where there is no value."""
    mode = EvaluationMode(outside, eps=float(jnp.finfo(ends.dtype).eps))
    coeffs, x, y, ends, result_type = to_common_precision(coeffs, x, y, ends, outside)
    x, y = jnp.broadcast_arrays(x, y)
    has_value = is_defined(x, ends[0], mode) & is_defined(y, ends[1], mode)
    x = _guard_derivatives(x, ends[0], mode)
    y = _guard_derivatives(y, ends[1], mode)
    locate = auto_sharded(lookup.locate, like=has_value)
    patch = locate(geometry.patch_lookup, stop_gradient(x), stop_gradient(y))

    # The primitive is real, so real and imaginary parts become one more output axis.
    is_complex = jnp.iscomplexobj(coeffs)
    if is_complex:
        coeffs = jnp.stack([coeffs.real, coeffs.imag])

    # It takes one table of series, in which each output has a row for each patch.
    *output_shape, count, n, m = coeffs.shape
    first_rows = count * np.arange(math.prod(output_shape), dtype=np.int32)
    first_rows = first_rows.reshape(output_shape + [1] * x.ndim)
    patch, x, y, has_value = (
        with_rank(array, first_rows.ndim) for array in (patch, x, y, has_value)
    )
    table = coeffs.reshape(-1, n, m)
    values = patch_values(
        table, geometry.maps, first_rows + patch, x, y, clip=outside != "extrapolate"
    )

    values = jnp.where(has_value, values, np.nan)
    if is_complex:
        real, imag = values
        values = jax.lax.complex(real, imag)
    return values.astype(result_type)


def _guard_derivatives(
    z: Array, ends: Float[Array, " 2"], mode: EvaluationMode
) -> Array:
    """A coordinate to evaluate at, which gives the right derivatives outside too."""
    # Nothing is clipped in this mode, so an infinite or NaN point would put NaN into
    # the gradient in the coefficients, even though its own value is masked.
    if mode.outside == "extrapolate":
        return jnp.where(jnp.isfinite(z), z, ends[0])
    # The kernel clips the point, but returns the derivative at the edge. Outside the
    # domain the clipped series is constant in z.
    if mode.outside == "clip":
        return jnp.where(contains(z, ends, mode.eps), z, stop_gradient(z))
    return z
