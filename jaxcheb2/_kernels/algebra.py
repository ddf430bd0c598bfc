"""Sums, products and truncation of series."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from .._compile import kernel
from .calculus import product_grid
from .transform import fast_grid, resize, to_coeffs, to_values, values_along


def degree_of(coeffs: Inexact[Array, "*out n m"]) -> tuple[int, int]:
    """The degree in each variable."""
    return coeffs.shape[-2] - 1, coeffs.shape[-1] - 1


def common_degree(*series: Inexact[Array, "..."]) -> tuple[int, int]:
    """The least degree that holds each of the series."""
    n, m = map(max, zip(*map(degree_of, series), strict=True))
    return n, m


@kernel()
def stack(*series: Inexact[Array, "*#out _ _"]) -> Inexact[Array, "count *out n m"]:
    """Join series of any degrees along a new leading axis."""
    degree = common_degree(*series)
    return jnp.stack(jnp.broadcast_arrays(*(resize(a, degree) for a in series)))


@kernel()
def add(
    a: Inexact[Array, "*#out _ _"], b: Inexact[Array, "*#out _ _"]
) -> Inexact[Array, "*out n m"]:
    """The sum."""
    degree = common_degree(a, b)
    return jnp.add(*jnp.broadcast_arrays(resize(a, degree), resize(b, degree)))


@kernel()
def multiply(
    a: Inexact[Array, "*#out _ _"], b: Inexact[Array, "*#out _ _"]
) -> Inexact[Array, "*out n m"]:
    """The product, from values on a grid that is fine enough to make it exact."""
    (n, m), (i, j) = degree_of(a), degree_of(b)
    if n == m == 0 or i == j == 0:
        return jnp.multiply(*jnp.broadcast_arrays(a, b))
    grid, dtype = product_grid(a, b), jnp.result_type(a, b)
    values = jnp.broadcast_arrays(*(to_values(c.astype(dtype), grid) for c in (a, b)))
    return resize(to_coeffs(jnp.multiply(*values)), (n + i, m + j))


@kernel("k")
def power(a: Inexact[Array, "*out _ _"], k: int) -> Inexact[Array, "*out n m"]:
    """The k-th power, for k ≥ 0."""
    if k <= 1:
        return a if k else jnp.ones_like(a[..., :1, :1])
    n, m = (k * degree for degree in degree_of(a))
    return resize(to_coeffs(to_values(a, fast_grid(n, m)) ** k), (n, m))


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


@kernel()
def trimmed_degree(
    coeffs: Inexact[Array, "*out n m"], rtol: float, atol: float
) -> Int[Array, " 2"]:
    """The least degree that changes no output by more than its tolerance."""
    coeffs = coeffs.reshape(-1, *coeffs.shape[-2:])
    scale = abs(to_values(coeffs, degree_of(coeffs))).max((1, 2))
    budget = jnp.maximum(rtol * scale, atol) / 2
    floor = jnp.minimum(jnp.finfo(coeffs.dtype).eps * scale, budget)
    profiles = (abs(values_along(a, -1)).max(-1) for a in (coeffs, coeffs.mT))
    return jnp.stack([needed_degree(p, floor, budget)[0] for p in profiles])
