"""The error that a patch may have, and the limits that rounding puts on it.

The tolerance is either uniform, a share of the largest |f| on the domain, or pointwise,
a share of |f| at each point. A patch has one error estimate for its whole box, so a
pointwise tolerance is applied with the smallest |f| on the patch.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from .._runtime.errors import USE_X64
from .._runtime.tracing import namespace

# The error from storing and evaluating a patch, in eps times its largest value.
# Test: test_a_kink_along_an_axis.
PATCH_ROUNDING = 4
# The error at a patch's validation points may be this many tolerances if it is noise.
# Noise is much the same everywhere, so no larger error hides between those points.
# Resampling allows the same, so that it accepts the f that the patches were found for.
# Test: test_a_kink_that_has_moved_is_refused.
NOISE_ALLOWANCE = 2
# The default rtol, in eps. It is documented in `piecewise`.
# Test: test_a_cusp_is_matched_at_every_float.
_DEFAULT_RTOL = 32
# The default pointwise rtol, in eps. A patch's rounding error follows its largest |f|
# and its tolerance the smallest, so this must leave |f| room to vary on a patch.
# Test: test_the_default_tolerance_allows_for_cancellation.
_DEFAULT_POINTWISE_RTOL = 1024
# Between two samples, |f| may fall below either by this share of their difference. Any
# share above 1/2 makes a change of sign count as a zero.
# Calibration: relative/power law, relative/gaussian.
# Test: test_a_wide_range.
_DIP_SHARE = 0.6


class Tolerance(NamedTuple):
    """max(rtol · max|f|, atol), or if `relative`, rtol · |f| + atol at each point.

    It is pickled with every `Piecewise`, so its fields and its module must stay.
    """

    rtol: float
    atol: float
    relative: bool

    def allowed(self, scale: Any, least: Any) -> Any:
        """The absolute error that each patch may have.

        Args:
            scale: The largest |f| on the domain.
            least: The smallest |f| on each patch.
        """
        if self.relative:
            return self.rtol * least + self.atol
        uniform = namespace(scale).maximum(self.rtol * scale, self.atol)
        # Adding zero broadcasts over the patches.
        return uniform + 0 * least


def default_rtol(eps: float, *, relative: bool) -> float:
    """The rtol that is aimed at if the user gives none."""
    return (_DEFAULT_POINTWISE_RTOL if relative else _DEFAULT_RTOL) * eps


def most_rounding(eps: float) -> float:
    """The largest relative error that is accepted as f's own rounding error.

    It is empirical: 4e-11 in float64, and 1e-4 in float32.
    """
    return max(eps ** (2 / 3), _DEFAULT_POINTWISE_RTOL * eps)


def require_resolvable(tolerance: Tolerance, dtype: np.dtype) -> None:
    """Refuse an `rtol` that the series' own rounding error would exceed."""
    info = np.finfo(dtype)
    is_purely_absolute = tolerance.atol and not tolerance.rtol
    if tolerance.rtol < PATCH_ROUNDING * info.eps and not is_purely_absolute:
        # The extra 5% keeps the advice valid after it is rounded to two digits.
        advised = PATCH_ROUNDING * info.eps * 1.05
        remedy = f", or {USE_X64}" if info.bits < 64 else ""
        raise ValueError(
            f"rtol={tolerance.rtol:g} is below the rounding error of a patch in "
            f"{info.dtype}. Raise it to {advised:.1e} at least{remedy}."
        )


def min_magnitude(values: Inexact[Any, "*lead n m"]) -> Float[Any, "*lead"]:
    """An estimate of the smallest |f| on each patch, from its values on a grid.

    f may have a zero between samples, so each |value| is first lowered by a share of
    the larger step to a neighbouring value, along each axis in turn.
    """
    xp = namespace(values)
    magnitudes = abs(values)
    minima = []
    for lines, on_lines in (values, magnitudes), (values.mT, magnitudes.mT):
        dips = _DIP_SHARE * abs(xp.diff(lines, axis=-1))
        dips = xp.concatenate([dips[..., :1], dips, dips[..., -1:]], -1)
        lowered = on_lines - xp.maximum(dips[..., 1:], dips[..., :-1])
        minima.append(lowered.min((-2, -1)))
    return xp.maximum(xp.minimum(*minima), 0)
