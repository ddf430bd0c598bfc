"""The collocation equations: each residual on a tensor grid of its own.

The equation holds at the interior points of both axes. The left and right conditions
hold at all the Chebyshev nodes of their sides, corners included, and the bottom and top
conditions at the interior points of theirs. That makes as many equations as there are
coefficients. The equations that come from one residual are called a *block*.

The Jacobian is not assembled. It is held as the Jacobian coefficients of each block,
from which a product with it costs a few products of one-dimensional matrices.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact

from ..._kernels.interval import from_unit, half_width
from ..._runtime.jit import numpy_or_jit
from ..._runtime.tracing import in_trace, namespace, traced
from ..problem.conditions import SIDES
from ..problem.jet import VALUE_TERM, Term
from ..problem.problem import PDEProblem
from ..problem.residual import TracedResidual
from ..problem.sampling import GridValues, sample_residual
from .axis import AxisDiscretisation, discretise_axis
from .basis import BasisTable

Coeffs = Inexact[Array, "n m"]
DegreePair = tuple[int, int]

# A tensor grid in [-1, 1]², as the table of its x and the table of its y.
TablePair = tuple[BasisTable, BasisTable]


class CollocationGrid(NamedTuple):
    """The discretisation of a problem at one degree.

    Attributes:
        x: The matrices of the x axis.
        y: Those of the y axis.
        block_tables: The collocation points of each of the problem's residuals.
    """

    x: AxisDiscretisation
    y: AxisDiscretisation
    block_tables: tuple[TablePair, ...]

    @property
    def degree(self) -> DegreePair:
        """The degree of the series."""
        return self.x.degree, self.y.degree


class ResidualBlock(NamedTuple):
    """One residual on a grid, linearised about some u.

    A small change δu changes the residual by the sum over its terms D of
    `jacobian[D] * D(δu) + conjugate_jacobian[D] * conj(D(δu))`. The derivatives D are
    with respect to the variables of [-1, 1]².

    Attributes:
        value: The residual.
        jacobian: The Jacobian coefficient of each term that the residual uses.
        conjugate_jacobian: That of each term's complex conjugate. It is empty if u is
            real or the residual is holomorphic.
    """

    value: GridValues
    jacobian: dict[Term, GridValues]
    conjugate_jacobian: dict[Term, GridValues]


# The block of the equation, then that of each condition.
LinearisedSystem = tuple[ResidualBlock, ...]


def grid_for(problem: PDEProblem, degree: DegreePair) -> CollocationGrid:
    """The grid of that degree.

    Inside a trace it is in the working precision, and outside one always in double.
    """
    single = in_trace(problem) and problem.is_single_precision
    x = discretise_axis(degree[0], problem.models(0), single_precision=single)
    y = discretise_axis(degree[1], problem.models(1), single_precision=single)
    block_tables = [(x.interior, y.interior)]
    for condition in problem.conditions:
        axis, end = SIDES[condition.side]
        if axis == 0:
            block_tables.append((x.at_end(end), y.nodes))
        else:
            block_tables.append((x.interior, y.at_end(end)))
    return CollocationGrid(x=x, y=y, block_tables=tuple(block_tables))


@numpy_or_jit("terms")
def evaluate_terms(
    tables: TablePair, coeffs: Coeffs, terms: tuple[Term, ...]
) -> list[GridValues]:
    """Those derivatives of a series on a grid, in the variables of [-1, 1]²."""
    x, y = tables
    if len(y.points) < len(x.points):
        # It is cheaper to begin with the axis that has fewer points.
        swapped = tuple(term[::-1] for term in terms)
        return [values.T for values in evaluate_terms((y, x), coeffs.T, swapped)]
    along_x = {i: x.matrices[i] @ coeffs for i in {i for i, _ in terms}}
    return [along_x[i] @ y.matrices[j].T for i, j in terms]


def values_at_nodes(grid: CollocationGrid, coeffs: Coeffs) -> GridValues:
    """A series of the grid's degree, at all its Chebyshev nodes."""
    return evaluate_terms((grid.x.nodes, grid.y.nodes), coeffs, (VALUE_TERM,))[0]


@numpy_or_jit("terms")
def chain_rule(
    arrays: list[GridValues], ends: Any, terms: tuple[Term, ...]
) -> list[GridValues]:
    """Each array times its term's factor under the map from [-1, 1]² to the domain.

    That takes derivatives of u from [-1, 1]² to the domain, and Jacobian coefficients
    from the domain to [-1, 1]².
    """
    if namespace(ends) is np:
        ends = ends.astype(float)
    x_scale, y_scale = half_width(ends)
    return [
        array * (1 / (x_scale**i * y_scale**j))
        for array, (i, j) in zip(arrays, terms, strict=True)
    ]


@numpy_or_jit()
def _to_domain(x: Array, y: Array, ends: Any) -> tuple[Array, Array]:
    return from_unit(x, ends[0]), from_unit(y, ends[1])


def linearise_block(
    residual: TracedResidual, tables: TablePair, ends: Any, coeffs: Coeffs | None
) -> ResidualBlock:
    """One residual on a grid, about the series `coeffs`, or zero if that is None."""
    structure = residual.structure
    terms = structure.terms
    if coeffs is None:
        jet: Any = [np.zeros((1, 1), structure.dtype)] * len(terms)
    else:
        jet = chain_rule(evaluate_terms(tables, coeffs, terms), ends, terms)
    x, y = _to_domain(tables[0].points, tables[1].points, ends)
    value, *partials = sample_residual(residual, x, y, jet)

    def by_term(coefficients: list[GridValues]) -> dict[Term, GridValues]:
        return dict(zip(terms, chain_rule(coefficients, ends, terms), strict=True))

    if not structure.depends_on_conjugate:
        return ResidualBlock(value, jacobian=by_term(partials), conjugate_jacobian={})
    # The Wirtinger derivatives, from those in the real and the imaginary parts.
    pairs = list(zip(partials[: len(terms)], partials[len(terms) :], strict=True))
    return ResidualBlock(
        value,
        jacobian=by_term([(real + -1j * imag) / 2 for real, imag in pairs]),
        conjugate_jacobian=by_term([(real + 1j * imag) / 2 for real, imag in pairs]),
    )


def linearise(
    problem: PDEProblem, grid: CollocationGrid, coeffs: Coeffs | None
) -> LinearisedSystem:
    """All the blocks, about the series `coeffs`, or about zero if it is None."""
    system = tuple(
        linearise_block(residual, tables, problem.ends, coeffs)
        for residual, tables in zip(problem.residuals, grid.block_tables, strict=True)
    )
    # Under `vmap` without `jit`, only some of the blocks may be traced.
    return jax.tree.map(jnp.asarray, system) if traced(system) else system


def residual_values(system: LinearisedSystem) -> list[GridValues]:
    """The residual of each block."""
    return [block.value for block in system]


def apply_jacobian(
    system: LinearisedSystem, grid: CollocationGrid, change: Coeffs
) -> list[GridValues]:
    """The first-order change of each block's residual, for a change of the series."""

    def apply_block(block: ResidualBlock, tables: TablePair) -> Any:
        terms = tuple(block.jacobian)
        jet = dict(zip(terms, evaluate_terms(tables, change, terms), strict=True))
        total = sum(block.jacobian[term] * jet[term] for term in terms)
        for term, coefficient in block.conjugate_jacobian.items():
            total = total + coefficient * jet[term].conj()
        return total

    return list(map(apply_block, system, grid.block_tables))


def finite_blocks(system: LinearisedSystem) -> list[Bool[Array, ""]]:
    """For each block, whether its residual and Jacobian coefficients are all finite."""
    xp = namespace(system)

    def is_finite(block: ResidualBlock) -> Any:
        coefficients = *block.jacobian.values(), *block.conjugate_jacobian.values()
        arrays = block.value, *coefficients
        return xp.stack([xp.isfinite(array).all() for array in arrays]).all()

    return list(map(is_finite, system))
