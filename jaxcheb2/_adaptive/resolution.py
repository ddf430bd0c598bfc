"""Judge a grid of samples: is f resolved, at what degree, and with what error?

Samples lie in a buffer whose degrees are multiples of the grid's, with zeros between
them. Its transform is the coarse grid's, up to a factor, so one compiled shape serves
every grid that fits. Constants marked empirical were set on the tests' gallery.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._kernels.algebra import needed_degree
from .._kernels.basis import einsum, vandermonde
from .._kernels.interval import half_width
from .._kernels.transform import coeffs_along, to_coeffs, to_values, values_along

# Where f is checked off the grid: at fixed points that no grid contains, and at these
# offsets, in grid steps, from the place where the series looks worst.
_FIXED = np.array(
    [
        [-0.9431, -0.6173, -0.2087, 0.1259, 0.4789, 0.8263],
        [-0.8573, -0.5107, -0.0919, 0.2797, 0.6521, 0.9677],
    ]
)
_OFFSETS = np.array([-1.43, -0.46, 0.53, 1.58])
PROBES = 1 + len(_OFFSETS) + _FIXED.shape[1]


class Survey(NamedTuple):
    """What the samples say. Axis 2 is (x, y); axis k lists the outputs."""

    resolved: Bool[Array, " 2"]
    degree: Int[Array, " 2"]
    probes: Float[Array, "2 probes"]  # The first of each axis is on the grid.
    scale: Float[Array, " k"]  # The largest |f|.
    dropped: Float[Array, " k"]  # A bound on what truncating to `degree` loses.
    allowance: Float[Array, " k"]  # The error that the tolerance and rounding excuse.


class Verdict(NamedTuple):
    """The series, and how it fared off the grid."""

    coeffs: Inexact[Array, "k n m"]
    degree: Int[Array, " 2"]
    error: Float[Array, ""]
    passed: Bool[Array, ""]
    refine: Bool[Array, " 2"]


class _Spectrum(NamedTuple):
    """The 1-D coefficients of all the grid's lines in one direction, summarised."""

    profile: Float[Array, "k n"]  # Each degree's largest coefficient on any line.
    tail: Float[Array, " k"]  # The largest sum of a line's last coefficients.
    slope: Float[Array, " k"]  # The largest root mean square of df/d(arccos u).
    line: Float[Array, ""]  # The line with the largest tail.
    suspects: Float[Array, " offsets"]  # Points on it where the tail does most harm.


def _unstuff(size: int, n: Array, dtype: np.dtype) -> Float[Array, " size"]:
    """The factors from the buffer's coefficients to those of its grid of degree n."""
    k, stride = jnp.arange(size), ((size - 1) // n).astype(dtype)
    return jnp.where(k < n, stride, jnp.where(k == n, jnp.maximum(stride / 2, 1), 0))


def _in_tail(size: int, n: Array) -> Bool[Array, " size"]:
    return jnp.arange(size) > n - jnp.maximum(n // 8, 4)


def _spectrum(values: Inexact[Array, "k lines size"], n: Array) -> _Spectrum:
    _, lines, size = values.shape
    real = jnp.finfo(values.dtype).dtype
    k = jnp.arange(size, dtype=real)
    coeffs = coeffs_along(values, -1) * _unstuff(size, n, real)[None, None]
    tails = (abs(coeffs) * _in_tail(size, n)[None, None]).sum(-1)
    slope = jnp.sqrt(((abs(coeffs) * k[None, None]) ** 2).sum(-1).max(-1) / 2)
    worst = tails.argmax()
    ripple = values_along(coeffs.reshape(-1, size)[worst] * (4 * k > 3 * n), 0)
    peak = jnp.round(abs(ripple).argmax() * n / (size - 1))
    suspects = -jnp.cos(np.pi * (peak + _OFFSETS) / n)
    line = -jnp.cos(np.pi * (worst % lines) / (lines - 1))
    return _Spectrum(abs(coeffs).max(1), tails.max(1), slope, line, suspects)


def _judge(
    spectrum: _Spectrum, n: Array, noise: Float[Array, " k"], tol: Float[Array, " k"]
) -> tuple[Array, Array, Array, Array]:
    """One axis: (resolved, degree, what truncation drops, the plateau's height)."""
    profile, tail = spectrum.profile, spectrum.tail
    k, eps = jnp.arange(profile.shape[1])[None], float(jnp.finfo(profile.dtype).eps)
    last = (profile * _in_tail(k.size, n)[None]).max(1)
    flat = (profile * (2 * k > n)).max(1) <= 3 * last
    # White noise sums to this over the tail. A flat tail above it is either a noisier
    # f or a faint wave that is not resolved yet. As in Aurentz and Trefethen's rule,
    # the higher the plateau, the longer it must be. The power 3 is empirical.
    length = n.astype(profile.dtype) / 32
    expected = noise * jnp.sqrt(jnp.maximum(length, 1))
    plateau = flat & (tail <= jnp.minimum(noise * length**3, eps ** (2 / 3) / 2))
    rounding = plateau | (tail <= jnp.minimum(expected, 2.0**-8))
    resolved = rounding | (tail <= tol / 8)
    floor = jnp.where(rounding | (resolved & flat), 2 * last, 0)
    floor = jnp.maximum(floor, eps / jnp.sqrt(8 * length))
    degree, dropped = needed_degree(profile, floor, tol / 2)
    return resolved.all(), degree, dropped, jnp.where(rounding, tail, 0)


@jax.jit
def survey(
    values: Inexact[Array, "k n m"],
    grid: Int[Array, " 2"],
    ends: Float[Array, "2 2"],
    rtol: float,
    atol: float,
) -> Survey:
    """Read each axis's coefficients, line by line."""
    scale = abs(values).max((1, 2))
    unit = jnp.where(scale > 0, scale, 1)
    values, tol = values / unit[:, None, None], jnp.maximum(rtol, atol / unit)
    x, y = _spectrum(values.mT, grid[0]), _spectrum(values, grid[1])
    # Rounding changes f by eps·|f|, and moves x by eps·|x|, which f's slope magnifies.
    reach = (abs(ends).max(1) / abs(half_width(ends))).astype(scale.dtype)
    noise = jnp.finfo(scale.dtype).eps * (2 + reach[0] * x.slope + reach[1] * y.slope)
    axes = zip(
        _judge(x, grid[0], noise, tol), _judge(y, grid[1], noise, tol), strict=True
    )
    resolved, degree, dropped, plateau = map(jnp.stack, axes)
    probes = [
        jnp.concatenate([across.line[None], along.suspects, fixed])
        for along, across, fixed in ((x, y, _FIXED[0]), (y, x, _FIXED[1]))
    ]
    # One bad sample spreads over all coefficients, an eighth of it in the tail.
    excused = jnp.minimum(4 * noise + 16 * plateau.sum(0), 2.0**-5)
    allowance = jnp.maximum(rtol * scale, atol) + excused * scale
    probes = jnp.stack(probes).astype(scale.dtype)
    return Survey(resolved, degree, probes, scale, dropped.sum(0) * scale, allowance)


def _sparsify(
    coeffs: Inexact[Array, "k n m"], floor: Float[Array, " k"], found: Survey
) -> Inexact[Array, "k n m"]:
    """Zero the entries below `floor`, unless together they add up to something."""
    small = jnp.where(abs(coeffs) <= floor[:, None, None], coeffs, 0)
    change = abs(to_values(small, (small.shape[1] - 1, small.shape[2] - 1))).max((1, 2))
    return coeffs - small * (change <= found.allowance / 8)[:, None, None]


@jax.jit
def conclude(
    values: Inexact[Array, "k n m"],
    grid: Int[Array, " 2"],
    found: Survey,
    probed: Inexact[Array, "k probes probes"],
    limit: Int[Array, " 2"],
    atol: float,
) -> Verdict:
    """Make the truncated series, and compare it with f at the probes."""
    (_, n, m), real = values.shape, found.scale.dtype
    outer = lambda across, along: (across[:, None] * along[None])[None]
    coeffs = to_coeffs(values)
    coeffs *= outer(_unstuff(n, grid[0], real), _unstuff(m, grid[1], real))
    corner = (abs(coeffs) * outer(_in_tail(n, grid[0]), _in_tail(m, grid[1]))).max(
        (1, 2)
    )
    floor = jnp.minimum(8 * corner, jnp.finfo(real).eps * found.scale)

    matters = found.scale > atol
    degree = jnp.where(matters.any(), jnp.minimum(found.degree, limit), 0)
    coeffs *= outer(jnp.arange(n) <= degree[0], jnp.arange(m) <= degree[1])
    coeffs = _sparsify(coeffs * matters[:, None, None], floor, found)

    tables = vandermonde(found.probes[0], n), vandermonde(found.probes[1], m)
    errors = abs(einsum("kij,ia,jb->kab", coeffs, *tables) - probed)
    error = jnp.maximum(errors.max(), found.dropped.max())
    # An error on a line of the grid shows which axis is at fault.
    over = lambda errors, share: ~(errors <= share * found.allowance[:, None]).all()
    passed = ~over(errors.max(2), 1)
    blamed = jnp.stack([over(errors[:, :, 0], 0.5), over(errors[:, 0], 0.5)])
    return Verdict(coeffs, degree, error, passed, ~passed & (blamed | ~blamed.any()))
