"""Evaluation by recurrences unrolled into one loop over the points.

Nothing but the result is written to memory, which makes this the fastest way for small
series. Compile time grows with the terms unrolled, so longer series take several
passes through the same loop.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._runtime.padding import resize
from ..basis import recurrence, rotate
from ..blocks import THREADED_BLOCK
from . import matrix
from .mode import MANY_POINTS, Job, Plan

EXTRAPOLATES = True

_TERMS_PER_PASS = 320
# Up to this many terms, unrolling is cheap, and so is the fused transpose.
_TINY = 64


def _passes(n: int, m: int) -> tuple[int, int]:
    """How many passes n rows of m terms take, and the rows in each."""
    count = -(-n // max(_TERMS_PER_PASS // (m + 2), 1))
    return count, -(-n // count)


def plan(job: Job) -> Plan:
    """The cost and blocking of `evaluator`."""
    k, n, m = job.shape
    passes = _passes(n, m)[0]
    if job.is_small:
        cost = 0 if n * m <= _TINY else math.inf
    elif not job.cpu:
        cost = 0 if passes == 1 else math.inf
    else:
        crowding = max(1, m / 38) ** 2  # Long rows no longer fit the registers.
        each = n * (0.1 + 0.02 * m) * crowding + passes
        cost = job.dtype.itemsize / 8 * k * job.points * each if m <= 64 else math.inf
    block = None if passes == 1 else THREADED_BLOCK  # One pass keeps nothing in memory.
    return Plan(cost, block, isolated=job.cpu and not job.is_small)


def transpose_plan(job: Job) -> Plan:
    """The cost and blocking of `accumulator`."""
    if not _has_transpose(job):
        return matrix.transpose_plan(job)._replace(cost=math.inf)
    return Plan(0 if job.points >= MANY_POINTS else math.inf, THREADED_BLOCK)


def _has_transpose(job: Job) -> bool:
    return job.cpu and job.shape[1] * job.shape[2] <= _TINY


def _dot(left: Sequence[Array], right: Sequence[Array]) -> Array:
    """Σ left[i] right[i], with the first term, usually the largest, added last."""
    products = [a * b for a, b in zip(left, right, strict=True)]
    return functools.reduce(operator.add, [*products[1:], products[0]])


def _rows(coeffs: Float[Array, "n m"], v: Float[Array, " p"]) -> list[Array]:
    """Each row's series in v."""
    basis = recurrence(v, coeffs.shape[1])
    return [_dot(jnp.unstack(row), basis) for row in jnp.unstack(coeffs)]


def _series(
    coeffs: Float[Array, "n m"], u: Float[Array, " p"], v: Float[Array, " p"]
) -> Float[Array, " p"]:
    n, m = coeffs.shape
    count, height = _passes(n, m)
    if count == 1:
        return _dot(recurrence(u, n), _rows(coeffs, v))
    chunks = resize(coeffs, (count * height - 1, m - 1)).reshape(count, height, m)

    def add_pass(i: Array, total: Float[Array, " p"]) -> Float[Array, " p"]:
        # Tie the points to the pass. Otherwise XLA hoists their recurrences out of the
        # loop, and reading those back costs more than computing them.
        s, t = jnp.where(i < count, u, 0), jnp.where(i < count, v, 0)
        chunk = count - 1 - i
        cos, sin = rotate(s, chunk * height, n)
        basis = recurrence(s, height, (cos, s * cos - (1 - s) * (1 + s) * sin))
        return total + _dot(basis, _rows(chunks[chunk], t))

    return jax.lax.fori_loop(0, count, add_pass, jnp.zeros_like(u))


def evaluator(coeffs: Float[Array, "k n m"], _: Job) -> Callable[[Array, Array], Array]:
    """The function from points (u, v) to the k series' values."""
    if len(coeffs) == 1:
        return lambda u, v: _series(coeffs[0], u, v)[None]
    return functools.partial(jax.vmap(_series, (0, None, None)), coeffs)


def accumulator(
    job: Job,
) -> tuple[Array, Callable[..., Array], Callable[[Array], Array]]:
    """The transpose of `evaluator`: a zero, a step that adds points, and a finish."""
    if not _has_transpose(job):
        return matrix.accumulator(job)
    (k, n, m), dtype = job.shape, job.dtype

    def add(total: Array, w: Float[Array, "k p"], u: Array, v: Array) -> Array:
        # One reduction with n·m results is the only loop in which XLA keeps them all
        # in registers. Cutting the points into rows lets threads share it.
        rows = math.gcd(len(u), 16)
        w, u, v = (a.reshape(-1, rows, len(u) // rows) for a in (w, u, v))
        along = recurrence(v, m)
        terms = [w * a * b for a in recurrence(u, n) for b in along]
        each = lambda a, b: [s + t for s, t in zip(a, b, strict=True)]
        sums = jax.lax.reduce(terms, [np.zeros((), dtype)] * len(terms), each, (2,))
        return total + jnp.stack(sums, -1).sum(1).reshape(k, n, m)

    return jnp.zeros(job.shape, dtype), add, lambda total: total
