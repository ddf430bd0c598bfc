"""Evaluation by a nonuniform FFT, whose cost a point does not depend on the degree.

In t = arccos u the series is a cosine series. Divide its coefficients by a window's
spectrum and tabulate it on a fine grid in t; its value anywhere is then the window's
weighted sum of the nearest entries. An axis with no more terms than the window is wide
stays in the Chebyshev basis. All points must lie in the square.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..basis import einsum, recurrence, vandermonde
from ..blocks import THREADED_BLOCK, WIDE_TABLE, isolated
from ..transform import fast_size
from . import window
from .mode import Job, Plan

EXTRAPOLATES = False

# A CPU's scatter is quickest while its patches fit the first-level cache.
_SCATTER, _SCATTER_BLOCK = 64, 2048
# Elsewhere, a table entry read at random is taken to cost this many multiplications.
_RANDOM_ACCESS = 64


def _patch(job: Job) -> int:
    """The table entries that one point touches, over all outputs."""
    k, _, m = job.shape
    return k * window.width(job.dtype) * min(m, window.width(job.dtype))


def _cost(job: Job) -> float:
    (k, n, m), width, word = job.shape, window.width(job.dtype), job.dtype.itemsize / 8
    table = 2 * n * (2 * m if m > width else m)
    if n <= width:
        return math.inf
    if not job.cpu:
        return _RANDOM_ACCESS * (job.points * _patch(job) + 4 * k * table)
    patch = {8: 11.5, 16: 82}[width] if m > width else word * (9.5 + 1.3 * m)
    return k * (job.points * patch + 16 * word * table + 5e4)


def plan(job: Job) -> Plan:
    """The cost and blocking of `evaluator`."""
    cost = math.inf if job.is_small else _cost(job)
    if not job.cpu:
        return Plan(cost, WIDE_TABLE // _patch(job))
    return Plan(cost, THREADED_BLOCK, isolated=not job.is_small)


def transpose_plan(job: Job) -> Plan:
    """The cost and blocking of `accumulator`."""
    if not job.cpu:
        return Plan(_cost(job), WIDE_TABLE // _patch(job))
    scatter = job.points * (20 * job.shape[0] + 0.3 * _patch(job))
    return Plan(_cost(job) + scatter, _SCATTER_BLOCK)


def _steps(size: int) -> int:
    """The steps of the fine grid over [0, π], for `size` terms."""
    return 2 * fast_size(size)


def _horner(powers: Float[np.ndarray, "powers ..."], x: Array) -> Array:
    *lower, top = powers.astype(x.dtype)
    return functools.reduce(lambda total, c: total * x + c, lower[::-1], top)


def _tabulate(coeffs: Float[Array, "k other size"]) -> Float[Array, "k fine other"]:
    """Take the last axis to the fine grid, with a margin, and swap the two axes."""
    size, width = coeffs.shape[-1], window.width(coeffs.dtype)
    if size <= width:
        return coeffs.mT
    steps = _steps(size)
    frequency = np.arange(size) * (np.pi / steps)
    # The grid is t = (i + ½)π/steps. The series is even, so every second point of the
    # whole circle gives all of them, and a real FFT of length `steps` is enough.
    factors = np.exp(0.5j * frequency) * (steps / 2) / window.spectrum(frequency, width)
    factors[[0, -1]] *= 2, 1 + (2 * (size - 1) == steps)
    factors = factors.astype(np.result_type(coeffs.dtype, np.complex64))
    circle = jnp.fft.irfft(coeffs * factors[None, None], steps)
    i = np.arange(-width // 2, steps + width // 2)
    return circle.mT[:, np.where(i % 2 == 0, i // 2, -(i + 1) // 2) % steps]


def _table(coeffs: Float[Array, "k n m"]) -> Float[Array, "k rows columns"]:
    return _tabulate(_tabulate(coeffs))


def _arcsine(x: Float[Array, " p"]) -> Float[Array, " p"]:
    """arcsin for |x| ≤ ½, by its Taylor series, which vectorises, unlike libm's."""
    terms = range(1, jnp.finfo(x.dtype).nmant // 2 - 1)
    powers = np.array([math.comb(2 * k, k) / (4**k * (2 * k + 1)) for k in terms])
    return x + x * (x * x) * _horner(powers, x * x)


def _place(
    u: Float[Array, " p"], size: int
) -> tuple[Int[Array, " p"], Float[Array, " p"]]:
    """Each point's first table entry, and its place on [-1, 1] within its grid step."""
    # Measure the angle from the nearest of 0, π/2 and π, to keep its rounding small.
    steps, central = _steps(size), abs(u) <= 0.5
    angle = _arcsine(jnp.where(central, u, jnp.sqrt((1 - abs(u)) / 2)))
    position = angle * jnp.where(central, -1, jnp.where(u > 0, 2, -2)) * (steps / np.pi)
    origin = jnp.where(central, steps // 2, jnp.where(u > 0, 0, steps)).astype(np.int32)
    nearest = jnp.floor(position + 0.5)
    return origin + nearest.astype(np.int32), 2 * (position - nearest)


def _stencil(u: Float[Array, " p"], size: int) -> tuple[Int[Array, " p"], list[Array]]:
    """Each point's first table entry along one axis, and the weights from there on."""
    width = window.width(u.dtype)
    if size <= width:
        return jnp.zeros(u.shape, np.int32), recurrence(u, size)
    start, s = _place(u, size)
    # The window is even, so mirror-image pieces share their even and odd parts.
    pieces = (
        np.trim_zeros(piece, "b") for piece in window.pieces(width).T[: width // 2]
    )
    halves = [(_horner(c[::2], s * s), s * _horner(c[1::2], s * s)) for c in pieces]
    return start, [a + b for a, b in halves] + [a - b for a, b in reversed(halves)]


def _stacked_stencil(
    u: Float[Array, " p"], size: int
) -> tuple[Int[Array, " p"], Float[Array, "p width"]]:
    """`_stencil` with the weights in one array, computed as one: stacking is slow."""
    width = window.width(u.dtype)
    if size <= width:
        return jnp.zeros(u.shape, np.int32), vandermonde(u, size).T
    start, s = _place(u, size)
    return start, _horner(window.pieces(width)[:, None], s[:, None])


def _interpolate(
    size: tuple[int, ...],
    table: Float[Array, "rows columns"],
    u: Float[Array, " p"],
    v: Float[Array, " p"],
) -> Float[Array, " p"]:
    (i, across), (j, along) = _stencil(u, size[0]), _stencil(v, size[1])
    flat, columns = table.ravel(), table.shape[1]
    corner = i * columns + j
    span = flat.size - (len(across) - 1) * columns - len(along) + 1

    # One gather for each entry of the patch, all by the same index into shifted views.
    # XLA fuses these into a vector loop, which it does not for a gather of patches.
    def entry(a: int, b: int) -> Float[Array, " p"]:
        view = jax.lax.slice(flat, [a * columns + b], [a * columns + b + span])
        return view.at[corner].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )

    def weighted(weights: list[Array], term: Callable[[int], Array]) -> Array:
        products = [w * term(index) for index, w in enumerate(weights)]
        return sum(products[1:], start=products[0])

    return weighted(across, lambda a: weighted(along, lambda b: entry(a, b)))


def _gather_patches(
    size: tuple[int, ...], tables: Float[Array, "k rows columns"], u: Array, v: Array
) -> Float[Array, "k p"]:
    """`_interpolate` for accelerators: one gather of whole patches."""
    (i, across), (j, along) = _stacked_stencil(u, size[0]), _stacked_stencil(v, size[1])
    layout = jax.lax.GatherDimensionNumbers((1, 2, 3), (), (1, 2))
    patch, corners = (
        (len(tables), across.shape[1], along.shape[1]),
        jnp.stack([i, j], 1),
    )
    patches = jax.lax.gather(tables, corners, layout, patch, mode="promise_in_bounds")
    return einsum("pkab,pa,pb->kp", patches, across, along)


def evaluator(
    coeffs: Float[Array, "k n m"], job: Job
) -> Callable[[Array, Array], Array]:
    """The function from points (u, v) to the k series' values."""
    tables = _table(coeffs)
    if not job.cpu:
        return functools.partial(_gather_patches, job.shape[1:], tables)
    interpolate = functools.partial(_interpolate, job.shape[1:])
    if len(tables) == 1:
        return lambda u, v: interpolate(tables[0], u, v)[None]

    # One output at a time: sharing the weights among outputs breaks the fused loop.
    def each(u: Array, v: Array) -> Array:
        one = lambda table: isolated(interpolate, table, u, v)
        return jax.lax.map(one, tables)

    return each


def accumulator(
    job: Job,
) -> tuple[Array, Callable[..., Array], Callable[[Array], Array]]:
    """The transpose of `evaluator`: a zero, a step that adds points, and a finish."""
    like, (_, n, m) = jax.ShapeDtypeStruct(job.shape, job.dtype), job.shape
    layout = jax.lax.ScatterDimensionNumbers((1, 2, 3), (), (1, 2))

    def scatter(tables: Array, group: tuple[Array, ...]) -> tuple[Array, None]:
        corner, w, across, along = group
        patches = (w[:, :, None] * across[:, None])[..., None] * along[:, None, None]
        mode = "promise_in_bounds"
        return jax.lax.scatter_add(tables, corner, patches, layout, mode=mode), None

    def add(tables: Array, w: Float[Array, "k p"], u: Array, v: Array) -> Array:
        extra = (0, -len(u) % _SCATTER)
        i, across = _stacked_stencil(jnp.pad(u, extra), n)
        j, along = _stacked_stencil(jnp.pad(v, extra), m)
        parts = jnp.stack([i, j], 1), jnp.pad(w.T, (extra, (0, 0))), across, along
        if not job.cpu:
            return scatter(tables, parts)[0]
        groups = tuple(part.reshape(-1, _SCATTER, part.shape[1]) for part in parts)
        return jax.lax.scan(scatter, tables, groups)[0]

    zero = jnp.zeros(jax.eval_shape(_table, like).shape, job.dtype)
    return zero, add, lambda tables: jax.linear_transpose(_table, like)(tables)[0]
