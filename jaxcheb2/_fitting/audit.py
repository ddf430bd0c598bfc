"""The checks that a fit's data must pass, and the domain that follows from them."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._inputs.precision import precision
from .._kernels.interval import contains
from .._kernels.sharding import auto_sharded
from .._runtime.errors import USE_X64, require
from .._runtime.jit import kernel
from .._runtime.tracing import to_numpy, traced
from .._series.domain import Domain, Rectangle, as_domain, ends_of
from .data import Data
from .least_squares import Samples


@kernel()
@auto_sharded
def _count_points(samples: Samples) -> tuple[Array, ...]:
    """(Bad weights, points not finite, points that count, their box)."""

    def count(part: Samples) -> Array:
        live, finite = part.w > 0, jnp.isfinite(part.x) & jnp.isfinite(part.y)
        bad = ~((part.w >= 0) & (part.w < np.inf))
        return jnp.stack([flags.sum() for flags in (bad, live & ~finite, live)])

    return *samples.total(count), samples.box()


@kernel()
@auto_sharded
def _count_values(
    samples: Samples, ends: Array, eps: tuple[float, float]
) -> Int[Array, " 2"]:
    """(Points outside the domain, values not finite)."""

    def count(part: Samples) -> Array:
        live = part.w > 0
        inside = contains(part.x, ends[0], eps[0]) & contains(part.y, ends[1], eps[1])
        lost = live[None] & ~jnp.isfinite(part.z)
        return jnp.stack([(live & ~inside).sum(), lost.sum()])

    return samples.total(count)


def _require_none(value: Any, count: Array, fault: str, remedy: str) -> Any:
    message = f"Found {{count}} of the {fault}. {remedy}, or use weight 0 for them."
    return require(value, count, message)


def count_distinct(z: np.ndarray) -> int:
    """How many different values there are."""
    return len(np.unique(z))


def require_resolved(data: Data, counts: Callable[[np.ndarray], Any]) -> None:
    """Refuse coordinates of which rounding to float32 has changed what `counts`."""
    shape = np.broadcast_shapes(*(z.shape for z in data.given))
    for name, given in zip("xy", data.given, strict=True):
        if data.samples.x.dtype == np.float32 and not traced(data.samples.w):
            live = np.asarray(data.samples.w).reshape(shape) > 0
            exact = np.broadcast_to(given, shape)[live]
            if counts(exact) != counts(exact.astype(np.float32)):
                raise ValueError(
                    f"float32 cannot tell apart the values of {name}, near "
                    f"{exact[0]:.6g}. Subtract a constant from {name}, or {USE_X64}."
                )


def _together(a: Any, b: Any) -> tuple[Any, ...]:
    box = np.c_[np.minimum(a[3], b[3])[:, 0], np.maximum(a[3], b[3])[:, 1]]
    return *np.add(a[:3], b[:3], dtype=int), box


def _checked_box(data: Data, needed: int, spanning: bool) -> Float[Array, "2 2"]:
    """The bounding box of the points that count. If `spanning`, it is not empty."""
    # Points that are not traced give a static domain, even under jit.
    with jax.ensure_compile_time_eval():
        pieces = data.samples._replace(z=None).pieces()
        found = (to_numpy(_count_points(piece.standard())) for piece in pieces)
        bad, lost, count, box = functools.reduce(_together, found)
        scarce, flat = count < needed, spanning and (box[:, 0] == box[:, 1]).any()
    box = _require_none(box, bad, "weights negative or not finite", "Mend them")
    box = _require_none(box, lost, "points with x or y not finite", "Drop them")
    found = "" if traced(count) else f" ({count})"
    box = require(
        box,
        scarce,
        f"There are fewer points with positive weight{found} than the {needed} "
        "coefficients to determine. Lower the degree, add points, or pass smoothing.",
    )
    if not traced(flat) and flat:
        require_resolved(data, lambda z: np.ptp(z) > 0)
    return require(
        box,
        flat,
        "All the points lie on one line, so their bounding box is empty. "
        "Add points off the line, or pass a domain and degree 0 across it.",
    )


def audit(
    data: Data, domain: Rectangle | Domain | None, needed: int
) -> tuple[Domain, Float[Array, "2 2"]]:
    """Check the data, which need that many points. Return the domain and its ends.

    Inside a trace the checks run when those ends are used.
    """
    samples = data.samples
    if samples.z.size == 0:
        raise ValueError("There are no points to fit. Pass at least one.")
    box = _checked_box(data, needed, spanning=domain is None)
    if domain is None:
        domain = box if traced(box) else np.asarray(box) + 0.0  # No -0.0.
    checked = as_domain(domain, samples.z.dtype)
    ends = ends_of(checked, precision(samples.z))
    # Keep the checks on the box alive, even where it is not the domain.
    ends = jnp.where(box[0, 0] <= box[0, 1], ends, np.nan) if traced(box) else ends
    count = lambda piece: to_numpy(_count_values(piece.standard(), ends, data.eps))
    strays, lost = functools.reduce(operator.add, map(count, samples.pieces()))
    ends = _require_none(ends, strays, "points outside the domain", "Widen it")
    return checked, _require_none(ends, lost, "values NaN or infinite", "Drop them")
