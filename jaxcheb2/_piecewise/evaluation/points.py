"""From the points that a user passes to a call of the kernel."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from ..._inputs.precision import default_float, precision, working_dtype
from ..._kernels.evaluation.mode import Mode, defined
from ..._kernels.interval import contains
from ..._kernels.primitive import with_rank
from ..._kernels.sharding import auto_sharded
from ..._runtime.differentiation import stop_gradient
from ..._runtime.jit import kernel
from ..._runtime.placement import to_device
from ..._runtime.point_padding import are_paddable_points, at_padded_points
from ..._runtime.tracing import in_trace
from ..._series.domain import Outside, as_outside
from ..._series.points import (
    common_shape,
    in_one_precision,
    on_host,
    read_points,
    require_inside,
)
from ..layout import Layout
from ..padding import Coeffs, pad, room_for, waiting
from . import lookup
from .kernel import Frames, frames
from .primitives import values


class _Map(NamedTuple):
    """What takes a point to its patch, and there to the unit square."""

    lookup: lookup.Lookup
    frames: Frames


def _map(layout: Layout, dtype: np.dtype, room: int) -> _Map:
    """For points of that type. With room to spare, it has standard shapes."""
    found = lookup.build(layout.boxes, dtype, room)
    if room > len(layout.boxes) and (tree := found.tree):
        nodes = 2 ** math.ceil(math.log2(max(len(tree.cuts), 8 * room, 2**16)))
        cuts, children = pad(tree.cuts, nodes, 0), pad(tree.children, 2 * nodes, 0)
        found = found._replace(tree=tree._replace(cuts=cuts, children=children))
    parts: Any = found, frames(pad(layout.boxes, room, 0).astype(dtype))
    return _Map(*parts)


def _map_on_device(layout: Layout, dtype: np.dtype, room: int) -> _Map:
    with jax.core.eval_context():
        return to_device(_map(layout, dtype, room))


def _coordinate(z: Array, ends: Array, mode: Mode) -> Array:
    """The kernel clips. Here derivatives are kept from where they must not flow."""
    if mode.outside == "extrapolate":
        return jnp.where(jnp.isfinite(z), z, ends[0])
    if mode.outside == "clip":
        return jnp.where(contains(z, ends, mode.eps), z, stop_gradient(z))
    return z


def _values(
    coeffs: Coeffs, where: _Map, ends: Array, x: Any, y: Any, outside: str
) -> Array:
    mode = Mode(outside, float(jnp.finfo(ends.dtype).eps))
    coeffs, x, y, ends, dtype = in_one_precision(coeffs, x, y, ends, outside)
    x, y = jnp.broadcast_arrays(x, y)
    known = defined(x, ends[0], mode) & defined(y, ends[1], mode)
    x, y = _coordinate(x, ends[0], mode), _coordinate(y, ends[1], mode)
    patch = auto_sharded(lookup.locate, like=known)(
        where.lookup, *stop_gradient((x, y))
    )

    parts = (
        jnp.stack([coeffs.real, coeffs.imag]) if jnp.iscomplexobj(coeffs) else coeffs
    )
    *shape, count, n, m = parts.shape
    first = count * np.arange(math.prod(shape), dtype=np.int32).reshape(
        shape + [1] * x.ndim
    )
    patch, x, y, known = (with_rank(a, first.ndim) for a in (patch, x, y, known))
    table, clip = parts.reshape(-1, n, m), outside != "extrapolate"
    found = values(table, where.frames, first + patch, x, y, clip)
    found = jnp.where(known, found, np.nan)
    return (found if parts is coeffs else jax.lax.complex(*found)).astype(dtype)


@functools.cache
def _compiled(outside: str) -> Callable[..., Array]:
    """One jitted function for each mode, since a static argument slows every call."""
    return kernel()(functools.partial(_values, outside=as_outside(outside)))


def _precision(coeffs: Coeffs, x: Any, y: Any) -> np.dtype:
    """The one that `in_one_precision` will choose."""
    own = [
        z.dtype for z in (x, y) if not (type(z) is float or getattr(z, "weak_type", 0))
    ]
    wide = any(t == np.float64 for t in (precision(coeffs), *own))
    return default_float() if wide else np.dtype(np.float32)


def _evaluated(coeffs: Coeffs, layout: Layout, x: Any, y: Any, outside: str) -> Array:
    run, dtype = _compiled(outside), _precision(coeffs, x, y)
    ends, shape = layout.ends.astype(precision(coeffs)), common_shape(x, y)
    room = room_for(coeffs, x, y)
    if in_trace(coeffs, x, y):
        return run(coeffs, layout.derived(_map, dtype, room), ends, x, y)
    where = layout.derived(_map_on_device, dtype, room)
    at = functools.partial(run, waiting(coeffs, room), where, ends)
    usual = coeffs.dtype == working_dtype(coeffs.dtype) and room > coeffs.shape[-3]
    if not (shape and usual and are_paddable_points(x, y)):
        return at(x, y)
    x, y = np.broadcast_arrays(*(on_host(z, precision(coeffs)) for z in (x, y)))
    return to_device(
        at_padded_points(at, x.ravel(), y.ravel()).reshape(*coeffs.shape[:-3], *shape)
    )


def values_at(
    coeffs: Coeffs, layout: Layout, x: Any, y: Any, outside: Outside
) -> Inexact[Array, "*out_and_points"]:
    """Evaluate series on patches at points in any form."""
    x, y = read_points(x, y)
    if outside != "raise":
        return _evaluated(coeffs, layout, x, y, outside)
    ends: Any = layout.ends.astype(precision(coeffs))
    found = _evaluated(coeffs, layout, x, y, "nan")
    return require_inside(found, x, y, ends, (coeffs, x, y))
