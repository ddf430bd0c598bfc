import contextlib
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
from hypothesis import strategies as st
from numpy.polynomial import chebyshev

import jaxcheb2 as jc

SQUARE = ((-1.0, 1.0), (-1.0, 1.0))
UNIT = ((0.0, 1.0), (0.0, 1.0))
SKEW = ((0.5, 2.0), (3.0, -1.0))  # Off centre, and descending in y.


def close(actual, expected, eps_multiple, scale=None):
    """Assert agreement to a multiple of eps, relative to the largest expected value."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert expected.ndim == 0 or actual.shape == expected.shape
    scale = np.abs(expected).max() if scale is None else scale
    error, eps = np.abs(actual - expected).max(), float(np.finfo(actual.dtype).eps)
    assert error <= eps_multiple * eps * scale, f"{error / (eps * scale):.3g} eps"


def reference(p, x, y):
    """p at the points, by NumPy in extended precision."""
    u, v = (
        (2 * np.asarray(z, np.longdouble) - a - b) / (np.longdouble(b) - a)
        for z, (a, b) in zip(np.broadcast_arrays(x, y), p.domain, strict=True)
    )
    return chebyshev.chebval2d(
        u, v, np.moveaxis(np.asarray(p.coeffs), (-2, -1), (0, 1))
    )


def scatter(domain=SQUARE, count=200, seed=1):
    """Random points in the working precision, with the corners and some near edges."""
    rng = np.random.default_rng(seed)
    t = np.concatenate(
        [[[0, 0, 1, 1], [0, 1, 0, 1]], rng.beta(0.6, 0.6, (2, count - 4))], 1
    )
    dtype = jax.dtypes.canonicalize_dtype(float)
    return [
        (a * (1 - s) + b * s).astype(dtype) for s, (a, b) in zip(t, domain, strict=True)
    ]


def random_series(seed, degree=(5, 4), domain=SKEW, shape=()):
    size = (*shape, degree[0] + 1, degree[1] + 1)
    return jc.Cheb2(np.random.default_rng(seed).normal(size=size), domain)


def series(degree=(5, 4), shape=()):
    """A hypothesis strategy. A fixed degree lets examples share compiled code."""
    scaled = lambda seed, power: random_series(seed, degree, shape=shape) * 10.0**power
    return st.builds(scaled, st.integers(0, 2**32), st.integers(-6, 6))


def size(p):
    """A bound on |p|, and the scale of its rounding errors."""
    return float(np.abs(p.coeffs).sum((-2, -1)).max())


def siam(x, y, xp=jax.numpy):
    """Problem 4 of Trefethen's SIAM 100-digit challenge."""
    sin, exp = xp.sin, xp.exp
    waves = exp(sin(50 * x)) + sin(60 * exp(y)) + sin(70 * sin(x)) + sin(sin(80 * y))
    return waves - sin(10 * (x + y)) + (x**2 + y**2) / 4


@contextlib.contextmanager
def compilations():
    """A list that fills with the names of the programs compiled."""
    names = []

    def listen(event, _, fun_name="", **__):
        if event == "/jax/core/compile/backend_compile_duration":
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def run_python(*arguments, limit=120, env=None):
    """The output of a new Python, which must end, and end well, within `limit` seconds.

    That is how a hang is tested. Whatever the process has started is killed with it.
    """
    process = subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=Path(__file__).parents[1],
        env=os.environ | (env or {}),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    try:
        output, errors = process.communicate(timeout=limit)
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.communicate()
    assert process.returncode == 0, errors
    return output


class Counted:
    """f, with a list of the points that it was called at."""

    def __init__(self, f):
        self.f, self.points = f, []

    def __call__(self, x, y):
        self.points.append((x, y))
        return self.f(x, y)


def batched_lapack_calls(lowered):
    """The LAPACK routines that a lowered program calls on several matrices at once."""
    calls = re.findall(r"custom_call @(lapack_\w+)(.*)", lowered.as_text())
    return [name for name, rest in calls if 'num_batch_dims = "0"' not in rest]
