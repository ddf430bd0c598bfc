"""Inverses of the Jacobian, or of a separable operator that is close to it.

Each maps residuals to coefficients. Where one is exact it is the solver, and otherwise
the preconditioner.
"""

import math
from typing import Any, Literal, NamedTuple

from jaxtyping import Array, Inexact, Int

from .._runtime.differentiation import stop_gradient
from .._runtime.tracing import namespace
from .arrays import inverted, lu_factor, lu_solve, nonzero
from .axis import Axis, Edge, is_two_point
from .problem import Problem
from .residual import Term
from .system import Block, Coeffs, Field, Grid, Place, System

# The most coefficients of a dense solve, a matrix of 350 MB; the most entries of the
# matrices for all lines; and the highest degree, whose set-up takes several seconds.
MOST_DENSE, MOST_IN_LINES, MOST_DEGREE = 6600, 2**25, 2048


class Method(NamedTuple):
    """How a problem is solved at one degree."""

    kind: Literal["modes", "lines", "dense"]
    is_exact: bool
    edges: tuple[Edge, ...]  # Each condition's stand-in.


def fits_dense(degree: tuple[int, int]) -> bool:
    """Whether the Jacobian can be factored."""
    return math.prod(n + 1 for n in degree) <= MOST_DENSE


def choose(problem: Problem, degree: tuple[int, int]) -> Method | None:
    """The method for that degree, or None if it is past the limits."""
    if max(degree) > MOST_DEGREE:
        return None
    form, edges = problem.residuals[0].form, problem.edges(0) + problem.edges(1)
    has_modes = [is_two_point(problem.edges(axis)) for axis in (0, 1)]
    is_exact = (
        form.is_uniform
        and all(condition.is_exact for condition in problem.conditions)
        and all(_is_separable(term, has_modes) for term in form.terms)
    )
    if all(has_modes):
        return Method("modes", is_exact, edges)
    # A wave at another speed is far from the true one, unlike heat at another rate.
    is_close = is_exact or len(edges) < 4
    is_held = all(t in form.terms for t in _highest(problem) if any(t))
    if any(has_modes) and is_held and (is_close or not fits_dense(degree)):
        across, along = degree if has_modes[0] else degree[::-1]
        if (across + 1) * (along + 1) ** 2 <= MOST_IN_LINES:
            return Method("lines", is_exact, edges)
    return Method("dense", False, edges) if fits_dense(degree) else None


def _highest(problem: Problem) -> tuple[Term, Term]:
    """The pure derivatives of each axis's order. `u.xy` can stand in for one."""
    return (len(problem.edges(0)), 0), (0, len(problem.edges(1)))


def _is_separable(term: Term, has_modes: list[bool]) -> bool:
    odd = (order == 1 and modes for order, modes in zip(term, has_modes, strict=True))
    return 0 in term and not any(odd)


class Dense(NamedTuple):
    """The LU factors of the Jacobian, with its rows scaled."""

    factors: tuple[Inexact[Array, "k k"], Int[Array, " k"]]
    scales: Inexact[Array, " k"]

    def __call__(self, grid: Grid, values: list[Field]) -> Coeffs:
        flat = namespace(values).concatenate([a.reshape(-1) for a in values])
        solution = lu_solve(self.factors, flat / self.scales)
        return solution.reshape(len(grid.x.transform), -1)


def _rows(part: Block, place: Place) -> Inexact[Array, "rows columns"]:
    xp, (x, y) = namespace(part), place
    left = [s[..., None] * x.rows[i][:, None] for (i, _), s in part.slopes.items()]
    right = xp.stack([y.rows[j] for _, j in part.slopes], 1)
    return (xp.stack(left, -1) @ right[None]).reshape(part.value.size, -1)


def _dense(system: System, grid: Grid) -> Dense:
    matrix = namespace(system).concatenate(list(map(_rows, system, grid.places)))
    scales = nonzero(abs(matrix).max(1))
    matrix /= scales[:, None]
    return Dense(lu_factor(matrix), scales)


def side_scales(system: System, grid: Grid, edges: tuple[Edge, ...]) -> list[Field]:
    """The factor that brings each stand-in closest to its condition."""
    scales = []
    for index, (part, edge) in enumerate(zip(system[1:], edges, strict=True)):
        on_x = index < len(grid.x.conditions)
        total = sum(
            part.slopes.get((order, 0) if on_x else (0, order), 0) * weight.conjugate()
            for order, weight in enumerate(edge.weights)
        )
        scales.append(nonzero(total / sum(abs(weight) ** 2 for weight in edge.weights)))
    return scales


def lifted(grid: Grid, data: list[Field]) -> list[tuple[Array, Array]]:
    """Thin A and B for each axis, such that the stand-ins give those data for ΣABᵀ."""
    xp, x, y, count = namespace(data), grid.x, grid.y, len(grid.x.conditions)
    stacked = lambda columns, rows: xp.concatenate([xp.zeros((rows, 0)), *columns], 1)
    sides = y.transform @ stacked([a.T for a in data[:count]], len(y.transform))
    rest = stacked(data[count:], len(x.inner.points))
    rest = rest - (x.inner.rows[0] @ x.lift) @ (y.conditions @ sides).T
    filled = x.fill @ rest
    filled -= x.mend @ (x.conditions @ filled)  # A derivative magnifies its rounding.
    return [(x.lift, sides), (filled, y.lift)]


class Separable(NamedTuple):
    """An operator with uniform slopes, each of whose modes is solved for by itself.

    With modes along both axes that is a division. With modes along one, it is a product
    with the inverse of a small matrix along the other.
    """

    slopes: dict[Term, Inexact[Array, ""]]
    scales: list[Field]  # Each block's factor.
    inverses: Inexact[Array, "p q"] | Inexact[Array, "p m q"]

    def __call__(self, grid: Grid, values: list[Field]) -> Coeffs:
        xp, x, y = namespace(values), grid.x, grid.y
        inside, *data = (a / s for a, s in zip(values, self.scales, strict=True))
        lifts = lifted(grid, data)
        for a, b in lifts:
            left = [s * (x.inner.rows[i] @ a) for (i, _), s in self.slopes.items()]
            right = [y.inner.rows[j] @ b for _, j in self.slopes]
            inside = inside - xp.concatenate(left, 1) @ xp.concatenate(right, 1).T
        rest = self._within(x, y, inside) if x.modes else self._within(y, x, inside.T).T
        coeffs = sum((a @ b.T for a, b in lifts), rest)
        return coeffs if xp.iscomplexobj(values[0]) else coeffs.real

    def _within(self, x: Any, y: Axis, source: Field) -> Coeffs:
        """The solution with zero conditions, where x has modes."""
        lines = x.modes.analysis @ source
        if y.modes:
            lines = (lines @ y.modes.analysis.T * self.inverses) @ y.modes.synthesis.T
        else:
            lines = (self.inverses @ lines[..., None])[..., 0]
        return x.modes.synthesis @ lines


def _mean(field: Field, grid: Grid) -> Inexact[Array, ""]:
    if field.size == 1:
        return field[0, 0]
    x, y = ((1 - axis.inner.points**2) ** 0.5 for axis in (grid.x, grid.y))
    return x @ field @ y / (x.sum() * y.sum())


def _inner_scale(slopes: dict[Term, Field], grid: Grid) -> Field:
    """The factor that makes the highest derivatives' slopes most nearly uniform."""
    highest = (len(grid.x.conditions), 0), (0, len(grid.y.conditions))
    leading = [slopes[term] for term in highest if any(term) and term in slopes]
    size = sum(abs(a) / nonzero(_mean(abs(a), grid)) for a in leading)
    return nonzero(size) * nonzero(leading[0]) / nonzero(abs(leading[0]))


def _divisors(slopes: dict[Term, Any], x: Any, y: Any, is_exact: bool) -> Field:
    xp, a, b = namespace(slopes), slopes[2, 0], slopes[0, 2]
    along_x = a * x.modes.eigenvalues + slopes.get((0, 0), 0)
    sums = along_x[:, None] + (b * y.modes.eigenvalues)[None]
    # A stand-in may be resonant where the problem is not.
    least = nonzero(xp.minimum(abs(a), abs(b))) * (1e-18 if is_exact else 0.1)
    return xp.where(abs(sums) < least, least, sums)


def _line_inverses(slopes: dict[Term, Any], x: Any, y: Axis) -> Array:
    xp, rows = namespace(slopes), y.inner.rows
    shared: Any = sum(slopes.get((0, order), 0) * rows[order] for order in range(3))
    inside = (slopes[2, 0] * x.modes.eigenvalues)[:, None, None] * rows[0][None]
    sides = xp.broadcast_to(y.conditions, (len(inside), *y.conditions.shape))
    matrices = xp.concatenate([inside + shared[None], sides], 1)
    scales = nonzero(abs(matrices).max(2))
    inverses = inverted(matrices / scales[..., None]) / scales[:, None]
    return inverses[..., : len(rows[0])]


def _separable(system: System, grid: Grid, method: Method) -> Separable:
    x, y, fields = grid.x, grid.y, system[0].slopes
    scale, has_modes = (
        _inner_scale(stop_gradient(fields), grid),
        [bool(x.modes), bool(y.modes)],
    )
    terms = [term for term in fields if _is_separable(term, has_modes)]
    slopes = {term: _mean(fields[term] / scale, grid) for term in terms}
    if all(has_modes):
        inverses = 1 / _divisors(slopes, x, y, method.is_exact)
    elif x.modes:
        inverses = _line_inverses(slopes, x, y)
    else:
        inverses = _line_inverses({(j, i): s for (i, j), s in slopes.items()}, y, x)
    return Separable(
        slopes, [scale, *side_scales(system, grid, method.edges)], inverses
    )


Inverse = Dense | Separable


def invert(system: System, grid: Grid, method: Method) -> Inverse:
    """The inverse that the method calls for."""
    if method.kind == "dense":
        return _dense(system, grid)
    return _separable(system, grid, method)
