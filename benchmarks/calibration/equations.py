"""Families for `solve`, on the unit square. Each has a solution in closed form, which
also gives the values on the sides. No feature is narrower than 0.5% of a side."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcheb2 as jc

from .trial import Truth, judge, log_uniform, tolerance

UNIT = (0, 1), (0, 1)
# A problem that does not converge is given up here, to keep the run short.
_MAX_DEGREE = 128


def _trial(rng, equation, solution, feature=(0.5, 0.5), least_rtol=1e-10):
    """The equation has no term in u itself, so any constant can be added to u."""
    rtol, offset = max(float(tolerance(rng)), least_rtol), float(rng.choice([0, 20]))

    def exact(x, y):
        with jax.enable_x64(True):
            return np.asarray(solution(x, y)) + offset

    def run():
        side = lambda x, y, u: u.value - offset - solution(x, y)
        options = {"rtol": rtol, "max_degree": _MAX_DEGREE, "full_output": True}
        p, report = jc.solve(equation, UNIT, boundary=side, **options)
        return judge(p, report, p.coeffs.size, Truth(exact, UNIT, feature), rtol)

    return run


def _poisson(source):
    return lambda x, y, u: u.xx + u.yy + source(x, y)


def waves(rng):
    (a, b), phase = log_uniform(rng, 1, 40, 2).tolist(), rng.uniform(0, 6)
    wave = lambda x, y: jnp.cos(phase + a * x + b * y)
    return _trial(rng, _poisson(lambda x, y: (a * a + b * b) * wave(x, y)), wave)


def narrow_source(rng):
    (x0, y0), width = rng.uniform(0.2, 0.8, 2).tolist(), rng.uniform(0.005, 0.04)
    squared = lambda x, y: ((x - x0) ** 2 + (y - y0) ** 2) / (width / 2) ** 2
    bump = lambda x, y: jnp.exp(-squared(x, y))
    source = lambda x, y: 16 / width**2 * (1 - squared(x, y)) * bump(x, y)
    return _trial(rng, _poisson(source), bump, (x0, y0))


def source_on_a_strip(rng):
    a, width = rng.uniform(0.1, 0.8), float(log_uniform(rng, 0.005, 0.1))
    source = lambda x, y: ((a < x) & (x < a + width)) / width
    ramp = lambda z: jnp.maximum(z, 0) ** 2 / (2 * width)
    bend = lambda x: ramp(x - a) - ramp(x - a - width)
    solution = lambda x, y: x * bend(1.0) - bend(x)
    return _trial(rng, _poisson(source), solution, (a, 0.5), least_rtol=1e-4)


def boundary_layer(rng):
    width = float(log_uniform(rng, 0.005, 0.2))
    equation = lambda x, y, u: width * (u.xx + u.yy) - u.x
    return _trial(rng, equation, lambda x, y: jnp.exp((x - 1) / width) + y, (1, 0.5))


def inner_layer(rng):
    x0, width = rng.uniform(0.2, 0.8), float(log_uniform(rng, 0.005, 0.2))
    step = lambda x, y: jnp.tanh(2 * (x - x0) / width)
    source = lambda x, y: 8 / width**2 * step(x, y) * (1 - step(x, y) ** 2)
    return _trial(rng, _poisson(source), step, (x0, 0.5))


def corner(rng):
    power = rng.uniform(0.5, 2.5)
    solution = lambda x, y: (
        jnp.hypot(x, y) ** power * jnp.sin(power * jnp.arctan2(y, x))
    )
    return _trial(rng, lambda x, y, u: u.xx + u.yy, solution, (0, 0), least_rtol=1e-4)


FAMILIES = {
    family.__name__.replace("_", " "): family
    for family in (
        *(waves, narrow_source, source_on_a_strip),
        *(boundary_layer, inner_layer, corner),
    )
}
