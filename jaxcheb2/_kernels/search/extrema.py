"""The global minimum of a series on the closed square.

A box is discarded when the coefficients on it show that it holds nothing below the
best value so far. That alone would need millions of boxes along a valley. But once a
box is convex or monotone in one variable, that variable can be minimised out, and what
remains is a search along a line.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.polynomial import chebyshev

from ..._runtime.differentiation import stop_gradient
from ..._runtime.jit import kernel
from ..._runtime.padding import padded
from ..._runtime.tracing import in_trace, loop, namespace, to_numpy
from ..basis import einsum, recurrence
from ..interval import from_unit
from ..jets import at, gradient, jet
from .cells import Cells, lower_bounds, sweep
from .implicit import with_implicit_derivative
from .line import stretches
from .subdivision import Boxes, Decision, busier_axis, spread, subdivide

# Values within this many roundings of the series' scale count as equal.
TOLERANCE = 24
_SAMPLES = np.linspace(-1, 1, 17)
_NEWTON_STEPS = 6
# More outputs than this are worth a program of their own, even outside a trace.
_FEW = 64


class Best(NamedTuple):
    """The least value so far."""

    value: Float[Array, ""]
    point: Float[Array, " 2"]
    cell: Int[Array, ""]  # Where in its band the point lies.
    tol: Float[Array, " c"]  # For each cell of the band.
    cutoff: Float[Array, ""]  # What cannot get below this is of no interest.
    finished: Bool[Array, ""]  # Whether every band's search did.


def _derivatives(size: int, dtype: np.dtype) -> Float[Array, "3 size size"]:
    """The matrices that take coefficients to those of derivatives 0, 1 and 2."""
    matrices = (
        np.pad(chebyshev.chebder(np.eye(size), k), ((0, k), (0, 0))) for k in range(3)
    )
    return jnp.asarray(np.stack(list(matrices)), dtype)


def _one_minimum_along_v(models: Float[Array, "b d d"]) -> Bool[Array, " b"]:
    """Whether each series is monotone, or firmly convex, in its second variable."""
    matrices = _derivatives(models.shape[-1], models.dtype)[1:]
    derivatives = einsum("bij,okj->obik", models, matrices)
    (slope, curvature), variation = derivatives[..., 0, 0], spread(derivatives)
    return (abs(slope) >= variation[0]) | (curvature > 2 * variation[1])


def _valley(
    models: Float[Array, "b d d"],
) -> tuple[Float[Array, "b s s"], Float[Array, "b s"], Float[Array, "b s"]]:
    """Samples of each series; for each sample of u, the least value over v; that v."""
    size, dtype = models.shape[-1], models.dtype
    table = jnp.asarray(chebyshev.chebvander(_SAMPLES, size - 1), dtype)
    lines = einsum("bij,si,okj->kobs", models, table, _derivatives(size, dtype))
    values = einsum("kbs,tk->bst", lines[:, 0], table)
    start = jnp.asarray(_SAMPLES, dtype)[values.argmin(-1)]
    step, tiny = 2 / (len(_SAMPLES) - 1), jnp.finfo(dtype).tiny

    def newton(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        v, least, where = carry
        terms = [c * t for c, t in zip(lines, recurrence(v[None], size), strict=True)]
        value, slope, curvature = functools.reduce(jnp.add, terms[::-1])
        move = jnp.clip(slope / jnp.maximum(curvature, tiny), -step, step)
        where = jnp.where(value < least, v, where)
        return jnp.clip(v - move, -1, 1), jnp.minimum(value, least), where

    _, least, where = jax.lax.fori_loop(0, 5, newton, (start, values.min(-1), start))
    return values, least, where


def _between(samples: Float[Array, "*b s"]) -> Float[Array, "*b s-1"]:
    """How low a well-sampled curve can go between each two samples.

    It sags by an eighth of its second difference. This allows twice that, by the
    largest second difference nearby.
    """
    gaps, margin = samples.shape[-1] - 1, [(0, 0)] * (samples.ndim - 1) + [(2, 2)]
    bend = jnp.pad(jnp.maximum(jnp.diff(samples, 2), 0), margin)
    sag = functools.reduce(jnp.maximum, (bend[..., i : i + gaps] for i in range(4))) / 4
    return jnp.minimum(samples[..., :-1], samples[..., 1:]) - sag


def _hull(live: Bool[Array, "b s-1"], dtype: np.dtype) -> Float[Array, "b 2"]:
    """The stretch from the first live gap between samples to the last."""
    first, last = live.argmax(1), live.shape[1] - live[:, ::-1].argmax(1)
    return jnp.asarray(_SAMPLES, dtype)[jnp.stack([first, last], 1)]


def _examine(best: Best, boxes: Boxes) -> tuple[Best, Decision]:
    models = boxes.models[:, 0]
    both_ways = jnp.concatenate([models, models.mT])
    along_v, along_u = _one_minimum_along_v(both_ways).reshape(2, -1)
    turned = along_u & ~along_v
    turn = lambda pair: jnp.where(
        jnp.expand_dims(turned, range(1, pair.ndim)), pair[:, ::-1], pair
    )
    values, floor, v = _valley(jnp.where(turned[:, None, None], models.mT, models))

    lowest = jnp.where(boxes.real[:, None], floor, np.inf)
    box, sample = jnp.unravel_index(lowest.argmin(), floor.shape)
    u = jnp.broadcast_to(jnp.asarray(_SAMPLES, v.dtype)[None], v.shape)
    point = from_unit(turn(jnp.stack([u, v], 1))[box, :, sample], boxes.ends[box])
    value = jnp.minimum(lowest.min(), best.value)
    best = best._replace(
        value=value,
        point=jnp.where(value < best.value, point, best.point),
        cell=jnp.where(value < best.value, boxes.cell[box], best.cell),
        cutoff=value - best.tol.min(),
    )
    cutoff = value - best.tol[boxes.cell]

    reducible = along_u | along_v
    on_floor = _between(floor) < cutoff[:, None]
    on_grid = _between(_between(values).mT).mT < cutoff[:, None, None]
    live_u = jnp.where(reducible[:, None], on_floor, on_grid.any(2))
    live_v = on_grid.any(1) | reducible[:, None]
    keep = (models[:, 0, 0] - spread(models) < cutoff) & live_u.any(1)
    part = turn(jnp.stack([_hull(live_u, v.dtype), _hull(live_v, v.dtype)], 1))
    along_floor = turn(jnp.stack([reducible, jnp.zeros_like(reducible)], 1))
    axis = jnp.where(reducible[:, None], along_floor, busier_axis(abs(models)))
    return best, Decision(keep, part, axis)


def _newton_step(
    z: Array, slope: Array, hessian: Array, push: Array
) -> Float[Array, " 2"]:
    """-H⁻¹ push, in the directions that are free: not held by an edge, nor flat."""
    xp = namespace(z, push)
    free = (abs(z) < 1) | (z * slope > 0)
    (a, b), (_, d) = hessian = xp.where(free[:, None] & free[None], hessian, 0)
    det, size = a * d - b * b, a * a + 2 * b * b + d * d
    full_rank = abs(det) > float(np.finfo(z.dtype).eps) ** 0.75 * size
    # With rank one, the pseudo-inverse is the matrix over its eigenvalue squared.
    matrix = xp.where(full_rank, xp.array([[d, -b], [-b, a]]), hessian)
    divisor = xp.where(full_rank, det, xp.where(size > 0, size, 1))
    return -(matrix * push[None]).sum(1) / divisor


def start_of_search(tol: Float[Array, " c"]) -> Best:
    """Nothing found yet, with that tolerance on each cell of a band."""
    far = np.array(np.inf, tol.dtype)
    fields: Any = far, np.zeros(2, tol.dtype), np.int32(0), tol, far, np.True_
    return Best(*fields)


@kernel()
def descend(best: Best, cells: Cells) -> Best:
    """Improve on `best` within a band."""
    best, finished = subdivide(cells, _examine, best)
    return best._replace(
        finished=finished, cutoff=jnp.where(finished, best.cutoff, -np.inf)
    )


def polish(
    coeffs: Float[Array, "n m"], point: Float[Array, " 2"], tol: Float[Array, ""]
) -> tuple[Array, Float[Array, " 2"]]:
    """Values fix a minimum's place to √eps only. Newton's method does the rest."""
    xp = namespace(coeffs)

    def newton(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        steps, trial, z, least = carry
        value, slope, hessian = jet(coeffs, trial)
        z = xp.where(value <= least + tol / 4, trial, z)
        trial = xp.clip(trial + _newton_step(trial, slope, hessian, slope), -1, 1)
        return steps + 1, trial, z, xp.minimum(value, least)

    start = 0, point, point, np.array(np.inf, coeffs.dtype)
    _, _, z, least = loop(lambda carry: carry[0] < _NEWTON_STEPS, newton, start)
    return least, z


def normalised(coeffs: Float[Array, "n m"]) -> tuple[Float[Array, "n m"], Array]:
    """Without the constant term, which moves no minimum, and scaled to about 1."""
    xp = namespace(coeffs)
    coeffs = xp.where(xp.arange(coeffs.size).reshape(coeffs.shape) > 0, coeffs, 0)
    size = abs(coeffs).max()
    size = xp.where(size > 0, size, 1)
    return coeffs / size, size


def _on_square(coeffs: Float[Array, "n m"]) -> tuple[Array, Float[Array, " 2"], Array]:
    coeffs = padded(coeffs)
    bounds = to_numpy(lower_bounds(coeffs))
    tol = TOLERANCE * float(np.finfo(coeffs.dtype).eps) * -bounds.min()
    start = start_of_search(namespace(bounds).full(bounds.shape[-1], tol))
    best = to_numpy(sweep((coeffs,), bounds[0], descend, start))
    return *polish(coeffs, best.point, tol), best.finished


def _on_line(coeffs: Float[Array, "n 1"]) -> tuple[Array, Float[Array, " 2"], Any]:
    xp, found = namespace(coeffs), stretches(coeffs[:, 0], coeffs.dtype.type(0))
    # Only a turning point or an end will do: values alone fix a place to √eps.
    candidate = xp.stack([found.ends[0] == -1, found.turns | (found.ends[1] == 1)])
    best = xp.where(candidate, found.values, np.inf).argmin()
    z = xp.stack([found.ends.ravel()[best], xp.zeros((), coeffs.dtype)])
    return jet(padded(coeffs), z)[0], z, xp.asarray(True)


def _search(
    coeffs: Float[Array, "n m"], line: bool
) -> tuple[Array, Float[Array, " 2"], Array]:
    """The least value, its place, and whether the search finished."""
    xp, finite = namespace(coeffs), namespace(coeffs).isfinite(coeffs)
    unit, size = normalised(xp.where(finite, coeffs, 0))
    value, z, finished = (_on_line if line else _on_square)(unit)
    known = lambda a: xp.where(finite.all(), a, np.nan)
    return known(coeffs[0, 0] + size * value), known(z), finished


@with_implicit_derivative
def _place(change: Array, coeffs: Array, z: Float[Array, " 2"]) -> Float[Array, " 2"]:
    """The place moves so that the gradient stays zero."""
    _, size = normalised(stop_gradient(coeffs))
    _, slope, hessian = jet(coeffs.at[0, 0].set(0) / size, z)
    return _newton_step(z, slope, hessian, at(gradient(change), *z) / size)


@jax.custom_jvp
def _height(coeffs: Array, z: Array, value: Float[Array, ""]) -> Float[Array, ""]:
    return value


@_height.defjvp
def _height_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The value moves as the series does at a fixed place: the envelope theorem.
    coeffs, z, value = primals
    there = at(coeffs, *z)
    return value + (there - stop_gradient(there)), at(tangents[0], *z)


def following(
    coeffs: Float[Array, "n m"], value: Float[Array, ""], z: Float[Array, " 2"]
) -> tuple[Array, Array]:
    """A minimum that has been found, with its derivatives in the coefficients."""
    z = _place(coeffs, z)
    return _height(coeffs, z, value), z


def _differentiable(coeffs: Float[Array, "n m"], line: bool) -> tuple[Array, ...]:
    value, z, finished = _search(stop_gradient(coeffs), line)
    return *following(coeffs, value, z), finished


def _on_domain(found: Any, ends: Any, shape: tuple[int, ...]) -> tuple[Array, ...]:
    value, z, finished = found
    x, y = from_unit(z.T, ends[:, None])
    return *(part.reshape(shape) for part in (value, x, y)), finished.all()


@kernel("line")
def _in_trace(coeffs: Array, ends: Array, line: bool) -> tuple[Array, ...]:
    each = lambda output: _differentiable(output, line)
    found = jax.lax.map(each, coeffs.reshape(-1, *coeffs.shape[-2:]))
    return _on_domain(found, ends, coeffs.shape[:-2])


def minimum(
    coeffs: Float[Array, "*out n m"], ends: Float[Array, "2 2"], line: bool
) -> tuple[Array, ...]:
    """Each output's least value, its x and y, and whether every search finished.

    If `line`, the series is one in x alone.
    """
    shape = coeffs.shape[:-2]
    if in_trace(coeffs, ends) or not 0 < np.prod(shape) <= _FEW:
        return _in_trace(coeffs, ends, line)
    outputs = np.asarray(coeffs).reshape(-1, *coeffs.shape[-2:])
    found = zip(*(_search(output, line) for output in outputs), strict=True)
    return _on_domain(map(np.stack, found), ends, shape)
