"""Lifting of boundary data: a series that satisfies the model conditions.

Subtracting it from u leaves a problem with homogeneous conditions, which is what fast
diagonalisation solves. It is also the default first guess of Newton's method.

The construction is transfinite interpolation. The data of the left and right sides are
extended across x by polynomials of low degree. What that leaves unsatisfied at the
bottom and top is then extended across y, in a way that keeps the first two conditions.
"""

from jaxtyping import Array

from ..._runtime.tracing import namespace
from ..arrays import safe_divisor
from ..problem.conditions import ModelCondition
from ..problem.jet import pure_term
from ..problem.problem import PDEProblem
from ..problem.sampling import GridValues
from .collocation import Coeffs, CollocationGrid, LinearisedSystem, linearise


def condition_scales(
    system: LinearisedSystem, grid: CollocationGrid, models: tuple[ModelCondition, ...]
) -> list[GridValues]:
    """For each condition, the factor that brings its model closest to it.

    At each point of the side, that is the least-squares fit of the model's weights to
    the Jacobian coefficients. Dividing a residual by it gives the model's data.
    """
    scales = []
    for index, (block, model) in enumerate(zip(system[1:], models, strict=True)):
        axis = 0 if index < grid.x.order else 1
        inner_product = sum(
            block.jacobian.get(pure_term(axis, order), 0) * weight.conjugate()
            for order, weight in enumerate(model.weights)
        )
        squared_norm = sum(abs(weight) ** 2 for weight in model.weights)
        scales.append(safe_divisor(inner_product / squared_norm))
    return scales


def lift(grid: CollocationGrid, data: list[GridValues]) -> list[tuple[Array, Array]]:
    """A series for which each model condition has the given values on its side.

    Returns:
        For each axis, a pair (A, B) of matrices with a column for each of its
        conditions. The coefficients are the sum of the two products ABᵀ. They are left
        in factors since an operator is much cheaper to apply to those.
    """
    xp = namespace(data)
    x, y = grid.x, grid.y

    def as_matrix(columns: list[GridValues], length: int) -> Array:
        # The empty matrix gives the shape if the axis has no conditions.
        return xp.concatenate([xp.zeros((length, 0)), *columns], 1)

    # The left and right data, as series in y.
    left_right = [values.T for values in data[: x.order]]
    left_right_series = y.nodes_to_coeffs @ as_matrix(left_right, y.degree + 1)

    # The bottom and top data, less what the first lifting gives there, as series in x.
    bottom_top = as_matrix(data[x.order :], len(x.interior.points))
    lifting_values = x.interior.matrices[0] @ x.lifting
    remainder = bottom_top - lifting_values @ (y.conditions @ left_right_series).T
    bottom_top_series = x.interior_to_coeffs @ remainder
    # Their conditions in x should be zero, but one on a derivative magnifies the
    # rounding errors of the series. So what is left of it is removed.
    bottom_top_series -= x.correction @ (x.conditions @ bottom_top_series)
    return [(x.lifting, left_right_series), (bottom_top_series, y.lifting)]


def blend_boundary_data(
    problem: PDEProblem, grid: CollocationGrid, models: tuple[ModelCondition, ...]
) -> Coeffs:
    """The lifting of the data of the linear conditions. A nonlinear one gets zeros."""
    system = linearise(problem, grid, None)
    xp = namespace(system)
    scales = condition_scales(system, grid, models)
    data = [
        -block.value / scale for block, scale in zip(system[1:], scales, strict=True)
    ]
    linear_data = [
        values if residual.structure.is_linear else xp.zeros_like(values)
        for residual, values in zip(problem.residuals[1:], data, strict=True)
    ]
    coeffs = sum(a @ b.T for a, b in lift(grid, linear_data))
    return xp.asarray(coeffs, system[0].value.dtype)
