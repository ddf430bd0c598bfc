"""An equation with its conditions, and all that their form tells of them."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.core
import numpy as np
from jaxtyping import Array, Float

from .._inputs.precision import default_float
from .._kernels.interval import from_unit, half_width
from .._kernels.transform import points
from .._runtime.differentiation import primal_values, stop_gradient
from .._runtime.tracing import traced
from .axis import Edge, is_two_point
from .residual import Residual, is_complex, read, sample

# Each side's axis, and its end of [-1, 1].
SIDES = {"left": (0, -1), "right": (0, 1), "bottom": (1, -1), "top": (1, 1)}

SINGULAR = "The problem is singular: it has no solution, or many."


class Condition(NamedTuple):
    """Where a condition holds, and the uniform one that stands in for it in set-up."""

    side: str
    edge: Edge
    is_exact: bool  # Whether the two differ by a factor only.


class Problem(eqx.Module):
    """Its leaves are all that the solution can be differentiated in."""

    residuals: tuple[Residual, ...]  # The equation's, then each condition's.
    ends: Float[Array, "2 2"]
    conditions: tuple[Condition, ...] = eqx.field(static=True)  # Those on x first.

    @property
    def dtype(self) -> np.dtype:
        """The solution's type."""
        return self.residuals[0].form.dtype

    @property
    def eps(self) -> float:
        """Its rounding error."""
        return float(np.finfo(self.dtype).eps)

    @property
    def is_linear(self) -> bool:
        """Whether the equation and the conditions all are."""
        return all(residual.form.is_linear for residual in self.residuals)

    def still(self) -> "Problem":
        """The same problem, with no derivatives."""
        return Problem(
            stop_gradient(self.residuals), primal_values(self.ends), self.conditions
        )

    def edges(self, axis: int) -> tuple[Edge, ...]:
        """The stand-ins for that axis's conditions."""
        return tuple(c.edge for c in self.conditions if SIDES[c.side][0] == axis)

    def one_sided(self) -> list[int]:
        """The axes, y first, whose conditions are all at one end, as for time."""
        edges = {axis: self.edges(axis) for axis in (1, 0)}
        return [axis for axis, own in edges.items() if own and not is_two_point(own)]


def _mean_slopes(residual: Residual, side: str, ends: Any) -> Any:
    """At u = 0, in u and its first two derivatives across the side, on [-1, 1]."""
    axis, end = SIDES[side]
    terms, places = residual.form.terms, [points(8)[1:-1]] * 2
    places[axis] = np.array([float(end)])
    known = jax.tree.map(
        lambda a: np.ones(a.shape, a.dtype) if traced(a) else a, residual
    )
    with jax.core.eval_context():
        x, y = map(from_unit, places, ends)
        slopes = sample(known, x, y, [np.zeros((1, 1))] * len(terms))[1:]  # pyright: ignore[reportArgumentType]
    weights = np.zeros(3, slopes[0].dtype)
    for term, slope in zip(terms, slopes, strict=False):
        if not term[1 - axis]:
            weights[term[axis]] = slope.mean() / half_width(ends[axis]) ** term[axis]
    return weights


def _condition(residual: Residual, side: str, ends: Any) -> Condition:
    (axis, end), form = SIDES[side], residual.form
    across = [term[axis] for term in form.terms if not term[1 - axis]]
    is_plain = form.is_linear and len(across) == len(form.terms)
    if len(across) < 2:  # Dirichlet's or Neumann's.
        order = across[0] if across else form.terms[0][axis]
        return Condition(side, Edge(end, tuple(np.eye(3)[order].tolist())), is_plain)
    if form.has_known_slopes and not traced(ends):
        weights = _mean_slopes(residual, side, np.asarray(ends))
        if np.isfinite(weights).all() and weights.any():
            weights = np.real_if_close(weights / weights[abs(weights).argmax()], 2)
            edge = Edge(end, tuple(weights.tolist()))
            return Condition(side, edge, is_plain and form.is_uniform)
    return Condition(side, Edge(end, (1.0, float(end), 0.0)), False)


def _independent(conditions: list[Condition]) -> list[Condition]:
    """One side's conditions, with other stand-ins if theirs say one thing twice."""
    if np.linalg.matrix_rank([c.edge.weights for c in conditions]) == len(conditions):
        return conditions
    units = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0)
    pairs = zip(conditions, units, strict=True)
    return [Condition(c.side, Edge(c.edge.end, unit), False) for c, unit in pairs]


def _require_counts(equation: Residual, found: dict[str, list[Residual]]) -> None:
    for axis, variable in enumerate("xy"):
        order = max(term[axis] for term in equation.form.terms)
        first, last = (side for side in SIDES if SIDES[side][0] == axis)
        counts = len(found[first]), len(found[last])
        if sum(counts) == order:
            continue
        needs = ("no conditions", "one condition", "two conditions")[order]
        remedy = (
            f"A side has u = 0 unless it is given as None, as in {last}=None."
            if sum(counts) > order
            else "Give each side one, or let one side's function return a pair."
        )
        raise ValueError(
            f"The equation is of order {order} in {variable}, so that axis needs "
            f"{needs}, but {first} has {counts[0]} and {last} has {counts[1]}. {remedy}"
        )


def pose(
    equation: Any, sides: dict[str, tuple[str, Any]], ends: Any, complex_guess: bool
) -> Problem:
    """Trace and check. Each side comes with the name of the argument that gave it."""
    given = {name: f for name, f in sides.values() if f is not None}
    given = {"The equation": equation} | given
    dtype = default_float()
    if complex_guess or any(is_complex(f, name) for name, f in given.items()):
        dtype = np.result_type(dtype, np.complex64)
    results = {name: read(f, name, dtype) for name, f in given.items()}
    if len(results["The equation"]) != 1:
        raise ValueError(
            "The equation must return one residual. Systems are not solved."
        )
    (inside,) = results["The equation"]
    found = {side: results.get(sides[side][0], []) for side in SIDES}
    _require_counts(inside, found)
    residuals = inside, *(residual for side in SIDES for residual in found[side])
    if not any((0, 0) in residual.form.terms for residual in residuals):
        raise ValueError(
            f"{SINGULAR} Nothing in it uses u.value, so any constant can be added to "
            "u. Fix u on a side, or add a term in u.value to the equation."
        )
    each = lambda side: [_condition(r, side, ends) for r in found[side]]
    conditions = (c for side in SIDES if found[side] for c in _independent(each(side)))
    return Problem(residuals, ends, tuple(conditions))
