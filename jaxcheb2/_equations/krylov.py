"""Restarted GMRES (Saad and Schultz, 1986).

lineax's checks for convergence only after whole cycles, and needs one more to confirm
it; the `equations` benchmark has the cost. This one stops at the step that suffices. It
works over the reals, since a complex residual with |u|² in it is linear only over them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float, Inexact, Int

from .._runtime.tracing import loop, namespace
from .arrays import back_substitute, for_any, length, nonzero, put

# The basis is kept in groups, so that a step pays only for those that are in use.
_GROUP = 8
# It has between these numbers of groups, and within them at most so many entries.
_FEWEST, _MOST, _ENTRIES = 4, 16, 2**24
# A cycle that leaves this share of the residual is the last. So many are allowed.
_STAGNANT, _CYCLES = 0.7, 24

Vector = Float[Array, " size"]


class Solved(NamedTuple):
    """What GMRES found."""

    solution: Inexact[Array, "..."]
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]


class _Cycle(NamedTuple):
    basis: Float[Array, "groups group size"]
    rotation: Float[Array, "k k"]  # It makes the Hessenberg matrix triangular.
    columns: Float[Array, "k k"]  # Those of the triangle, as rows.
    step: Int[Array, ""]
    used: Int[Array, ""]  # Under `vmap`, a member may need fewer steps than are taken.
    left: Float[Array, ""]  # The share of the residual that remains after those.


def _over_groups(step: Any, update: Callable[[Any, Any], Any], state: Any) -> Any:
    """Update the state with the index of each group that is in use."""
    advance = lambda pair: (pair[0] + 1, update(pair[0], pair[1]))
    return loop(lambda pair: pair[0] <= step // _GROUP, advance, (0 * step, state))[1]


def _orthogonalised(basis: Array, step: Any, vector: Vector) -> tuple[Vector, Array]:
    """The part of the vector that is new, and its weights in the basis."""

    def remove(index: Any, state: Any) -> Any:
        (rest, weights), group = state, basis[index]
        found = group @ rest
        return rest - found @ group, put(weights, index, weights[index] + found)

    state = vector, namespace(vector).zeros_like(vector, shape=basis.shape[:2])
    for _ in range(2):  # Once leaves too much, as the vector is close to the last one.
        state = _over_groups(step, remove, state)
    return state[0], state[1].reshape(-1)


def _extend(apply: Callable[[Vector], Vector], cycle: _Cycle, goal: Any) -> _Cycle:
    """One step of Arnoldi's process, and one Givens rotation."""
    basis, rotation, columns, j, used, left = cycle
    xp, newest = namespace(basis), basis[j // _GROUP, j % _GROUP]
    vector, weights = _orthogonalised(basis, j, apply(newest))
    below = (vector @ vector) ** 0.5
    basis = put(basis, ((j + 1) // _GROUP, (j + 1) % _GROUP), vector / nonzero(below))
    column = rotation @ weights
    pivot = xp.hypot(column[j], below)
    cos, sin = (
        column[j] / nonzero(pivot),
        xp.where(pivot == 0, 1, below / nonzero(pivot)),
    )
    row, fresh = rotation[j], xp.arange(len(rotation)) == j + 1
    rows = xp.stack([cos * row + sin * fresh, cos * fresh - sin * row])
    rotation = put(put(rotation, j, rows[0]), j + 1, rows[1])
    columns = put(columns, j, put(column, j, nonzero(pivot)))
    is_needed = left > goal
    left = xp.where(is_needed, left * sin, left)
    return _Cycle(basis, rotation, columns, j + 1, used + is_needed, left)


def _cycle(apply: Callable[[Vector], Vector], b: Vector, goal: Any) -> tuple[Any, ...]:
    """A solution, its residual, and the steps taken to bring that down to `goal`."""
    xp, size = namespace(b), (b @ b) ** 0.5
    groups = min(max(_ENTRIES // (_GROUP * len(b)), _FEWEST), _MOST)
    k, goal, none = groups * _GROUP, goal / nonzero(size), xp.zeros((), int)
    zeros = lambda *shape: xp.zeros(shape, b.dtype)
    basis = put(zeros(groups, _GROUP, len(b)), (0, 0), b / nonzero(size))
    rotation = put(zeros(k, k), (0, 0), 1)
    cycle = loop(
        lambda cycle: (cycle.step < k - 1) & for_any(cycle.left > goal),
        lambda cycle: _extend(apply, cycle, goal),
        _Cycle(basis, rotation, zeros(k, k), none, none, xp.sign(size)),
    )
    is_used = xp.arange(k) < cycle.used
    upper = xp.where(is_used[None], cycle.columns.T, xp.eye(k, dtype=b.dtype))
    target = size * cycle.rotation[:, 0]
    weights = back_substitute(upper, xp.where(is_used, target, 0))
    rest = xp.where(is_used, 0, target) @ cycle.rotation
    both = xp.stack([weights, rest]).reshape(2, groups, _GROUP)
    add = lambda index, total: total + both[:, index] @ cycle.basis[index]
    return *_over_groups(cycle.step, add, zeros(2, len(b))), cycle.used, cycle.left


def gmres(
    apply: Callable[[Array], Array], b: Inexact[Array, "..."], rtol: Any, atol: Any = 0
) -> Solved:
    """Solve apply(z) = b, until the residual's 2-norm is within either tolerance."""
    xp, size = namespace(b), nonzero(length(b))
    if xp.iscomplexobj(b):
        flat = lambda z: xp.stack([z.real, z.imag]).reshape(-1)
        shaped = lambda v: (v[: b.size] + 1j * v[b.size :]).reshape(b.shape)
    else:
        flat, shaped = lambda z: z.reshape(-1), lambda v: v.reshape(b.shape)
    goal, unit = xp.maximum(rtol, atol / size), flat(b / size)
    is_met = lambda residual: residual @ residual <= (1.01 * goal) ** 2

    def restart(state: Any) -> Any:
        total, residual, iterations, cycles, _ = state
        z, rest, used, left = _cycle(lambda v: flat(apply(shaped(v))), residual, goal)
        goes_on = ~is_met(rest) & (left < _STAGNANT) & (cycles + 1 < _CYCLES)
        return total + z, rest, iterations + used, cycles + 1, goes_on

    none = xp.zeros((), int)
    state = xp.zeros_like(unit), unit, none, none, ~is_met(unit)
    total, residual, iterations, *_ = loop(lambda state: state[-1], restart, state)
    return Solved(shaped(total) * size, iterations, is_met(residual))
