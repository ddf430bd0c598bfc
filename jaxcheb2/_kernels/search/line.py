"""Roots and extrema of a series of one variable.

Between two roots of its derivative a polynomial is monotone, so bisection finds any
root there. On each cell the highest derivative has no root, and so, one derivative
after another, all the turning points are found, and then all the roots. None can be
missed, and the loops have fixed lengths, which compile quickly.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.polynomial import chebyshev

from ..._runtime.differentiation import stop_gradient
from ..._runtime.jit import kernel
from ..._runtime.padding import resize, standard_degree
from ..._runtime.tracing import in_trace, namespace, to_numpy
from ..basis import einsum
from ..calculus import derivative
from ..interval import from_unit, half_width
from ..jets import at
from .cells import cell_count, intervals, model_size, on_intervals
from .implicit import with_implicit_derivative
from .noise import (
    EDGE_SLACK,
    WIDEST_BLUR,
    likely_noise,
    longest_zero,
    normalised,
    total_degrees,
)
from .zeros import Zeros


class Stretches(NamedTuple):
    """The stretches on which a series is monotone, in order. Many have no length."""

    ends: Float[Array, "2 k"]
    values: Float[Array, "2 k"]  # At those ends.
    slopes: Float[Array, "2 k"]
    turns: Bool[Array, " k"]  # Whether the slope is zero at the second end.
    crossings: Float[Array, "3 k"]  # Where the value is 0, -noise and +noise,
    crosses: Bool[Array, "3 k"]  # if it is.


# The rows of one derivative's pass over s stretches in each of c cells: their ends, its
# values there, where it meets the level or else the second end, and 1 if it does.
_ENDS, _VALUES, _CROSSING, _CROSSES = slice(0, 2), slice(2, 4), 4, 5


def _value(
    models: Float[Array, "d c"], u: Float[Array, "*b c"]
) -> Float[Array, "*b c"]:
    """Each cell's series, by Clenshaw's recurrence."""
    first, *rest = jnp.unstack(jax.lax.expand_dims(models, range(1, u.ndim)))
    later = last = jnp.zeros_like(u)
    for term in reversed(rest):
        later, last = term + 2 * u * later - last, later
    return first + u * later - last


def _bisect(
    models: Float[Array, "d c"], stops: Float[Array, "s c"], level: Array, steps: Array
) -> Float[Array, "6 s c"]:
    """Find where the series meets the level, on the stretch that ends at each stop."""
    low, high = ends = jnp.stack(
        [jnp.concatenate([-jnp.ones_like(stops[:1]), stops[:-1]]), stops]
    )
    values = _value(models, ends)
    first, last = jnp.sign(values - level)
    crosses = (first * last <= 0) & (low < high)

    def halve(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        u, step = carry
        return u + step * jnp.sign(_value(models, u) - level), step / 2

    start = (low + high) / 2, jnp.sign(first - last) * (high - low) / 4
    root, _ = jax.lax.fori_loop(0, steps, halve, start)
    crossing = jnp.where(crosses, jnp.clip(root, low, high), high)
    return jnp.concatenate([ends, values, crossing[None], crosses[None]])


def _cell_ends(coeffs: Float[Array, " n"]) -> Float[np.ndarray, "c 2"]:
    short = model_size(coeffs, len(coeffs)) >= len(coeffs)
    return intervals(1 if short else cell_count(len(coeffs)), coeffs.dtype)


@kernel()
def _passes(
    coeffs: Float[Array, " n"], noise: Float[Array, ""]
) -> Float[Array, "5 6 s c"]:
    """The passes that find the turning points, read their slopes, and meet 3 levels.

    They end one loop over all the derivatives, so that bisection is compiled once.
    """
    dtype, size = coeffs.dtype, model_size(coeffs, len(coeffs))
    models = on_intervals(coeffs, jnp.asarray(_cell_ends(coeffs)), size).T
    slope = np.pad(chebyshev.chebder(np.eye(size)), ((0, 1), (0, 0)))
    # An error δ in a turning point changes its value by δ², so half the digits do.
    digits, higher = jnp.finfo(dtype).nmant + 2, range(size - 2, 1, -1)
    schedule = [(order, digits // 2 + 3, 0, True) for order in higher]
    schedule += [(1, digits, 0, True), (1, 0, 0, False)]
    schedule += [(0, digits, level, False) for level in (0, -1, 1)]
    orders, steps, levels, advances = map(np.array, zip(*schedule, strict=True))
    matrices = np.array([np.linalg.matrix_power(slope, k) for k in orders], dtype)

    def run(stops: Array, settings: tuple[Array, ...]) -> tuple[Array, Array]:
        matrix, steps, level, advance = settings
        found = _bisect(
            einsum("de,ec->dc", matrix, models), stops, level * noise, steps
        )
        return jnp.where(advance, found[_CROSSING], stops), found

    settings: Any = matrices, steps.astype(np.int32), levels.astype(dtype), advances
    _, passes = jax.lax.scan(run, jnp.ones_like(models[1:]), settings)
    return passes[-5:]


def stretches(coeffs: Float[Array, " n"], noise: Any) -> Stretches:
    """The monotone stretches of a series whose size is about 1."""
    if isinstance(coeffs, np.ndarray):
        coeffs = resize(coeffs, (standard_degree(len(coeffs) - 1),))
    xp, cells = namespace(coeffs), _cell_ends(coeffs)
    passes = to_numpy(_passes(coeffs, noise))
    flat = lambda a: a.mT.reshape(*a.shape[:-2], -1)
    place = lambda u: flat(from_unit(u, cells[None, None]))
    # In float32, rounding leaves the outermost cells of a long series without a width.
    widths = np.maximum(half_width(cells), np.finfo(cells.dtype).tiny)
    slopes = flat(passes[1, _VALUES] / widths[None, None])
    # The slope may also change its sign just where two cells meet.
    at_border = xp.append(xp.sign(slopes[1, :-1]) * slopes[0, 1:] <= 0, False)
    return Stretches(
        ends=place(passes[2, _ENDS]),
        values=flat(passes[2, _VALUES]),
        slopes=slopes,
        turns=(flat(passes[0, _CROSSES]) > 0) | at_border,
        crossings=place(passes[2:, _CROSSING]),
        crosses=flat(passes[2:, _CROSSES]) > 0,
    )


def _extent(groups: Any, places: Any, chosen: Any) -> tuple[Any, Any]:
    """The least and greatest chosen place in each group. With none, 2 and -2."""
    size, groups = (
        groups.shape[-1] * 2 + 1,
        namespace(groups).broadcast_to(groups, places.shape),
    )
    sides = [namespace(places).where(chosen, z, 2) for z in (places, -places)]
    if isinstance(places, jax.Array):
        low, high = (jnp.full(size, 2, z.dtype).at[groups].min(z) for z in sides)
    else:
        low, high = np.full((2, size), 2, places.dtype)
        np.minimum.at(low, groups, sides[0])
        np.minimum.at(high, groups, sides[1])
    return low, -high


def _locate(coeffs: Float[Array, " n"], size: int) -> Zeros:
    """Ends whose values are clear of the noise cut the interval into groups. A group
    holds a root if it crosses zero or has an end within the noise."""
    xp, unit = namespace(coeffs), normalised(coeffs)[:, None]
    noise = likely_noise(unit, 1, ((unit * total_degrees(unit)) ** 2).sum())
    found, eps = stretches(unit[:, 0], noise), float(np.finfo(unit.dtype).eps)
    clear = abs(found.values) > noise + EDGE_SLACK * eps * abs(found.slopes)
    groups = xp.cumsum(clear.T.ravel()).reshape(-1, 2).T  # Of each end.
    inner = groups[:1]  # Of the points within each stretch.
    faint = _extent(groups, found.ends, ~clear)
    crossing = _extent(inner, found.crossings[:1], found.crosses[:1])
    turning = _extent(groups[1:], found.ends[1:], (found.turns & ~clear[1])[None])
    edge = _extent(groups, found.ends, ~clear & (abs(found.ends) == 1))
    rim = _extent(inner, found.crossings, found.crosses)
    # Each of these, where there is one, fixes the root better than those before it.
    middle = xp.full_like(faint[0], 2)
    for low, high in faint, crossing, edge, turning:
        middle = xp.where(low <= high, (low + high) / 2, middle)
    real = middle < 2
    blur = xp.where(
        real, xp.maximum(faint[1], rim[1]) - xp.minimum(faint[0], rim[0]), 0
    )
    points = xp.sort(middle).take(np.arange(size), mode="clip")
    return Zeros(
        points=xp.minimum(points, 1)[:, None],
        number=real.sum(),
        overflow=real.sum() > size,
        unresolved=blur.max() > longest_zero(coeffs.dtype),
        blurred=blur.max() > WIDEST_BLUR,
        trouble=middle[blur.argmax()][None],
    )


@with_implicit_derivative
def _points(change: Array, coeffs: Array, points: Array, number: Array) -> Array:
    """p' du = -(the change of the series at u)."""
    real, u = jnp.arange(len(points)) < number, points[:, 0]
    norm = abs(stop_gradient(coeffs)).max()
    value = lambda coeffs: at(coeffs[:, None], u, jnp.zeros_like(u))
    slope = jnp.where(real, value(derivative(coeffs / norm, 0)), 1)
    return jnp.where(real, -value(change / norm) / slope, 0)[:, None]


def _differentiable(coeffs: Array, size: int) -> Zeros:
    zeros = _locate(stop_gradient(coeffs), size)
    return zeros._replace(points=_points(coeffs, zeros.points, zeros.number))


def _on_domain(locate: Any, coeffs: Any, ends: Any, size: int) -> Zeros:
    # On a descending interval, search the mirror image, so that the roots ascend.
    xp, (first, last) = namespace(coeffs, ends), ends[0]
    mirrored = (last < first) & (np.arange(len(coeffs)) % 2 == 1)
    zeros = locate(xp.where(mirrored, -coeffs[:, 0], coeffs[:, 0]), size)
    return zeros.on_domain(xp.sort(ends[:1]))


_in_trace = kernel("size")(functools.partial(_on_domain, _differentiable))


def roots(coeffs: Float[Array, "n 1"], ends: Float[Array, "2 2"], size: int) -> Zeros:
    """Up to `size` roots of a series in x, on the domain `ends`."""
    if in_trace(coeffs, ends):
        return _in_trace(coeffs, ends, size)
    return _on_domain(_locate, coeffs, ends, size)
