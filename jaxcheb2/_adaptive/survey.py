"""Judge a grid of samples: is f resolved along each axis, and at what degree?

An axis is resolved if the tail of its coefficients is only rounding, or is within the
tolerance. Each of those tests is a function below. Sizes are relative to the largest
|f|, and there is one for each of k outputs. The constants are empirical: they were set
on the tests' gallery.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._kernels.algebra import needed_degree
from .._kernels.interval import half_width
from .._kernels.transform import values_along
from .._runtime.jit import kernel
from .spectrum import Spectrum, in_tail, on_half_if_possible, spectra

# No relative error above this is put down to rounding, however steep f is.
WORST_NOISE = 2.0**-8

# Where f is checked off the grid: at fixed angles, over π, that no grid contains, and
# at these offsets, in grid steps, from the place where the series looks worst.
_FIXED_ANGLES = np.array(
    [
        [0.1079, 0.2883, 0.4331, 0.5402, 0.6589, 0.8096],
        [0.1721, 0.3294, 0.4707, 0.5902, 0.7261, 0.9189],
    ]
)
_OFFSETS = -1.43, -0.46, 0.53, 1.58
PROBES = 1 + len(_OFFSETS) + _FIXED_ANGLES.shape[1]

Sizes = Float[Array, " k"]
Flags = Bool[Array, " k"]


class Survey(NamedTuple):
    """What the samples say. An axis of length 2 is (x, y)."""

    resolved: Bool[Array, " 2"]
    is_flat: Bool[Array, " 2"]  # For every output that is not resolved.
    ceiling: Sizes  # The highest noise that is put down to rounding.
    degree: Int[Array, " 2"]
    probes: Float[Array, "2 probes"]  # The first of each axis is on the grid.
    blur: Float[Array, " 2"]  # The rounding error of a point, on [-1, 1].
    scale: Sizes  # The largest |f|. This and the next two are absolute.
    dropped: Sizes  # A bound on what truncating to `degree` loses.
    allowance: Sizes  # The error that the tolerance and rounding explain.


class _Tail(NamedTuple):
    """The end of one axis's coefficients."""

    total: Sizes  # The sum of the tail, on the worst line.
    largest: Sizes  # Its largest entry, on any line.
    upper: Sizes  # The largest entry in the upper half of the degrees.
    ripple: Float[Array, "k n"]  # What that upper half adds to the worst line's values.
    length: Float[Array, ""]  # The grid's degree, over that of the usual first grid.
    is_final: Bool[Array, ""]  # Whether no finer grid is allowed.


class _Axis(NamedTuple):
    """The judgement of one axis."""

    resolved: Bool[Array, ""]
    is_flat: Bool[Array, ""]
    degree: Int[Array, ""]
    dropped: Sizes
    plateau: Sizes  # The sum of the tail, if that is only rounding.
    along: Float[Array, " offsets"]  # The angles, over π, about the worst place.
    across: Float[Array, ""]


def _tail(spectrum: Spectrum, n: Array, top: Array) -> _Tail:
    size = spectrum.profile.shape[1]
    upper, tail = (2 * jnp.arange(size) > n)[None], in_tail(size, n)[None]
    return _Tail(
        total=(abs(spectrum.worst) * tail).sum(1),
        largest=(spectrum.profile * tail).max(1),
        upper=(spectrum.profile * upper).max(1),
        ripple=abs(values_along(spectrum.worst * upper, 1)),
        length=n.astype(spectrum.profile.dtype) / 32,
        is_final=n == top,
    )


def _is_flat(tail: _Tail) -> Flags:
    """Whether the coefficients have stopped falling, as those of noise do."""
    most_fall = 4  # Random entries differ about this much among themselves.
    return tail.upper <= most_fall * tail.largest


def _is_expected_rounding(tail: _Tail, noise: Sizes) -> Flags:
    """Whether the tail is no more than rounding errors of size `noise` add up to."""
    # From degree 128 on the tail has more terms, which add up as random numbers do.
    expected = noise * jnp.sqrt(jnp.maximum(tail.length / 4, 1))
    return tail.total <= jnp.minimum(expected, WORST_NOISE)


def _ceiling(noise: Sizes) -> Sizes:
    return jnp.clip(32 * noise, jnp.finfo(noise.dtype).eps ** (2 / 3), WORST_NOISE)


def _is_plateau(tail: _Tail, noise: Sizes) -> Flags:
    """Whether a flat tail above that is a noisier f, and not a faint, unresolved wave.

    As in Aurentz and Trefethen's rule, the higher a plateau, the longer it must be.
    """
    # The finest grid allowed counts as degree 128 at least: the benefit of the doubt.
    length = jnp.where(tail.is_final, jnp.maximum(tail.length, 4), tail.length)
    is_long = tail.total <= noise * length**3
    # In the values, noise is small everywhere, while a kink's terms add up at the kink.
    return _is_flat(tail) & is_long & (tail.ripple.max(1) <= _ceiling(noise))


def _is_within_tolerance(tail: _Tail, tol: Sizes) -> Flags:
    """Whether the tail is negligible, or is noise that the tolerance allows."""
    # At a kink, the terms beyond the grid add up to many times the tail.
    is_negligible = tail.total <= tol / 12
    # Each axis may use half of the tolerance.
    return is_negligible | (_is_flat(tail) & (tail.ripple.max(1) <= tol / 2))


def _plateau_height(profile: Float[Array, "k n"], n: Array, last: Sizes) -> Sizes:
    """The height of the plateau whose last entries are at most `last`.

    Rounding errors are not white, and one that stands out must not set the degree. So
    find the corner where the profile's envelope stops falling, as Aurentz and Trefethen
    do: its lowest point once it is tilted.
    """
    lowest, highest = 2 * last[:, None], 8 * last[:, None]  # Where the corner may be.
    tilt = jnp.exp(6 * jnp.minimum(jnp.arange(profile.shape[1]) / n, 1))[None]
    envelope = jnp.maximum(jax.lax.cummax(profile, 1, reverse=True), lowest)
    corner = jnp.where(envelope <= highest, envelope * tilt, np.inf).argmin(1)
    return envelope[jnp.arange(len(profile)), corner]


def _truncation(
    profile: Float[Array, "k n"], tail: _Tail, plateau: Sizes, tol: Sizes
) -> tuple[Int[Array, ""], Sizes]:
    """The least degree that the tolerance allows, and the sum of what that drops."""
    transform_error = jnp.finfo(tol.dtype).eps / jnp.sqrt(8 * tail.length)
    floor = jnp.maximum(plateau, transform_error)
    # The terms hidden below the floor decay too slowly to ignore: about n/32 count.
    hidden = floor * tail.length
    return needed_degree(profile, floor, budget=jnp.maximum(tol / 2 - hidden, tol / 8))


def _worst_place(spectrum: Spectrum, tail: _Tail, n: Array) -> tuple[Array, Array]:
    """The angles along the axis around the highest ripple, and the angle across it."""
    output, dtype = tail.total.argmax(), tail.total.dtype
    step = jnp.round(tail.ripple[output].argmax() * n / (tail.ripple.shape[1] - 1))
    return (step.astype(dtype) + jnp.array(_OFFSETS, dtype)) / n, spectrum.place[output]


def _judge(spectrum: Spectrum, n: Array, top: Array, noise: Sizes, tol: Sizes) -> _Axis:
    tail = _tail(spectrum, n, top)
    is_rounding = _is_expected_rounding(tail, noise) | _is_plateau(tail, noise)
    resolved = is_rounding | _is_within_tolerance(tail, tol)
    is_noise = is_rounding | (resolved & _is_flat(tail))
    height = jnp.where(is_noise, _plateau_height(spectrum.profile, n, tail.largest), 0)
    return _Axis(
        resolved.all(),
        (resolved | _is_flat(tail)).all(),
        *_truncation(spectrum.profile, tail, height, tol),
        jnp.where(is_rounding, tail.total, 0),
        *_worst_place(spectrum, tail, n),
    )


def _rounding_of_f(slopes: Float[Array, "2 k"], blur: Float[Array, " 2"]) -> Sizes:
    """Rounding changes f by about 2 eps, and moves a point, which slopes magnify."""
    return 2 * jnp.finfo(blur.dtype).eps + blur[0] * slopes[0] + blur[1] * slopes[1]


def _rounding_of_series(noise: Sizes, plateau: Sizes) -> Sizes:
    """How far rounding alone can put the series from f, between the samples."""
    from_samples = 4 * noise  # Interpolation magnifies their errors a few times.
    from_outlier = (
        32 * plateau
    )  # The tail holds a 16th of a bad sample. Allow twice it.
    return jnp.minimum(from_samples + from_outlier, 8 * WORST_NOISE)


@kernel("shared")
def survey(
    values: Inexact[Array, "k n m"],
    grid: Int[Array, " 2"],
    top: Int[Array, " 2"],
    ends: Float[Array, "2 2"],
    tolerances: Float[Array, " 2"],
    scatter: Sizes,
    shared: bool = False,
) -> Survey:
    """Judge the grid of those degrees, when none above `top` is allowed.

    `tolerances` are rtol and atol. `scatter` is a rounding error that f is known to
    have, or zero.
    """

    def read(part: Array) -> tuple[Sizes, Spectrum]:
        scale = abs(part).max((1, 2))
        part = part / jnp.where(scale > 0, scale, 1)[:, None, None]
        return scale, spectra(part, grid, max(values.shape[1:]) - 1)

    scale, both = on_half_if_possible(read, values, grid, shared)
    (rtol, atol), unit = tolerances, jnp.where(scale > 0, scale, 1)
    reach = (abs(ends).max(1) / abs(half_width(ends))).astype(scale.dtype)
    blur = jnp.finfo(scale.dtype).eps * reach
    noise = jnp.maximum(_rounding_of_f(both.slope, blur), scatter / unit)
    judge = jax.vmap(_judge, (0, 0, 0, None, None))
    axes = judge(both, grid, top, noise, jnp.maximum(rtol, atol / unit))
    angles = [axes.across[::-1, None], axes.along, _FIXED_ANGLES.astype(scale.dtype)]
    rounding = _rounding_of_series(noise, axes.plateau.sum(0))
    return Survey(
        resolved=axes.resolved,
        is_flat=axes.is_flat,
        ceiling=_ceiling(noise),
        degree=axes.degree,
        probes=-jnp.cos(np.pi * jnp.concatenate(angles, 1)),
        blur=blur,
        scale=scale,
        dropped=axes.dropped.sum(0) * scale,
        allowance=jnp.maximum(rtol * scale, atol) + rounding * scale,
    )
