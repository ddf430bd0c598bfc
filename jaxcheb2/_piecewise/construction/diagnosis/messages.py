"""The message for an f that did not converge: the place, the cause and the remedy.

The causes are tried from the most specific to the least: a pole, a zero under a purely
relative tolerance, noise, a point with no limit, cancellation at an edge, and last a
limit on patches or samples. A tolerance that a message advises has room to spare, so
that following the advice succeeds. The thresholds are empirical, and affect only the
wording.
"""

import enum
import math

import numpy as np
from jaxtyping import Float
from numpy.polynomial.chebyshev import chebgrid2d

from ...._inputs.precision import default_float
from ...._kernels.interval import from_unit
from ...._runtime.errors import USE_X64
from ..degree import initial_degree
from ..estimation.patches import ROUGHEST_NODE, WORST_VALIDATION_POINT, Indices
from ..mesh import Mesh, PatchStatus
from ..sampling.function import show_point
from .poles import find_pole

# Beside noise, values of less than this many times the scan's are no sign of a pole.
# Test: test_a_refusal_names_the_cause_and_its_advice_works.
_MIN_POLE_GROWTH_BESIDE_NOISE = 4
# Noise above this share of the scale leaves no correct digit.
# Test: test_cancellation_in_single_precision_is_named_as_noise.
_LOST_TO_NOISE_SHARE = 0.25
# Noise within this share of a side from an edge is put down to cancellation there.
# Test: test_the_steps_of_rounding_error_are_not_blamed_on_max_patches.
_MAX_CANCELLATION_DISTANCE = 1e-3
# The advised atol is this many times the noise, as other samples may meet more of it.
# Test: test_noise_names_an_atol_that_works.
_ATOL_HEADROOM = 2
# The advised rtol is this many times the one that was reached.
# Test: test_a_refusal_names_the_cause_and_its_advice_works.
_RTOL_HEADROOM = 3
# An error above this share of f is put down to a jump, and no rtol is advised for it.
# Test: test_a_refusal_names_the_cause_and_its_advice_works.
_MIN_JUMP_SHARE = 0.05
# A pointwise relative error above this suggests that f comes near zero.
# Empirical; no test pins its value.
_MIN_RELATIVE_ERROR_NEAR_ZERO = 1e3
# The worst patches are those whose error ratio is within this factor of the largest.
# Test: test_a_refusal_names_the_cause_and_its_advice_works.
_WORST_PATCHES_FACTOR = 30
# A jump or a kink lies along a curve if more than this many of them are rough.
# Test: test_a_refusal_names_the_cause_and_its_advice_works.
_MIN_CURVE_PATCHES = 16
# They must also cover less than this share of the domain.
# Test: test_a_refusal_names_the_cause_and_its_advice_works.
_MAX_CURVE_AREA = 0.25
# A zero is located on a grid of this many points a side, for the message alone.
_ZERO_GRID_SIDE = 201


class RefinementStop(enum.Enum):
    """Why the loop of `refine` stopped."""

    # No patch is left to split. Some may still fail, if they are incurable.
    FINISHED = enum.auto()
    POLE = enum.auto()
    MAX_PATCHES = enum.auto()
    MAX_SAMPLES = enum.auto()
    # The loop starts again at a higher degree, so no caller of `refine` sees this.
    DEGREE_TOO_LOW = enum.auto()


def failure_message(mesh: Mesh, stop: RefinementStop) -> str:
    """The message of the `ConvergenceError` for a mesh that did not converge."""
    patches = mesh.patches
    ratios = mesh.error_ratios()
    noisy = np.flatnonzero((mesh.status == PatchStatus.NOISE_LIMITED) & (ratios > 1))
    if stop is RefinementStop.POLE:
        return _pole_message(mesh, noisy)
    if mesh.settings.tolerance.atol == 0 and patches.has_zero.any():
        return (
            f"f reaches zero near {show_point(_find_zero(mesh))}, where no relative "
            "error can be met. Pass atol, the size below which f need not be accurate."
        )

    worst = int(ratios.argmax())
    place = show_point(patches.worst_points[worst, WORST_VALIDATION_POINT])
    if ratios[worst] > 1 and mesh.status[worst] == PatchStatus.NOISE_LIMITED:
        return _noise_message(mesh, noisy, place)
    if ratios[worst] > 1 and mesh.status[worst] == PatchStatus.TOO_NARROW:
        return (
            f"f has no limit at {place}, or nears it too slowly for {default_float()}: "
            f"the error stays at {mesh.estimated_errors(worst).max():.1e}. Keep the "
            f"domain clear of it, or loosen the tolerance{_or_use_x64()}."
        )
    if ratios[worst] > 1 and _is_beyond_noise(mesh, worst, noisy):
        return _lost_to_rounding_message(place)
    return _limit_message(mesh, stop, worst, place)


def _or_use_x64() -> str:
    return f", or {USE_X64}" if default_float() == np.float32 else ""


def _rounded_up(value: float) -> str:
    """The first of ..., 1, 2, 5, 10, ... that is at least `value`."""
    unit = 10.0 ** math.floor(math.log10(value))
    return f"{next(k * unit for k in (1, 2, 5, 10) if k * unit >= value):.0e}"


def _lost_to_rounding_message(place: str) -> str:
    return (
        f"f is lost to rounding near {place}, as where a formula cancels. Keep the "
        "domain clear of it, or rewrite the formula, as with expm1 or log1p."
    )


def _is_beyond_noise(mesh: Mesh, worst: int, noisy: Indices) -> bool:
    """Whether the worst patch lies between an edge and noise that is close to it.

    A formula that cancels at an edge first grows noisy. Closer in, its rounding error
    forms wide steps, which the refinement may have taken for jumps of f.
    """
    points = mesh.patches.worst_points[:, WORST_VALIDATION_POINT]
    bounds = mesh.f.bounds
    # The distance from each edge as a share of the side, by patch, axis and side.
    distance = abs(points[..., None] - bounds) / np.diff(bounds)
    is_near_edge = distance[noisy] < _MAX_CANCELLATION_DISTANCE
    return bool((is_near_edge & (distance[worst] < distance[noisy])).any())


def _pole_message(mesh: Mesh, noisy: Indices) -> str:
    """For a pole, or for rounding error so large that it passed for one."""
    patch = find_pole(mesh) or 0
    point = mesh.patches.infinite_point[patch]
    if np.isnan(point[0]):
        point = mesh.patches.worst_points[patch, ROUGHEST_NODE]
    place = show_point(point)
    is_bounded = (mesh.scale < _MIN_POLE_GROWTH_BESIDE_NOISE * mesh.scan_scale).all()
    if len(noisy) and is_bounded:
        return _lost_to_rounding_message(place)
    return (
        f"f grows without bound near {place}, or has a peak too narrow for "
        f"{default_float()}. Keep the domain clear of the pole, or multiply it "
        f"out{_or_use_x64()}."
    )


def _find_zero(mesh: Mesh) -> Float[np.ndarray, " 2"]:
    """Where the series is smallest, on the first patch and output that has a zero."""
    patches = mesh.patches
    patch, output = np.argwhere(patches.has_zero)[0]
    u = np.linspace(-1, 1, _ZERO_GRID_SIDE)
    magnitudes = abs(chebgrid2d(u, u, patches.coeffs[patch, output]))
    i, j = np.unravel_index(magnitudes.argmin(), magnitudes.shape)
    return from_unit(u[[i, j]], patches.box[patch])


def _noise_message(mesh: Mesh, noisy: Indices, place: str) -> str:
    errors = mesh.estimated_errors(noisy)
    level = errors.max()
    atol = _rounded_up(_ATOL_HEADROOM * level)
    if (errors > _LOST_TO_NOISE_SHARE * mesh.scale).any():
        lost = _lost_to_rounding_message(place)
        return f"{lost} If f is that noisy, pass atol={atol}."
    return (
        f"f is noisy near {place}: noise or rounding makes errors of {level:.1e}, "
        f"which no patches remove. Pass atol={atol}{_or_use_x64()}. If a "
        "formula cancels there, rewrite it, as with expm1 or log1p."
    )


def _limit_message(mesh: Mesh, stop: RefinementStop, worst: int, place: str) -> str:
    """For a construction that ran out of patches or samples."""
    patches = mesh.patches
    tolerance = mesh.settings.tolerance
    option = "max_samples" if stop is RefinementStop.MAX_SAMPLES else "max_patches"
    text = f"The series did not converge within {option}"
    if stop is RefinementStop.MAX_PATCHES:
        text += f"={mesh.settings.max_patches:,}"
    if mesh.error_ratios()[worst] <= 1:
        return f"{text}: too few were left to check it. Raise {option}."

    errors = mesh.estimated_errors()
    text += f": its error is about {errors[worst].max():.1e} near {place}."
    magnitude = patches.min_magnitude if tolerance.relative else mesh.scale
    failing = errors > mesh.allowed_errors()
    reached_rtol = (errors / magnitude).max(where=failing, initial=0)
    if tolerance.relative and (
        patches.has_zero[worst].any() or reached_rtol > _MIN_RELATIVE_ERROR_NEAR_ZERO
    ):
        return (
            f"{text} If f comes near zero there, raise atol. Otherwise raise {option}."
        )

    on_curve = _is_singular_along_curve(mesh)
    remedy = _limit_remedy(mesh, option, reached_rtol, on_curve=on_curve)
    if not on_curve:
        return f"{text} f needs more patches than that. {remedy}"
    # A kink's error shrinks with its patch, and a jump's does not.
    patch_share = (
        np.diff(patches.box[worst])[:, 0] / np.ptp(patches.box, (0, 2))
    ).max()
    if reached_rtol > min(_MIN_JUMP_SHARE, patch_share):
        return (
            f"{text} If f jumps along a curve there, no patches can follow it: "
            "approximate each side's formula by itself, and choose with jnp.where. "
            f"If it is only steep: {remedy[0].lower()}{remedy[1:]}"
        )
    return (
        f"{text} A kink that is not parallel to an axis needs ten times the patches "
        f"for each digit. {remedy}"
    )


def _limit_remedy(
    mesh: Mesh, option: str, reached_rtol: float, *, on_curve: bool
) -> str:
    """Advise raising the limit `option`, and a looser rtol if one is known to work."""
    rtol = float(_rounded_up(_RTOL_HEADROOM * min(reached_rtol, 1)))
    # A looser tolerance may also choose a lower degree. That makes little difference on
    # a curve, but elsewhere needs more patches, so that the advice could fail.
    looser = mesh.settings.tolerance._replace(rtol=rtol)
    keeps_degree = initial_degree(looser, mesh.scan_scale) >= mesh.settings.degree
    if reached_rtol <= _MIN_JUMP_SHARE and (on_curve or keeps_degree):
        return f"rtol={rtol:.0e} would do. Or raise {option}."
    return f"Raise {option}."


def _is_singular_along_curve(mesh: Mesh) -> bool:
    """Whether the worst patches are many and mostly rough, and cover little area.

    Those at a singular point are few, and those of a wave are smooth or cover much.
    Roughness parallel to an axis does not count, as cuts can follow that.
    """
    patches = mesh.patches
    ratios = mesh.error_ratios()
    is_worst = ratios > max(ratios.max() / _WORST_PATCHES_FACTOR, 1)
    is_oblique = is_worst & (patches.hints.rough & ~patches.hints.aligned).any(1)
    shares = np.diff(patches.box[is_worst])[..., 0] / np.ptp(patches.box, (0, 2))
    are_many = is_oblique.sum() > max(_MIN_CURVE_PATCHES, is_worst.sum() / 2)
    return bool(are_many and shares.prod(1).sum() < _MAX_CURVE_AREA)
