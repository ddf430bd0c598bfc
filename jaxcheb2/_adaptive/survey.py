"""Judge a grid of samples: is f resolved, and at what degree?

Samples lie in a buffer whose degrees are multiples of the grid's, with zeros between
them. Its transform is the coarse grid's, up to a factor, so one compiled shape serves
every grid that fits. Constants marked empirical were set on the tests' gallery.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._compile import kernel
from .._kernels.algebra import needed_degree
from .._kernels.basis import einsum
from .._kernels.interval import half_width
from .._kernels.transform import coeffs_along, resize, values_along

# Where f is checked off the grid: at fixed angles, over π, that no grid contains, and
# at these offsets, in grid steps, from the place where the series looks worst.
_FIXED = np.array(
    [
        [0.1079, 0.2883, 0.4331, 0.5402, 0.6589, 0.8096],
        [0.1721, 0.3294, 0.4707, 0.5902, 0.7261, 0.9189],
    ]
)
_OFFSETS = -1.43, -0.46, 0.53, 1.58
PROBES = 1 + len(_OFFSETS) + _FIXED.shape[1]


# Outside a trace, grids up to this degree share one buffer, and so its compiled code.
SMALL_BUFFER = 64

# No relative error above this is put down to rounding, however steep f is.
WORST_NOISE = 2.0**-8


class Survey(NamedTuple):
    """What the samples say. Axis 2 is (x, y); axis k lists the outputs."""

    resolved: Bool[Array, " 2"]
    degree: Int[Array, " 2"]
    probes: Float[Array, "2 probes"]  # The first of each axis is on the grid.
    blur: Float[Array, " 2"]  # The rounding error of a point, on [-1, 1].
    scale: Float[Array, " k"]  # The largest |f|.
    dropped: Float[Array, " k"]  # A bound on what truncating to `degree` loses.
    allowance: Float[Array, " k"]  # The error that the tolerance and rounding excuse.


class _Spectrum(NamedTuple):
    """The 1-D coefficients of all the grid's lines in one direction, summarised."""

    profile: Float[Array, "k n"]  # Each degree's largest coefficient on any line.
    slope: Float[Array, " k"]  # The largest root mean square of df/d(arccos u).
    worst: Inexact[Array, "k n"]  # The line whose last coefficients are largest.
    place: Float[Array, " k"]  # That line's angle across the grid, over π.


def unstuff(size: int, n: Array, dtype: np.dtype) -> Float[Array, " size"]:
    """The factors from the buffer's coefficients to those of its grid of degree n."""
    k, stride = jnp.arange(size), ((size - 1) // n).astype(dtype)
    return jnp.where(k < n, stride, jnp.where(k == n, jnp.maximum(stride / 2, 1), 0))


def in_tail(size: int, n: Array) -> Bool[Array, " size"]:
    """Mark the last coefficients of the grid of degree n, and any beyond."""
    return jnp.arange(size) > n - jnp.maximum(n // 16, 4)


def _spectrum(values: Inexact[Array, "k lines size"], n: Array, pad: int) -> _Spectrum:
    _, lines, size = values.shape
    real = jnp.finfo(values.dtype).dtype
    coeffs = coeffs_along(values, -1) * unstuff(size, n, real)[None, None]
    line = einsum("kln,n->kl", abs(coeffs), in_tail(size, n).astype(real)).argmax(1)
    slopes = einsum("kln,n->kl", abs(coeffs) ** 2, jnp.arange(size, dtype=real) ** 2)
    return _Spectrum(
        resize(abs(coeffs).max(1), (pad,)),
        jnp.sqrt(slopes.max(1) / 2),
        resize(coeffs[jnp.arange(len(coeffs)), line], (pad,)),
        line.astype(real) / (lines - 1),
    )


def _spectra(values: Inexact[Array, "k n m"], grid: Int[Array, " 2"]) -> _Spectrum:
    """The spectra in x and in y, stacked."""
    spectrum = functools.partial(_spectrum, pad=max(values.shape[1:]) - 1)
    if values.shape[1] == values.shape[2] == SMALL_BUFFER + 1:
        # One batch compiles sooner than two. On larger grids it would cost memory.
        return jax.vmap(spectrum)(jnp.stack([values.mT, values]), grid)
    both = spectrum(values.mT, grid[0]), spectrum(values, grid[1])
    return jax.tree.map(lambda *parts: jnp.stack(parts), *both)


def _noise_floor(
    profile: Float[Array, "k n"], n: Array, last: Float[Array, " k"]
) -> Float[Array, " k"]:
    """The height of the plateau, whose last entries are at most `last`.

    Rounding errors are not white, and one that stands out must not set the degree. So
    find the corner where the profile's envelope stops falling, as Aurentz and Trefethen
    do: its lowest point once tilted, here by an empirical factor e⁶ over the grid.
    """
    envelope = jnp.maximum(jax.lax.cummax(profile, 1, reverse=True), 2 * last[:, None])
    tilt = jnp.exp(6 * jnp.minimum(jnp.arange(profile.shape[1]) / n, 1))[None]
    corner = jnp.where(envelope <= 8 * last[:, None], envelope * tilt, np.inf).argmin(1)
    return envelope[jnp.arange(len(profile)), corner]


def _judge(
    spectrum: _Spectrum,
    n: Array,
    top: Array,
    noise: Float[Array, " k"],
    tol: Float[Array, " k"],
) -> tuple[Array, ...]:
    """One axis: whether it is resolved, its degree, what truncation to that drops, the
    height of its plateau, and the angles along and across it where it looks worst."""
    profile, size = spectrum.profile, spectrum.profile.shape[1]
    eps = float(jnp.finfo(profile.dtype).eps)
    upper, ending = (2 * jnp.arange(size) > n)[None], in_tail(size, n)[None]
    tail, last = (abs(spectrum.worst) * ending).sum(1), (profile * ending).max(1)
    flat = (profile * upper).max(1) <= 4 * last
    # In the values, noise is small everywhere, while a kink's terms add up at the kink.
    ripple = abs(values_along(spectrum.worst * upper, 1))

    # Rounding errors sum to `expected` over the tail. A flat tail above that is either
    # a noisier f or a faint wave that is not resolved yet. As in Aurentz and
    # Trefethen's rule, the higher the plateau, the longer it must be; the power 3 is
    # empirical. On the finest grid allowed, a low one gets the benefit of the doubt.
    length = n.astype(profile.dtype) / 32
    expected = noise * jnp.sqrt(jnp.maximum(length / 4, 1))
    trusted = noise * jnp.where(n == top, jnp.maximum(length, 4), length) ** 3
    ceiling = jnp.clip(32 * noise, eps ** (2 / 3), WORST_NOISE)
    plateau = flat & (tail <= trusted) & (ripple.max(1) <= ceiling)
    rounding = plateau | (tail <= jnp.minimum(expected, WORST_NOISE))
    resolved = rounding | (tail <= tol / 12) | (flat & (ripple.max(1) <= tol / 2))

    floor = jnp.where(rounding | (resolved & flat), _noise_floor(profile, n, last), 0)
    floor = jnp.maximum(floor, eps / jnp.sqrt(8 * length))
    # The terms hidden below the floor decay too slowly to ignore: about n/32 count.
    budget = jnp.maximum(tol / 2 - floor * length, tol / 8)
    degree, dropped = needed_degree(profile, floor, budget)

    output = tail.argmax()
    peak = jnp.round(ripple[output].argmax() * n / (size - 1))
    along = (peak.astype(profile.dtype) + jnp.array(_OFFSETS, profile.dtype)) / n
    height = jnp.where(rounding, tail, 0)
    return resolved.all(), degree, dropped, height, along, spectrum.place[output]


@kernel()
def survey(
    values: Inexact[Array, "k n m"],
    grid: Int[Array, " 2"],
    top: Int[Array, " 2"],
    ends: Float[Array, "2 2"],
    rtol: float,
    atol: float,
    scatter: Float[Array, " k"],
) -> Survey:
    """Read the coefficients of the grid of those degrees, line by line.

    `scatter` is a rounding error that f is known to have, or zero.
    """
    scale = abs(values).max((1, 2))
    unit = jnp.where(scale > 0, scale, 1)
    values, tol = values / unit[:, None, None], jnp.maximum(rtol, atol / unit)
    both = _spectra(values, grid)
    # Rounding changes f by eps·|f|, and moves x by eps·|x|, which f's slope magnifies.
    eps = jnp.finfo(scale.dtype).eps
    blur = eps * (abs(ends).max(1) / abs(half_width(ends))).astype(scale.dtype)
    noise = 2 * eps + blur[0] * both.slope[0] + blur[1] * both.slope[1]
    noise = jnp.maximum(noise, scatter / unit)
    judge = jax.vmap(_judge, (0, 0, 0, None, None))
    resolved, degree, dropped, plateau, along, across = judge(
        both, grid, top, noise, tol
    )
    angles = jnp.concatenate([across[::-1, None], along, _FIXED.astype(scale.dtype)], 1)
    # One bad sample spreads over all coefficients, a 16th of it in the tail.
    excused = jnp.minimum(4 * noise + 32 * plateau.sum(0), 8 * WORST_NOISE)
    allowance = jnp.maximum(rtol * scale, atol) + excused * scale
    probes = -jnp.cos(np.pi * angles)
    return Survey(
        resolved, degree, probes, blur, scale, dropped.sum(0) * scale, allowance
    )
