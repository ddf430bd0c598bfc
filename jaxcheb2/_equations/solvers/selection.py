"""Choose the preconditioner, from the structure of the problem and the degree.

| Axes with a condition at each end | Preconditioner | Limit |
|---|---|---|
| both | fast diagonalisation of both | `MAX_DEGREE` |
| one, as for heat and waves | fast diagonalisation of that one | `MAX_MODE_ENTRIES` |
| neither, as for transport | dense LU | `MAX_DENSE_COEFFS` |

The choice uses no values, so it can be made while tracing. Outside a trace, the dense
factorisation is also the fallback when GMRES stalls.
"""

import math
from typing import Literal, NamedTuple

from ..discretisation.collocation import CollocationGrid, DegreePair, LinearisedSystem
from ..problem.conditions import ModelCondition, is_two_point
from ..problem.problem import PDEProblem
from .dense_lu import DenseLU, factorise_dense
from .fast_diagonalisation import (
    FastDiagonalisation,
    diagonalise,
    is_separable,
    leading_terms,
)

# The highest degree of an axis. It limits time: the eigenbasis takes several seconds.
MAX_DEGREE = 2048

# The most coefficients of a dense solve. It limits memory: the matrix takes 350 MB.
MAX_DENSE_COEFFS = 6600

# The most entries in the matrices of all the modes, where one axis is diagonalised. It
# limits memory: they take 270 MB.
MAX_MODE_ENTRIES = 2**25

Preconditioner = DenseLU | FastDiagonalisation


class LinearSolverPlan(NamedTuple):
    """How the linear systems of a problem are solved at one degree.

    It is hashable, and is a static argument of kernels.

    Attributes:
        kind: The preconditioner.
        is_exact: Whether that inverts the Jacobian exactly, so that GMRES is skipped.
        models: The model of each of the problem's conditions.
    """

    kind: Literal["diagonalise both", "diagonalise one", "dense"]
    is_exact: bool
    models: tuple[ModelCondition, ...]


def _fits_dense(degree: DegreePair) -> bool:
    return math.prod(n + 1 for n in degree) <= MAX_DENSE_COEFFS


def _is_exactly_separable(problem: PDEProblem, is_diagonalised: list[bool]) -> bool:
    """Whether fast diagonalisation would approximate nothing."""
    equation = problem.residuals[0].structure
    return (
        equation.has_constant_coefficients
        and all(condition.is_exact for condition in problem.conditions)
        and all(is_separable(term, is_diagonalised) for term in equation.terms)
    )


def _should_diagonalise_one(
    problem: PDEProblem, degree: DegreePair, axis: int, *, is_exact: bool
) -> bool:
    """Whether to diagonalise `axis`, which alone has an eigenbasis."""
    # An axis may owe its order to u.xy alone. The separable operator drops that term,
    # and would be left with more conditions than its order.
    terms = problem.residuals[0].structure.terms
    leading = leading_terms(problem.order(0), problem.order(1))
    if not all(term in terms for term in leading):
        return False
    # Heat at another rate is close to the true solution, but a wave at another speed is
    # far from it. So an approximate operator is the last resort for a wave.
    is_wave = problem.order(1 - axis) == 2
    if is_wave and not is_exact and _fits_dense(degree):
        return False
    return (degree[axis] + 1) * (degree[1 - axis] + 1) ** 2 <= MAX_MODE_ENTRIES


def plan_linear_solver(
    problem: PDEProblem, degree: DegreePair
) -> LinearSolverPlan | None:
    """The plan for that degree, or None if the degree is beyond the limits."""
    if max(degree) > MAX_DEGREE:
        return None
    models = problem.models(0) + problem.models(1)
    has_eigenbasis = [is_two_point(problem.models(axis)) for axis in (0, 1)]
    is_exact = _is_exactly_separable(problem, has_eigenbasis)
    if all(has_eigenbasis):
        return LinearSolverPlan("diagonalise both", is_exact=is_exact, models=models)
    if any(has_eigenbasis):
        axis = has_eigenbasis.index(True)
        if _should_diagonalise_one(problem, degree, axis, is_exact=is_exact):
            return LinearSolverPlan("diagonalise one", is_exact=is_exact, models=models)
    if _fits_dense(degree):
        return LinearSolverPlan("dense", is_exact=False, models=models)
    return None


def dense_fallback(
    plan: LinearSolverPlan, degree: DegreePair
) -> LinearSolverPlan | None:
    """The plan to try after GMRES has stalled under `plan`, or None if none is left."""
    if plan.kind == "dense" or not _fits_dense(degree):
        return None
    return LinearSolverPlan("dense", is_exact=False, models=plan.models)


def build_preconditioner(
    system: LinearisedSystem, grid: CollocationGrid, plan: LinearSolverPlan
) -> Preconditioner:
    """The preconditioner that the plan calls for, for the Jacobian of `system`."""
    if plan.kind == "dense":
        return factorise_dense(system, grid)
    return diagonalise(system, grid, plan.models, is_exact=plan.is_exact)
