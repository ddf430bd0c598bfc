"""The ordinary fit without the outliers, and warnings where they may be genuine."""

from typing import Any

import numpy as np
from jaxtyping import Array

from ..._runtime.errors import warn_if
from ..._runtime.jit import standard_promotion
from ..._runtime.tracing import namespace
from ..._series.domain import Domain
from ..audit import audit
from ..auto import Auto
from ..data import Data
from ..fixed import Fixed
from ..least_squares import Samples
from ..report import Fit
from .clumps import has_large_clump, rims
from .search import prepared, search

# With no more terms than this, a surface cannot follow a small clump of outliers.
_STIFF_TERMS = 400


def _search_for_auto(data: Samples, ends: Array) -> tuple[Any, Any]:
    """The outliers, and the points to leave out with them.

    With many points an automatic degree would follow clumps, such as stars in a
    picture of the sky. So a stiff surface judges first. Its judgement stands if the
    clumps are small, and the other points need no more terms than it has.
    """
    stiff, weights = Auto(_STIFF_TERMS), np.asarray(data.weights)
    outliers = search(stiff, data, ends)
    if not stiff.was_limited:
        return outliers, False
    if not has_large_clump(data, weights > 0, outliers):
        # A clump fades into the noise, and a fit would follow its rim too.
        rim, trial = rims(data, weights > 0, outliers), Auto(_STIFF_TERMS)
        trial.attempt(data._replace(weights=weights * ~(outliers | rim)), ends)
        if not trial.was_limited:
            return outliers, rim
    return search(Auto(), data, ends), False


def _warn_if_genuine(data: Samples, outliers: Any) -> None:
    weights: Any = data.weights
    xp, live, z = namespace(outliers), weights > 0, data.z[0]
    kept = live & ~outliers
    are_many = 5 * outliers.sum() > live.sum()
    is_flat = ((z == z.ravel()[kept.argmax()]) | ~kept).all() & outliers.any()
    is_clumped = has_large_clump(data, live, outliers)
    warn_if(
        are_many,
        "More than a fifth of the values were left out as outliers. If they are "
        "genuine, as where the noise is uneven, pass weights or leave out robust.",
    )
    warn_if(
        xp.logical_and(~are_many, is_flat | is_clumped),
        "The outliers fill a region, or are all the values that differ from a "
        "constant. If they are genuine, leave out robust. If not, give them weight 0.",
    )


@standard_promotion
def _outliers(method: Fixed | Auto, data: Samples, ends: Array) -> Any:
    data, ends = prepared(method, data, ends)
    if isinstance(method, Auto):
        outliers, rim = _search_for_auto(data, ends)
    else:
        outliers, rim = search(method, data, ends), False
    _warn_if_genuine(data, outliers)
    return outliers | rim


def fit_robustly(
    method: Fixed | Auto, data: Data, domain: Domain
) -> tuple[Fit, Domain]:
    """The ordinary fit of one output, without its outliers."""
    outliers = _outliers(method, data.samples, audit(data, domain, 1)[1])
    fit, domain = method.fit(data.part(data.samples.z, outliers), domain)
    marked = lambda: fit.figures()._replace(outliers=outliers[None])
    return Fit(fit.coeffs, marked), domain
