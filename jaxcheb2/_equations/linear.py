"""Linear solves with the Jacobian. These know only arrays, so all problems of one form
and degree share their compiled code.

With J the Jacobian and M⁻¹ an `Inverse`, they solve M⁻¹J z = M⁻¹r. That operator is
near the identity, so its residual measures the error of the coefficients themselves.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._runtime.jit import kernel, numpy_or_jit
from .._runtime.tracing import namespace
from .arrays import length
from .inverses import Inverse, Method
from .krylov import Solved, gmres
from .system import Coeffs, Field, Grid, System, response

# The relative residual of a full solve, in units of eps, and that of the probe.
TIGHT, _ROUGH = 4, 1e-4
# The probe has this many terms in each variable.
_PROBE = 33


def _operator(system: System, grid: Grid, inverse: Inverse, change: Coeffs) -> Coeffs:
    return inverse(grid, response(system, grid, change))


@numpy_or_jit()
def iterate(
    system: System, grid: Grid, inverse: Inverse, b: Coeffs, rtol: Any, atol: Any
) -> Solved:
    """The solution z of M⁻¹J z = b, with no derivatives."""
    return gmres(functools.partial(_operator, system, grid, inverse), b, rtol, atol)


@kernel("is_exact")
def divide(
    system: System, grid: Grid, inverse: Inverse, values: list[Field], is_exact: bool
) -> Coeffs:
    """J⁻¹r, with derivatives of any order in both, each by one more solve.

    It is NaN if GMRES fails, since a derivative has no report to say so in.
    """

    def solve(apply: Any, b: Coeffs) -> Coeffs:
        if is_exact:
            return b
        found = gmres(apply, b, TIGHT * float(jnp.finfo(b.dtype).eps))
        return jnp.where(found.converged, found.solution, np.nan)

    operator = functools.partial(_operator, system, grid, inverse)
    return jax.lax.custom_linear_solve(operator, inverse(grid, values), solve, solve)


def _weakest(slopes: dict[Any, Any]) -> Any:
    """The size of the term in u, and of the derivatives along the weaker axis."""
    along = ([abs(s) for term, s in slopes.items() if term[axis]] for axis in (0, 1))
    sizes = [sum(parts) for parts in along if parts] or [0]
    least = functools.reduce(namespace(slopes).minimum, sizes)
    return least + abs(slopes.get((0, 0), 0))


@numpy_or_jit("method")
def amplification(
    system: System, grid: Grid, inverse: Any, method: Method
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """By how much a relative change of the slopes can change u, and whether that could
    be found.

    The problem's own data cannot tell: a singular problem may have a fine solution,
    among many. So it is solved for a random source too.
    """
    xp = namespace(system)
    if method.is_exact and method.kind == "modes":
        return _weakest(inverse.slopes) * abs(inverse.inverses).max(), xp.asarray(True)
    x, y = (axis.inner.rows[0][:, :_PROBE] for axis in (grid.x, grid.y))
    i, j = np.ogrid[: x.shape[1], : y.shape[1]]
    terms = np.random.default_rng(0).normal(size=(_PROBE, _PROBE))[i, j] / (1 + i + j)
    source = x @ terms.astype(x.dtype) @ y.T * _weakest(system[0].slopes)
    sides = (xp.zeros_like(part.value) for part in system[1:])
    b = inverse(grid, [source.astype(system[0].value.dtype), *sides])
    if method.is_exact:
        return length(b), xp.asarray(True)
    found = iterate(system, grid, inverse, b, _ROUGH, 0)
    return length(found.solution), found.converged
