"""The discrete equations, as blocks: each residual on a tensor grid of its own.

The equation holds at the inner points. The left and right conditions hold at all the
Chebyshev points of their sides, corners included, and the bottom and top ones at the
inner points of theirs. That makes as many equations as coefficients.

Derivatives come from the coefficients, never from values, so their rounding errors do
not grow with the degree.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from .._kernels.interval import from_unit, half_width
from .._runtime.jit import numpy_or_jit
from .._runtime.tracing import in_trace, namespace, traced
from .axis import Axis, Table, set_up
from .problem import SIDES, Problem
from .residual import Residual, Term, sample

Coeffs = Inexact[Array, "n m"]
Field = Inexact[Array, "#a #b"]
Place = tuple[Table, Table]


class Grid(NamedTuple):
    """The set-up of both axes, and the place of each block."""

    x: Axis
    y: Axis
    places: tuple[Place, ...]


class Block(NamedTuple):
    """A residual, and its slopes in the derivatives of u on [-1, 1]²."""

    value: Field
    slopes: dict[Term, Field]
    mirrored: dict[Term, Field]  # Those in their conjugates.


System = tuple[Block, ...]


def at_end(axis: Axis, end: int) -> Table:
    """The table of one point."""
    return axis.whole.at(slice(1) if end < 0 else slice(-1, None))


def grid_for(problem: Problem, degree: tuple[int, int]) -> Grid:
    """The grid of that degree: inside a trace, in the working precision."""
    single = in_trace(problem) and problem.eps > 1e-10
    x, y = (set_up(degree[axis], problem.edges(axis), single) for axis in (0, 1))
    sides = (
        (x.inner, at_end(y, end)) if axis else (at_end(x, end), y.whole)
        for axis, end in (SIDES[condition.side] for condition in problem.conditions)
    )
    return Grid(x, y, ((x.inner, y.inner), *sides))


@numpy_or_jit("terms")
def derivatives(place: Place, coeffs: Coeffs, terms: tuple[Term, ...]) -> list[Field]:
    """The values of those derivatives, on [-1, 1]²."""
    x, y = place
    if len(y.points) < len(x.points):  # The shorter axis first.
        swapped = tuple(term[::-1] for term in terms)
        return [a.T for a in derivatives((y, x), coeffs.T, swapped)]
    lines = {i: x.rows[i] @ coeffs for i in {i for i, _ in terms}}
    return [lines[i] @ y.rows[j].T for i, j in terms]


@numpy_or_jit("terms")
def chain_rule(fields: list[Field], ends: Any, terms: tuple[Term, ...]) -> list[Field]:
    """Each field times its term's factor for the map from [-1, 1]² to the domain."""
    width, height = half_width(ends.astype(float) if namespace(ends) is np else ends)
    pairs = zip(fields, terms, strict=True)
    return [field * (1 / (width**i * height**j)) for field, (i, j) in pairs]


@numpy_or_jit()
def _in_domain(x: Array, y: Array, ends: Any) -> tuple[Array, Array]:
    return from_unit(x, ends[0]), from_unit(y, ends[1])


def block(residual: Residual, place: Place, ends: Any, coeffs: Coeffs | None) -> Block:
    """A residual and its slopes, for the series `coeffs`, or for zero."""
    terms = residual.form.terms
    if coeffs is None:
        jet: Any = [np.zeros((1, 1), residual.form.dtype)] * len(terms)
    else:
        jet = chain_rule(derivatives(place, coeffs, terms), ends, terms)
    x, y = _in_domain(place[0].points, place[1].points, ends)
    value, *slopes = sample(residual, x, y, jet)
    by_term = lambda fields: dict(
        zip(terms, chain_rule(fields, ends, terms), strict=True)
    )
    if not residual.form.is_mirrored:
        return Block(value, by_term(slopes), {})
    pairs = list(zip(slopes[: len(terms)], slopes[len(terms) :], strict=True))
    parts = ([(real + unit * imag) / 2 for real, imag in pairs] for unit in (-1j, 1j))
    return Block(value, *map(by_term, parts))


def linearise(problem: Problem, grid: Grid, coeffs: Coeffs | None) -> System:
    """Every block, likewise."""
    pairs = zip(problem.residuals, grid.places, strict=True)
    system = tuple(block(*pair, problem.ends, coeffs) for pair in pairs)
    # Under `vmap` without `jit`, only some of the blocks may be traced.
    return jax.tree.map(jnp.asarray, system) if traced(system) else system


def values_of(system: System) -> list[Field]:
    """The residuals alone."""
    return [part.value for part in system]


def response(system: System, grid: Grid, change: Coeffs) -> list[Field]:
    """The Jacobian's product with a change of the coefficients."""

    def of(part: Block, place: Place) -> Any:
        terms = tuple(part.slopes)
        jet = dict(zip(terms, derivatives(place, change, terms), strict=True))
        plain = sum(slope * jet[term] for term, slope in part.slopes.items())
        return sum((s * jet[term].conj() for term, s in part.mirrored.items()), plain)

    return list(map(of, system, grid.places))


def finite_blocks(system: System) -> list[Any]:
    """For each block, whether all its numbers are finite."""
    xp = namespace(system)
    fields = lambda part: (part.value, *part.slopes.values(), *part.mirrored.values())
    return [xp.stack([xp.isfinite(a).all() for a in fields(p)]).all() for p in system]
