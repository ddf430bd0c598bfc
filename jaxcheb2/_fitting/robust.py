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

from .._checks import in_trace, namespace, require, warn_if
from .._compile import constant, fetch, loop, promoting
from .._ladder import degree_of, to_device
from .._series.domain import Domain
from .._series.points import values_at
from .audit import audit
from .auto import Auto
from .data import Data
from .fixed import Fixed
from .least_squares import Samples
from .report import Fit
from .uncertainty import unit_variance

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
    deviation over the noise's. Also how large rounding alone could make them."""
    weights: Any = data.weights
    xp = namespace(trust)
    values = fetch(values_at(to_device(fit.coeffs), 2, data.x, data.y, ends, "clip"))[0]
    spread: Any = 0
    if trust.size < _PLENTY * fit.coeffs.size:
        root, degree = fit.figures().root, degree_of(fit.coeffs)
        spread = weights * unit_variance(root, degree, ends, data.x, data.y)[0]
    eps = float(np.finfo(trust.dtype).eps)
    free = xp.maximum(1 - trust * spread, eps**0.5)  # One less the leverage.
    units = xp.sqrt(weights / (free * (free + spread)))
    blur = 1 + (abs(ends).max(1) / abs(ends[:, 1] - ends[:, 0])).sum()
    rounding = 2 * eps * blur * abs(fetch(fit.coeffs)).sum() * units
    return xp.maximum(abs(data.z[0] - values) * units - rounding, 0), rounding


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


def _start(z: Any, weights: Any) -> _State:
    live = weights > 0
    middle = _quantile(z.real, live, 0.5)
    if np.iscomplexobj(z):
        middle = middle + 1j * _quantile(z.imag, live, 0.5)
    misses = abs(z - middle) * weights**0.5
    scale = 10 * _quantile(misses, live, 0.75) + _least(misses)
    zero: Any = np.int32(0)
    return _State(_cauchy(misses, scale), scale, zero, zero)


def _step(method: Fixed | Auto, data: Samples, ends: Array, state: _State) -> _State:
    weights: Any = data.weights
    xp, trust, live = namespace(state), state.trust, weights > 0
    kept = Samples(
        data.x, data.y, xp.where(trust[None] > 0, data.z, 0), weights * trust
    )
    misses, rounding = _misses(method.attempt(kept, ends), data, ends, trust)
    # The median of a normal variable's size is 0.6745 standard deviations.
    sigma = _quantile(misses + rounding, live, 0.5) / 0.6745 + _least(misses)
    scale = xp.clip(state.scale / 3, sigma, 30 * sigma)
    settled = xp.where(scale > 0.8 * state.scale, state.settled + 1, state.settled)
    settled = xp.maximum(settled, state.steps - _MOST_STEPS)
    cut = (misses <= _cut(misses, live, sigma)).astype(trust.dtype)
    new = xp.where(settled >= _SOFT_STEPS, cut, _cauchy(misses, scale))
    is_done = (settled > _SOFT_STEPS) & (new == trust).all()
    return _State(new, scale, xp.where(is_done, _LAST_STEP, settled), state.steps + 1)


@promoting
def _outliers(
    method: Fixed | Auto, data: Samples, ends: Array
) -> Bool[Array, "*points"]:
    xp: Any = jnp if in_trace(method, data, ends) else np
    weights = (
        xp.ones(data.z.shape[1:], ends.dtype) if data.weights is None else data.weights
    )
    x, y, z, weights, ends = map(xp.asarray, constant((*data[:3], weights, ends)))
    live, needed = weights > 0, 2 * method.needed
    message = (
        f"To tell outliers, this fit takes {needed} points of positive weight. "
        "Add points, lower the degree, or leave out robust."
    )
    ends = require(ends, live.sum() < needed, message)
    # Points of weight 0 may be NaN.
    x, y = (xp.where(xp.isnan(a), ends[k, 0], a) for k, a in enumerate((x, y)))
    data = Samples(x, y, xp.where(live[None], z, 0), weights)
    step = functools.partial(_step, method, data, ends)
    goes_on = lambda state: state.settled < _LAST_STEP
    with np.errstate(over="ignore"):
        start = _start(data.z[0], weights)
        found = loop(goes_on, step, start, method, data, ends)
    outliers = live & (found.trust == 0)
    warn_if(
        5 * outliers.sum() > live.sum(),
        "More than a fifth of the values were left out as outliers. If they are "
        "genuine, as where most values are equal or the noise is uneven, pass weights "
        "or leave out robust.",
    )
    return outliers


def fit_robustly(
    method: Fixed | Auto, data: Data, domain: Domain
) -> tuple[Fit, Domain]:
    """The ordinary fit of one output, without its outliers."""
    outliers = _outliers(method, data.samples, audit(data, domain, 1)[1])
    fit, domain = method.fit(data.part(data.samples.z, outliers), domain)
    marked = lambda: fit.figures()._replace(outliers=outliers[None])
    return Fit(fit.coeffs, marked), domain
