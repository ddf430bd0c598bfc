"""What the tests of the incremental loop and of noise share."""

import numpy as np

import jaxcheb2 as jc

DENSE_POINTS = np.cos(np.pi * (np.arange(101) + 0.5) / 101)

# Three ways to pass a function so that JAX cannot trace it.
WRAPPERS = {
    "black box": jc.blackbox,
    "Python": lambda f: lambda x, y: f(float(x), float(y)),
    "NumPy": lambda f: lambda x, y: f(np.asarray(x), np.asarray(y)),
}


def largest_error(p, f):
    exact = f(DENSE_POINTS[:, None], DENSE_POINTS)
    return abs(p.grid(DENSE_POINTS, DENSE_POINTS) - exact).max()
