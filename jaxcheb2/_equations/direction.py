"""Whether an equation can be solved away from the sides that its conditions are on.

If it cannot, errors grow without bound as the degree does. At a low degree they stay
small, and the result looks like a solution, so this goes by the highest terms instead.
"""

from typing import Any

from .._checks import namespace
from .arrays import nonzero
from .axis import is_two_point
from .problem import Problem
from .system import Block


def is_ill_posed(problem: Problem, inside: Block) -> Any:
    """Whether, at every point, it is heat that flows backwards, transport from where it
    leaves, or an elliptic equation with both conditions of an axis on one side."""
    xp, edges = namespace(inside), [problem.edges(axis) for axis in (0, 1)]
    one_sided = [
        axis for axis in (1, 0) if edges[axis] and not is_two_point(edges[axis])
    ]
    if not one_sided or not all(edges):
        return xp.asarray(False)
    time = min(one_sided, key=lambda axis: len(edges[axis]))
    order, across = len(edges[time]), len(edges[1 - time])
    slope = lambda i, j: inside.slopes.get((i, j) if time else (j, i), 0)
    if (1, 1) in inside.slopes and order == 1:
        return xp.asarray(False)
    lead, way = nonzero(xp.asarray(slope(0, order))), -edges[time][0].end
    ratio = slope(across, 0) / lead
    if order == 2:
        growth = ratio - (slope(1, 1) / lead) ** 2 / 4
    else:
        growth = way * ratio * (edges[1 - time][0].end if across == 1 else 1)
    return (xp.real(growth) > 100 * problem.eps * abs(ratio)).all()
