"""Evaluation by recurrences unrolled into one loop over the points.

Nothing but the result is written to memory, which makes this the fastest way for small
series. Compile time grows with the terms unrolled, so longer series take several
passes through the same loop.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..basis import recurrence, rotate
from ..transform import resize

_TERMS_PER_PASS = 320


def passes(n: int, m: int) -> tuple[int, int]:
    """How many passes n rows of m terms take, and the rows in each."""
    count = -(-n // max(_TERMS_PER_PASS // (m + 2), 1))
    return count, -(-n // count)


def _clenshaw(
    rows: Float[Array, "k n m"], u: Float[Array, " p"], v: Float[Array, " p"]
) -> tuple[Float[Array, "k p"], Float[Array, "k p"]]:
    """(a, b) with Σ rows[i, j] T_{s+i}(u) T_j(v) = a T_s(u) + b T_{s+1}(u), for any s."""
    n, m = rows.shape[1:]
    twice, basis = 2 * u[None], recurrence(v[None], m)
    terms = jnp.split(rows.reshape(-1, n * m), n * m, axis=1)

    def row(i: int) -> Float[Array, "k p"]:
        products = [terms[i * m + j] * basis[j] for j in range(m)]
        return sum(products[-2::-1], start=products[-1])  # Small terms first.

    b1 = b2 = jnp.zeros((len(rows), len(u)), u.dtype)
    for i in range(n - 1, 0, -1):
        b1, b2 = (row(i) - b2) + twice * b1, b1
    return row(0) - b2, b1


def evaluator(coeffs: Float[Array, "k n m"]) -> Callable[[Array, Array], Array]:
    """The function from points (u, v) to the k series' values."""
    k, n, m = coeffs.shape
    count, height = passes(n, m)
    chunks = resize(coeffs, (count * height - 1, m - 1)).reshape(k, count, height, m)

    def evaluate(u: Float[Array, " p"], v: Float[Array, " p"]) -> Float[Array, "k p"]:
        if count == 1:
            a, b = _clenshaw(coeffs, u, v)
            return a + b * u[None]

        def add_pass(i: Array, total: Float[Array, "k p"]) -> Float[Array, "k p"]:
            chunk = count - 1 - i
            # Tie the points to the pass. Otherwise XLA hoists their recurrences out of
            # the loop, and reading those back costs more than computing them.
            s, t = jnp.where(i < count, u, 0), jnp.where(i < count, v, 0)
            a, b = _clenshaw(chunks[:, chunk], s, t)
            cos, sin = rotate(s, chunk * height, n)
            following = s * cos - (1 - s) * (1 + s) * sin
            return total + (a * cos[None] + b * following[None])

        return jax.lax.fori_loop(0, count, add_pass, jnp.zeros((k, len(u)), u.dtype))

    return evaluate


def accumulator(
    shape: tuple[int, ...], dtype: jnp.dtype
) -> tuple[Array, Callable[..., Array], Callable[[Array], Array]]:
    """The transpose of `evaluator`: a zero, a step that adds points, and a finish."""
    k, n, m = shape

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

    return jnp.zeros(shape, dtype), add, lambda total: total
