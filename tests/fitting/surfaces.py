"""Noisy data whose truth is known."""

import numpy as np
from numpy import exp

GRID = np.meshgrid(*[np.linspace(0, 1, 31)] * 2, indexing="ij")


def hills(x, y):
    return (
        exp(-12 * ((x - 0.3) ** 2 + (y - 0.3) ** 2)) - exp(-20 * (x - y - 0.4) ** 2) / 3
    )


wave = lambda x, y: np.sin(14 * x) * (1 + y) / 2
gentle = lambda x, y: np.sin(3 * x * y) + x
bilinear = lambda x, y: x + x * y / 2


def noisy(f, count=500, noise=0.05, seed=0):
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0, 1, (2, count))
    return x, y, f(x, y) + noise * rng.normal(size=count)


def errors(p, f):
    return abs(np.asarray(p(*GRID)) - f(*GRID))


def rms(p, f):
    return np.sqrt(np.mean(errors(p, f) ** 2))


def coverage(p, report, f):
    return np.mean(errors(p, f) <= 1.96 * np.asarray(report.stderr(*GRID)))
