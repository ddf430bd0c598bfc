"""Derivatives of an iterated solution, by the implicit function theorem."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .._checks import in_trace
from .._compile import constant, if_differentiated
from .._ladder import degree_of
from .arrays import arithmetic
from .inverses import Inverse
from .linear import divide
from .problem import Problem
from .system import Coeffs, grid_for, linearise, values_of


# Once it has differentiated a `scan` in reverse, JAX forgets the rules inside. So this
# has the right first derivative without one: it is a Newton step, of length zero.
@eqx.filter_custom_jvp
@arithmetic()
def _moving(problem: Problem, coeffs: Coeffs, inverse: Inverse) -> Coeffs:
    grid = grid_for(problem, degree_of(coeffs))
    system = linearise(problem, grid, coeffs)
    zeros = [value - constant(value) for value in values_of(system)]
    return coeffs - divide(system, grid, inverse, zeros, False)


@_moving.def_jvp
@arithmetic()
def _moving_jvp(primals: Any, tangents: Any) -> tuple[Coeffs, Coeffs]:
    problem, coeffs, inverse = primals[0], _moving(*primals), primals[2]
    grid = grid_for(problem, degree_of(coeffs))
    values = lambda problem: values_of(linearise(problem, grid, coeffs))
    like, changes = eqx.filter_jvp(values, (problem,), (tangents[0],))
    pairs = zip(like, changes, strict=True)
    changes = [jnp.zeros_like(a) if change is None else change for a, change in pairs]
    system = linearise(problem, grid, coeffs)
    return coeffs, -divide(system, grid, inverse, changes, False)


def with_derivatives(problem: Problem, coeffs: Coeffs, inverse: Inverse) -> Coeffs:
    """`coeffs`, which solve the problem, with derivatives in all its leaves."""
    if not in_trace(problem):
        return coeffs
    coeffs, inverse = jax.tree.map(jnp.asarray, (coeffs, inverse))
    return if_differentiated(_moving(problem, coeffs, inverse), coeffs)
