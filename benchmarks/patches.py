"""Piecewise series, beside two C++ libraries that each use one thread."""

import math
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxcheb2 as jc

from .measure import POINTS, check, fresh, race, table

TOLERANCE = 1e-10
FUNCTIONS = {
    "example 2": lambda xp, x, y: xp.cos(10 * x * y * y) + xp.exp(-x * x),
    "narrow peak": lambda xp, x, y: xp.exp(-1000 * ((x - 0.3) ** 2 + (y + 0.2) ** 2)),
    "cone": lambda xp, x, y: xp.hypot(x - 0.3, y + 0.2),
}
call = jax.jit(lambda s, x, y: s(x, y))


def _counted(f):
    """f as the peers call it, and a list that holds the number of calls."""
    calls = [0]

    def g(point):
        calls[0] += 1
        return f(math, point[0], point[1])

    return g, calls


def _treeweave(f, points):
    import treeweave  # noqa: PLC0415 (optional)

    g, calls = _counted(f)
    tree = treeweave.fit(
        g, [-1, -1], [1, 1], TOLERANCE, tol_kind="absolute_max", max_memory_mib=0
    )
    return lambda: tree(points), calls[0]


def _baobzi(f, points, order):
    import baobzi  # noqa: PLC0415 (optional)

    g, calls = _counted(f)
    tree = baobzi.Baobzi(g, 2, order, np.zeros(2), np.ones(2), TOLERANCE)
    return lambda: tree(points.ravel()), calls[0]


def _baobzi_ends(name, order):
    """It has no limit on its depth, so it is first tried in a process of its own."""
    code = (
        "import numpy, benchmarks.patches as b\n"
        f"b._baobzi(b.FUNCTIONS[{name!r}], numpy.zeros(2), {order})"
    )
    try:
        done = subprocess.run([sys.executable, "-c", code], timeout=15, check=False)
    except subprocess.TimeoutExpired:
        return False
    return done.returncode == 0


def beside_peers():
    """Everyone gets the same absolute tolerance. Only those within it are timed."""
    points = np.random.default_rng(0).uniform(-1, 1, (POINTS, 2))
    x, y = jnp.asarray(points.T)
    rows = []
    for name, f in FUNCTIONS.items():
        s, report = jc.piecewise(
            lambda x, y, f=f: f(jnp, x, y), rtol=0, atol=TOLERANCE, full_output=True
        )
        entries = {
            "jaxcheb2": (lambda s=s: call(s, x, y), report.samples),
            "treeweave": _treeweave(f, points),
        }
        for order in 8, 12:
            if _baobzi_ends(name, order):
                entries[f"baobzi, order {order}"] = _baobzi(f, points, order)
            else:
                rows.append(
                    [name, f"baobzi, order {order}", "does not finish", *[""] * 3]
                )
        exact = f(np, *points.T)
        errors = {
            k: abs(np.ravel(run()) - exact).max() for k, (run, _) in entries.items()
        }
        check(errors["jaxcheb2"], 0, TOLERANCE)
        right = [k for k in entries if errors[k] <= 3 * TOLERANCE]
        times = race(*(entries[k][0] for k in right), seconds=4)
        times = dict(zip(right, times, strict=True))
        for k, (_, samples) in entries.items():
            timing = (
                [times[k] * 1e3, times[k] / times["jaxcheb2"]]
                if k in times
                else ["", ""]
            )
            rows.append([name, k, f"{errors[k]:.1e}", samples, *timing])
    print(f"The peers use one thread, and jaxcheb2 {len(os.sched_getaffinity(0))}.")
    table(["function", "library", "error", "samples", "ms", "over jaxcheb2's"], rows)


def _depth():
    rng, unit = np.random.default_rng(0), ((0, 1), (0, 1))
    root = lambda xp, x, y: xp.hypot(x, y) ** 0.8
    rows, runs = [], []
    for f, z in (
        (FUNCTIONS["example 2"], rng.uniform(0, 1, (2, POINTS))),
        (root, 2.0 ** rng.uniform(-46, 0, POINTS) * rng.uniform(0, 1, (2, POINTS))),
    ):
        s = jc.piecewise(lambda x, y, f=f: f(jnp, x, y), unit, rtol=1e-12)
        x, y = jnp.asarray(z)
        check(call(s, x, y), f(np, *z), 6e-12)
        rows.append([len(s.boxes), -np.log2(np.diff(s.boxes).prod((1, 2)).min())])
        runs.append(lambda s=s, x=x, y=y: call(s, x, y))
    times = race(*runs)
    rows = [[*row, t * 1e3, t / times[0]] for row, t in zip(rows, times, strict=True)]
    table(["patches", "halvings", "ms", "over the shallow"], rows)


def _gradients():
    x, y = jnp.asarray(np.random.default_rng(0).uniform(-1, 1, (2, POINTS)))
    f = lambda x, y: FUNCTIONS["example 2"](jnp, x, y)
    s = jc.piecewise(f, rtol=TOLERANCE)
    both = lambda f: jax.vmap(jax.value_and_grad(f, (0, 1)))
    in_points = jax.jit(lambda s, x, y: both(s)(x, y))
    in_coeffs = jax.jit(jax.value_and_grad(lambda s, x, y: (s(x, y) ** 2).mean()))
    check(np.array(in_points(s, x, y)[1]), np.array(both(f)(x, y)[1]), 1e-6)
    loss, slope = in_coeffs(s, x, y)
    check(jnp.vdot(slope.coeffs, s.coeffs), 2 * loss, 1e-12)
    runs = [lambda run=run: run(s, x, y) for run in (call, in_points, in_coeffs)]
    times = race(*runs, lambda: s(x, y))
    names = (
        "call",
        "value_and_grad in the points",
        "in the coefficients",
        "call, no jit",
    )
    rows = [[name, t * 1e3, t / times[0]] for name, t in zip(names, times, strict=True)]
    table(["operation", "ms", "over the call"], rows)


def _memory():
    setup = """
s = jc.piecewise(lambda x, y: jnp.hypot(x - 0.3, y + 0.2), rtol=1e-10)
x = jnp.linspace(-1, 1, 10**7)
y = jnp.cos(x).block_until_ready()"""
    statement = """
z = s(x, y).block_until_ready()
assert abs(float(z[7]) - np.hypot(float(x[7]) - 0.3, float(y[7]) + 0.2)) < 1e-9"""
    seconds, added, _ = fresh(setup, statement)
    rows = [["10⁷ points, less the result", seconds, added - 80]]
    limit = "jc.piecewise(lambda x, y: 1.0 * (x * x + y * y < 0.64), full_output=True)"
    seconds, _, peak = fresh("", limit)
    table(
        ["new process", "s", "MB"],
        [*rows, ["the default limit, in all", seconds, peak]],
    )


def _construction():
    f = lambda x, y: jnp.sqrt((x - y - 0.1) ** 2 + 1e-11) * jnp.cos(x)
    x, y = np.random.default_rng(0).uniform(-1, 1, (2, 1000))

    def build(count):
        s, report = jc.piecewise(f, rtol=1e-10, max_patches=count, full_output=True)
        check(len(s.boxes), count, 0)
        check(s(x, y), f(x, y), 3 * report.error)  # This includes its lookup table.

    counts = 10**4, 10**5
    times = race(*(lambda n=n: build(n) for n in counts))
    table(["patches", "s"], zip(counts, times, strict=True))


def costs():
    """Depth, gradients, memory and construction."""
    _depth()
    _gradients()
    _memory()
    _construction()
