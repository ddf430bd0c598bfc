"""What the coefficients of a grid's lines show, along one axis.

Samples lie in a buffer whose degrees are multiples of the grid's, with zeros between
them. Its transform is the coarse grid's, up to a factor, so one compiled shape serves
every grid that fits.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._kernels.basis import einsum
from .._kernels.transform import coeffs_along
from .._runtime.padding import STANDARD_DEGREES, resize

T = TypeVar("T")


class Spectrum(NamedTuple):
    """A summary of every line of the grid in one direction, for k outputs."""

    profile: Float[Array, "k n"]  # Each degree's largest coefficient on any line.
    slope: Float[Array, " k"]  # The largest root mean square of df/d(arccos u).
    worst: Inexact[Array, "k n"]  # The line whose tail is largest.
    place: Float[Array, " k"]  # That line's angle across the grid, over π.


def grid_factors(size: int, n: Array, dtype: np.dtype) -> Float[Array, " size"]:
    """The factors from the buffer's coefficients to those of its grid of degree n."""
    k, stride = jnp.arange(size), ((size - 1) // n).astype(dtype)
    return jnp.where(k < n, stride, jnp.where(k == n, jnp.maximum(stride / 2, 1), 0))


def in_tail(size: int, n: Array) -> Bool[Array, " size"]:
    """Mark the tail of the grid of degree n: its last sixteenth, or last 4 terms."""
    return jnp.arange(size) > n - jnp.maximum(n // 16, 4)


def on_half_if_possible(
    f: Callable[[Array], T],
    values: Inexact[Array, "k n m"],
    grid: Int[Array, " 2"],
    shared: bool,
) -> T:
    """f(values), or f of every second row and column, if the samples are all there.

    That keeps coarse grids cheap in the buffer that is `shared` outside a trace.
    """
    if not shared:
        return f(values)
    fits = 2 * grid.max() < values.shape[1]
    return jax.lax.cond(fits, lambda: f(values[:, ::2, ::2]), lambda: f(values))


def _spectrum(
    values: Inexact[Array, "k lines size"], n: Array, degree: int
) -> Spectrum:
    outputs, lines, size = values.shape
    real = jnp.finfo(values.dtype).dtype
    coeffs = coeffs_along(values, -1) * grid_factors(size, n, real)[None, None]
    tails = einsum("kln,n->kl", abs(coeffs), in_tail(size, n).astype(real))
    slopes = einsum("kln,n->kl", abs(coeffs) ** 2, jnp.arange(size, dtype=real) ** 2)
    line = tails.argmax(1)
    return Spectrum(
        profile=resize(abs(coeffs).max(1), (degree,)),
        slope=jnp.sqrt(slopes.max(1) / 2),
        worst=resize(coeffs[jnp.arange(outputs), line], (degree,)),
        place=line.astype(real) / (lines - 1),
    )


def spectra(
    values: Inexact[Array, "k n m"], grid: Int[Array, " 2"], degree: int
) -> Spectrum:
    """The spectra in x and in y, stacked, and padded to that degree."""
    spectrum = lambda lines, n: _spectrum(lines, n, degree)
    if values.shape[1] == values.shape[2] <= STANDARD_DEGREES[0] + 1:
        # One batch compiles sooner than two. On larger grids it would cost memory.
        return jax.vmap(spectrum)(jnp.stack([values.mT, values]), grid)
    both = spectrum(values.mT, grid[0]), spectrum(values, grid[1])
    return jax.tree.map(lambda *parts: jnp.stack(parts), *both)
