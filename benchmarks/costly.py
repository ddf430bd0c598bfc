"""The samples that a black box costs, and what workers gain."""

import itertools
import math
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy import cos, exp, log, sin, sqrt, tanh
from numpy.polynomial import chebyshev

import jaxcheb2 as jc

from .measure import check, table

GALLERY = {
    "exp(xy)": lambda x, y: exp(x * y),
    "cos(3x + 2y)": lambda x, y: cos(3 * x + 2 * y),
    "sin(10x) cos(y)": lambda x, y: sin(10 * x) * cos(y),
    "cos(10xy)": lambda x, y: cos(10 * x * y),
    "1/(1 + 4r²)": lambda x, y: 1 / (1 + 4 * (x * x + y * y)),
    "1/(3 + x + y)": lambda x, y: 1 / (3 + x + y),
    "log(2.2 + x + y)": lambda x, y: log(2.2 + x + y),
    "√(1.1 + xy)": lambda x, y: sqrt(1.1 + x * y),
    "a Gaussian peak": lambda x, y: exp(-8 * ((x - 0.2) ** 2 + (y + 0.3) ** 2)),
    "tanh(3x − y)": lambda x, y: tanh(3 * x - y),
    "a damped oscillator": lambda x, y: exp(-(1.5 + x)) * cos(2 * (2.5 + y)),
    "x³ − xy²": lambda x, y: x**3 - x * y * y,
    "∣x∣⁵ + y": lambda x, y: abs(x) ** 5 + y,
}
TOLERANCES = 10.0 ** -np.arange(3, 9)
FINE = -cos(np.pi * (np.arange(200) + 0.5) / 200)


def _smallest_grid(f, tolerance):
    """The fewest points of a Chebyshev grid whose interpolant meets the tolerance."""
    truth = f(FINE[:, None], FINE[None])
    nodes = lambda n: chebyshev.chebpts2(n + 1)
    table = lambda z, n: chebyshev.chebvander(z, n)
    spread = [None] + [
        table(FINE, n) @ np.linalg.inv(table(nodes(n), n)) for n in range(1, 130)
    ]
    degrees = itertools.product(range(1, 130), repeat=2)
    for n, m in sorted(degrees, key=lambda d: (d[0] + 1) * (d[1] + 1)):
        values = f(nodes(n)[:, None], nodes(m)[None])
        if abs(spread[n][::9] @ values @ spread[m].T - truth[::9]).max() > tolerance:
            continue
        if abs(spread[n] @ values @ spread[m].T - truth).max() <= tolerance:
            return (n + 1) * (m + 1)
    raise AssertionError("No grid up to degree 129 will do.")


def _run(f, rtol):
    """The samples over those of the smallest grid, and the error over two measures."""
    p, report = jc.approximate(jc.blackbox(f), rtol=rtol, full_output=True)
    truth = f(FINE[:, None], FINE[None])
    error, tolerance = abs(p.grid(FINE, FINE) - truth).max(), rtol * abs(truth).max()
    check(error, 0, tolerance)
    floor = 1e-14 * abs(truth).max()
    least = _smallest_grid(f, tolerance)
    return report.samples / least, error / tolerance, error / max(report.error, floor)


def _seconds(workers):
    def slow(x, y):
        time.sleep(0.05)
        return math.cos(3 * x + 2 * y)

    with ThreadPoolExecutor(workers) as pool:
        start = time.perf_counter()
        p = jc.approximate(jc.blackbox(slow, executor=pool), rtol=1e-6)
        seconds = time.perf_counter() - start
    check(p(0.3, 0.2), math.cos(1.3), 1e-6)
    return seconds


def samples_and_workers():
    runs = {name: [_run(f, rtol) for rtol in TOLERANCES] for name, f in GALLERY.items()}
    runs["all"] = [*itertools.chain(*runs.values())]
    table(
        (
            "rtol from 1e-3 to 1e-8",
            "samples over the smallest grid's, median",
            "worst",
            "worst error over tolerance",
            "over `report.error`",
        ),
        [(name, np.median(r, 0)[0], *np.max(r, 0)) for name, r in runs.items()],
    )
    one, eight = _seconds(1), _seconds(8)
    header = "a function that sleeps 50 ms", "1 worker, s", "8 workers, s", "ratio"
    table(header, [("rtol=1e-6", one, eight, one / eight)])
