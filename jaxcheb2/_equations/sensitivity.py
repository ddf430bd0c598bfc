"""Whether the degree resolves the data of a solution's derivative.

The derivative solves the linearised problem, whose right-hand side is the derivative of
the residuals. That can be rough where the residuals are smooth: a cos 40x is zero at
a = 0. Reverse mode cannot test the true tangent, since a test is not linear in it. So
the test of `aliasing` is made for one fixed direction in all that is differentiated.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._runtime.differentiation import primal_values, stop_gradient
from .._runtime.padding import degree_of
from .._runtime.tracing import traced
from .accuracy import values
from .aliasing import as_sources, find_defects, largest_responses, residuals_between
from .arrays import arithmetic, nonzero
from .problem import Problem
from .system import Coeffs, grid_for, linearise, values_of

# An array of up to this many entries is taken for a list of parameters.
_FEW = 16


def _direction(leaf: Any, rng: np.random.Generator) -> Array:
    """A random change of each entry, in proportion to its size, so that a series stays
    as smooth as it is. Parameters and arrays of zeros change by about 1 at least."""
    size = jnp.abs(leaf)
    size = jnp.maximum(size, (size.size <= _FEW) | ~size.any())
    signs = rng.choice([-1, 1], size.shape) * rng.uniform(0.5, 1, size.shape)
    return (size * signs).astype(leaf.dtype)


@eqx.filter_custom_jvp
def _if_differentiated(problem: Problem, coeffs: Coeffs) -> Float[Array, ""]:
    """Zero. Its rule for derivatives gives the bound instead, as the primal value."""
    return jnp.zeros((), coeffs.real.dtype)


@_if_differentiated.def_jvp
@arithmetic()
def _bound(primals: Any, tangents: Any) -> tuple[Array, Array]:
    problem, coeffs = primals[0].still(), primal_values(primals[1])
    rng, zero = np.random.default_rng(0), jnp.zeros((), coeffs.real.dtype)
    move = lambda tangent, leaf: None if tangent is None else _direction(leaf, rng)
    direction = jax.tree.map(move, tangents[0], problem, is_leaf=lambda a: a is None)
    grid = grid_for(problem, degree_of(coeffs))

    def residuals(problem: Problem) -> Any:
        at_nodes = values_of(linearise(problem, grid, coeffs))
        return at_nodes, residuals_between(problem, grid, coeffs)

    moving = jax.tree.map(jnp.asarray, problem)
    changes, samples = primal_values(
        eqx.filter_jvp(residuals, (moving,), (direction,))[1]
    )
    system = linearise(problem, grid, coeffs)
    pairs = zip(values_of(system), changes, strict=True)
    source = [0 * like if change is None else change for like, change in pairs]
    if not (defects := find_defects(problem, system, grid, coeffs, samples, source)):
        return zero, zero
    sources = [source, *as_sources(defects, system)]
    sizes = largest_responses(problem, system, grid, sources)
    scale = jnp.maximum(sizes[0], abs(values(problem, coeffs)).max())
    return stop_gradient(sizes[1:].sum() / nonzero(scale)).astype(zero.dtype), zero


def derivative_aliasing(problem: Problem, coeffs: Coeffs) -> Any:
    """If the solution is being differentiated, the bound on its derivative's error from
    unresolved data, relative to the larger of the two. Otherwise zero."""
    if not traced(problem) or all(r.form.is_constant for r in problem.residuals):
        return np.zeros(())
    return primal_values(
        _if_differentiated(problem, jnp.asarray(stop_gradient(coeffs)))
    )
