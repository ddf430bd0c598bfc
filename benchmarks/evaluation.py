"""Evaluation beside other libraries."""

from pathlib import Path

import ducc0
import interpax
import jax
import jax.numpy as jnp
import numba
import numpy as np
import orthax
from chebyshevnd import clenshaw_2d
from matplotlib.figure import Figure
from numpy.polynomial import chebyshev

import jaxcheb2 as jc

from .measure import POINTS, check, problem, race, table


@numba.njit(parallel=True)
def numba_many(coeffs, x, y):
    values = np.empty(len(x))
    for i in numba.prange(len(x)):
        values[i] = clenshaw_2d(coeffs, x[i], y[i])
    return values


def ducc(coeffs, x, y):
    k, j = (abs(np.arange(1 - size, size)) for size in coeffs.shape)
    modes = coeffs[k[:, None], j] / np.outer(1 + (k > 0), 1 + (j > 0))
    angles = np.stack([np.arccos(x), np.arccos(y)], 1)
    options = {"forward": False, "epsilon": 3e-13, "nthreads": 2}
    return ducc0.nufft.u2nu(grid=modes.astype(complex), coord=angles, **options).real


def _against_peers(n):
    p, x, y, verify = problem(n, n)
    c, xs, ys = map(np.asarray, (p.coeffs, x, y))
    # Peers get fewer points on large series, and their times are scaled up.
    few = min(POINTS, 2**27 // n**2)
    jitted, xf, yf = jax.jit(orthax.chebyshev.chebval2d), x[:few], y[:few]
    mapped = jax.jit(lambda p, x, y: jax.vmap(p)(x, y))
    runs = {
        "jaxcheb2": (lambda: p(x, y), 1),
        "vmap": (lambda: mapped(p, x, y), 1),
        "NumPy": (lambda: chebyshev.chebval2d(xs[:few], ys[:few], c), POINTS / few),
        "orthax": (lambda: jitted(xf, yf, p.coeffs), POINTS / few),
        "ChebyshevND": (lambda: numba_many(c, xs[:few], ys[:few]), POINTS / few),
        "ducc0": (lambda: ducc(c, xs, ys), 1),
    }
    for name, (run, _) in runs.items():
        verify(run(), *[1e-11] * (name == "ducc0"))
    times = race(*(run for run, _ in runs.values()), seconds=3)
    return {name: 1e3 * t * runs[name][1] for name, t in zip(runs, times, strict=True)}


def peers():
    sizes = 8, 16, 32, 64, 128, 256, 1024
    results = [_against_peers(n) for n in sizes]
    times = {name: np.array([r[name] for r in results]) for name in results[0]}
    ours, mapped = times["jaxcheb2"], times.pop("vmap")
    fastest = np.min([times[name] for name in ("NumPy", "orthax", "ChebyshevND")], 0)
    rows = [[f"{name}, ms", *row] for name, row in times.items()]
    rows.append(["fastest Chebyshev peer / jaxcheb2", *fastest / ours])
    rows.append(["jaxcheb2 / ducc0", *ours / times["ducc0"]])
    rows.append(["vmap over points / direct call", *mapped / ours])
    table(["coefficients", *(f"{n}²" for n in sizes)], rows)

    ax = Figure((6, 4), layout="constrained").add_subplot()
    for name, row in times.items():
        ax.loglog(
            np.array(sizes) - 1, row, "o-", label=name, lw=3 if row is ours else 1
        )
    ax.set(xlabel="degree in each variable", ylabel="ms for 131,072 scattered points")
    ax.legend()
    ax.figure.savefig(Path(__file__).parents[1] / "docs/images/evaluation.png", dpi=110)


STEPS = 20_000


@numba.njit
def numba_orbit(coeffs, x, y):
    for _ in range(STEPS):
        x, y = 0.5 * x + 0.01 * clenshaw_2d(coeffs, x, y), 0.5 * y + 0.1 * x
    return x


@jax.jit
def orbit(p, x, y):
    def step(z, _):
        x, y = z
        return (0.5 * x + 0.01 * p(x, y), 0.5 * y + 0.1 * x), None

    return jax.lax.scan(step, (x, y), length=STEPS)[0][0]


def _latency(n):
    p = problem(n, n)[0]
    c, trivial = np.asarray(p.coeffs), jax.jit(lambda x, y: x + y)
    ours, theirs = lambda: orbit(p, 0.1, 0.2), lambda: numba_orbit(c, 0.1, 0.2)
    check(ours(), theirs(), 1e-14)
    check(p(0.1, 0.2), chebyshev.chebval2d(0.1, 0.2, c), 1e-14)
    a, b, call, least = race(
        ours, theirs, lambda: p(0.1, 0.2), lambda: trivial(0.1, 0.2)
    )
    return f"{n}²", 1e9 * a / STEPS, 1e9 * b / STEPS, a / b, 1e6 * call, call / least


def latency():
    header = (
        "coefficients",
        "scan step, ns",
        "ChebyshevND, ns",
        "ratio",
        "call on scalars, µs",
        "over a trivial jitted call",
    )
    table(header, map(_latency, (8, 32)))


def spline():
    f = lambda x, y: jnp.cos(10 * x * y**2) + jnp.exp(-(x**2))
    _, x, y, _ = problem(1, 1)
    call = jax.jit(lambda g, x, y: g(x, y))

    def row(name, g):
        error = float(abs(call(g, x, y) - f(x, y)).max())
        return name, f"{error:.0e}", 1e3 * race(lambda: call(g, x, y))[0]

    def bicubic(n):
        t = jnp.linspace(-1, 1, n)
        return interpax.Interpolator2D(t, t, f(t[:, None], t[None]), "cubic2")

    rows = [row(f"interpax, {n}² knots", bicubic(n)) for n in (16, 64, 256, 1024)]
    for rtol in 1e-2, 1e-6, 1e-10, None:
        p = jc.approximate(f, rtol=rtol)
        rows.append(row(f"jaxcheb2, degree {p.degree}", p))
    table(("method", "largest error", "ms"), rows)
