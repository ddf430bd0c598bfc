"""Global minima and zeros, beside SciPy from enough starts to find the same answer."""

import itertools

import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxcheb2 as jc

from .measure import check, race, table

LEAST = -3.306868647475237


def siam(x, y, xp=jnp):
    waves = xp.exp(xp.sin(50 * x)) + xp.sin(60 * xp.exp(y)) + xp.sin(70 * xp.sin(x))
    return waves + xp.sin(xp.sin(80 * y)) - xp.sin(10 * (x + y)) + (x**2 + y**2) / 4


def system(x, y, xp=jnp):
    return [xp.sin(30 * x - y / 30) + y, xp.sin(x / 30 - 30 * y) - x]


def starts():
    rng = np.random.default_rng(0)
    return ((count, rng.uniform(-1, 1, 2)) for count in itertools.count(1))


def scipy_minimum():
    """The starts needed. SciPy is told the answer, so that it knows when to stop."""
    for count, start in starts():
        result = scipy.optimize.minimize(
            lambda z: siam(*z, np), start, bounds=[(-1, 1)] * 2
        )
        if result.fun < LEAST + 1e-9:
            return count


def scipy_zeros():
    found = set()
    for count, start in starts():
        result = scipy.optimize.root(lambda z: system(*z, np), start, tol=1e-13)
        if abs(result.fun).max() < 1e-12 and abs(result.x).max() <= 1:
            found.add(tuple(result.x.round(6)))
        if len(found) == 367:
            return count


def extrema_and_zeros():
    minimum = lambda: jc.approximate(siam).minimum().value
    zeros = lambda: jc.common_zeros(*jc.approximate(system))
    check(minimum(), LEAST, 1e-13)
    check(system(*zeros().T), np.zeros((2, 367)), 1e-13)
    rows = [
        ("SIAM challenge minimum", *race(minimum, scipy_minimum), scipy_minimum()),
        ("367 common zeros", *race(zeros, scipy_zeros), scipy_zeros()),
    ]
    table(("task, construction included", "s", "SciPy, s", "SciPy's starts"), rows)
