"""Derivatives of an iterated solution, by the implicit function theorem."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .._runtime.differentiation import (
    derivative_only,
    implicit_jvp,
)
from .._runtime.padding import degree_of
from .._runtime.tracing import in_trace
from .arrays import arithmetic
from .inverses import Inverse
from .linear import divide
from .problem import Problem
from .system import Coeffs, grid_for, linearise, values_of


@arithmetic()
def _newton_step(problem: Problem, coeffs: Coeffs, inverse: Inverse) -> Coeffs:
    grid = grid_for(problem, degree_of(coeffs))
    system = linearise(problem, grid, coeffs)
    zeros = [derivative_only(value) for value in values_of(system)]
    return coeffs - divide(system, grid, inverse, zeros, False)


@arithmetic()
def _tangent(change: Any, problem: Problem, coeffs: Coeffs, inverse: Inverse) -> Coeffs:
    grid = grid_for(problem, degree_of(coeffs))
    values = lambda problem: values_of(linearise(problem, grid, coeffs))
    like, changes = eqx.filter_jvp(values, (problem,), (change,))
    pairs = zip(like, changes, strict=True)
    changes = [jnp.zeros_like(a) if change is None else change for a, change in pairs]
    system = linearise(problem, grid, coeffs)
    return -divide(system, grid, inverse, changes, False)


_differentiable = implicit_jvp(_newton_step, _tangent)


def with_derivatives(problem: Problem, coeffs: Coeffs, inverse: Inverse) -> Coeffs:
    """`coeffs`, which solve the problem, with derivatives in all its leaves."""
    if not in_trace(problem):
        return coeffs
    coeffs, inverse = jax.tree.map(jnp.asarray, (coeffs, inverse))
    return _differentiable(problem, coeffs, inverse)
