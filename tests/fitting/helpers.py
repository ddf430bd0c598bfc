"""Data, dense references and shorthands that several files of tests share."""

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy.interpolate import RectBivariateSpline

import jaxcheb2 as jc
from tests.helpers import UNIT, close

# --- Noisy data on [-1, 1]² ---

COORDINATES = np.linspace(-1, 1, 41)
waves_and_saddle = lambda x, y: np.sin(3 * x) * np.cos(2 * y) + x * y


def noisy_rows(rng, count, noise=0.05):
    """The rows x, y and z of noisy samples of `waves_and_saddle`."""
    x, y = rng.uniform(-1, 1, (2, count))
    return np.stack([x, y, waves_and_saddle(x, y) + noise * rng.normal(size=count)])


def max_error(p):
    """The largest difference from `waves_and_saddle`."""
    expected = waves_and_saddle(COORDINATES[:, None], COORDINATES)
    return np.abs(p.grid(COORDINATES, COORDINATES) - expected).max()


# --- Dense references ---


def design_matrix(x, y, degree):
    return chebyshev.chebvander2d(np.asarray(x, float), np.asarray(y, float), degree)


def bending_rows(degree):
    """L with |L c|² the bending energy, by NumPy's Gauss quadrature."""
    t, w = legendre.leggauss(max(degree) + 1)
    rows = lambda n, k: (
        np.sqrt(w)[:, None]
        * chebyshev.chebval(t, chebyshev.chebder(np.eye(n + 1), k)).T
    )
    terms = [(2, 0, 1), (1, 1, 2**0.5), (0, 2, 1)]
    return np.concatenate(
        [s * np.kron(rows(degree[0], i), rows(degree[1], j)) for i, j, s in terms]
    )


# --- A table of the plane 1 + x + 2y, with one entry that may be missing ---

G = np.linspace(0, 1, 12)
X, Y = np.meshgrid(G, G, indexing="ij")
Z = 1 + X + 2 * Y
HOLE = np.arange(144).reshape(12, 12) == 65
WITH_SENTINEL = np.where(HOLE, -9999, Z)


def assert_is_the_plane(p, outputs=()):
    close(
        p.grid([0, 1], [0, 1]), np.broadcast_to([[1, 3], [2, 4]], (*outputs, 2, 2)), 20
    )


# --- Fits on the unit square, with their reports ---


def fit_auto(x, y, z, domain=UNIT, **options):
    return jc.fit(x, y, z, "auto", domain, full_output=True, **options)


def fit_auto_table(f, rows, columns):
    """The fit to an exact table of f, its report, and a spline through the table."""
    x, y = np.linspace(0, 1, rows), np.linspace(0, 1, columns)
    z = f(x[:, None], y[None])
    spline = RectBivariateSpline(x, y, z, ky=min(columns - 1, 3)).ev
    return *jc.fit_grid(x, y, z, "auto", full_output=True), spline


# One in twenty of the 500 points that `noisy` draws.
IS_OUTLIER = np.arange(500) % 20 == 7


def fit_robust(x, y, z, degree=4, **options):
    return jc.fit(x, y, z, degree, UNIT, robust=True, full_output=True, **options)
