"""What to tell a user whose f did not converge: the place, the cause and the remedy."""

import math

import numpy as np
from numpy.polynomial.chebyshev import chebgrid2d

from ..._inputs.precision import default_float
from ..._kernels.interval import from_unit
from ..._runtime.errors import USE_X64
from .diagnosis import pole
from .gaps import show_point
from .mesh import Mesh, Stuck
from .refine import End, first_degree

# An error above this share of f is put down to a jump, and no rtol is advised for it.
_JUMP = 0.05
# A jump or a kink lies along a curve if it has more patches than this, on less than
# this share of the domain. Both are empirical.
_CURVE_PATCHES, _CURVE_AREA = 16, 0.25
# Beside noise, values of less than this many times f's size are no sign of a pole.
_GROWTH = 4
# Noise above this share of f's size leaves no correct digit.
_LOST = 0.25


def _above(value: float) -> str:
    """The next of 1, 2, 5, 10, ... from there."""
    unit = 10.0 ** math.floor(math.log10(value))
    return f"{next(k * unit for k in (1, 2, 5, 10) if k * unit >= value):.0e}"


def _worst_point(mesh: Mesh, patch: int, end: End) -> np.ndarray:
    """The worst probe. At a pole, where f is infinite, or else the roughest node."""
    a = mesh.patches
    if end is not End.POLE:
        return a.suspects[patch, 1]
    return a.suspects[patch, 0] if np.isnan(a.infinity[patch, 0]) else a.infinity[patch]


def _nearest_zero(mesh: Mesh, patch: int) -> np.ndarray:
    """Where an output that vanishes on the patch is smallest."""
    a, u = mesh.patches, np.linspace(-1, 1, 201)
    sizes = abs(chebgrid2d(u, u, a.coeffs[patch, a.vanishes[patch].argmax()]))
    return from_unit(
        u[list(np.unravel_index(sizes.argmin(), sizes.shape))], a.box[patch]
    )


def _follows_a_curve(mesh: Mesh) -> bool:
    """Whether the worst patches are many and rough, and cover little of the domain.

    Those at a singular point are few, and those of a wave are smooth or cover much.
    Roughness parallel to an axis does not count, as cuts can follow that.
    """
    a, shortfall = mesh.patches, mesh.shortfall()
    worst = shortfall > max(shortfall.max() / 30, 1)
    rough = worst & (a.advice.rough & ~a.advice.aligned).any(1)
    area = (np.diff(a.box[worst])[..., 0] / np.ptp(a.box, (0, 2))).prod(1).sum()
    return bool(
        rough.sum() > max(_CURVE_PATCHES, worst.sum() / 2) and area < _CURVE_AREA
    )


def _out_of_room(mesh: Mesh, end: End, patch: int, place: str) -> str:
    a = mesh.patches
    limit = "max_samples" if end is End.SAMPLES else "max_patches"
    shown = f"{limit}={mesh.limit:,}" if end is End.PATCHES else limit
    text = f"The series did not converge within {shown}"
    if mesh.shortfall()[patch] <= 1:
        return f"{text}: too few were left to check it. Raise {limit}."
    sizes = a.least if mesh.tolerance.relative else mesh.scale
    errors = mesh.errors(np.s_[: mesh.count])
    failing = errors > mesh.allowed(np.s_[: mesh.count])
    reached = (errors / sizes).max(where=failing, initial=0)
    text += f": its error is about {errors[patch].max():.1e} near {place}."
    if mesh.tolerance.relative and (a.vanishes[patch].any() or reached > 1e3):
        return (
            f"{text} If f comes near zero there, raise atol. Otherwise raise {limit}."
        )
    on_curve, remedy = _follows_a_curve(mesh), f"Raise {limit}."
    # With room to spare. A looser tolerance may also choose a lower degree, which makes
    # little difference on a curve, but elsewhere needs more patches.
    looser = mesh.tolerance._replace(rtol=float(_above(3 * min(reached, 1))))
    keeps_degree = first_degree(looser, mesh.scanned) >= mesh.degree
    if reached <= _JUMP and (on_curve or keeps_degree):
        remedy = f"rtol={looser.rtol:.0e} would do. Or raise {limit}."
    if not on_curve:
        return f"{text} f needs more patches than that. {remedy}"
    # A kink's error shrinks with its patch, and a jump's does not.
    share = (np.diff(a.box[patch])[:, 0] / np.ptp(a.box, (0, 2))).max()
    if reached > min(_JUMP, share):
        return (
            f"{text} If f jumps along a curve there, no patches can follow it: "
            "approximate each side's formula by itself, and choose with jnp.where. "
            f"If it is only steep: {remedy[0].lower()}{remedy[1:]}"
        )
    return (
        f"{text} A kink that is not parallel to an axis needs ten times the patches "
        f"for each digit. {remedy}"
    )


def explain(mesh: Mesh, end: End) -> str:
    """The message of a `ConvergenceError`."""
    a, shortfall = mesh.patches, mesh.shortfall()
    patch = int(shortfall.argmax()) if end is not End.POLE else pole(mesh) or 0
    place, stuck = show_point(_worst_point(mesh, patch, end)), mesh.stuck[patch]
    precise = f", or {USE_X64}" if default_float() == np.float32 else ""
    noisy = np.flatnonzero((mesh.stuck == Stuck.NOISE) & (shortfall > 1))
    lost = (
        f"f is lost to rounding near {place}, as where a formula cancels. Keep the "
        "domain clear of it, or rewrite the formula, as with expm1 or log1p."
    )
    if end is End.POLE and len(noisy) and (mesh.scale < _GROWTH * mesh.scanned).all():
        return lost
    if end is End.POLE:
        return (
            f"f grows without bound near {place}, or has a peak too narrow for "
            f"{default_float()}. Keep the domain clear of the pole, or multiply it "
            f"out{precise}."
        )
    if mesh.tolerance.atol == 0 and (zeros := a.vanishes.any(1)).any():
        place = show_point(_nearest_zero(mesh, int(zeros.argmax())))
        return (
            f"f reaches zero near {place}, where no relative error can be met. Pass "
            "atol, the size below which f need not be accurate."
        )
    if stuck == Stuck.NOISE and shortfall[patch] > 1:
        level = mesh.errors(noisy).max()  # Other samples may meet twice as much.
        if (mesh.errors(noisy) > _LOST * mesh.scale).any():
            return f"{lost} If f is that noisy, pass atol={_above(2 * level)}."
        return (
            f"f is noisy near {place}: noise or rounding makes errors of {level:.1e}, "
            f"which no patches remove. Pass atol={_above(2 * level)}{precise}. If a "
            "formula cancels there, rewrite it, as with expm1 or log1p."
        )
    if stuck == Stuck.POINT and shortfall[patch] > 1:
        return (
            f"f has no limit at {place}, or nears it too slowly for {default_float()}: "
            f"the error stays at {mesh.errors(patch).max():.1e}. Keep the domain "
            f"clear of it, or loosen the tolerance{precise}."
        )
    return _out_of_room(mesh, end, patch, place)
