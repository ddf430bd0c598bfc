"""Find one output's outliers, by iteratively reweighted least squares (IRLS).

Starting from the median, each iteration fits again with the weights of Cauchy's
M-estimator, under which a far point has the less influence the farther it is. Their
scale comes down gradually (graduated non-convexity), so that a true peak is fitted
before it could be taken for outliers. Once the scale has settled, each weight becomes
either 0 or 1.

Each point is judged by its standardised leave-one-out residual. Its plain residual
would not do: a fit follows a point of high leverage, such as one alone in a corner.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._runtime.differentiation import stop_gradient
from ..._runtime.errors import require
from ..._runtime.padding import degree_of
from ..._runtime.placement import to_device
from ..._runtime.tracing import in_trace, loop, namespace, to_numpy
from ..._series.evaluation import values_at
from ..auto.fit import AutoDegree
from ..data.samples import FitSamples
from ..data.summary import point_rounding
from ..fixed_degree import FixedDegree
from ..report import FitResult
from ..uncertainty import unit_variance
from .quantisation import Quantisation, find_quantisation
from .scale import CUTOFF, mad_sigma, median, min_scale, outlier_cutoff, quantile

FitMethod = FixedDegree | AutoDegree

# Cauchy's weight is 1 / (1 + (residual / (c · scale))²). This is c, at its usual value,
# which gives 95% efficiency for normal noise.
_CAUCHY_WIDTH = 2.4

# A weight is zero once residual / scale reaches this, since the square of a larger
# value may overflow. It only guards the arithmetic.
_ZERO_WEIGHT_DISTANCE = 9e3

# For the same reason, residual / scale is clipped to this before it is squared.
_MAX_DISTANCE = 1e4

# The first scale is a multiple of this quantile of the distances from the median, which
# a quarter of outliers cannot move.
# Empirical; no test pins its value.
_START_QUANTILE = 0.75

# The first scale is this many times that quantile. The multiple is large, so that the
# first fit keeps the surface's peaks.
# Empirical; no test pins its value.
_START_MULTIPLE = 10

# The scale falls by this factor in an iteration, until it reaches the noise.
# Calibration: fit/single outliers.
_SCALE_REDUCTION = 3

# The scale falls faster if it would otherwise be more than this many times the noise.
# Empirical; no test pins its value.
_MAX_SCALE_OVER_NOISE = 30

# The scale has settled when it stays above this share of the last.
# Empirical; no test pins its value.
_SETTLED_SHARE = 0.8

# After this many settled iterations, the weights are 0 or 1.
# Calibration: fit/single outliers, fit/robust with counts.
_SETTLED_TO_REJECT = 2

# After this many settled iterations, the search ends.
# Calibration: fit/single outliers, fit/robust with counts.
_SETTLED_TO_STOP = 5

# After this many iterations, all count as settled. It bounds the time.
# Empirical; no test pins its value.
_MAX_UNSETTLED_ITERATIONS = 60

# With this many points for each coefficient, none has much leverage. It saves the time
# of computing it.
# Empirical; no test pins its value.
_POINTS_TO_IGNORE_LEVERAGE = 500

# For quantised values the scale is at least step / 3, which is near the standard
# deviation of rounding, step / √12.
# Empirical; no test pins its value.
_STEP_OVER_MIN_SCALE = 3

# Quantised values count as exact, and not rounded, if the noise is below step / 20. A
# sloping surface then passes through them.
# Test: test_exact_values_in_steps_have_small_outliers.
_STEP_OVER_EXACT_NOISE = 20


class _IrlsProblem(NamedTuple):
    """What all iterations share. The values have had `offset` subtracted."""

    method: FitMethod
    samples: FitSamples
    ends: Float[Array, "2 2"]
    offset: Any
    quantisation: Quantisation


class _IrlsState(NamedTuple):
    """The state between iterations.

    Attributes:
        robust_weights: The share of its own weight that each point keeps.
        scale: The scale of Cauchy's weights.
        settled: The iterations in which that scale has hardly fallen.
        iterations: The iterations so far.
    """

    robust_weights: Float[Array, "*points"]
    scale: Float[Array, ""]
    settled: Int[Array, ""]
    iterations: Int[Array, ""]


def prepare_samples(
    method: FitMethod, samples: FitSamples, ends: Array
) -> tuple[FitSamples, Array]:
    """The samples with explicit weights and no derivatives or NaNs, and the ends.

    Raises if there are too few points to tell outliers.
    """
    xp: Any = jnp if in_trace(method, samples, ends) else np
    x, y, z, weights = samples
    if weights is None:
        weights = xp.ones(z.shape[1:], ends.dtype)
    x, y, z, weights, ends = map(xp.asarray, stop_gradient((x, y, z, weights, ends)))
    active = weights > 0
    needed = 2 * method.min_points
    message = (
        f"To tell outliers, this fit takes {needed} points of positive weight. "
        "Add points, lower the degree, or leave out robust."
    )
    ends = require(ends, active.sum() < needed, message)
    # Points of weight 0 may be NaN.
    x = xp.where(xp.isnan(x), ends[0, 0], x)
    y = xp.where(xp.isnan(y), ends[1, 0], y)
    return FitSamples(x, y, xp.where(active[None], z, 0), weights), ends


def find_outliers(
    method: FitMethod, samples: FitSamples, ends: Array
) -> Bool[Array, "*points"]:
    """The outliers among samples that come from `prepare_samples`."""
    active = samples.w > 0
    with np.errstate(over="ignore"):
        # A large constant would swamp the residuals with rounding errors.
        offset = median(samples.z[0], active)
        samples = samples._replace(z=samples.z - offset)
        problem = _IrlsProblem(
            method=method,
            samples=samples,
            ends=ends,
            offset=offset,
            quantisation=find_quantisation(samples.z[0], active),
        )
        final = loop(
            lambda state: state.settled < _SETTLED_TO_STOP,
            lambda state: _iterate(problem, state),
            _initial_state(problem),
            problem,
        )
    return active & (final.robust_weights == 0)


def _initial_state(problem: _IrlsProblem) -> _IrlsState:
    """Weights for the residuals of the median, at a generous scale."""
    z = problem.samples.z[0]
    weights = problem.samples.w
    residuals = abs(z) * weights**0.5
    steps = problem.quantisation.step * weights**0.5
    sizes = namespace(residuals).maximum(residuals, steps)
    scale = _START_MULTIPLE * quantile(sizes, weights > 0, _START_QUANTILE)
    scale = scale + min_scale(residuals)
    zero: Any = np.int32(0)
    return _IrlsState(
        robust_weights=_cauchy_weights(residuals, scale),
        scale=scale,
        settled=zero,
        iterations=zero,
    )


def _iterate(problem: _IrlsProblem, state: _IrlsState) -> _IrlsState:
    """Fit with the current weights, and choose the next from the residuals."""
    xp = namespace(state)
    samples = problem.samples
    previous = state.robust_weights
    reweighted = samples._replace(
        z=xp.where(previous[None] > 0, samples.z, 0), weights=samples.w * previous
    )
    fit = problem.method.trial_fit(reweighted, problem.ends)
    residuals, to_standard = _leave_one_out_residuals(problem, fit, previous)
    noise, cutoff = _noise_and_cutoff(problem, fit, residuals, to_standard)
    scale, settled = _lower_scale(state, noise)

    hard_weights = (residuals <= cutoff).astype(previous.dtype)
    weights = xp.where(
        settled >= _SETTLED_TO_REJECT, hard_weights, _cauchy_weights(residuals, scale)
    )
    has_converged = (settled > _SETTLED_TO_REJECT) & (weights == previous).all()
    return _IrlsState(
        robust_weights=weights,
        scale=scale,
        settled=xp.where(has_converged, _SETTLED_TO_STOP, settled),
        iterations=state.iterations + 1,
    )


def _noise_and_cutoff(
    problem: _IrlsProblem, fit: FitResult, residuals: Any, to_standard: Any
) -> tuple[Any, Any]:
    """The size of the noise, and the residual beyond which each point is an outlier.

    Both allow for two kinds of rounding: that of floating point, and that to steps.
    `residuals` and `to_standard` are those of `_leave_one_out_residuals`.
    """
    xp = namespace(residuals)
    active = problem.samples.w > 0
    rounding = _rounding_error(problem, fit) * to_standard
    steps = problem.quantisation.step * to_standard

    # The noise is no less than the rounding.
    sigma = mad_sigma(xp.maximum(residuals, rounding), active)
    typical_step = median(steps, active)
    noise = xp.maximum(sigma, typical_step / _STEP_OVER_MIN_SCALE)

    # A residual that rounding could explain is never an outlier.
    is_rounded = problem.quantisation.is_mostly_constant | (
        sigma > typical_step / _STEP_OVER_EXACT_NOISE
    )
    explained = rounding + CUTOFF * steps * is_rounded
    return noise, xp.maximum(outlier_cutoff(residuals, active, sigma), explained)


def _lower_scale(state: _IrlsState, noise: Any) -> tuple[Any, Any]:
    """The next scale on the way down to the noise, and the next count of `settled`."""
    xp = namespace(state)
    scale = xp.clip(
        state.scale / _SCALE_REDUCTION, noise, _MAX_SCALE_OVER_NOISE * noise
    )
    has_settled = scale > _SETTLED_SHARE * state.scale
    settled = xp.where(has_settled, state.settled + 1, state.settled)
    return scale, xp.maximum(settled, state.iterations - _MAX_UNSETTLED_ITERATIONS)


def _cauchy_weights(residuals: Any, scale: Any) -> Any:
    xp = namespace(residuals, scale)
    distance = xp.minimum(residuals, _MAX_DISTANCE * scale) / scale
    return (distance < _ZERO_WEIGHT_DISTANCE) / (1 + (distance / _CAUCHY_WIDTH) ** 2)


def _leave_one_out_residuals(
    problem: _IrlsProblem, fit: FitResult, robust_weights: Any
) -> tuple[Any, Any]:
    """Their standardised sizes, and the factor from a plain residual to one of these.

    Let v be the variance of the fit at a point over that of the point's noise, and h
    the leverage, which is v times the robust weight. Without the point, its residual
    would be r / (1 - h), with a variance of 1 + v / (1 - h) times its noise's. The
    result is that residual divided by its standard deviation, scaled to weight 1.
    """
    xp = namespace(robust_weights)
    x, y, z, _ = problem.samples
    weights = problem.samples.w
    ends = problem.ends
    fitted = to_numpy(values_at(to_device(fit.coeffs), 2, x, y, ends, "clip"))[0]
    variance: Any = 0
    if robust_weights.size < _POINTS_TO_IGNORE_LEVERAGE * fit.coeffs.size:
        factor = fit.statistics().covariance_factor
        variance = weights * unit_variance(factor, degree_of(fit.coeffs), ends, x, y)[0]
    eps = float(np.finfo(robust_weights.dtype).eps)
    complement = xp.maximum(1 - robust_weights * variance, eps**0.5)
    to_standard = xp.sqrt(weights / (complement * (complement + variance)))
    return abs(z[0] - fitted) * to_standard, to_standard


def _rounding_error(problem: _IrlsProblem, fit: FitResult) -> Any:
    """How large a residual the rounding of values and coordinates alone could leave."""
    eps = float(np.finfo(problem.ends.dtype).eps)
    growth = 1 + point_rounding(problem.ends)
    return eps * (abs(problem.offset) + 2 * growth * abs(to_numpy(fit.coeffs)).sum())
