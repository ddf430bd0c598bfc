"""The evaluation kernels beside each other, their gradients, and their growth."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxcheb2._kernels.evaluation import EvaluationMode, evaluate, scattered
from jaxcheb2._kernels.evaluation.planning import EvaluationSizes

from .measure import POINTS, check, problem, race, table

SIZES = (
    (8, 8),
    (16, 16),
    (24, 24),
    (33, 47),
    (48, 48),
    (64, 64),
    (100, 100),
    (180, 1),
    (180, 8),
    (1000, 1),
)


@functools.partial(jax.jit, static_argnums=0)
def forced(kernel, coeffs, x, y, ends):
    mode = EvaluationMode(outside="nan", eps=1e-16, fill=True, kernel=kernel)
    return evaluate(coeffs, x, y, ends, mode)


def _chosen_kernel(n, m, points, dtype):
    shape = (1, max(n, m), min(n, m))
    sizes = EvaluationSizes(
        shape=shape, points=points, batch=1, dtype=np.dtype(dtype), cpu=True
    )
    return scattered.cheapest_kernel(sizes)


def _choice(n, m, dtype):
    p, x, y, verify = problem(n, m, dtype=dtype)
    ends = jnp.array(p.domain, dtype)
    names = "fused", "matrix", "nufft"
    runs = [functools.partial(forced, name, p.coeffs, x, y, ends) for name in names]
    for run in runs:
        verify(run())
    times = dict(zip(names, 1e3 * np.array(race(*runs)), strict=True))
    chosen = _chosen_kernel(n, m, POINTS, dtype)
    return (
        f"{n} × {m}",
        dtype,
        *times.values(),
        chosen,
        times[chosen] / min(times.values()),
    )


def choice():
    header = (
        "coefficients",
        "type",
        "fused, ms",
        "matrix, ms",
        "NUFFT, ms",
        "chosen",
        "over the best",
    )
    table(
        header,
        (_choice(n, m, dtype) for dtype in ("float64", "float32") for n, m in SIZES),
    )


def _loss(p, x, y):
    return jnp.sum(p(x, y) ** 2)


def _gradients(n, points):
    p, x, y, verify = problem(n, n, points)
    verify(p(x, y))
    in_coeffs, in_points = (
        jax.jit(jax.value_and_grad(_loss, args)) for args in (0, (1, 2))
    )
    value, gradient = in_coeffs(p, x, y)
    # The loss is quadratic in the coefficients, so this ratio is 2.
    check(jnp.vdot(gradient.coeffs, p.coeffs) / value, 2, 1e-12)
    check(in_points(p, x, y)[1][0][:9], (2 * p(x, y) * p.diff(x=1)(x, y))[:9], 1e-9)
    forward, *others = race(
        lambda: p(x, y), lambda: in_coeffs(p, x, y), lambda: in_points(p, x, y)
    )
    kernel = _chosen_kernel(n, n, points, float)
    return f"{n}²", points, kernel, 1e3 * forward, *np.array(others) / forward


def gradients():
    header = (
        "coefficients",
        "points",
        "kernel",
        "forward, ms",
        "in coefficients",
        "in points",
    )
    cases = [(n, POINTS) for n in (8, 16, 32, 64, 256, 1024)] + [(256, 1000)]
    table(header, (_gradients(*case) for case in cases))


def _scaling(n):
    cases = [problem(n, n, points) for points in (10**6, 10**7)]
    for p, x, y, verify in cases:
        verify(p(x, y))
    small, large = race(*(functools.partial(*case[:3]) for case in cases))

    def memory(f, case):
        compiled = jax.jit(f).lower(*case[:3]).compile()
        return round(compiled.memory_analysis().temp_size_in_bytes / 1e6, 1)

    forward = [memory(lambda p, x, y: p(x, y), case) for case in cases]
    return (
        f"{n}²",
        large / small,
        *forward,
        memory(jax.value_and_grad(_loss, (0, 1, 2)), cases[1]),
    )


def scaling():
    header = (
        "coefficients",
        "time, 10⁷ over 10⁶ points",
        "MB at 10⁶",
        "MB at 10⁷",
        "MB at 10⁷ with all gradients",
    )
    add, cases = (
        jax.jit(jnp.add),
        [problem(1, 1, count)[1:3] for count in (10**6, 10**7)],
    )
    small, large = race(*(functools.partial(add, *case) for case in cases))
    rows = [
        *map(_scaling, (8, 32, 64, 256)),
        ("`x + y` alone", large / small, "", "", ""),
    ]
    table(header, rows)
