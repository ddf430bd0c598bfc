"""The common zeros of two series on the closed square.

A search that allows for the worst rounding finds the clusters that may hold zeros, so
that none on an edge, or of even multiplicity, is lost. Most are tiny, and one Newton
step settles them. The others are searched again, more finely.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._runtime.differentiation import stop_gradient
from ..._runtime.jit import kernel
from ..._runtime.padding import padded
from ..._runtime.tracing import in_trace, namespace, to_numpy
from ..interval import from_unit, half_width
from ..jets import at, gradient
from .cells import Cells, lower_bounds, sweep
from .clusters import Clusters, Tolerances, gather, no_clusters
from .implicit import with_implicit_derivative
from .noise import EDGE_SLACK, WIDEST_BLUR, longest_zero, normalised, worst_noise
from .splitting import split

# The search leaves residuals up to 1.5 times the noise. One above this was not found.
_WORST_MISS = 2


class Zeros(NamedTuple):
    """The zeros in order, then padding. They are valid unless a flag is set."""

    points: Float[Array, "size axes"]
    number: Int[Array, ""]
    overflow: Bool[Array, ""]
    unresolved: Bool[Array, ""]  # Somewhere they are not isolated.
    blurred: Bool[Array, ""]  # One of them may stand for several, well apart.
    trouble: Float[Array, " axes"]  # Where either of those is.

    def on_domain(self, ends: Float[Array, "axes 2"]) -> "Zeros":
        """The same, moved from [-1, 1] to those ends."""
        points = from_unit(self.points, ends[None])
        return self._replace(points=points, trouble=from_unit(self.trouble, ends))


def _clusters(series: tuple[Array, Array], size: int) -> Clusters:
    xp, dtype = namespace(series), series[0].dtype
    noise = xp.stack([worst_noise(coeffs) for coeffs in series])
    p, q = (to_numpy(lower_bounds(coeffs)).max(0) for coeffs in series)
    distance = xp.maximum(p / noise[0], q / noise[1])
    tolerances = Tolerances(
        values=xp.broadcast_to(noise, (distance.shape[1], 2)),
        place=2 * float(np.finfo(dtype).eps),
        length=4 * longest_zero(dtype),  # The second search may find it shorter.
    )

    def visit(found: Clusters, cells: Cells) -> Clusters:
        return gather(found, cells, tolerances)

    return to_numpy(sweep(series, distance, visit, no_clusters(size, dtype)))


def _correction(
    slopes: Float[Array, "2 2 k"], change: Float[Array, "2 k"]
) -> Float[Array, "k 2"]:
    """The move that undoes a change in both values, by Cramer's rule."""
    ((pu, qu), (pv, qv)), (dp, dq) = slopes, change
    det = pu * qv - pv * qu
    return namespace(det).stack(
        [(pv * dq - qv * dp) / det, (qu * dp - pu * dq) / det], 1
    )


def _simple_zeros(
    series: Float[Array, "2 n m"], boxes: Float[Array, "k 2 2"]
) -> tuple[Float[Array, "k 2"], Bool[Array, " k"]]:
    """A Newton step from each box's centre, and whether that settles the box.

    It does if the step stays inside, and the box is far too small for two zeros.
    """
    eps = float(jnp.finfo(series.dtype).eps)
    centre, half = boxes.mean(-1), half_width(boxes)
    xp, slopes = namespace(series), [gradient(coeffs) for coeffs in series]
    table = at(xp.stack([series, *xp.stack(slopes, 1)]), *centre.T)
    with np.errstate(all="ignore"):  # At a multiple zero the step is not finite.
        move = _correction(table[1:], table[0])
    settled = ((abs(move) <= half + EDGE_SLACK * eps) & (half <= eps ** (2 / 3))).all(1)
    return centre + xp.where(settled[:, None], move, 0), settled


def _in_order(z: Any, real: Any, direction: Any) -> Float[Array, "k 2"]:
    """The real ones by x, then by y. Values of x within rounding become equal."""
    xp = namespace(z)
    z = xp.where(real[:, None], xp.clip(z, -1, 1) * direction[None], 2)
    x, y = z[xp.argsort(z[:, 0])].T
    fresh = xp.diff(x, prepend=x[:1]) > 16 * float(np.finfo(z.dtype).eps)
    first = xp.maximum.accumulate(xp.where(fresh, xp.arange(len(x)), 0))
    return xp.stack([x[first], y], 1)[xp.lexsort((y, first))] * direction[None]


def _locate(coeffs: Float[Array, "2 n m"], direction: Any, size: int) -> Zeros:
    xp = namespace(coeffs)
    series = xp.stack([normalised(c) for c in coeffs])
    found = _clusters(tuple(series), size)
    boxes = xp.moveaxis(found.boxes, -1, 0)
    used = xp.arange(len(boxes)) < found.number
    points, simple = _simple_zeros(series, boxes)
    real, doubtful = used & simple, used & ~simple & ~(found.overflow | found.extended)
    zeros = Zeros(
        points,
        real.sum(),
        found.overflow,
        found.extended,
        xp.asarray(False),
        found.latest.mean(1),
    )
    if in_trace(coeffs) or doubtful.any():
        closer = to_numpy(
            split(series, boxes[xp.argsort(~doubtful)], doubtful.sum(), size)
        )
        zeros, real = _joined(zeros, real, *closer)
    points = _in_order(zeros.points, real, direction)[:size]
    return zeros._replace(
        points=points, overflow=zeros.overflow | (zeros.number > size)
    )


def _joined(
    zeros: Zeros, real: Any, found: Clusters, points: Any, misses: Any
) -> tuple[Zeros, Bool[Array, " k"]]:
    """Add the zeros of the second search, and what went wrong in it."""
    xp = namespace(points)
    used = xp.arange(len(points)) < found.number
    missed = used & ~(misses <= _WORST_MISS)
    wide = used & ((found.boxes[:, 1] - found.boxes[:, 0]).max(0) > WIDEST_BLUR)
    suspect = points[xp.where(missed.any(), missed.argmax(), wide.argmax())]
    trouble = xp.where(found.extended, found.latest.mean(1), suspect)
    return Zeros(
        points=xp.concatenate([zeros.points, points]),
        number=zeros.number + found.number,
        overflow=zeros.overflow | found.overflow,
        unresolved=zeros.unresolved | found.extended | missed.any(),
        blurred=wide.any(),
        trouble=xp.where(zeros.unresolved, zeros.trouble, trouble),
    ), xp.concatenate([real, used])


@with_implicit_derivative
def _points(change: Array, coeffs: Array, points: Array, number: Array) -> Array:
    """J dz = -(the change of the series at z)."""
    real = jnp.arange(len(points)) < number
    norm = abs(stop_gradient(coeffs)).max((1, 2), keepdims=True)
    slopes = at(gradient(coeffs / norm), *points.T)
    blank = np.eye(2, dtype=slopes.dtype)[..., None]
    slopes = jnp.where(real[None, None], slopes, blank)
    return jnp.where(
        real[:, None], _correction(slopes, at(change / norm, *points.T)), 0
    )


def _differentiable(coeffs: Array, signs: Array, size: int) -> Zeros:
    zeros = _locate(*stop_gradient((coeffs, signs)), size)
    return zeros._replace(points=_points(coeffs, zeros.points, zeros.number))


def _on_domain(locate: Any, coeffs: Any, ends: Any, size: int) -> Zeros:
    return locate(coeffs, namespace(ends).sign(half_width(ends)), size).on_domain(ends)


_in_trace = kernel("size")(functools.partial(_on_domain, _differentiable))


def common_zeros(
    coeffs: Float[Array, "2 n m"], ends: Float[Array, "2 2"], size: int
) -> Zeros:
    """Up to `size` common zeros of two series on the domain `ends`."""
    if in_trace(coeffs, ends):
        return _in_trace(coeffs, ends, size)
    return _on_domain(_locate, padded(coeffs), ends, size)
