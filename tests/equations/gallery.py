"""Equations that the tests share, and problems with known solutions.

Most come from the method of manufactured solutions: the solution is chosen first, and
automatic differentiation gives the source and the boundary data that go with it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy import cos, exp, pi, sin
from numpy.polynomial import chebyshev

import jaxcheb2 as jc
from tests.helpers import SKEW, SQUARE, UNIT


def jet_of(f, x, y):
    """The value and the derivatives of f at a point."""
    dx = lambda f: lambda x, y: jax.jvp(lambda x: f(x, y), (x,), (0 * x + 1,))[1]
    dy = lambda f: lambda x, y: jax.jvp(lambda y: f(x, y), (y,), (0 * y + 1,))[1]
    parts = f, dx(f), dy(f), dx(dx(f)), dx(dy(f)), dy(dy(f))
    return jc.Jet(*(part(x, y) for part in parts))


value = lambda x, y, u: u.value
along_x = lambda x, y, u: u.x
along_y = lambda x, y, u: u.y
laplacian = lambda x, y, u: u.xx + u.yy
torsion = lambda x, y, u: u.xx + u.yy + 1
bratu = lambda a: lambda x, y, u: u.xx + u.yy + a * exp(u.value)
poisson = lambda source: lambda x, y, u: u.xx + u.yy + source(x, y)
INSULATED = {"left": along_x, "right": along_x, "bottom": along_y, "top": along_y}


def diffusion(a):
    """The operator div(a grad u)."""

    def operator(x, y, u):
        k = jet_of(a, x, y)
        return k.value * (u.xx + u.yy) + k.x * u.x + k.y * u.y

    return operator


class ExactProblem(NamedTuple):
    """The arguments of `solve`, and the true solution as a function (x, y)."""

    equation: Any
    domain: Any
    options: dict
    truth: Any

    def solve(self, **options):
        return jc.solve(self.equation, self.domain, **self.options, **options)

    def error(self, p):
        """The largest error, and the largest value."""
        unit = chebyshev.chebpts2(101)
        x, y = ((a + b) / 2 + (b - a) / 2 * unit for a, b in self.domain)
        with jax.enable_x64(True):
            truth = np.asarray(jax.jit(self.truth)(x[:, None], y[None]))
        coeffs = np.asarray(p.coeffs) + np.zeros((1, 1))
        error = chebyshev.chebgrid2d(unit, unit, coeffs) - truth
        return abs(error).max(), abs(truth).max()


def manufactured(operator, truth, domain=SQUARE, guess=None, **sides):
    """The problem in which `truth` gives each operator its right-hand side."""

    def residual(f):
        return f and (lambda x, y, u: f(x, y, u) - f(x, y, jet_of(truth, x, y)))

    options = {name: residual(f) for name, f in ({"boundary": value} | sides).items()}
    return ExactProblem(residual(operator), domain, options | {"guess": guess}, truth)


bumps = lambda x, y: exp(x * y) * sin(pi * x) * sin(2 * pi * y)
hill = lambda x, y: exp(x - y / 2) * cos(2 * x * y + y) + 2
conductor = diffusion(lambda x, y: 2 + sin(3 * x * y))
STRIP = (0, np.pi), (0, 1)

# The problems of the quick tests.
COMMON = {
    "a thin strip": manufactured(
        laplacian, lambda x, y: x * y + cos(3 * x**2 * (y - 0.2)), ((-3, 1), (4, 4.2))
    ),
    "a variable conductor": manufactured(conductor, bumps),
    "the same, with two Robin sides": manufactured(
        conductor,
        bumps,
        right=lambda x, y, u: u.value + u.x,
        top=lambda x, y, u: u.value + u.y,
    ),
    "heat": ExactProblem(
        lambda x, y, u: u.y - u.xx,
        STRIP,
        {"bottom": lambda x, y, u: u.value - sin(x), "top": None},
        lambda x, y: exp(-y) * sin(x),
    ),
    "a wave": ExactProblem(
        lambda x, y, u: u.yy - 4 * u.xx,
        STRIP,
        {"bottom": lambda x, y, u: (u.value - sin(x), u.y), "top": None},
        lambda x, y: sin(x) * cos(2 * y),
    ),
    "transport": manufactured(
        lambda x, y, u: u.y + u.x, lambda x, y: sin(3 * (x - y)), top=None, right=None
    ),
    "impedance sides": manufactured(
        lambda x, y, u: u.xx + u.yy + 100 * u.value,
        lambda x, y: exp(6j * x + 8j * y),
        right=lambda x, y, u: u.x - 10j * u.value,
        top=lambda x, y, u: u.y - 10j * u.value,
    ),
    "a minimal surface": manufactured(
        lambda x, y, u: (
            (1 + u.y**2) * u.xx - 2 * u.x * u.y * u.xy + (1 + u.x**2) * u.yy
        ),
        lambda x, y: jnp.log(cos(x) / cos(y)),
    ),
}

# Those of the slow tests.
RARER = {
    "insulated": manufactured(lambda x, y, u: u.xx + u.yy - u.value, hill, **INSULATED),
    "descending, with each kind of side": manufactured(
        laplacian, bumps, SKEW, left=lambda x, y, u: u.x - 3 * u.value, top=along_y
    ),
    "an oblique, variable side": manufactured(
        laplacian, hill, left=lambda x, y, u: u.x - (2 + y) * u.value + u.y / 3
    ),
    "a contrast of 3,000": manufactured(
        diffusion(lambda x, y: exp(4 * sin(3 * x * y))), hill
    ),
    "convection": manufactured(
        lambda x, y, u: (u.xx + u.yy) / 50 + u.x + u.y / 2, hill
    ),
    "a mixed derivative": manufactured(lambda x, y, u: u.xx + 1.5 * u.xy + u.yy, hill),
    "a cylinder, with its axis": manufactured(
        lambda x, y, u: u.xx + u.x / x + u.yy,
        lambda x, y: cos(3 * x * x) * exp(y),
        UNIT,
        left=along_x,
    ),
    "a variable wave number": manufactured(
        lambda x, y, u: u.xx + u.yy + (100 + 50 * sin(x + y)) * u.value, hill
    ),
    "a porous medium": manufactured(
        lambda x, y, u: u.value * (u.xx + u.yy) + u.x**2 + u.y**2, hill, UNIT
    ),
    "radiation": manufactured(
        laplacian, hill, UNIT, right=lambda x, y, u: u.x + u.value**4
    ),
    "Monge and Ampère's": manufactured(
        lambda x, y, u: u.xx * u.yy - u.xy**2,
        lambda x, y: exp((x * x + y * y) / 2),
        guess=lambda x, y: x * x + y * y,
    ),
    "Burgers's": manufactured(
        lambda x, y, u: u.y + u.value * u.x - u.xx / 10,
        lambda x, y: 0.5 - 0.5 * jnp.tanh((x - y / 2) / 0.4),
        top=None,
    ),
    "a soliton, which is not analytic in u": manufactured(
        lambda x, y, u: 1j * u.y + u.xx / 2 + abs(u.value) ** 2 * u.value,
        lambda x, y: exp(0.5j * y) / jnp.cosh(x),
        ((-4, 4), (0, 1)),
        top=None,
    ),
    "linear but for a conjugate": manufactured(
        lambda x, y, u: u.xx + u.yy + 2j * jnp.conj(u.value),
        lambda x, y: exp(1j * x * y),
    ),
    "linear but for a step": manufactured(
        lambda x, y, u: u.xx + u.yy + u.value + jnp.sign(u.value),
        lambda x, y: 3 + sin(x * y),
    ),
    "x as time": manufactured(
        lambda x, y, u: u.x - (2 + sin(y)) * u.yy, hill, right=None
    ),
    "time from the top": manufactured(lambda x, y, u: u.y + u.xx, hill, bottom=None),
    "transport leftwards, on a descending interval": manufactured(
        lambda x, y, u: u.y - u.x, bumps, ((1, -1), (0, 1)), top=None, right=None
    ),
    "six periods of a wave": COMMON["a wave"]._replace(domain=((0, np.pi), (0, 20))),
    "a variable wave speed": manufactured(
        lambda x, y, u: u.yy - (2 + x) * u.xx,
        hill,
        bottom=lambda x, y, u: jnp.stack([u.value, u.y]),
        top=None,
    ),
    "time in a mixed derivative only": manufactured(
        lambda x, y, u: u.xx + u.xy - u.value, hill, top=None
    ),
    "Goursat's": manufactured(
        lambda x, y, u: u.xy - u.value, hill, top=None, right=None
    ),
    "y as a parameter": manufactured(
        lambda x, y, u: u.xx - (2 + y) * u.value, hill, top=None, bottom=None
    ),
    "no derivative": manufactured(
        lambda x, y, u: u.value**3 + u.value, hill, boundary=None
    ),
}
