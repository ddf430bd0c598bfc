"""The inverse of the assembled Jacobian, by LU factorisation with row equilibration.

It needs no structure in the problem, but its cost is the cube of the number of
coefficients. It leaves out any dependence on the conjugate of u, which a complex matrix
cannot express. So it too serves as a preconditioner, usually for very few iterations.
"""

from typing import NamedTuple

from jaxtyping import Array, Inexact, Int

from ..._runtime.tracing import namespace
from ..arrays import lu_factor, lu_solve, safe_divisor
from ..discretisation.collocation import (
    Coeffs,
    CollocationGrid,
    LinearisedSystem,
    ResidualBlock,
    TablePair,
)
from ..problem.sampling import GridValues


class DenseLU(NamedTuple):
    """A preconditioner: call it with each block's right-hand side, for coefficients.

    Attributes:
        factors: The LU factors and pivots of the Jacobian, after scaling its rows.
        row_scales: What each row was divided by.
    """

    factors: tuple[Inexact[Array, "k k"], Int[Array, " k"]]
    row_scales: Inexact[Array, " k"]

    def __call__(self, grid: CollocationGrid, rhs: list[GridValues]) -> Coeffs:
        flat = namespace(rhs).concatenate([values.reshape(-1) for values in rhs])
        solution = lu_solve(self.factors, flat / self.row_scales)
        return solution.reshape(grid.x.degree + 1, -1)


def _jacobian_rows(
    block: ResidualBlock, tables: TablePair
) -> Inexact[Array, "points coefficients"]:
    """The rows of the Jacobian for one block.

    The entry for the point (a, b) and the coefficient (k, l) is the sum, over the terms
    (i, j), of `jacobian[i, j][a, b] * x.matrices[i][a, k] * y.matrices[j][b, l]`. That
    sum is taken as one matrix product, so that only one array of full size is made.
    """
    xp = namespace(block)
    x, y = tables
    x_factors = [
        coefficient[..., None] * x.matrices[i][:, None]
        for (i, _), coefficient in block.jacobian.items()
    ]
    y_factors = xp.stack([y.matrices[j] for _, j in block.jacobian], 1)
    return (xp.stack(x_factors, -1) @ y_factors[None]).reshape(block.value.size, -1)


def factorise_dense(system: LinearisedSystem, grid: CollocationGrid) -> DenseLU:
    """Assemble the Jacobian and factorise it."""
    xp = namespace(system)
    matrix = xp.concatenate(list(map(_jacobian_rows, system, grid.block_tables)))
    row_scales = safe_divisor(abs(matrix).max(1))
    matrix /= row_scales[:, None]
    return DenseLU(factors=lu_factor(matrix), row_scales=row_scales)
