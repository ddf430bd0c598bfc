"""What to tell a user whose f did not converge: the place, the cause and the remedy."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._checks import USE_X64
from .._inputs import default_float
from .mesh import Mesh, Stuck
from .refine import End, pole


def _above(value: float) -> str:
    """The next of 1, 2, 5, 10, ... from there."""
    unit = 10.0 ** math.floor(math.log10(value))
    return f"{next(k * unit for k in (1, 2, 5, 10) if k * unit >= value):.0e}"


def _place(point: Any) -> str:
    return f"(x, y) = ({point[0]:.9g}, {point[1]:.9g})"


def not_finite(f: Callable[..., Any], point: Any) -> ValueError:
    """The error for a region where f has no value. It tells of any exception of f's."""
    error = ValueError(
        f"f is not finite at {_place(point)}, nor next to it. Only an edge, a line or "
        "a point can be stepped around. Shrink the domain to where f is defined, or "
        "give f values there, as with jnp.where."
    )
    try:
        with np.errstate(all="ignore"):
            f(*map(np.float64, point))
    except Exception as cause:
        error.__cause__ = cause
    return error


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
    if reached > 0.05:
        return (
            f"{text} If f jumps along a curve there, no patches can follow it: "
            "approximate each side's formula by itself, and choose with jnp.where. "
            f"Otherwise raise {limit}."
        )
    # With room to spare, as that tolerance may choose another degree.
    return (
        f"{text} A kink that is not parallel to an axis needs ten times the patches "
        f"for each digit. rtol={_above(3 * reached)} would do. Or raise {limit}."
    )


def explain(mesh: Mesh, end: End) -> str:
    """The message of a `ConvergenceError`."""
    a, shortfall = mesh.patches, mesh.shortfall()
    patch = int(shortfall.argmax()) if end is not End.POLE else pole(mesh) or 0
    place, stuck = _place(a.suspects[patch, 1]), mesh.stuck[patch]
    precise = f", or {USE_X64}" if default_float() == np.float32 else ""
    if end is End.POLE:
        return (
            f"f grows without bound near {place}, or has a peak too narrow for "
            f"{default_float()}. Keep the domain clear of the pole, or multiply it "
            f"out{precise}."
        )
    if mesh.tolerance.atol == 0 and a.vanishes[patch].any():
        return (
            f"f reaches zero near {place}, where no relative error can be met. Pass "
            "atol, the size below which f need not be accurate."
        )
    if stuck == Stuck.NOISE and shortfall[patch] > 1:
        noisy = np.flatnonzero((mesh.stuck == Stuck.NOISE) & (shortfall > 1))
        level = mesh.errors(noisy).max()
        return (
            f"f is noisy near {place}: noise or rounding makes errors of {level:.1e}, "
            f"which no patches remove. Pass atol={_above(level)}{precise}."
        )
    if stuck == Stuck.POINT and shortfall[patch] > 1:
        return (
            f"f has no limit at {place}, or nears it too slowly for {default_float()}: "
            f"the error stays at {mesh.errors(patch).max():.1e}. Keep the domain "
            f"clear of it, or loosen the tolerance{precise}."
        )
    return _out_of_room(mesh, end, patch, place)
