"""Timing, checking and printing."""

import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev

import jaxcheb2 as jc

POINTS = 2**17


def race(*contestants, seconds=1.5):
    """Each one's best time in seconds. They take turns, so drift hits all alike."""
    for f in contestants:
        jax.block_until_ready(f())
    best, deadline, rounds = (
        [np.inf] * len(contestants),
        time.perf_counter() + seconds,
        0,
    )
    while rounds < 3 or time.perf_counter() < deadline:
        rounds += 1
        for i, f in enumerate(contestants):
            time.sleep(0.01)  # Let the last one's threads stop spinning.
            stop = time.perf_counter() + 0.03
            while (start := time.perf_counter()) < stop:
                jax.block_until_ready(f())
                best[i] = min(best[i], time.perf_counter() - start)
    return best


def check(actual, expected, tolerance):
    """Nothing is timed until it is right."""
    np.testing.assert_allclose(actual, expected, 0, tolerance, equal_nan=False)


def problem(n, m, points=POINTS, dtype=np.float64):
    """An undecayed series of size about 1, points, and a check of values there."""
    rng = np.random.default_rng(0)
    coeffs = (rng.normal(size=(n, m)) / np.sqrt(n * m)).astype(dtype)
    x, y = rng.uniform(-1, 1, (2, points)).astype(dtype)
    exact = chebyshev.chebval2d(
        *(a.astype(np.longdouble) for a in (x[:16], y[:16], coeffs))
    )

    rounding = (20 + 4 * max(n, m)) * np.finfo(dtype).eps

    def verify(values, tolerance=rounding):
        check(np.asarray(values)[:16], exact.astype(float), tolerance)

    return jc.Cheb2(coeffs), jnp.asarray(x), jnp.asarray(y), verify


def fresh(setup, statement):
    """(seconds, MB added to the peak, peak MB) of a statement in a new process."""
    code = f"""
import time, jax, jax.numpy as jnp, numpy as np, jaxcheb2 as jc
jax.config.update("jax_enable_x64", True)
peak = lambda: int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1e3
{setup}
before, start = peak(), time.perf_counter()
{statement}
print(time.perf_counter() - start, peak() - before, peak())
"""
    output = subprocess.run(
        [sys.executable, "-c", code], check=True, stdout=subprocess.PIPE
    )
    return [float(word) for word in output.stdout.split()]


def table(header, rows):
    def cell(value):
        if isinstance(value, str):
            return value
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"

    print("\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        print("| " + " | ".join(map(cell, row)) + " |", flush=True)
