"""Detect a coefficient of the equation that has been lost to underflow.

JAX flushes a number below the least normal one to zero. In float32 that is 1e-38, above
ħ²/2m in SI units, and the equation that remains has a solution that looks fine.

A flushed coefficient cannot be told from one that is truly zero. So the test asks
whether it could have mattered: whether the other coefficients are so small that the
least normal number would exceed their rounding error. A true zero in an equation of
ordinary size passes.
"""

from typing import Any

import numpy as np

from ..._runtime.differentiation import primal_values
from ..._runtime.tracing import namespace
from ..problem.jet import Term
from ..problem.problem import PDEProblem
from .collocation import LinearisedSystem, ResidualBlock, chain_rule


def _largest_coefficient(block: ResidualBlock, term: Term) -> Any:
    size = abs(block.jacobian[term]) + abs(block.conjugate_jacobian.get(term, 0))
    return size.max()


def has_underflow(problem: PDEProblem, system: LinearisedSystem) -> Any:
    """Whether some Jacobian coefficient is zero everywhere, and could have mattered."""
    if not problem.is_single_precision:
        # No choice of units comes near the limit of float64.
        return np.False_
    xp = namespace(system)
    least_normal = float(np.finfo(problem.dtype).tiny)
    ends = primal_values(problem.ends)
    flags = []
    for block in system:
        terms = tuple(block.jacobian)
        if len(terms) == 1:
            continue
        sizes = xp.stack([_largest_coefficient(block, term) for term in terms])
        # The sizes are on [-1, 1]², but the flushing took place in the user's units.
        unit_factors = abs(xp.stack(chain_rule([1.0] * len(terms), ends, terms)))
        is_zero = sizes == 0
        could_matter = least_normal * unit_factors > problem.eps * sizes.max()
        flags.append((is_zero & could_matter).any() & sizes.any())
    return xp.stack(flags).any() if flags else np.False_
