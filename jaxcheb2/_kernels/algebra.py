"""Sums, products, powers and truncation of series on one domain.

Sums are taken term by term. A product is formed pseudospectrally: both factors are
evaluated on a Chebyshev grid that resolves the product, multiplied there, and
transformed back. That has no aliasing, and for N terms it costs O(N log N) operations
where the convolution of the coefficients would cost O(N²).
"""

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


def _to_common_shape(
    *series: Inexact[Array, "*#out _ _"],
) -> list[Inexact[Array, "*out n m"]]:
    """The series, padded to one degree and broadcast to the same outputs."""
    degree = common_degree(*series)
    return namespace(series).broadcast_arrays(*(resize(a, degree) for a in series))


@numpy_or_jit()
def stack(*series: Inexact[Array, "*#out _ _"]) -> Inexact[Array, "count *out n m"]:
    """Join series of any degrees along a new leading axis."""
    shape = np.broadcast_shapes(*{a.shape[:-2] for a in series})
    require_size_limit(common_degree(*series), (len(series), *shape))
    return namespace(series).stack(_to_common_shape(*series))


@numpy_or_jit()
def add(
    a: Inexact[Array, "*#out _ _"], b: Inexact[Array, "*#out _ _"]
) -> Inexact[Array, "*out n m"]:
    """The sum of two series of any degrees."""
    a, b = _to_common_shape(a, b)
    return a + b


@numpy_or_jit()
def multiply(
    a: Inexact[Array, "*#out _ _"], b: Inexact[Array, "*#out _ _"]
) -> Inexact[Array, "*out n m"]:
    """The product, from values on a grid that is fine enough to make it exact."""
    xp = namespace(a, b)
    n, m = degree_of(a)
    i, j = degree_of(b)
    if n == m == 0 or i == j == 0:
        # A constant factor only scales the coefficients of the other.
        return xp.multiply(*xp.broadcast_arrays(a, b))
    values = on_product_grid(*(c.astype(xp.result_type(a, b)) for c in (a, b)))
    return resize(to_coeffs(xp.multiply(*values)), (n + i, m + j))


@numpy_or_jit("k")
def power(a: Inexact[Array, "*out _ _"], k: int) -> Inexact[Array, "*out n m"]:
    """The k-th power, for k ≥ 0, by repeated squaring."""
    if k <= 1:
        return a if k else namespace(a).ones_like(a[..., :1, :1])
    half_power = power(a, k // 2)
    square = multiply(half_power, half_power)
    return multiply(square, a) if k % 2 else square


def needed_degree(
    profile: Float[Array, "k n"], floor: Float[Array, " k"], budget: Float[Array, " k"]
) -> tuple[Int[Array, ""], Float[Array, " k"]]:
    """The least degree along one axis whose truncation error is within `budget`.

    Args:
        profile: `profile[i, j]` bounds what the terms of degree j add to output i.
        floor: For each output, the size up to which an entry is rounding error. Such
            errors do not add up as a signal does, so they count as zero.
        budget: The truncation error that each output may have.

    Returns:
        One degree for all outputs, and each output's truncation error at that degree.
    """
    signal = jnp.where(profile <= floor[:, None], 0, profile)
    tail_sums = jax.lax.cumsum(signal, 1, reverse=True)
    # The comparison is negated so that a tail with NaN in it is kept.
    is_needed = ~(tail_sums <= budget[:, None])
    degree = jnp.maximum(is_needed.sum(1).max() - 1, 0)
    dropped = (signal * (jnp.arange(signal.shape[1]) > degree)[None]).sum(1)
    return degree.astype(jnp.int32), dropped


@jit_padded()
def trimmed_degree(
    coeffs: Inexact[Array, "*out n m"], rtol: float, atol: float
) -> Int[Array, " 2"]:
    """The degrees to which a series can be truncated within the tolerances.

    An output's tolerance is the larger of `atol` and `rtol` times its largest value at
    the nodes. Each axis may use half of it.
    """
    coeffs = coeffs.reshape(-1, *coeffs.shape[-2:])
    scale = abs(to_values(coeffs, degree_of(coeffs))).max((1, 2))
    budget = jnp.maximum(rtol * scale, atol) / 2
    floor = jnp.minimum(jnp.finfo(coeffs.dtype).eps * scale, budget)
    # Judge an axis by the coefficients of each grid line along it, at their largest.
    profiles = (abs(values_along(a, -1)).max(-1) for a in (coeffs, coeffs.mT))
    return jnp.stack([needed_degree(p, floor, budget)[0] for p in profiles])
