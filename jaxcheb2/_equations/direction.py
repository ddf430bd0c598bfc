"""Whether an equation can be solved away from the sides that its conditions are on.

If it cannot, errors grow without bound as the degree does. At a low degree they stay
small, and the result looks like a solution, so this goes by the highest terms instead.
"""

from typing import Any

from .._runtime.tracing import namespace
from .arrays import nonzero
from .problem import Problem
from .system import Block


def is_ill_posed(problem: Problem, inside: Block) -> Any:
    """Whether, at every point, it is heat that flows backwards, transport from where it
    leaves, an elliptic equation with both conditions of an axis on one side, or heat or
    a wave with both conditions in space on one side."""
    xp, edges = namespace(inside), [problem.edges(axis) for axis in (0, 1)]
    one_sided = problem.one_sided()
    if not one_sided or not all(edges):
        return xp.asarray(False)
    time = min(one_sided, key=lambda axis: len(edges[axis]))
    order, across = len(edges[time]), len(edges[1 - time])
    slope = lambda i, j: inside.slopes.get((i, j) if time else (j, i), 0)
    if (1, 1) in inside.slopes and order == 1:
        return xp.asarray(False)
    lead, way = nonzero(xp.asarray(slope(0, order))), -edges[time][0].end
    ratio, side = slope(across, 0) / lead, edges[1 - time][0].end
    exceeds = lambda growth: xp.real(growth) > 100 * problem.eps * abs(ratio)
    is_sideways = across == 2 and len(one_sided) == 2
    if order == 1:
        if is_sideways:  # Frequency ω in time grows across as the exponential of √ω.
            return xp.all((slope(2, 0) != 0) & (slope(0, 1) != 0))
        return exceeds(way * ratio * (side if across == 1 else 1)).all()
    drift = slope(1, 1) / lead
    is_wrong = exceeds(ratio - drift**2 / 4)
    if is_sideways:
        # The two wave speeds have the product `ratio` and the sum `drift`. Both waves
        # must enter by the side that has the conditions.
        is_wrong |= exceeds(-ratio) | exceeds(way * side * drift * abs(drift))
    return is_wrong.all()
