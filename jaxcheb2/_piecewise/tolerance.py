"""The error that a patch may have."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from .._runtime.errors import USE_X64
from .._runtime.tracing import namespace

# Storing and evaluating a patch costs this many roundings of its largest value.
ROUNDINGS = 4
# Noise is much the same everywhere, so the probes may show this many tolerances of it.
ALLOWANCE = 2
# The default rtol, in eps. A pointwise one must leave |f| room to vary on a patch.
_DEFAULT, _DEFAULT_RELATIVE = 32, 1024


class Tolerance(NamedTuple):
    """max(rtol · max|f|, atol), or if `relative`, rtol · |f| + atol at each point."""

    rtol: float
    atol: float
    relative: bool

    def allowed(self, scale: Any, least: Any) -> Any:
        """For an f as large as `scale` somewhere, and as small as `least` here."""
        if self.relative:
            return self.rtol * least + self.atol
        return namespace(scale).maximum(self.rtol * scale, self.atol) + 0 * least


def default_rtol(eps: float, relative: bool) -> float:
    """What is aimed at if no `rtol` is given."""
    return (_DEFAULT_RELATIVE if relative else _DEFAULT) * eps


def most_rounding(eps: float) -> float:
    """The largest relative error that passes for f's own rounding. Empirical."""
    return max(eps ** (2 / 3), _DEFAULT_RELATIVE * eps)


def require_resolvable(tolerance: Tolerance, dtype: np.dtype) -> None:
    """Refuse an `rtol` that the series' own rounding would exceed."""
    info, (rtol, atol, _) = np.finfo(dtype), tolerance
    if rtol < ROUNDINGS * info.eps and (rtol or not atol):
        remedy = f", or {USE_X64}" if info.bits < 64 else ""
        raise ValueError(
            f"rtol={rtol:g} is below the rounding error of a patch in {info.dtype}. "
            f"Raise it to {ROUNDINGS * info.eps * 1.05:.1e} at least{remedy}."
        )


def least_size(values: Inexact[Any, "*lead n m"]) -> Float[Any, "*lead"]:
    """About the least |f| on each patch, allowing for a zero between its samples."""
    xp, size = namespace(values), abs(values)
    dips = []
    for lines, sizes in (values, size), (values.mT, size.mT):
        steps = 0.6 * abs(xp.diff(lines, axis=-1))
        steps = xp.concatenate([steps[..., :1], steps, steps[..., -1:]], -1)
        dips.append((sizes - xp.maximum(steps[..., 1:], steps[..., :-1])).min((-2, -1)))
    return xp.maximum(xp.minimum(*dips), 0)
