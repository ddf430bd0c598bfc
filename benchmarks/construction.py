"""Making series: the transform, adaptivity, compile time, and batched quadrature."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import quadax
import scipy.fft
import scipy.integrate
import scipy.special

import jaxcheb2 as jc

from .measure import check, fresh, problem, race, table


def papers_loop(f):
    """Scheiber's algorithm in plain NumPy."""
    n = 8
    while True:
        t = np.cos(np.pi * np.arange(n + 1) / n)
        values = np.pad(f(*np.meshgrid(t, t, indexing="ij"), np), (0, n - 1), "reflect")
        a = np.fft.fft2(values).real[: n + 1, : n + 1] / n**2
        a[[0, -1]] /= 2
        a[:, [0, -1]] /= 2
        if max(abs(a[-2:]).max(), abs(a[:, -2:]).max()) < 1e-15:
            return np.where(abs(a) < 1e-15, 0, a)
        n *= 2


def _adaptive(name, f):
    p = jc.approximate(f)
    check(p.coeffs, jc.Cheb2(papers_loop(f)).resize(p.degree).coeffs, 1e-14)
    ours, theirs = race(lambda: jc.approximate(f).coeffs, lambda: papers_loop(f))
    return (
        f"`approximate`, {name}, degree {p.degree}",
        "the paper's loop",
        1e3 * ours,
        1e3 * theirs,
        ours / theirs,
    )


def repeated():
    values = np.random.default_rng(0).normal(size=(513, 513))
    held = jnp.asarray(values)
    expected = scipy.fft.dctn(values[::-1, ::-1], 1) / 512**2
    check(jc.from_values(held).coeffs[1:-1, 1:-1], expected[1:-1, 1:-1], 1e-16)
    ours, theirs = race(
        lambda: jc.from_values(held).coeffs, lambda: scipy.fft.dctn(values, 1)
    )
    rows = [
        (
            "`from_values`, 513²",
            "SciPy `dctn`",
            1e3 * ours,
            1e3 * theirs,
            ours / theirs,
        ),
        _adaptive(
            "example 2", lambda x, y, xp=jnp: xp.cos(10 * x * y**2) + xp.exp(-(x**2))
        ),
        _adaptive("cos 150xy", lambda x, y, xp=jnp: xp.cos(150 * x * y)),
        _adaptive("cos 400xy", lambda x, y, xp=jnp: xp.cos(400 * x * y)),
    ]
    table(("task", "peer", "ms", "peer, ms", "ratio"), rows)


def compilation():
    def seconds(f, *args):
        start = time.perf_counter()
        jax.jit(f).lower(*args).compile()
        return time.perf_counter() - start

    def row(n):
        p, x, y, _ = problem(n, n)
        adaptive = lambda a: jc.approximate(lambda x, y: jnp.cos(a * x * y), pad_to=n)
        calculus = lambda c: jc.from_values(c).laplacian().integral()
        jax.clear_caches()
        return (
            f"{n}²",
            seconds(lambda p, x, y: p(x, y), p, x, y),
            seconds(calculus, p.coeffs),
            seconds(adaptive, 1.0),
        )

    table(
        ("coefficients", "evaluation, s", "transform and calculus, s", "`pad_to`, s"),
        map(row, (16, 64, 256, 1024)),
    )
    first = fresh(
        "", "jc.approximate(lambda x, y: jnp.cos(10 * x * y**2) + jnp.exp(-x**2))"
    )
    limit = fresh(
        "",
        "_, report = jc.approximate(lambda x, y: abs(x - y), full_output=True)\n"
        "assert report.degree == (4096, 4096)",
    )
    rows = [("example 2", *first[::2]), ("abs(x - y), up to degree 4,096", *limit[::2])]
    table(("first `approximate` in a process", "s", "peak MB"), rows)


def quadrature():
    a = np.linspace(0.5, 10, 1000)
    exact, tolerance = 4 * scipy.special.sici(a)[0] / a, 1e-13
    ours = lambda a: jc.interpolate(lambda x, y: jnp.cos(a * x * y), 28).integral()

    def nested(a):
        over = lambda f: quadax.quadgk(f, [-1.0, 1.0], epsabs=1e-10, epsrel=1e-10)[0]
        return over(lambda x: over(lambda y: jnp.cos(a * x * y)))

    def scipys(a):
        return scipy.integrate.dblquad(lambda y, x: np.cos(a * x * y), -1, 1, -1, 1)[0]

    batched = [jax.jit(jax.vmap(f)) for f in (ours, nested)]
    runs = [
        *(lambda f=f: f(a) for f in batched),
        lambda: np.array([scipys(b) for b in a]),
    ]
    for run in runs:
        check(run(), exact, tolerance)
    times = race(*runs)
    names = (
        "`vmap` of `interpolate` and `integral`",
        "quadax, nested",
        "SciPy `dblquad`",
    )
    table(
        ("method", "ms", "ratio"),
        ((n, 1e3 * t, t / times[0]) for n, t in zip(names, times, strict=True)),
    )
