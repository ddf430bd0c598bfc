"""The family of priors, and a weak hyperprior on its seven parameters.

The variance of a term of frequencies (s, t), over that of the noise, is

    exp(a - 2 (S^q + T^q)^(p/q) - g [s, t > 0]),   S = (αs)^d,   T = (βt)^(1/d).

| Parameter | Meaning |
|---|---|
| a | The log of the largest variance: the signal-to-noise ratio |
| α, β | How smooth the surface is along x, and along y |
| p | Whether the terms fall abruptly, as a wave's do, or slowly, as a rough field's |
| g | How nearly the surface is a function of x plus one of y |
| q | The shape of the set of terms kept: a triangle at 1, an ellipse at 2 |
| d | How far the two axes differ in p |

The search works on the vector θ = (a, log α, log β, log p, g, log q, log d).
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Theta = Float[np.ndarray, " 7"]

# The centre of the hyperprior, which matters only if there are few data.
# Test: test_twenty_points.
_CENTRE = np.array([8, -0.7, -0.7, 0.5, 0, 0.7, 0])

# The hyperprior's standard deviations, and for log d the scale of a Cauchy
# distribution.
# Test: test_twenty_points.
_SCALE = np.array([30, 2.5, 2.5, 0.4, 3, 0.4, 0.17])

# A few dozen points cannot tell noise from detail, so the hyperprior also has a penalty
# on a, the log ratio of signal to noise. Its weight is min(points / 16, 1)².
# Calibration: fit/small design, fit/smooth table.
_FULL_PENALTY_POINTS = 16

# The penalty is on max(a, log(0.01 / points)), since no fainter surface could be
# detected.
# Empirical; no test pins its value.
_UNDETECTABLE_VARIANCE = 0.01

# (a, log α, log β) for three smooth surfaces: alike in both axes, rougher in x, and
# rougher in y.
# Empirical; no test pins their values.
_SMOOTH_STARTS = np.array([[5, -1.2, -1.2], [5, -2.2, -0.2], [5, -0.2, -2.2]])

# a, for a start whose terms fall slowly up to some degree and then quickly.
# Empirical; no test pins its value.
_BAND_LIMITED_SIGNAL = 3

# log p, for that start.
# Empirical; no test pins its value.
_BAND_LIMITED_LOG_POWER = 1.2


class PriorParameters(NamedTuple):
    """The parameters under their names in the formula, without logarithms."""

    a: float
    alpha: float
    beta: float
    p: float
    g: float
    q: float
    d: float

    @classmethod
    def of(cls, theta: Theta) -> "PriorParameters":
        """Those that the vector θ stands for."""
        a, log_alpha, log_beta, log_p, g, log_q, log_d = theta.tolist()
        return cls(
            a=a,
            alpha=math.exp(log_alpha),
            beta=math.exp(log_beta),
            p=math.exp(log_p),
            g=g,
            q=math.exp(log_q),
            d=math.exp(log_d),
        )

    def log_spectrum(self, s: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The log of the formula above, at the frequencies (s, t)."""
        a, alpha, beta, p, g, q, d = self
        total = (alpha * s) ** (q * d) + (beta * t) ** (q / d)
        return a - 2 * total ** (p / q) - g * (s * t > 0)


class HyperpriorTerm(NamedTuple):
    """The hyperprior's part in the search's objective, with its derivatives in θ."""

    value: float
    gradient: Float[np.ndarray, " 7"]
    hessian: Float[np.ndarray, "7 7"]


def negative_log_hyperprior(theta: Theta, point_count: int) -> HyperpriorTerm:
    """Minus twice the log of the hyperprior's density, but for a constant."""
    deviation = (theta - _CENTRE) / _SCALE
    terms = deviation**2
    weights = np.ones(len(theta))
    # log d has Cauchy's heavy tails, and the rest are normal. An axis along which the
    # data are exactly linear must be free to differ, or the other would seem smooth.
    # Its weight is that of IRLS, which keeps the approximate Hessian positive.
    weights[-1] = 2 / (1 + terms[-1])
    terms[-1] = 2 * np.log1p(terms[-1])

    penalty_weight = min(point_count / _FULL_PENALTY_POINTS, 1) ** 2
    undetectable = np.log(_UNDETECTABLE_VARIANCE / point_count)
    gradient = 2 * weights * deviation / _SCALE
    gradient[0] += penalty_weight * (theta[0] > undetectable)
    return HyperpriorTerm(
        value=float(terms.sum() + penalty_weight * max(theta[0], undetectable)),
        gradient=gradient,
        hessian=np.diag(2 * weights / _SCALE**2),
    )


def smooth_starts(extent: Float[np.ndarray, " 2"]) -> list[Theta]:
    """Starting values for points that span that share of each axis."""
    starts = _SMOOTH_STARTS + np.log([1, *extent])
    return [np.r_[start, _CENTRE[3:]] for start in starts]


def band_limited_start(degree: np.ndarray) -> Theta:
    """A starting value whose terms fall slowly up to that degree, and then quickly."""
    log_rates = -np.log(degree + 1)
    return np.r_[_BAND_LIMITED_SIGNAL, log_rates, _BAND_LIMITED_LOG_POWER, _CENTRE[4:]]
