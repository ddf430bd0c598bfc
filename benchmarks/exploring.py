"""Exploring: a few dozen first calls, whose time is nearly all compilation.

    python -m benchmarks.exploring [COMMIT]

Each run is a new process. With a commit, that commit's package is timed
beside the working tree's. This file uses only names that every release has.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]


def explore(jc, jnp, np):
    """Returns some results beside their closed forms."""
    p = jc.approximate(lambda x, y: jnp.sin(3 * x * y) + x)
    p(0.1, 0.2), p.integral(), p.diff(x=1)(0.1, 0.2), p.minimum()
    q = jc.approximate(lambda x, y: jnp.exp(-4 * (x * x + y * y)) - 0.3)
    q(0.1, 0.2), q.integral(), q.maximum(), (p * q).integral(), jc.common_zeros(p, q)
    r = jc.approximate(lambda x, y: 1 / (1 + 9 * x * x + 4 * y * y))
    bend, _, least, _ = (
        r.laplacian()(0.0, 0.0),
        r.norm(),
        r.minimum(),
        (p / (2 + q)).mean(),
    )
    r.along(y=0.0).diff().roots(), jc.compose(jnp.exp, p).integral()
    s = jc.approximate(lambda x, y: jnp.sin(3.5 * x * y) + x)
    s(0.1, 0.2), s.minimum(), s.grid(np.linspace(-1, 1, 50), np.linspace(-1, 1, 50))
    (s - p).norm(), s.restrict(((0, 1), (0, 1))).trim()
    x, y = np.asarray(jc.common_zeros(s, q)).T
    return [bend, least.value, *(x * x + y * y)], [-26, 1 / 14, *[-np.log(0.3) / 4] * 4]


def explore_another(jc, jnp, np):
    """A function of degree 60, made of the same elementary functions."""
    p = jc.approximate(lambda x, y: jnp.sin(29 * x * y) + y)
    p(0.1, 0.2), p.integral(), p.diff(y=2)(0.1, 0.2), p.norm(), (p * p).integral()
    p.along(x=0.3).roots(), p.restrict(((0, 1), (0, 1))).trim(), p.grid([0.0], [0.0])
    jc.common_zeros(p, p.T - 0.1)
    return [p.maximum().value], [2]


def child():
    import jax  # noqa: PLC0415 (the parent must not hold a core or a backend)
    import numpy as np  # noqa: PLC0415

    import jaxcheb2 as jc  # noqa: PLC0415

    jax.config.update("jax_enable_x64", True)
    events, figures = [], []
    jax.monitoring.register_event_duration_secs_listener(
        lambda e, *_, **__: events.append(e)
    )
    for task in explore, explore, explore_another:
        events.clear()
        start = time.perf_counter()
        actual, expected = task(jc, jax.numpy, np)
        figures.append(
            (time.perf_counter() - start, sum("backend_compile" in e for e in events))
        )
        np.testing.assert_allclose(actual, expected, 1e-9)
    print(json.dumps(figures))


def measure(tree):
    """(Seconds, compilations) for each row of the table."""

    def run(**settings):
        env = os.environ | {"PYTHONPATH": str(tree)} | settings
        command = [sys.executable, __file__, "--child"]
        return json.loads(subprocess.check_output(command, env=env, cwd=tree))

    with tempfile.TemporaryDirectory() as cache:
        cached = {
            "JAX_COMPILATION_CACHE_DIR": cache,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        # The run that fills the cache is a first time too. The better one counts.
        return [*map(min, run(**cached), run()), run(**cached)[0]]


def exploring(commit=None):
    from .measure import table  # noqa: PLC0415 (it imports JAX)

    header, columns = ["task", "s", "programs"], [*zip(*measure(ROOT), strict=True)]
    if commit:
        with tempfile.TemporaryDirectory() as tree:
            archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", tree], input=archive, check=True)
            columns += zip(*measure(tree), strict=True)
        columns.append([old / new for new, old in zip(*columns[::2], strict=True)])
        header += [f"{commit}, s", "programs", "times faster"]
    tasks = "first time", "again", "another function", "second process, with the cache"
    table(header, zip(tasks, *columns, strict=True))


if __name__ == "__main__":
    child() if sys.argv[1:] == ["--child"] else exploring(*sys.argv[1:])
