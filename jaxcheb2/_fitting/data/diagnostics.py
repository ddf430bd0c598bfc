"""Diagnose invalid data before any fit, and find the domain.

The first pass looks at the points and weights alone, and gives their bounding box. The
second looks at the values, and at the points against the domain. They are separate so
that concrete points give a static domain even when the values are traced.

Each pass counts its faults, so that the error can say how many there are.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._inputs.precision import precision
from ..._kernels.backend.sharding import auto_sharded
from ..._kernels.interval import contains
from ..._runtime.errors import USE_X64, require
from ..._runtime.jit import kernel
from ..._runtime.tracing import to_numpy, traced
from ..._series.domain import Domain, Rectangle, as_domain, ends_of
from .reading import FitData
from .samples import FitSamples


def require_valid_data(
    data: FitData, domain: Rectangle | Domain | None, *, min_points: int = 1
) -> tuple[Domain, Float[Array, "2 2"]]:
    """Check the data, and return the domain and its ends.

    A domain of None becomes the bounding box of the active points. Inside a trace the
    checks run only if the ends are used.
    """
    samples = data.samples
    if samples.z.size == 0:
        raise ValueError("There are no points to fit. Pass at least one.")
    box = _require_valid_points(data, min_points, box_is_domain=domain is None)
    if domain is None:
        # Adding zero turns -0.0 into 0.0.
        domain = box if traced(box) else np.asarray(box) + 0.0
    checked = as_domain(domain, samples.z.dtype)
    ends = ends_of(checked, precision(samples.z))
    if traced(box):
        # Make the ends depend on the box, or the compiler would drop its checks.
        ends = jnp.where(box[0, 0] <= box[0, 1], ends, np.nan)

    counts = (
        to_numpy(_count_value_faults(chunk.padded(), ends, data.coordinate_eps))
        for chunk in samples.chunks()
    )
    outside, not_finite = functools.reduce(operator.add, counts)
    ends = _require_none(ends, outside, "points outside the domain", "Widen it")
    ends = _require_none(ends, not_finite, "values NaN or infinite", "Drop them")
    return checked, ends


def require_float32_suffices(
    data: FitData, measure: Callable[[np.ndarray], Any] = lambda z: len(np.unique(z))
) -> None:
    """Raise if rounding to float32 has changed the `measure` of x or of y.

    Call it before refusing points as degenerate, so that the error names the true
    cause. The default measure is the number of distinct coordinates.
    """
    shape = np.broadcast_shapes(*(z.shape for z in data.coordinates))
    for name, given in zip("xy", data.coordinates, strict=True):
        if data.samples.x.dtype == np.float32 and not traced(data.samples.w):
            is_active = np.asarray(data.samples.w).reshape(shape) > 0
            exact = np.broadcast_to(given, shape)[is_active]
            if measure(exact) != measure(exact.astype(np.float32)):
                raise ValueError(
                    f"float32 cannot tell apart the values of {name}, near "
                    f"{exact[0]:.6g}. Subtract a constant from {name}, or {USE_X64}."
                )


class _PointCounts(NamedTuple):
    """The result of the first pass."""

    bad_weights: Any
    not_finite: Any
    active: Any
    box: Any


def _require_valid_points(
    data: FitData, min_points: int, *, box_is_domain: bool
) -> Float[Array, "2 2"]:
    """Check the points and weights, and return the active points' bounding box."""
    with jax.ensure_compile_time_eval():
        chunks = data.samples._replace(z=None).chunks()
        counts = functools.reduce(
            _combine, (to_numpy(_count_points(chunk.padded())) for chunk in chunks)
        )
        box = counts.box
        are_too_few = counts.active < min_points
        is_empty = box_is_domain and (box[:, 0] == box[:, 1]).any()

    box = _require_none(
        box, counts.bad_weights, "weights negative or not finite", "Mend them"
    )
    box = _require_none(
        box, counts.not_finite, "points with x or y not finite", "Drop them"
    )
    found = "" if traced(counts.active) else f" ({counts.active})"
    box = require(
        box,
        are_too_few,
        f"There are fewer points with positive weight{found} than the {min_points} "
        "coefficients to determine. Lower the degree, add points, or pass smoothing.",
    )
    if not traced(is_empty) and is_empty:
        require_float32_suffices(data, measure=lambda z: np.ptp(z) > 0)
    return require(
        box,
        is_empty,
        "All the points lie on one line, so their bounding box is empty. "
        "Add points off the line, or pass a domain and degree 0 across it.",
    )


@kernel()
@auto_sharded
def _count_points(samples: FitSamples) -> _PointCounts:
    def count(block: FitSamples) -> Array:
        is_active = block.w > 0
        is_finite = jnp.isfinite(block.x) & jnp.isfinite(block.y)
        has_bad_weight = ~((block.w >= 0) & (block.w < np.inf))
        flags = has_bad_weight, is_active & ~is_finite, is_active
        return jnp.stack([flag.sum() for flag in flags])

    bad_weights, not_finite, active = samples.sum_over_blocks(count)
    return _PointCounts(bad_weights, not_finite, active, samples.bounding_box())


def _combine(a: _PointCounts, b: _PointCounts) -> _PointCounts:
    """The counts of two chunks together. They are in NumPy."""
    return _PointCounts(
        bad_weights=np.add(a.bad_weights, b.bad_weights, dtype=int),
        not_finite=np.add(a.not_finite, b.not_finite, dtype=int),
        active=np.add(a.active, b.active, dtype=int),
        box=np.c_[np.minimum(a.box, b.box)[:, 0], np.maximum(a.box, b.box)[:, 1]],
    )


@kernel()
@auto_sharded
def _count_value_faults(
    samples: FitSamples, ends: Array, eps: tuple[float, float]
) -> Int[Array, " 2"]:
    """The numbers of active points outside the domain, and of values not finite."""

    def count(block: FitSamples) -> Array:
        is_active = block.w > 0
        inside = contains(block.x, ends[0], eps[0]) & contains(block.y, ends[1], eps[1])
        not_finite = is_active[None] & ~jnp.isfinite(block.z)
        return jnp.stack([(is_active & ~inside).sum(), not_finite.sum()])

    return samples.sum_over_blocks(count)


def _require_none(value: Any, count: Array, fault: str, remedy: str) -> Any:
    message = f"Found {{count}} of the {fault}. {remedy}, or use weight 0 for them."
    return require(value, count, message)
