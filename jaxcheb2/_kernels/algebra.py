"""Sums, products and truncation of series."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from .._runtime.jit import jit_padded, numpy_or_jit
from .._runtime.limits import require_size_limit
from .._runtime.padding import degree_of, resize
from .._runtime.tracing import namespace
from .transform import on_product_grid, to_coeffs, to_values, values_along


def common_degree(*series: Inexact[Array, "..."]) -> tuple[int, int]:
    """The least degree that holds each of the series."""
    n, m = map(max, zip(*map(degree_of, series), strict=True))
    return n, m


def _alike(*series: Inexact[Array, "*#out _ _"]) -> list[Inexact[Array, "*out n m"]]:
    degree = common_degree(*series)
    return namespace(series).broadcast_arrays(*(resize(a, degree) for a in series))


@numpy_or_jit()
def stack(*series: Inexact[Array, "*#out _ _"]) -> Inexact[Array, "count *out n m"]:
    """Join series of any degrees along a new leading axis."""
    shape = np.broadcast_shapes(*{a.shape[:-2] for a in series})
    require_size_limit(common_degree(*series), (len(series), *shape))
    return namespace(series).stack(_alike(*series))


@numpy_or_jit()
def add(
    a: Inexact[Array, "*#out _ _"], b: Inexact[Array, "*#out _ _"]
) -> Inexact[Array, "*out n m"]:
    """The sum."""
    a, b = _alike(a, b)
    return a + b


@numpy_or_jit()
def multiply(
    a: Inexact[Array, "*#out _ _"], b: Inexact[Array, "*#out _ _"]
) -> Inexact[Array, "*out n m"]:
    """The product, from values on a grid that is fine enough to make it exact."""
    xp, (n, m), (i, j) = namespace(a, b), degree_of(a), degree_of(b)
    if n == m == 0 or i == j == 0:
        return xp.multiply(*xp.broadcast_arrays(a, b))
    values = on_product_grid(*(c.astype(xp.result_type(a, b)) for c in (a, b)))
    return resize(to_coeffs(xp.multiply(*values)), (n + i, m + j))


@numpy_or_jit("k")
def power(a: Inexact[Array, "*out _ _"], k: int) -> Inexact[Array, "*out n m"]:
    """The k-th power, for k ≥ 0, by squaring."""
    if k <= 1:
        return a if k else namespace(a).ones_like(a[..., :1, :1])
    root = power(a, k // 2)
    square = multiply(root, root)
    return multiply(square, a) if k % 2 else square


def needed_degree(
    profile: Float[Array, "k n"], floor: Float[Array, " k"], budget: Float[Array, " k"]
) -> tuple[Int[Array, ""], Float[Array, " k"]]:
    """The least degree that drops no more than `budget`, and the amount it drops.

    `profile[i, j]` bounds what degree j adds to output i. Entries up to `floor` are
    rounding errors, which do not add up, and count as zero.
    """
    signal = jnp.where(profile <= floor[:, None], 0, profile)
    beyond = jax.lax.cumsum(signal, 1, reverse=True)
    degree = jnp.maximum((~(beyond <= budget[:, None])).sum(1).max() - 1, 0)
    dropped = (signal * (jnp.arange(signal.shape[1]) > degree)[None]).sum(1)
    return degree.astype(jnp.int32), dropped


@jit_padded()
def trimmed_degree(
    coeffs: Inexact[Array, "*out n m"], rtol: float, atol: float
) -> Int[Array, " 2"]:
    """A degree that changes no output by more than its tolerance: the least, if any."""
    coeffs = coeffs.reshape(-1, *coeffs.shape[-2:])
    scale = abs(to_values(coeffs, degree_of(coeffs))).max((1, 2))
    budget = jnp.maximum(rtol * scale, atol) / 2
    floor = jnp.minimum(jnp.finfo(coeffs.dtype).eps * scale, budget)
    profiles = (abs(values_along(a, -1)).max(-1) for a in (coeffs, coeffs.mT))
    return jnp.stack([needed_degree(p, floor, budget)[0] for p in profiles])
