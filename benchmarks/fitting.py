"""Least squares beside NumPy."""

import numpy as np
from numpy.polynomial import chebyshev

import jaxcheb2 as jc

from .measure import check, fresh, race, table

SQUARE = (-1, 1), (-1, 1)


def _scattered(name, x, y):
    z = np.cos(3 * x * y) / (2 + x)
    ours = lambda: jc.fit(x, y, z, 15, SQUARE)
    theirs = lambda: np.linalg.lstsq(chebyshev.chebvander2d(x, y, (15, 15)), z)[0]
    check(ours()(x, y), jc.Cheb2(theirs().reshape(16, 16))(x, y), 1e-11)
    a, b = race(ours, theirs)
    return name, "`chebvander2d`, `lstsq`", 1e3 * a, 1e3 * b, b / a


def _table(name, holes):
    t = np.linspace(-1, 1, 2000)
    p = jc.interpolate(lambda x, y: np.cos(3 * x * y), 15)
    values, basis = np.asarray(p.grid(t, t)), chebyshev.chebvander(t, 15)
    weights = 1.0 * (np.hypot(t[:, None], t) > 0.2) if holes else None
    ours = lambda: jc.fit_grid(t, t, values, 15, weights=weights)
    theirs = lambda: np.linalg.lstsq(basis, np.linalg.lstsq(basis, values)[0].T)[0].T
    for coeffs in ours().coeffs, theirs():
        check(coeffs, p.coeffs, 1e-13)
    a, b = race(ours, theirs)
    return name, "`lstsq` twice, no holes", 1e3 * a, 1e3 * b, b / a


def least_squares():
    x, y = np.random.default_rng(0).uniform(-1, 1, (2, 2**19))
    rows = [
        _scattered("2¹⁹ points on the square", x, y),
        _scattered(
            "2¹⁹ points on a disc, by QR",
            abs(x) ** 0.5 * np.cos(np.pi * y),
            abs(x) ** 0.5 * np.sin(np.pi * y),
        ),
        _table("2,000² table", holes=False),
        _table("2,000² table with a hole", holes=True),
    ]
    table(("degree (15, 15)", "NumPy's way", "ms", "NumPy, ms", "times faster"), rows)
    setup = "x, y, z = np.random.default_rng(0).uniform(-1, 1, (3, 10**7))"
    seconds, memory, _ = fresh(setup, "jc.fit(x, y, z, 15).coeffs.block_until_ready()")
    table(
        ("first `fit` in a process", "s", "MB beyond the data"),
        [("10⁷ points", seconds, memory)],
    )
