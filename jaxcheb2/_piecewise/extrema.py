"""The global minimum. The patches are the cells of the search for one series."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._inputs.arrays import as_floating
from .._kernels.interval import from_unit
from .._kernels.jets import jet
from .._kernels.search import extrema
from .._kernels.search.cells import Cells
from .._runtime.differentiation import stop_gradient
from .._runtime.jit import kernel
from .._runtime.padding import resize
from .._runtime.tracing import in_trace, loop, namespace, to_numpy
from .layout import Layout

_BAND = 128


def _search(models: Float[Array, "p d d"]) -> tuple[Int[Array, ""], Array, Any]:
    """The patch that holds the minimum, the place in it, and whether that is certain.

    Each patch is judged to its own rounding, as their sizes may differ by decades.
    """
    xp, count = namespace(models), len(models)
    sizes = abs(models).sum((1, 2))
    tols = extrema.TOLERANCE * float(np.finfo(models.dtype).eps) * sizes
    bounds = models[:, 0, 0] + abs(models[:, 0, 0]) - sizes + tols
    order = xp.argsort(bounds).astype(np.int32)
    square = np.broadcast_to(np.array([-1, 1], models.dtype), (_BAND, 2, 2))

    def promising(state: Any) -> Any:
        start, _, best = state
        bound = bounds[order[xp.minimum(start, count - 1)]]
        return (start < count) & (bound < best.value) & best.finished

    def next_band(state: Any) -> Any:
        start, patch, best = state
        ranks = start + np.arange(_BAND, dtype=np.int32)
        band = order[xp.minimum(ranks, count - 1)]
        cells: Any = (
            (models[band],),
            square,
            xp.where(ranks < count, bounds[band], np.inf),
        )
        ready = best._replace(tol=tols[band], cutoff=best.value)
        found = to_numpy(extrema.descend(ready, Cells(*cells)))
        patch = xp.where(found.value < best.value, band[found.cell], patch)
        return start + _BAND, patch, found

    best = extrema.start_of_search(xp.zeros(_BAND, models.dtype))
    _, patch, best = loop(promising, next_band, (np.int32(0), np.int32(0), best))
    return patch, best.point, best.finished


def _off_the_seam(model: Float[Array, "d d"], z: Array, seams: Array) -> Array:
    """z, moved a rounding inwards where it is a smooth minimum on an inner edge.

    On the edge it would count as held there, and have no derivative.
    """
    _, slope, hessian = jet(model, z)
    on_seam = jnp.where(z > 0, seams[:, 1], seams[:, 0]) & (abs(z) == 1)
    level = abs(slope) <= 1e-3 * jnp.diagonal(hessian)
    return jnp.where(on_seam & level, z * (1 - jnp.finfo(z.dtype).eps), z)


def _minimum(coeffs: Float[Array, "p d d"], boxes: Any, seams: Any) -> tuple[Any, ...]:
    xp = namespace(coeffs)
    finite = xp.isfinite(coeffs).all()
    models = xp.where(finite, stop_gradient(coeffs), 0)
    patch, z, finished = _search(models)
    unit, size = extrema.normalised(models[patch])
    tol = extrema.TOLERANCE * float(np.finfo(unit.dtype).eps) * abs(unit).sum()
    value, z = extrema.polish(unit, z, tol)
    value = models[patch, 0, 0] + size * value
    if xp is jnp:
        z = _off_the_seam(unit, z, seams[patch])
        value, z = extrema.following(coeffs[patch], value, z)
    x, y = from_unit(z, boxes[patch])
    return *(xp.where(finite, a, np.nan) for a in (value, x, y)), finished


@kernel()
def _in_trace(outputs: Array, boxes: Array, seams: Array) -> tuple[Array, ...]:
    return jax.lax.map(lambda coeffs: _minimum(coeffs, boxes, seams), outputs)


def minimum(
    coeffs: Float[Array, "*out p n m"], sign: int, layout: Layout
) -> tuple[Any, ...]:
    """Where `sign` times each output is least: its value, x and y, and whether every
    search finished."""
    coeffs, boxes, ends = to_numpy(as_floating(coeffs)), layout.boxes, layout.ends
    shape, degree = coeffs.shape[:-3], max(*coeffs.shape[-2:], 3) - 1
    outputs = resize(sign * coeffs, (degree, degree))
    outputs = outputs.reshape(-1, *outputs.shape[-3:])
    where = boxes.astype(coeffs.dtype), boxes != ends
    if in_trace(coeffs) or not len(outputs):
        value, *place, finished = _in_trace(outputs, *where)
    else:
        each = (_minimum(output, *where) for output in outputs)
        value, *place, finished = map(np.stack, zip(*each, strict=True))
    return *(part.reshape(shape) for part in (sign * value, *place)), finished.all()
