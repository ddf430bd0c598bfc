"""Families for `solve`, on the unit square. Each has a solution in closed form, which
also gives the values on the sides. No feature is narrower than 0.5% of a side.

The first five have smooth solutions that the degree resolves, and should be solved. The
others have singularities, jumps or narrow features, and may be refused.
"""

import re

import jax
import jax.numpy as jnp
import numpy as np

import jaxcheb2 as jc

from .trial import Rating, Result, Truth, judge, log_uniform, tolerance

UNIT = (0, 1), (0, 1)
# A problem that does not converge is given up here, to keep the run short.
_MAX_DEGREE = 128


def _trial(rng, equation, solution, feature=(0.5, 0.5), least_rtol=1e-10, sides=None):
    """The equation has no term in u itself, so any constant can be added to u. `sides`
    takes the condition on u's value to the options of `solve` for other conditions.

    A refusal counts as wrong if the `rtol` that it advises gives no right result.
    """
    rtol, offset = max(float(tolerance(rng)), least_rtol), float(rng.choice([0, 20]))
    side = lambda x, y, u: u.value - offset - solution(x, y)
    options = {"boundary": side, "max_degree": _MAX_DEGREE}
    options |= sides(side) if sides else {}

    def exact(x, y):
        with jax.enable_x64(True):
            return np.asarray(solution(x, y)) + offset

    def judged(rtol):
        p, report = jc.solve(equation, UNIT, rtol=rtol, full_output=True, **options)
        return judge(p, report, p.coeffs.size, Truth(exact, UNIT, feature), rtol)

    def run():
        if (result := judged(rtol)).rating is not Rating.REFUSED:
            return result
        try:  # Again, for the message.
            jc.solve(equation, UNIT, rtol=rtol, **options)
        except jc.ConvergenceError as error:
            advice = re.search(r"Pass rtol=(\S+)", str(error))
            if advice and judged(float(advice[1])).rating is not Rating.RIGHT:
                return Result(Rating.WRONG)
        return result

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


def variable_medium(rng):
    """div(k grad u) = 0, where 1 / k is the slope of u along a direction."""
    (a, b), depth = log_uniform(rng, 1, 12, 2).tolist(), rng.uniform(0.1, 0.8)
    phase = lambda x, y: a * x + b * y
    rate = lambda z: depth * jnp.sin(z) / (1 + depth * jnp.cos(z))
    equation = lambda x, y, u: u.xx + u.yy + rate(phase(x, y)) * (a * u.x + b * u.y)
    solution = lambda x, y: phase(x, y) + depth * jnp.sin(phase(x, y))
    return _trial(rng, equation, solution, least_rtol=1e-6)


def nonlinear(rng):
    """Δu + |grad u|² = 0, which exp(u) makes Laplace's equation."""
    (x0, y0), gap = rng.uniform(0, 1, 2).tolist(), float(log_uniform(rng, 0.2, 2))
    equation = lambda x, y, u: u.xx + u.yy + u.x**2 + u.y**2
    solution = lambda x, y: jnp.log(y0 + (y + gap) / ((x - x0) ** 2 + (y + gap) ** 2))
    return _trial(rng, equation, solution, (x0, 0))


def _travelling(rng, shape, speed, feature=(0.5, 0.5)):
    """The wave equation, solved by shape(x - speed t)."""
    start = lambda x, t, u: u.y + speed * jax.grad(shape)(x)
    sides = lambda side: {"bottom": lambda *a: (side(*a), start(*a)), "top": None}
    equation = lambda x, t, u: u.yy - speed**2 * u.xx
    solution = lambda x, t: shape(x - speed * t)
    return _trial(rng, equation, solution, feature, sides=sides)


def wave_equation(rng):
    number, phase = float(log_uniform(rng, 1, 30)), rng.uniform(0, 6)
    return _travelling(rng, lambda z: jnp.cos(number * z + phase), rng.uniform(0.3, 2))


def narrow_start(rng):
    x0, width = rng.uniform(0.2, 0.6), float(log_uniform(rng, 0.005, 0.2))
    shape = lambda z: jnp.sin(z) + jnp.exp(-((2 * (z - x0) / width) ** 2))
    return _travelling(rng, shape, rng.uniform(0.05, 0.2), (x0, 0))


def source_on_a_disc(rng):
    """Of unit mass, so that the solution is not narrow."""
    (x0, y0), width = rng.uniform(0.2, 0.8, 2).tolist(), log_uniform(rng, 0.005, 0.2)
    radius = float(width) / 2
    squared = lambda x, y: ((x - x0) ** 2 + (y - y0) ** 2) / radius**2
    source = lambda x, y: (squared(x, y) < 1) / (np.pi * radius**2)
    profile = lambda s: jnp.minimum(s, 1) + jnp.log(jnp.maximum(s, 1))
    solution = lambda x, y: -profile(squared(x, y)) / (4 * np.pi)
    return _trial(rng, _poisson(source), solution, (x0, y0), least_rtol=1e-4)


def rough_source(rng):
    """A power of x - x0, from nearly 1 / (x - x0) to a kink."""
    x0, power = rng.uniform(0.2, 0.8), rng.uniform(1.1, 3)
    bend = lambda x: power * (power - 1) * abs(x - x0) ** (power - 2)
    source = lambda x, y: jnp.cos(y) - jnp.where(x > x0, bend(x), 0)
    solution = lambda x, y: jnp.cos(y) + jnp.maximum(x - x0, 0) ** power
    return _trial(rng, _poisson(source), solution, (x0, 0.5), least_rtol=1e-4)


def thin_wall(rng):
    """A layer of low conductivity, between insulated sides."""
    x0, width = rng.uniform(0.2, 0.8), float(log_uniform(rng, 0.005, 0.2))
    contrast = float(log_uniform(rng, 1, 20))
    step = lambda x: jnp.tanh(4 * (x - x0) / width)
    log_k = lambda x: -jnp.log(1 + contrast * (1 - step(x) ** 2))
    equation = lambda x, y, u: u.xx + u.yy + jax.grad(log_k)(x) * u.x
    solution = lambda x, y: x + contrast * width / 4 * step(x)
    sides = lambda _: dict.fromkeys(("bottom", "top"), lambda x, y, u: u.y)
    return _trial(rng, equation, solution, (x0, 0.5), sides=sides)


def pulse_in_time(rng):
    """A heater that is on for a short time, in an insulated rod."""
    t0, width = rng.uniform(0.1, 0.8), float(log_uniform(rng, 0.005, 0.1))
    rate = float(log_uniform(rng, 0.01, 1))
    equation = lambda x, t, u: u.y - rate * u.xx - ((t0 < t) & (t < t0 + width)) / width
    decay = lambda x, t: jnp.cos(np.pi * x) * jnp.exp(-rate * np.pi**2 * t)
    solution = lambda x, t: decay(x, t) + jnp.clip((t - t0) / width, 0, 1)
    insulated = lambda x, t, u: u.x
    sides = lambda _: {"left": insulated, "right": insulated, "top": None}
    return _trial(rng, equation, solution, (0.5, t0), least_rtol=1e-4, sides=sides)


FAMILIES = {
    family.__name__.replace("_", " "): family
    for family in (
        *(waves, boundary_layer, variable_medium, nonlinear, wave_equation),
        *(narrow_source, source_on_a_strip, source_on_a_disc, rough_source),
        *(inner_layer, thin_wall, pulse_in_time, narrow_start, corner),
    )
}
