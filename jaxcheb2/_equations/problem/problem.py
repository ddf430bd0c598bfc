"""An equation with its boundary conditions and domain, and the checks of their form.

These checks need no values, so they raise while tracing. Those that need values, such
as the one for a resonance, are in `accuracy/diagnosis`.
"""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..._inputs.precision import default_float
from ..._runtime.differentiation import primal_values, stop_gradient
from .conditions import (
    SIDES,
    ModelCondition,
    SideCondition,
    is_two_point,
    model_conditions,
)
from .jet import VALUE_TERM
from .residual import TracedResidual, is_complex, trace_residuals

SINGULAR_MESSAGE = "The problem is singular: it has no solution, or many."

# What error messages call the user's equation.
_EQUATION_NAME = "The equation"


class PDEProblem(eqx.Module):
    """A boundary or initial value problem.

    Its leaves are everything that the solution can be differentiated in.

    Attributes:
        residuals: That of the equation, then that of each condition.
        ends: The domain, as [[x0, x1], [y0, y1]].
        conditions: The side and the model of each of `residuals[1:]`. They are in the
            order of `SIDES`, so those of the x axis come first.
    """

    residuals: tuple[TracedResidual, ...]
    ends: Float[Array, "2 2"]
    conditions: tuple[SideCondition, ...] = eqx.field(static=True)

    @property
    def dtype(self) -> np.dtype:
        """The type of the solution."""
        return self.residuals[0].structure.dtype

    @property
    def eps(self) -> float:
        """The machine epsilon of that type."""
        return float(np.finfo(self.dtype).eps)

    @property
    def is_single_precision(self) -> bool:
        """Whether that type is float32 or complex64."""
        return np.finfo(self.dtype).bits < 64

    @property
    def is_linear(self) -> bool:
        """Whether the equation and all the conditions are linear."""
        return all(residual.structure.is_linear for residual in self.residuals)

    @property
    def is_autonomous(self) -> bool:
        """Whether they are all linear, and x and y occur in none of them."""
        return all(residual.structure.is_autonomous for residual in self.residuals)

    def stop_gradient(self) -> "PDEProblem":
        """The same problem, with no derivatives."""
        return PDEProblem(
            residuals=stop_gradient(self.residuals),
            ends=primal_values(self.ends),
            conditions=self.conditions,
        )

    def models(self, axis: int) -> tuple[ModelCondition, ...]:
        """The models of the conditions at the ends of that axis."""
        return tuple(c.model for c in self.conditions if c.axis == axis)

    def order(self, axis: int) -> int:
        """The order of the equation along that axis, and its number of conditions."""
        return len(self.models(axis))

    def one_sided_axes(self) -> list[int]:
        """The axes whose conditions are all at one end, as those of time are.

        y is listed first, as it is the usual choice for time.
        """
        return [
            axis
            for axis in (1, 0)
            if self.order(axis) > 0 and not is_two_point(self.models(axis))
        ]


def _require_condition_counts(
    equation: TracedResidual, by_side: dict[str, list[TracedResidual]]
) -> None:
    """Raise unless each axis has as many conditions as the equation's order in it."""
    for axis, variable in enumerate("xy"):
        order = max(term[axis] for term in equation.structure.terms)
        first, last = (side for side in SIDES if SIDES[side][0] == axis)
        counts = len(by_side[first]), len(by_side[last])
        if sum(counts) == order:
            continue
        needs = ("no conditions", "one condition", "two conditions")[order]
        if sum(counts) > order:
            remedy = f"A side has u = 0 unless it is given as None, as in {last}=None."
        else:
            remedy = "Give each side one, or let one side's function return a pair."
        raise ValueError(
            f"The equation is of order {order} in {variable}, so that axis needs "
            f"{needs}, but {first} has {counts[0]} and {last} has {counts[1]}. {remedy}"
        )


def _require_value_term(residuals: list[TracedResidual]) -> None:
    """Raise if only derivatives of u occur, so that nothing fixes its constant."""
    if not any(VALUE_TERM in residual.structure.terms for residual in residuals):
        raise ValueError(
            f"{SINGULAR_MESSAGE} Nothing in it uses u.value, so any constant can be "
            "added to u. Fix u on a side, or add a term in u.value to the equation."
        )


def pose(
    equation: Any,
    sides: dict[str, tuple[str, Any]],
    ends: Any,
    *,
    has_complex_guess: bool,
) -> PDEProblem:
    """Trace the user's functions, and check that they make a problem.

    Args:
        equation: The function (x, y, u) of the interior.
        sides: For each side, the name of the argument that gave its condition, and
            that function or None. Sides with the same name share one trace.
        ends: The domain.
        has_complex_guess: Whether u is complex even if every residual is real.
    """
    functions = {_EQUATION_NAME: equation}
    functions |= {name: f for name, f in sides.values() if f is not None}
    dtype = default_float()
    if has_complex_guess or any(is_complex(f, name) for name, f in functions.items()):
        dtype = np.result_type(dtype, np.complex64)
    by_name = {name: trace_residuals(f, name, dtype) for name, f in functions.items()}

    if len(by_name[_EQUATION_NAME]) != 1:
        raise ValueError(
            "The equation must return one residual. Systems are not solved."
        )
    (interior,) = by_name[_EQUATION_NAME]
    by_side = {side: by_name.get(sides[side][0], []) for side in SIDES}
    _require_condition_counts(interior, by_side)
    residuals = [interior, *(residual for side in SIDES for residual in by_side[side])]
    _require_value_term(residuals)

    conditions = []
    for side in SIDES:
        if by_side[side]:
            conditions += model_conditions(by_side[side], side, ends)
    return PDEProblem(
        residuals=tuple(residuals), ends=ends, conditions=tuple(conditions)
    )
