"""Restarted GMRES (Saad and Schultz, 1986).

Each cycle builds an orthonormal basis of a Krylov space by Arnoldi's process, and takes
the vector in that space with the least residual. Givens rotations keep the Hessenberg
matrix triangular, which gives the norm of that residual at every step.

So the iteration stops at the first step that meets the tolerance. That is why it is not
lineax's GMRES, which tests for convergence only after a whole cycle, and needs one more
to confirm it. The `equations` benchmark has the cost.

Inside a trace the basis must be allocated at its full size, although most solves need
few steps. So it is stored in groups of vectors, and a step loops over only the groups
that are in use.

A complex system is solved as a real one of twice the size, since the Jacobian of a
residual with |u|² in it is linear only over the reals.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float, Inexact, Int

from ..._runtime.tracing import loop, namespace
from ..arrays import any_in_batch, back_substitute, norm, safe_divisor, set_entries

# The number of basis vectors in a group. It affects only speed (benchmark: equations).
_GROUP_SIZE = 8

# The basis has as many groups as fit in so many entries, but no fewer and no more than
# the next two numbers. That sets the length of a cycle, from 31 to 127 steps. A longer
# cycle takes more memory, and usually fewer steps in all.
_MAX_BASIS_ENTRIES = 2**24
_MIN_GROUPS = 4
_MAX_GROUPS = 16

# A cycle that leaves this fraction of its residual has stagnated, and is the last.
# Empirical; no test pins its value.
_STAGNATION_RATIO = 0.7

# The most cycles. It limits time; no test depends on its exact value.
_MAX_CYCLES = 24

# A cycle stops by the norm that the rotations give. The residual vector is then allowed
# this factor, so that a difference of rounding between the two starts no new cycle.
_TOLERANCE_MARGIN = 1.01

Vector = Float[Array, " size"]
Operator = Callable[[Vector], Vector]


class GMRESResult(NamedTuple):
    """The result of `gmres`.

    Attributes:
        solution: The last iterate, with the shape of the right-hand side.
        iterations: The Arnoldi steps of all the cycles.
        converged: Whether the residual met the tolerance.
    """

    solution: Inexact[Array, "..."]
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]


class _ArnoldiState(NamedTuple):
    """The state within a cycle, whose basis has room for k vectors.

    Attributes:
        basis: The orthonormal vectors so far, then zeros.
        rotation: The product Q of the Givens rotations so far.
        columns: The columns of the triangle R = QH, stored as rows, where H is the
            Hessenberg matrix.
        step: The steps taken, which is the index of the newest basis vector.
        steps_needed: The steps taken before the tolerance was met. Under `vmap` all
            members of a batch take the same steps, so this can be less than `step`.
        residual_ratio: The norm of the residual after `steps_needed` steps, relative
            to its norm at the start of the cycle.
    """

    basis: Float[Array, "groups group_size size"]
    rotation: Float[Array, "k k"]
    columns: Float[Array, "k k"]
    step: Int[Array, ""]
    steps_needed: Int[Array, ""]
    residual_ratio: Float[Array, ""]


class _RestartState(NamedTuple):
    """The state between cycles, for a right-hand side of norm 1.

    Attributes:
        solution: The sum of the corrections so far.
        residual: Its residual.
        iterations: The Arnoldi steps so far.
        cycles: The cycles so far.
        should_continue: Whether to run another cycle.
    """

    solution: Vector
    residual: Vector
    iterations: Int[Array, ""]
    cycles: Int[Array, ""]
    should_continue: Bool[Array, ""]


def _fold_over_groups(step: Any, update: Callable[[Any, Any], Any], state: Any) -> Any:
    """Repeat `state = update(group, state)` for each group in use at that step."""

    def is_in_use(carry: Any) -> Any:
        group, _ = carry
        return group <= step // _GROUP_SIZE

    def advance(carry: Any) -> Any:
        group, state = carry
        return group + 1, update(group, state)

    first_group = 0 * step
    return loop(is_in_use, advance, (first_group, state))[1]


def _orthogonalise(basis: Array, step: Any, vector: Vector) -> tuple[Vector, Array]:
    """The part of a vector orthogonal to the basis, and its components in the basis.

    This is block Gram–Schmidt, applied twice. The operator is close to the identity,
    so the vector is close to the newest basis vector, and one pass loses too much to
    cancellation.
    """

    def project_out(group: Any, state: Any) -> Any:
        remainder, components = state
        vectors = basis[group]
        projections = vectors @ remainder
        remainder = remainder - projections @ vectors
        components = set_entries(components, group, components[group] + projections)
        return remainder, components

    state = vector, namespace(vector).zeros_like(vector, shape=basis.shape[:2])
    for _ in range(2):
        state = _fold_over_groups(step, project_out, state)
    remainder, components = state
    return remainder, components.reshape(-1)


def _givens_rotation(diagonal: Any, subdiagonal: Any) -> tuple[Any, Any, Any]:
    """(cos, sin, r) of the rotation that takes (diagonal, subdiagonal) to (r, 0).

    If both are zero the sine is 1, so that the residual is not taken to have fallen.
    """
    xp = namespace(diagonal, subdiagonal)
    radius = xp.hypot(diagonal, subdiagonal)
    cos = diagonal / safe_divisor(radius)
    sin = xp.where(radius == 0, 1, subdiagonal / safe_divisor(radius))
    return cos, sin, radius


def _arnoldi_step(
    operator: Operator, state: _ArnoldiState, target_ratio: Any
) -> _ArnoldiState:
    """Add a vector to the basis, and a column to the triangle."""
    xp = namespace(state.basis)
    j = state.step

    newest = state.basis[j // _GROUP_SIZE, j % _GROUP_SIZE]
    vector, hessenberg_column = _orthogonalise(state.basis, j, operator(newest))
    subdiagonal = (vector @ vector) ** 0.5
    position = (j + 1) // _GROUP_SIZE, (j + 1) % _GROUP_SIZE
    basis = set_entries(state.basis, position, vector / safe_divisor(subdiagonal))

    # Apply the earlier rotations to the column, and find one for its subdiagonal entry.
    column = state.rotation @ hessenberg_column
    cos, sin, diagonal = _givens_rotation(column[j], subdiagonal)
    # It mixes row j of Q with row j + 1, which until now was a row of the identity.
    row = state.rotation[j]
    next_row = xp.arange(len(state.rotation)) == j + 1
    rotated = xp.stack([cos * row + sin * next_row, cos * next_row - sin * row])
    rotation = set_entries(state.rotation, j, rotated[0])
    rotation = set_entries(rotation, j + 1, rotated[1])
    column = set_entries(column, j, safe_divisor(diagonal))
    columns = set_entries(state.columns, j, column)

    is_needed = state.residual_ratio > target_ratio
    ratio = xp.where(is_needed, state.residual_ratio * sin, state.residual_ratio)
    return _ArnoldiState(
        basis=basis,
        rotation=rotation,
        columns=columns,
        step=j + 1,
        steps_needed=state.steps_needed + is_needed,
        residual_ratio=ratio,
    )


def _arnoldi(operator: Operator, b: Vector, b_norm: Any, atol: Any) -> _ArnoldiState:
    """Take steps from b until the residual is within `atol`, or the basis is full."""
    xp = namespace(b)
    affordable_groups = _MAX_BASIS_ENTRIES // (_GROUP_SIZE * len(b))
    groups = min(max(affordable_groups, _MIN_GROUPS), _MAX_GROUPS)
    k = groups * _GROUP_SIZE
    target_ratio = atol / safe_divisor(b_norm)
    zero = xp.zeros((), int)
    empty_basis = xp.zeros((groups, _GROUP_SIZE, len(b)), b.dtype)
    start = _ArnoldiState(
        basis=set_entries(empty_basis, (0, 0), b / safe_divisor(b_norm)),
        rotation=set_entries(xp.zeros((k, k), b.dtype), (0, 0), 1),
        columns=xp.zeros((k, k), b.dtype),
        step=zero,
        steps_needed=zero,
        # The ratio starts at 1, or at 0 if b is zero and there is nothing to do.
        residual_ratio=xp.sign(b_norm),
    )

    def should_continue(state: _ArnoldiState) -> Any:
        return (state.step < k - 1) & any_in_batch(state.residual_ratio > target_ratio)

    return loop(
        should_continue,
        lambda state: _arnoldi_step(operator, state, target_ratio),
        start,
    )


def _minimise_residual(state: _ArnoldiState, b_norm: Any) -> Float[Array, "2 size"]:
    """The best solution in the Krylov space of a cycle, and its residual.

    The residual is formed from the basis too, so it costs no product with the operator.
    """
    xp = namespace(state.basis)
    groups, _, size = state.basis.shape
    dtype = state.basis.dtype
    k = len(state.rotation)
    # The triangle is completed by the identity, so that its shape is fixed.
    is_used = xp.arange(k) < state.steps_needed
    triangle = xp.where(is_used[None], state.columns.T, xp.eye(k, dtype=dtype))
    rotated_b = b_norm * state.rotation[:, 0]
    solution_weights = back_substitute(triangle, xp.where(is_used, rotated_b, 0))
    residual_weights = xp.where(is_used, 0, rotated_b) @ state.rotation
    weights = xp.stack([solution_weights, residual_weights])
    weights = weights.reshape(2, groups, _GROUP_SIZE)

    def add_group(group: Any, total: Array) -> Array:
        return total + weights[:, group] @ state.basis[group]

    return _fold_over_groups(state.step, add_group, xp.zeros((2, size), dtype))


def _real_coordinates(b: Array) -> tuple[Callable[..., Vector], Callable[..., Array]]:
    """Functions from arrays like b to real vectors, and back."""
    xp = namespace(b)
    is_complex = xp.iscomplexobj(b)

    def flatten(array: Array) -> Vector:
        real = xp.stack([array.real, array.imag]) if is_complex else array
        return real.reshape(-1)

    def unflatten(vector: Vector) -> Array:
        flat = vector[: b.size] + 1j * vector[b.size :] if is_complex else vector
        return flat.reshape(b.shape)

    return flatten, unflatten


def gmres(
    operator: Callable[[Array], Array],
    b: Inexact[Array, "..."],
    rtol: Any,
    atol: Any = 0,
) -> GMRESResult:
    """Solve operator(z) = b from z = 0, until the residual meets either tolerance.

    Both tolerances are on its 2-norm, and `rtol` is relative to that of b.
    """
    xp = namespace(b)
    flatten, unflatten = _real_coordinates(b)
    # b is scaled to norm 1, so that no inner product overflows or underflows.
    scale = safe_divisor(norm(b))
    tolerance = xp.maximum(rtol, atol / scale)
    unit_b = flatten(b / scale)

    def real_operator(vector: Vector) -> Vector:
        return flatten(operator(unflatten(vector)))

    def is_converged(residual: Vector) -> Any:
        return residual @ residual <= (_TOLERANCE_MARGIN * tolerance) ** 2

    def run_cycle(state: _RestartState) -> _RestartState:
        residual_norm = (state.residual @ state.residual) ** 0.5
        cycle = _arnoldi(real_operator, state.residual, residual_norm, tolerance)
        correction, residual = _minimise_residual(cycle, residual_norm)
        should_continue = (
            ~is_converged(residual)
            & (cycle.residual_ratio < _STAGNATION_RATIO)
            & (state.cycles + 1 < _MAX_CYCLES)
        )
        return _RestartState(
            solution=state.solution + correction,
            residual=residual,
            iterations=state.iterations + cycle.steps_needed,
            cycles=state.cycles + 1,
            should_continue=should_continue,
        )

    zero = xp.zeros((), int)
    start = _RestartState(
        solution=xp.zeros_like(unit_b),
        residual=unit_b,
        iterations=zero,
        cycles=zero,
        should_continue=~is_converged(unit_b),
    )
    final = loop(lambda state: state.should_continue, run_cycle, start)
    return GMRESResult(
        solution=unflatten(final.solution) * scale,
        iterations=final.iterations,
        converged=is_converged(final.residual),
    )
