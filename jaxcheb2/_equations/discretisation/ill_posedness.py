"""Detect conditions on the wrong sides, which make a problem ill-posed (Hadamard).

The errors of such a problem grow without bound as the degree does. At a low degree they
stay small, and the result looks like a solution. So the test does not use the solution.
It uses the principal part of the equation, its highest derivatives, and asks whether a
Fourier mode grows at a rate that is unbounded in its frequency.

Four cases are recognised, and only if they hold at every collocation point:

- the heat equation backwards in time;
- transport with its condition on the outflow side;
- an elliptic equation with both conditions of an axis on one side (a Cauchy problem);
- heat or waves with both conditions in space on one side, unless both waves enter by
  that side.

Below, t is an axis whose conditions are all at one end, and s is the other axis.
"""

from typing import Any

from ..._runtime.tracing import namespace
from ..arrays import safe_divisor
from ..problem.jet import MIXED_TERM, pure_term
from ..problem.problem import PDEProblem
from .collocation import ResidualBlock

# A growth rate counts as positive above this many eps, relative to the ratio of the
# leading coefficients. The margin is for equations such as Schrödinger's, whose rate is
# imaginary but for rounding.
# Empirical; no test pins its value.
_GROWTH_MARGIN_IN_EPS = 100


def is_ill_posed(problem: PDEProblem, equation: ResidualBlock) -> Any:
    """Whether the linearised equation, with its conditions, is one of those cases."""
    xp = namespace(equation)
    one_sided = problem.one_sided_axes()
    if not one_sided or problem.order(0) == 0 or problem.order(1) == 0:
        return xp.asarray(False)
    time = min(one_sided, key=problem.order)
    space = 1 - time
    time_order = problem.order(time)
    space_order = problem.order(space)
    if time_order == 1 and MIXED_TERM in equation.jacobian:
        # The principal part then includes u_st, and none of the cases applies.
        return xp.asarray(False)

    def coefficient(axis: int, order: int) -> Any:
        return equation.jacobian.get(pure_term(axis, order), 0)

    # The equation is divided by the coefficient of its highest derivative in t.
    leading = safe_divisor(xp.asarray(coefficient(time, time_order)))
    ratio = coefficient(space, space_order) / leading
    # 1 if the solution advances towards greater t, and -1 if it advances backwards.
    direction = -problem.models(time)[0].end
    # The end of s that has a condition, where only one end does.
    side = problem.models(space)[0].end
    is_sideways = space_order == 2 and len(one_sided) == 2

    def is_positive(rate: Any) -> Any:
        return xp.real(rate) > _GROWTH_MARGIN_IN_EPS * problem.eps * abs(ratio)

    if time_order == 1:
        if is_sideways:
            # The sideways heat equation: a frequency ω in t grows along s at a rate
            # proportional to √ω, whatever the signs of the coefficients.
            return xp.all((coefficient(space, 2) != 0) & (coefficient(time, 1) != 0))
        # In u_t + ratio u_ss = 0, the mode exp(iks) grows at the rate ratio k². In
        # u_t + ratio u_s = 0, the flow leaves by the side that has the sign of ratio.
        orientation = side if space_order == 1 else 1
        return is_positive(direction * ratio * orientation).all()

    # u_tt + mixed u_st + ratio u_ss = 0 is elliptic if its discriminant is negative.
    mixed = equation.jacobian.get(MIXED_TERM, 0) / leading
    is_wrong = is_positive(ratio - mixed**2 / 4)
    if is_sideways:
        # The two wave speeds have the product `ratio` and the sum `mixed`. A wave
        # leaves by the side with the conditions if they differ in sign, or if their sum
        # points that way. The sum is squared to give it the units of `ratio`.
        have_opposite_signs = is_positive(-ratio)
        point_outwards = is_positive(direction * side * mixed * abs(mixed))
        is_wrong |= have_opposite_signs | point_outwards
    return is_wrong.all()
