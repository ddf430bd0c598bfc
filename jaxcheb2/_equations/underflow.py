"""Whether a coefficient of the equation has been lost to underflow.

JAX flushes a number below the least normal one to zero. In float32 that is 1e-38, above
ħ²/2m in SI units, and the equation that remains has a solution that looks fine.
"""

from typing import Any

import numpy as np

from .._runtime.differentiation import primal_values
from .._runtime.tracing import namespace
from .problem import Problem
from .system import System, chain_rule


def underflows(problem: Problem, system: System) -> Any:
    """Whether a slope is zero everywhere, in a block whose other slopes are so small
    that the least normal number would count beside them. A coefficient that is truly
    zero, in an equation of ordinary size, passes."""
    if problem.eps < 1e-10:  # No choice of units comes near float64's limit.
        return np.False_
    xp, tiny = namespace(system), float(np.finfo(problem.dtype).tiny)
    ends, found = primal_values(problem.ends), []
    for part in system:
        terms = tuple(part.slopes)
        if len(terms) == 1:
            continue
        size = lambda term, p=part: abs(p.slopes[term]) + abs(p.mirrored.get(term, 0))
        sizes = xp.stack([size(term).max() for term in terms])
        factors = abs(xp.stack(chain_rule([1.0] * len(terms), ends, terms)))
        is_lost = (sizes == 0) & (tiny * factors > problem.eps * sizes.max())
        found.append(is_lost.any() & sizes.any())
    return xp.stack(found).any() if found else np.False_
