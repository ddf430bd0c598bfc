"""Find the outliers of one output, so that an ordinary fit can leave them out.

Starting from the median, each step fits again with Cauchy's weights, under which a far
point pulls the less the farther it is. Their scale comes down gradually, so that a
true peak is found before it could be taken for outliers. The last steps cut outright.
A point is judged against the fit without it: in a corner the fit would follow it. The
constants are empirical.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._runtime.differentiation import stop_gradient
from ..._runtime.errors import require
from ..._runtime.padding import degree_of
from ..._runtime.placement import to_device
from ..._runtime.tracing import in_trace, loop, namespace, to_numpy
from ..._series.points import values_at
from ..auto import Auto
from ..fixed import Fixed
from ..least_squares import Samples
from ..report import Fit
from ..uncertainty import unit_variance
from .rounding import Rounding, find_rounding

# In standard deviations: where a weight is a half, and where an outlier begins.
_CAUCHY, _CUT, _CLOSE_CUT = 2.4, 3.3, 2.5
# The steps that are taken once the scale has come down: with weights, and in all.
_SOFT_STEPS, _LAST_STEP = 2, 5
_MOST_STEPS = 60
# With this many points for each coefficient, no one of them moves the fit much.
_PLENTY = 500


class _State(NamedTuple):
    trust: Float[Array, "*points"]  # The share of its weight that each point keeps.
    scale: Float[Array, ""]
    settled: Int[Array, ""]  # The steps since the scale came down.
    steps: Int[Array, ""]


def _quantile(values: Any, live: Any, share: float) -> Any:
    xp = namespace(values, live)
    place = (share * (live.sum() - 1) + 0.5).astype(np.int32)
    return xp.sort(xp.where(live, values, np.inf).ravel())[place]


def _least(like: Any) -> float:
    """A scale for data that are all equal."""
    return float(np.finfo(like.dtype).tiny) ** 0.8


def _cauchy(misses: Any, scale: Any) -> Any:
    t = namespace(misses, scale).minimum(misses, 1e4 * scale) / scale
    return (t < 9e3) / (1 + (t / _CAUCHY) ** 2)  # Zero far out, where squares overflow.


def _misses(fit: Fit, data: Samples, ends: Array, trust: Any) -> tuple[Any, Any]:
    """The residuals of fits that each leave one point out, in units of their standard
    deviation over the noise's. Also the factor that takes a residual to those units."""
    weights: Any = data.weights
    xp = namespace(trust)
    values = to_numpy(
        values_at(to_device(fit.coeffs), 2, data.x, data.y, ends, "clip")
    )[0]
    spread: Any = 0
    if trust.size < _PLENTY * fit.coeffs.size:
        root, degree = fit.figures().root, degree_of(fit.coeffs)
        spread = weights * unit_variance(root, degree, ends, data.x, data.y)[0]
    eps = float(np.finfo(trust.dtype).eps)
    free = xp.maximum(1 - trust * spread, eps**0.5)  # One less the leverage.
    units = xp.sqrt(weights / (free * (free + spread)))
    return abs(data.z[0] - values) * units, units


def _rounding_error(fit: Fit, ends: Array, median: Any) -> Any:
    """How large a residual floating point alone could leave."""
    eps = float(np.finfo(ends.dtype).eps)
    blur = 1 + (abs(ends).max(1) / abs(ends[:, 1] - ends[:, 0])).sum()
    return eps * (abs(median) + 2 * blur * abs(to_numpy(fit.coeffs)).sum())


def _refined(misses: Any, live: Any, sigma: Any, cut: float) -> Any:
    """The noise again, from the points within the cut: outliers inflate the median."""
    density = math.exp(-(cut**2) / 2) / math.sqrt(2 * math.pi)
    kept = 1 - 2 * cut * density / math.erf(cut / math.sqrt(2))  # Of normal variance.
    for _ in range(3):
        near = live & (misses <= cut * sigma)
        squares = namespace(misses).where(near, misses / sigma, 0) ** 2
        mean = squares.sum() / near.sum().astype(misses.dtype)
        sigma = sigma * (mean / kept) ** 0.5 + _least(misses)
    return sigma


def _cut(misses: Any, live: Any, sigma: Any) -> Any:
    """Where outliers begin: closer in, if far more points lie just out than should."""
    close, usual = (c * _refined(misses, live, sigma, c) for c in (_CLOSE_CUT, _CUT))
    found = (live & (misses > close) & (misses < 2.4 * close)).sum()
    expected = math.erfc(_CLOSE_CUT / math.sqrt(2)) * live.sum()
    return namespace(misses).where(found > expected + 3 * expected**0.5, close, usual)


def _median(z: Any, live: Any) -> Any:
    middle = _quantile(z.real, live, 0.5)
    return middle + 1j * _quantile(z.imag, live, 0.5) if np.iscomplexobj(z) else middle


def _start(z: Any, weights: Any, rounding: Rounding) -> _State:
    misses = abs(z) * weights**0.5
    typical = namespace(misses).maximum(misses, rounding.step * weights**0.5)
    scale = 10 * _quantile(typical, weights > 0, 0.75) + _least(misses)
    zero: Any = np.int32(0)
    return _State(_cauchy(misses, scale), scale, zero, zero)


def _step(
    method: Fixed | Auto,
    data: Samples,
    ends: Array,
    median: Any,
    rounding: Rounding,
    state: _State,
) -> _State:
    """The values in `data` have had their `median` taken off."""
    weights: Any = data.weights
    xp, trust, live = namespace(state), state.trust, weights > 0
    kept = Samples(
        data.x, data.y, xp.where(trust[None] > 0, data.z, 0), weights * trust
    )
    fit = method.attempt(kept, ends)
    misses, units = _misses(fit, data, ends, trust)
    floor, step = _rounding_error(fit, ends, median) * units, rounding.step * units
    typical = lambda sizes: _quantile(sizes, live, 0.5)
    # The median of a normal variable's size is 0.6745 standard deviations.
    sigma = typical(xp.maximum(misses, floor)) / 0.6745 + _least(misses)
    # Values in steps are exact, not rounded, if a sloping surface passes through them.
    is_rounded = rounding.is_mostly_equal | (sigma > typical(step) / 20)
    lowest = xp.maximum(sigma, typical(step) / 3)
    scale = xp.clip(state.scale / 3, lowest, 30 * lowest)
    settled = xp.where(scale > 0.8 * state.scale, state.settled + 1, state.settled)
    settled = xp.maximum(settled, state.steps - _MOST_STEPS)
    harmless = floor + _CUT * step * is_rounded
    cut = (misses <= xp.maximum(_cut(misses, live, sigma), harmless)).astype(
        trust.dtype
    )
    new = xp.where(settled >= _SOFT_STEPS, cut, _cauchy(misses, scale))
    is_done = (settled > _SOFT_STEPS) & (new == trust).all()
    return _State(new, scale, xp.where(is_done, _LAST_STEP, settled), state.steps + 1)


def prepared(method: Fixed | Auto, data: Samples, ends: Array) -> tuple[Samples, Array]:
    """The data with weights, and without derivatives or NaNs, if they are enough."""
    xp: Any = jnp if in_trace(method, data, ends) else np
    weights = (
        xp.ones(data.z.shape[1:], ends.dtype) if data.weights is None else data.weights
    )
    x, y, z, weights, ends = map(xp.asarray, stop_gradient((*data[:3], weights, ends)))
    live, needed = weights > 0, 2 * method.needed
    message = (
        f"To tell outliers, this fit takes {needed} points of positive weight. "
        "Add points, lower the degree, or leave out robust."
    )
    ends = require(ends, live.sum() < needed, message)
    # Points of weight 0 may be NaN.
    x, y = (xp.where(xp.isnan(a), ends[k, 0], a) for k, a in enumerate((x, y)))
    return Samples(x, y, xp.where(live[None], z, 0), weights), ends


def search(method: Fixed | Auto, data: Samples, ends: Array) -> Bool[Array, "*points"]:
    """The outliers among `prepared` data."""
    weights: Any = data.weights
    live = weights > 0
    with np.errstate(over="ignore"):
        # A large constant would swamp the residuals with rounding errors.
        median = _median(data.z[0], live)
        data = data._replace(z=data.z - median)
        rounding = find_rounding(data.z[0], live)
        step = functools.partial(_step, method, data, ends, median, rounding)
        goes_on = lambda state: state.settled < _LAST_STEP
        start = _start(data.z[0], weights, rounding)
        found = loop(goes_on, step, start, method, data, ends)
    return live & (found.trust == 0)
