"""The ordinary fit without the outliers, and warnings where those may be genuine."""

from typing import Any

import numpy as np
from jaxtyping import Array

from ..._runtime.errors import warn_if
from ..._runtime.jit import standard_promotion
from ..._runtime.tracing import namespace
from ..._series.domain import Domain
from ..auto.fit import AutoDegree
from ..data.diagnostics import require_valid_data
from ..data.reading import FitData
from ..data.samples import FitSamples
from ..report import FitResult
from .clusters import has_large_cluster, near_clusters
from .irls import FitMethod, find_outliers, prepare_samples
from .scale import MIN_POINTS_PER_OUTLIER

# With no more terms than this, a surface cannot follow a small cluster of outliers.
# Test: test_stars_are_left_out_of_the_sky.
_MAX_COARSE_TERMS = 400


def fit_robustly(
    method: FitMethod, data: FitData, domain: Domain
) -> tuple[FitResult, Domain]:
    """`method.fit` of one output without its outliers, which its statistics mark."""
    _, ends = require_valid_data(data, domain)
    excluded = _points_to_exclude(method, data.samples, ends)
    fit, domain = method.fit(data.with_values(data.samples.z, excluded), domain)
    statistics = lambda: fit.statistics()._replace(outliers=excluded[None])
    return FitResult(fit.coeffs, statistics), domain


@standard_promotion
def _points_to_exclude(method: FitMethod, samples: FitSamples, ends: Array) -> Any:
    samples, ends = prepare_samples(method, samples, ends)
    if isinstance(method, AutoDegree):
        outliers, excluded = _outliers_for_auto_degree(samples, ends)
    else:
        outliers = excluded = find_outliers(method, samples, ends)
    _warn_if_genuine(samples, outliers)
    return excluded


def _outliers_for_auto_degree(samples: FitSamples, ends: Array) -> tuple[Any, Any]:
    """The outliers, and the points to exclude, which may add a margin around clusters.

    With many points an automatic degree would follow clusters of outliers, such as
    stars in a picture of the sky. So a coarse surface is tried first. Its outliers
    stand if it had terms enough, or if the clusters are small and it has enough for the
    other points.
    """
    coarse = AutoDegree(_MAX_COARSE_TERMS)
    outliers = find_outliers(coarse, samples, ends)
    if not coarse.reached_limit:
        return outliers, outliers

    weights = np.asarray(samples.weights)
    active = weights > 0
    if not has_large_cluster(samples, active, outliers):
        # A cluster fades into the noise, and a fit would follow its faint edge too.
        excluded = outliers | near_clusters(samples, active, outliers)
        without_clusters = AutoDegree(_MAX_COARSE_TERMS)
        without_clusters.trial_fit(samples._replace(weights=weights * ~excluded), ends)
        if not without_clusters.reached_limit:
            return outliers, excluded

    outliers = find_outliers(AutoDegree(), samples, ends)
    return outliers, outliers


def _warn_if_genuine(samples: FitSamples, outliers: Any) -> None:
    """Warn if the outliers are many, fill a region, or are all that is not constant."""
    xp = namespace(outliers)
    active = samples.w > 0
    z = samples.z[0]
    kept = active & ~outliers
    are_many = MIN_POINTS_PER_OUTLIER * outliers.sum() > active.sum()
    first_kept = z.ravel()[kept.argmax()]
    rest_is_constant = ((z == first_kept) | ~kept).all() & outliers.any()
    fill_region = has_large_cluster(samples, active, outliers)
    warn_if(
        are_many,
        "More than a fifth of the values were left out as outliers. If they are "
        "genuine, as where the noise is uneven, pass weights or leave out robust.",
    )
    warn_if(
        xp.logical_and(~are_many, rest_is_constant | fill_region),
        "The outliers fill a region, or are all the values that differ from a "
        "constant. If they are genuine, leave out robust. If not, give them weight 0.",
    )
