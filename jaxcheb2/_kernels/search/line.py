"""Roots and extrema of a series of one variable.

Between two roots of its derivative a polynomial is monotone, so bisection finds any root
there. On each cell the highest derivative has no root, and so, one derivative after
another, all the turning points are found, and then all the roots. None can be missed,
and the loops have fixed lengths, which compile quickly.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.polynomial import chebyshev

from ..._checks import in_trace, namespace
from ..._compile import fetch, kernel, promoting
from ..._ladder import resize, rung
from ..basis import einsum
from ..calculus import derivative
from ..interval import from_unit, half_width
from ..jets import at
from .cells import cell_count, intervals, model_size, restriction
from .noise import EDGE_SLACK, WIDEST_BLUR, likely_noise, longest_zero, normalised
from .zeros import Zeros


class Stretches(NamedTuple):
    """The stretches on which a series is monotone, in order. Many have no length."""

    ends: Float[Array, "2 k"]
    values: Float[Array, "2 k"]  # At those ends.
    noise: Float[Array, "2 k"]  # Of those values.
    turns: Bool[Array, " k"]  # Whether the slope is zero at the second end.
    crossings: Float[Array, "3 k"]  # Where the value is 0, -noise and +noise,
    crosses: Bool[Array, "3 k"]  # if it is.


def _value(
    models: Float[Array, "d c"], u: Float[Array, "*b c"]
) -> Float[Array, "*b c"]:
    """Each cell's series, by Clenshaw's recurrence."""
    models = jax.lax.expand_dims(models, range(1, u.ndim))
    later = last = jnp.zeros_like(u)
    for k in range(len(models) - 1, 0, -1):
        later, last = models[k] + 2 * u * later - last, later
    return models[0] + u * later - last


def _starts(stops: Float[Array, "s c"]) -> Float[Array, "s c"]:
    return jnp.concatenate([-jnp.ones_like(stops[:1]), stops[:-1]])


def _bisect(
    models: Float[Array, "d c"], stops: Float[Array, "s c"], levels: Array, steps: Any
) -> tuple[Float[Array, "l s c"], Bool[Array, "l s c"]]:
    """Where each stretch meets each level, or else its stop; and whether it does."""
    sign = lambda u: jnp.sign(_value(models, u) - levels[:, None, None])
    ends = jnp.stack([_starts(stops), stops])
    first, last = jax.vmap(sign)(ends[:, None])
    crosses = (first * last <= 0) & (ends[0] < ends[1])[None]
    low, high = jnp.broadcast_to(ends[:, None], (2, *first.shape))

    def halve(step: Array, u: Array) -> Array:
        return u + sign(u) * jnp.sign(first - last) * jnp.ldexp(high - low, -2 - step)

    root = jax.lax.fori_loop(0, steps, halve, (low + high) / 2)
    return jnp.where(crosses, jnp.clip(root, low, high), high), crosses


@kernel()
def _stretches(coeffs: Float[Array, " n"]) -> Stretches:
    dtype, size = coeffs.dtype, model_size(coeffs, len(coeffs))
    eps, digits = jnp.finfo(dtype).eps, jnp.finfo(dtype).nmant + 2
    cells = intervals(cell_count(len(coeffs)) if size < len(coeffs) else 1, dtype)
    models = einsum("i,icd->dc", coeffs, restriction(cells, len(coeffs), size))
    slope = np.pad(chebyshev.chebder(np.eye(size)), ((0, 1), (0, 0)))
    powers = np.stack([np.linalg.matrix_power(slope, k) for k in range(size)])
    derivatives = einsum("kde,ec->kdc", powers.astype(dtype), models)

    def descend(step: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # An error δ in a turning point changes the value there by only δ².
        order = size - 2 - step
        steps = jnp.where(order == 1, digits, digits // 2 + 3)
        stops, turns = _bisect(derivatives[order], carry[0], jnp.zeros(1, dtype), steps)
        return stops[0], turns[0]

    stops = jnp.ones_like(models[1:])
    stops, turns = jax.lax.fori_loop(0, size - 2, descend, (stops, stops < 1))
    # The slope may change its sign just where two cells meet.
    before, after = _value(
        derivatives[1], jnp.broadcast_to(np.array([[1], [-1]], dtype), (2, len(cells)))
    )
    turns = turns.at[-1, :-1].set(jnp.sign(before[:-1]) * after[1:] <= 0)
    slopes = ((coeffs * jnp.arange(len(coeffs), dtype=dtype)) ** 2).sum()
    noise = likely_noise(coeffs[:, None], jnp.ones((), dtype), slopes)
    crossings, crosses = _bisect(models, stops, noise * np.array([0, -1, 1]), digits)
    ends = jnp.stack([_starts(stops), stops])
    steepness = abs(_value(derivatives[1], ends)) / half_width(cells)[None, None]
    place = lambda u: from_unit(u, cells[None, None])
    parts = (
        place(ends),
        _value(models, ends),
        noise + EDGE_SLACK * eps * steepness,
        turns,
        place(crossings),
        crosses,
    )
    return Stretches(*(part.mT.reshape(*part.shape[:-2], -1) for part in parts))


def stretches(coeffs: Float[Array, " n"]) -> Stretches:
    """The monotone stretches of a series whose coefficients' sizes add up to about 1."""
    if isinstance(coeffs, np.ndarray):
        coeffs = resize(coeffs, (rung(len(coeffs) - 1),))
    return fetch(_stretches(coeffs))


def _extent(groups: Any, places: Any, chosen: Any) -> tuple[Any, Any]:
    """The least and greatest chosen place in each group. With none they are 2 and -2."""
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
    xp, found = namespace(coeffs), stretches(normalised(coeffs))
    clear = abs(found.values) > found.noise
    groups = xp.cumsum(clear.T.ravel()).reshape(-1, 2).T  # Of each end.
    inner = groups[:1]  # Of the points within each stretch.
    faint = _extent(groups, found.ends, ~clear)
    crossing = _extent(inner, found.crossings[:1], found.crosses[:1])
    turning = _extent(groups[1:], found.ends[1:], (found.turns & ~clear[1])[None])
    rim = _extent(inner, found.crossings, found.crosses)
    # A turning point fixes a multiple root far better than the noisy crossings do.
    middle = xp.full_like(faint[0], 2)
    for low, high in faint, crossing, turning:
        middle = xp.where(low <= high, (low + high) / 2, middle)
    real = middle < 2
    blur = xp.where(
        real, xp.maximum(faint[1], rim[1]) - xp.minimum(faint[0], rim[0]), 0
    )
    points = xp.sort(middle).take(np.arange(size), mode="clip")
    return Zeros(
        points=xp.minimum(points, 1)[:, None],
        count=real.sum(),
        overflow=real.sum() > size,
        unresolved=blur.max() > longest_zero(coeffs.dtype),
        blurred=blur.max() > WIDEST_BLUR,
        trouble=middle[blur.argmax()][None],
    )


_differentiable = functools.partial(jax.custom_jvp, nondiff_argnums=(1,))(_locate)


@_differentiable.defjvp
@promoting
def _locate_jvp(size: int, primals: Any, tangents: Any) -> tuple[Zeros, Zeros]:
    # The implicit function theorem: p' du = -(the change of the series at u).
    zeros = _differentiable(*primals, size)
    real, u = jnp.arange(size) < zeros.count, zeros.points[:, 0]
    norm = abs(jax.lax.stop_gradient(primals[0])).max()
    value = lambda coeffs: at(coeffs[:, None], u, jnp.zeros_like(u))
    slope = jnp.where(real, value(derivative(primals[0] / norm, 0)), 1)
    move = jnp.where(real, -value(tangents[0] / norm) / slope, 0)
    return zeros, zeros.tangent(move[:, None])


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
