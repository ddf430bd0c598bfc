"""Estimate how much a problem amplifies errors: a condition number of its operator.

The *amplification* is the relative change of u that a relative change of the Jacobian
coefficients can cause, per unit of that change. It is the size of the operator's
low-order part times the norm of its inverse. It enters the estimate of the rounding
error, and a huge value means that the problem is singular.

The problem's own solution cannot show that, since a singular problem may have a fine
solution, among many. So the norm of the inverse is estimated from the solution for a
probe vector: a smooth, pseudorandom source, which has some part along any smooth mode.
"""

import functools
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._runtime.jit import numpy_or_jit
from ..._runtime.tracing import namespace
from ..arrays import norm
from ..discretisation.collocation import CollocationGrid, LinearisedSystem
from ..problem.jet import VALUE_TERM, Term
from ..problem.sampling import GridValues
from .linear import preconditioned_gmres
from .selection import LinearSolverPlan

# The probe vector has at most this many Chebyshev terms in each variable.
# Empirical; no test pins its value.
_PROBE_TERMS = 33

# The relative tolerance of the probe's solve. Only the size of its solution matters,
# but GMRES must not stop before it has met the probe's part along a singular mode.
# Test: test_a_singular_problem_has_no_best_series.
_PROBE_RTOL = 1e-4


def _operator_size(jacobian: dict[Term, Any]) -> Any:
    """The size of the term in u, plus that of the derivatives along the weaker axis.

    The weaker axis is taken because, in a long thin domain, the smallest eigenvalues
    can be as small as its derivatives without the problem being near a singular one.
    """
    along_axes = (
        [abs(coefficient) for term, coefficient in jacobian.items() if term[axis]]
        for axis in (0, 1)
    )
    sizes = [sum(parts) for parts in along_axes if parts] or [0]
    weaker = functools.reduce(namespace(jacobian).minimum, sizes)
    return weaker + abs(jacobian.get(VALUE_TERM, 0))


def _probe_vector(grid: CollocationGrid) -> GridValues:
    """A fixed pseudorandom series with decaying terms, at the interior points."""
    x_basis = grid.x.interior.matrices[0][:, :_PROBE_TERMS]
    y_basis = grid.y.interior.matrices[0][:, :_PROBE_TERMS]
    i, j = np.ogrid[: x_basis.shape[1], : y_basis.shape[1]]
    normal = np.random.default_rng(0).normal(size=(_PROBE_TERMS, _PROBE_TERMS))
    coeffs = normal[i, j] / (1 + i + j)
    return x_basis @ coeffs.astype(x_basis.dtype) @ y_basis.T


@numpy_or_jit("plan")
def estimate_amplification(
    system: LinearisedSystem,
    grid: CollocationGrid,
    preconditioner: Any,
    plan: LinearSolverPlan,
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The amplification, and whether the solve that estimated it converged."""
    xp = namespace(system)
    if plan.is_exact and plan.kind == "diagonalise both":
        # All the eigenvalues are known, so no probe is needed.
        size = _operator_size(preconditioner.operator)
        return size * abs(preconditioner.mode_inverses).max(), xp.asarray(True)
    equation, *conditions = system
    source = _probe_vector(grid) * _operator_size(equation.jacobian)
    rhs = [source.astype(equation.value.dtype)]
    rhs += [xp.zeros_like(block.value) for block in conditions]
    b = preconditioner(grid, rhs)
    if plan.is_exact:
        return norm(b), xp.asarray(True)
    result = preconditioned_gmres(system, grid, preconditioner, b, _PROBE_RTOL, 0)
    return norm(result.solution), result.converged
