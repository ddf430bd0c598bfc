"""Hard functions in NumPy, and a search for the largest error of a series."""

import numpy as np
from scipy import special

import jaxcheb2 as jc

# The strikes and the times to expiry for `call_price`.
OPTION_DOMAIN = ((0.5, 2.0), (0.0, 2.0))


def kink(x, y):
    return abs(x - 0.3) * np.cos(y)


def cone(x, y):
    return np.hypot(x - 0.3, y + 0.2)


def call_price(strike, time, volatility=0.2, xp=np, cdf=special.ndtr):
    """Black and Scholes' price for a spot of 1. It is NaN at the money at expiry."""
    spread = volatility * xp.sqrt(time)
    d = -xp.log(strike) / spread + spread / 2
    return cdf(d) - strike * cdf(d - spread)


def relu_network(x, y):
    """A random network with two hidden layers, which has many oblique kinks."""
    rng, layer = np.random.default_rng(0), np.stack([x, y], -1)
    for width in 2, 12:
        weights = rng.normal(size=(width, 12)) / np.sqrt(width)
        layer = np.maximum(layer @ weights + rng.normal(size=12) / 2, 0)
    return layer @ rng.normal(size=12)


def points(s, count=6000):
    """Random x and y in the series' type, spread over the patches, some on edges."""
    rng = np.random.default_rng(1)
    boxes = s.boxes[rng.integers(0, len(s.boxes), count)]
    t = rng.beta(0.5, 0.5, (count, 2))
    t = np.where(rng.random(t.shape) < 0.125, t.round(), t)
    z = np.clip(boxes[..., 0] * (1 - t) + boxes[..., 1] * t, *np.sort(s.domain).T)
    return z.astype(np.finfo(s.coeffs.dtype).dtype).T


def errors(s, f, *special_points):
    """|s - f| and |f| at `points(s)` and the `special_points`, where f is finite."""
    x, y = points(s)
    for k, point in enumerate(special_points):
        x[k], y[k] = point
    with np.errstate(all="ignore"):
        exact = np.asarray(f(x.astype(float), y.astype(float)))
    known = np.isfinite(exact)
    return abs(np.asarray(s(x, y)) - exact)[known], abs(exact)[known]


def checked_piecewise(f, domain=((-1, 1), (-1, 1)), *special_points, **options):
    """`jc.piecewise`, asserting that it is within 3 tolerances and estimates its error.

    The error is also measured at the `special_points`, where f is hardest.
    """
    s, report = jc.piecewise(f, domain, full_output=True, **options)
    error, size = errors(s, f, *special_points)
    eps = np.finfo(s.coeffs.dtype).eps
    assert report.converged and not len(report.failed)
    assert error.max() <= 3 * options.get("rtol", 32 * eps) * size.max()
    assert error.max() / 3 <= report.error <= 10 * error.max() + 16 * eps * size.max()
    assert (report.patches, report.degree) == (len(s.boxes), s.degree)
    return s
