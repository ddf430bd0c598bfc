"""Families for `approximate` and `piecewise`. The first five are Genz's."""

import functools
import math
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from numpy import cos, exp, hypot
from scipy import special

import jaxcheb2 as jc

from .trial import Truth, judge, log_uniform, tolerance, working_type

# A function that does not converge is given up at these, to keep the run short.
_MAX_DEGREE, _MAX_SAMPLES, _MAX_PATCHES = 512, 20_000, 3000


class Case(NamedTuple):
    truth: Truth
    formula: object = None  # What the library is given, if it differs by rounding.
    least_rtol: float = 0.0  # Where the manual says that no tighter one can be had.


def _placed(rng, shape, least_rtol=0.0):
    """`shape(u, v)` on a random domain, times a random scale, and perhaps raised.

    u and v are measured from a random point, in units of the domain's sides.
    """
    widths = log_uniform(rng, 0.01, 100, 2)
    low = widths * rng.uniform(-2, 2, 2) * (rng.random() < 0.5)
    (x0, y0), (w, h) = low + widths * rng.uniform(0.05, 0.95, 2), widths
    scale, offset = log_uniform(rng, 1e-6, 1e6), rng.choice([0, 0, 10])
    f = lambda x, y: scale * (offset + shape((x - x0) / w, (y - y0) / h))
    domain = tuple(zip(low, low + widths, strict=True))
    return Case(Truth(f, domain, (x0, y0)), None, least_rtol)


def wave(rng):
    (a, b), phase = log_uniform(rng, 1, 30, 2), rng.uniform(0, 2 * np.pi)
    return _placed(rng, lambda u, v: cos(phase + a * u + b * v))


def peak(rng):
    a, b = log_uniform(rng, 1, 8, 2)
    return _placed(rng, lambda u, v: 1 / (1 + (a * u) ** 2) / (1 + (b * v) ** 2))


def gaussian(rng):
    a, b = log_uniform(rng, 1, 5, 2)
    return _placed(rng, lambda u, v: exp(-((a * u) ** 2) - (b * v) ** 2))


def kink(rng):
    a, b = log_uniform(rng, 0.1, 5, 2)
    return _placed(rng, lambda u, v: exp(-a * abs(u) - b * abs(v)))


def jump(rng):
    a, b = rng.uniform(-2, 2, 2)
    return _placed(rng, lambda u, v: (u > 0) * exp(a * u + b * v))


def oblique_kink(rng):
    slope = log_uniform(rng, 0.2, 5)
    return _placed(rng, lambda u, v: abs(u - slope * v), least_rtol=1e-3)


def cusp(rng):
    power = rng.uniform(0.5, 1.5)
    return _placed(rng, lambda u, v: hypot(u, v) ** power, least_rtol=1e-6)


def singular_edge(rng):
    power, b = rng.uniform(0.3, 1.5), rng.uniform(0, 3)
    f = lambda x, y: x**power * cos(b * y)
    return Case(Truth(f, ((0, log_uniform(rng, 0.01, 100)), (0, 1)), (0, 0.1)))


def power_law(rng):
    (a, b), low = rng.choice([-1, 0.5, 1, 2], 2), log_uniform(rng, 1e-6, 0.01, 2)
    f = lambda x, y: x**a * y**b
    return Case(Truth(f, ((low[0], 1), (low[1], 1)), low))


def early_pulse(rng):
    f = lambda t, k: t * exp(-k * t)
    return Case(Truth(f, ((0, log_uniform(rng, 1e2, 1e6)), (1, 2)), (1, 1.5)))


def damped_oscillation(rng):
    """At either end of a range so long that only the scan towards the edge meets it."""
    frequency, amplitude = log_uniform(rng, 5, 300), log_uniform(rng, 0.05, 2)
    phase, offset = rng.uniform(0, 2 * np.pi) * rng.integers(2), rng.choice([0, 1, 1])
    length, side = log_uniform(rng, 3e2, 1e5), rng.choice([-1, 1])
    # It is 0 on the edge, where a first patch has nodes.
    wave = lambda t: np.sin(frequency * t + phase) * (exp(-t) - exp(-30 * t))
    f = lambda t, a: offset + amplitude * a * wave(side * t)
    domain = tuple(sorted([0, side * length])), (1, 2)
    return Case(Truth(f, domain, (0, 1.5)), least_rtol=1e-6)


def cancellation(rng):
    a, b = log_uniform(rng, 0.3, 3, 2)
    exact = lambda x, y: np.expm1(a * x) / x * cos(b * y)
    naive = lambda x, y: (exp(a * x) - 1) / x * cos(b * y)
    return Case(Truth(exact, ((0, 1), (0, 1)), (0, 0.1)), naive)


def layer(rng):
    """On a slope, at any edge or corner, and at any scale that the manual promises."""
    width, sides = log_uniform(rng, 0.01, 1e6), rng.permutation([1, rng.integers(2)])
    ends = rng.integers(2, size=2) * sides
    # At an edge that is not 0, a layer must be many floats thick.
    least = 1e4 * float(np.finfo(working_type()).eps) * ends.any()
    thickness = log_uniform(rng, max(least, 1e-10), 3e-3)
    pulse = lambda z: z / thickness * exp(-z / thickness)

    def f(x, y):
        u, v = abs(x - ends[0] * width) / width, abs(y - ends[1])
        along = (
            pulse(z) if side else 1 + z for z, side in zip((u, v), sides, strict=True)
        )
        return cos(u + v) + math.prod(along)

    width = float(np.float32(width))
    return Case(Truth(f, ((0, width), (0, 1)), (ends[0] * width, ends[1])))


def rounding_noise(rng):
    """Formulas that cancel, on an edge or a line, in the working precision.

    In float32 the logarithmic mean would have more rounding error than the default
    tolerance accepts, so that one is always computed in double.
    """
    kind, (a, b) = rng.integers(3), log_uniform(rng, 0.5, 3, 2).tolist()
    low, domain = 1 + rng.uniform(0, 0.3) * rng.integers(2), ((0, 1), (0, 1))
    exact = lambda x, y: special.exprel(a * x) * cos(b * y)
    naive = lambda x, y: (exp(a * x) - 1) / (a * x) * cos(b * y)
    if kind == 1:
        naive = lambda x, y, f=naive: np.where(x == 0, cos(b * y), f(x, y))
    formula = lambda x, y: naive(*(np.asarray(z, working_type()) for z in (x, y)))
    if kind == 2:
        domain = (1, 1 + a), (low, low + a)
        exact = lambda x, y: y * special.exprel(np.log1p((x - y) / y))
        formula = lambda x, y: (x - y) / np.log(np.asarray(x) / y)
    return Case(Truth(exact, domain, (domain[0][0], domain[1][0])), formula)


def _most_rounding():
    """The limit that the manual gives for the default tolerance."""
    return 1e-4 if working_type() == np.float32 else 4e-11


def _at_default(family, rng):
    case = family(rng)

    def trial():
        options = {"max_patches": _MAX_PATCHES, "full_output": True}
        s, report = jc.piecewise(case.formula, case.truth.domain, **options)
        return judge(s, report, report.patches, case.truth, _most_rounding())

    return trial


def _quotient(rng):
    """The reciprocal of a series with an atol, in any units, and perhaps rescaled.

    The divisor is a quadratic, so that its series is exact whatever the atol.
    """
    (a, b), (scale, factor) = rng.uniform(-1, 1, 2), log_uniform(rng, 1e-6, 1e6, 2)
    gap = log_uniform(rng, 0.03 if working_type() == np.float32 else 1e-3, 3)
    f = lambda x, y: scale * (gap + (x - a) ** 2 + 0.3 * (y - b) ** 2)
    truth = Truth(lambda x, y: 1 / (factor * f(x, y)), ((-1, 1), (-1, 1)), (a, b))
    atol = tolerance(rng) * scale

    def trial():
        q = 1 / (factor * jc.piecewise(f, atol=atol))
        no_report = SimpleNamespace(converged=True, error=np.inf)
        return judge(q, no_report, len(q.boxes), truth, _most_rounding())

    return trial


def _trial(construct, family, rng):
    case = family(rng)
    rtol = max(tolerance(rng), case.least_rtol)
    return functools.partial(construct, case.formula or case.truth.f, case.truth, rtol)


def _plain(f, truth, rtol):
    options = {"rtol": rtol, "max_degree": _MAX_DEGREE, "full_output": True}
    p, report = jc.approximate(f, truth.domain, **options)
    return judge(p, report, report.samples, truth, rtol)


def _black_box(f, truth, rtol):
    options = {"rtol": rtol, "max_samples": _MAX_SAMPLES, "full_output": True}
    p, report = jc.approximate(jc.blackbox(f), truth.domain, **options)
    return judge(p, report, report.samples, truth, rtol)


def _piecewise(f, truth, rtol, relative=False):
    options = {"rtol": rtol, "max_patches": _MAX_PATCHES, "full_output": True}
    s, report = jc.piecewise(f, truth.domain, relative=relative, **options)
    return judge(s, report, report.patches, truth, rtol, relative)


def _trials(construct, *families):
    return {
        family.__name__.replace("_", " "): functools.partial(_trial, construct, family)
        for family in families
    }


PLAIN = _trials(_plain, wave, peak, gaussian, kink, cusp)
BLACK_BOX = _trials(_black_box, wave, peak, gaussian, kink, cusp)
PIECEWISE = _trials(
    _piecewise,
    *(
        wave,
        kink,
        jump,
        oblique_kink,
        cusp,
        singular_edge,
        early_pulse,
        layer,
        damped_oscillation,
        cancellation,
    ),
) | {
    "rounding noise": functools.partial(_at_default, rounding_noise),
    "quotient": _quotient,
}
RELATIVE = _trials(
    functools.partial(_piecewise, relative=True), peak, gaussian, kink, power_law
)
