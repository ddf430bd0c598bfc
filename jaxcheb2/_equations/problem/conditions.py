"""The sides of the rectangle, and a model of each boundary condition.

A condition may be nonlinear, oblique or variable along its side, and may depend on
traced values. The matrices of an axis, though, are computed once, in NumPy, and serve
every line of the grid. So each condition gets a *model*: a linear condition with
constant, concrete weights on u and on its derivatives normal to the side.

The models shape only the preconditioner and the first guess. The collocation equations
always use the true conditions, so a poor model costs iterations but not accuracy.
"""

from typing import Any, NamedTuple

import jax
import jax.core
import numpy as np
from jaxtyping import Inexact

from ..._kernels.interval import from_unit, half_width
from ..._kernels.transform import chebyshev_points
from ..._runtime.tracing import traced
from .residual import TracedResidual
from .sampling import sample_residual

# For each side, the axis normal to it and the end of [-1, 1] at which it lies.
SIDES = {"left": (0, -1), "right": (0, 1), "bottom": (1, -1), "top": (1, 1)}

# The weights on u, u' and u'' that select the derivative of order 0, 1 or 2.
_UNIT_WEIGHTS = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)

# Coefficients are averaged along a side over the interior nodes of this degree. A rough
# mean is enough for a model, so the value affects only the number of iterations.
_AVERAGING_DEGREE = 8


class ModelCondition(NamedTuple):
    """The boundary operator w₀ u + w₁ u' + w₂ u'' at one end of [-1, 1].

    Attributes:
        end: -1 or 1.
        weights: (w₀, w₁, w₂).
    """

    end: int
    weights: tuple[complex, ...]


class SideCondition(NamedTuple):
    """What is known about one boundary condition before any degree is chosen.

    Attributes:
        side: A key of `SIDES`.
        model: Its model.
        is_exact: Whether the true operator is the model times a factor, which may
            vary along the side.
    """

    side: str
    model: ModelCondition
    is_exact: bool

    @property
    def axis(self) -> int:
        """The axis normal to the side."""
        return SIDES[self.side][0]


def is_two_point(models: tuple[ModelCondition, ...]) -> bool:
    """Whether an axis has one condition at each end, as in a two-point problem."""
    return [model.end for model in models] == [-1, 1]


def _mean_weights(
    residual: TracedResidual, side: str, ends: Any
) -> Inexact[np.ndarray, " 3"]:
    """The Jacobian coefficients of u, u' and u'' at u = 0, averaged along the side.

    The derivatives are normal to the side, and with respect to the variable of [-1, 1].
    """
    axis, end = SIDES[side]
    terms = residual.structure.terms
    unit_points = [chebyshev_points(_AVERAGING_DEGREE)[1:-1]] * 2
    unit_points[axis] = np.array([float(end)])
    # The coefficients depend on no traced parameter, so any value can replace those.
    concrete = jax.tree.map(
        lambda a: np.ones(a.shape, a.dtype) if traced(a) else a, residual
    )
    zero_jet: Any = [np.zeros((1, 1))] * len(terms)
    with jax.core.eval_context():
        x, y = map(from_unit, unit_points, ends)
        _, *jacobian = sample_residual(concrete, x, y, zero_jet)  # pyright: ignore[reportArgumentType]
    weights = np.zeros(3, jacobian[0].dtype)
    # Any derivatives in the imaginary parts come last, and are left out.
    for term, coefficient in zip(terms, jacobian, strict=False):
        order = term[axis]
        if term[1 - axis] == 0:
            weights[order] = coefficient.mean() / half_width(ends[axis]) ** order
    return weights


def _model_one(residual: TracedResidual, side: str, ends: Any) -> SideCondition:
    """The closest model that can be found without the value of anything traced."""
    axis, end = SIDES[side]
    structure = residual.structure
    normal_orders = [term[axis] for term in structure.terms if term[1 - axis] == 0]
    has_tangential_terms = len(normal_orders) < len(structure.terms)
    can_be_exact = structure.is_linear and not has_tangential_terms

    # With one normal term, as in a Dirichlet or Neumann condition, its coefficient is
    # only a factor. With none, the first term's order across the side is used.
    if len(normal_orders) < 2:
        order = normal_orders[0] if normal_orders else structure.terms[0][axis]
        model = ModelCondition(end, _UNIT_WEIGHTS[order])
        return SideCondition(side, model, is_exact=can_be_exact)

    # With several, as in a Robin condition, their ratios matter.
    if structure.has_concrete_coefficients and not traced(ends):
        weights = _mean_weights(residual, side, np.asarray(ends))
        if np.isfinite(weights).all() and weights.any():
            largest = weights[abs(weights).argmax()]
            weights = np.real_if_close(weights / largest, tol=2)
            model = ModelCondition(end, tuple(weights.tolist()))
            is_exact = can_be_exact and structure.has_constant_coefficients
            return SideCondition(side, model, is_exact=is_exact)

    # The ratios are unknown, so take u plus its outward derivative.
    model = ModelCondition(end, (1.0, float(end), 0.0))
    return SideCondition(side, model, is_exact=False)


def model_conditions(
    residuals: list[TracedResidual], side: str, ends: Any
) -> list[SideCondition]:
    """The models of the one or two conditions of a side, which are independent.

    Two dependent models would make the matrices of the axis singular, whether or not
    the true conditions are dependent. They are replaced by u and u'.
    """
    conditions = [_model_one(residual, side, ends) for residual in residuals]
    rank = np.linalg.matrix_rank([condition.model.weights for condition in conditions])
    if rank == len(conditions):
        return conditions
    _, end = SIDES[side]
    return [
        SideCondition(side, ModelCondition(end, weights), is_exact=False)
        for weights in _UNIT_WEIGHTS[:2]
    ]
