"""The refinement loop inside a trace: `while` loops over one buffer of fixed shape."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._inputs.precision import precision
from .._kernels.interval import from_unit
from .._kernels.rectangle import nodes
from .._runtime.jit import standard_promotion
from .._sampling import TILE, Program
from .options import Options
from .scatter import scatter
from .survey import PROBES, survey
from .verdict import Verdict, conclude


class _State(NamedTuple):
    values: Inexact[Array, "k n m"]
    have: Int[Array, " 2"]  # The degrees of the grid sampled so far; 0 for none.
    want: Int[Array, " 2"]
    samples: Int[Array, ""]
    finite: Bool[Array, ""]


def _new_points(state: _State, top: np.ndarray) -> tuple[Array, Array, Array]:
    """The points still to sample, as two lattices: (start, step, count) in the buffer.

    They are the new rows in full, and the old rows' new columns.
    """
    step, doubled = top // state.want, state.want > state.have
    zero, started = jnp.zeros_like(step), state.have[0] > 0
    every = jnp.stack([zero, step, state.want + 1])
    old = jnp.stack([zero, step << doubled, state.have + 1]) * started
    new = jnp.where(started, jnp.stack([step, 2 * step, state.have * doubled]), every)
    rows, columns = (new[:, 0], every[:, 1]), (old[:, 0], new[:, 1])
    start, step, count = jnp.array([rows, columns]).transpose(2, 0, 1)
    return start, step, count


def _sample(
    state: _State, f: Callable[[Array, Array], Array], ends: Float[Array, "2 2"]
) -> _State:
    """Fill in the grid `state.want`, a tile at a time."""
    top = np.array(state.values.shape[1:], np.int32) - 1
    axes = [jnp.asarray(z) for z in nodes((int(top[0]), int(top[1])), ends)]
    # Under vmap each step copies the buffer, so large buffers take larger tiles.
    side = np.minimum(np.maximum(TILE, top // 16 + 1), top + 1)
    start, step, count = _new_points(state, top)
    tiles = -(-count // side[None])
    first_lattice = tiles[0].prod()

    def fill(tile: Array, values: Array) -> Array:
        which = (tile >= first_lattice).astype(np.int32)
        corner = jnp.divmod(tile - which * first_lattice, tiles[which, 1])
        i, j = (
            start[which, axis]
            + step[which, axis]
            * jnp.minimum(
                corner[axis] * side[axis] + np.arange(side[axis]),
                count[which, axis] - 1,
            )
            for axis in (0, 1)
        )
        return values.at[:, i[:, None], j[None]].set(f(axes[0][i], axes[1][j]))

    values = jax.lax.fori_loop(0, tiles.prod(1).sum(), fill, state.values)
    samples = state.samples + count.prod(1).sum().astype(np.int32)
    return _State(values, state.want, state.want, samples, jnp.isfinite(values).all())


@standard_promotion
def refine(
    program: Program, ends: Float[Array, "2 2"], options: Options
) -> tuple[Verdict, Int[Array, ""], Bool[Array, ""]]:
    """Refine as the eager loop does. Returns (verdict, samples, f was finite)."""
    k, top = math.prod(program.shape), np.array(options.top, np.int32)
    f = lambda x, y: program.grid(x, y).reshape(k, len(x), len(y))
    tolerances = np.array(options.tolerances(program.dtype), precision(program))
    atol = tolerances[1]
    noise = scatter(program, f, ends)
    measured = 0 if noise is None else 3 * TILE**2
    if noise is None:
        noise = jnp.zeros(k, precision(program))
    unfinished = lambda carry: (carry[0].want > carry[0].have).any() & carry[0].finite

    def doubling(state: _State, axes: Bool[Array, " 2"]) -> _State:
        return state._replace(want=jnp.minimum(state.have << axes, top))

    def until_resolved(carry: tuple[_State, Any]) -> tuple[_State, Any]:
        state = _sample(carry[0], f, ends)
        found = survey(state.values, state.have, top, ends, tolerances, noise)
        return doubling(state, ~found.resolved), found

    def until_passed(carry: tuple[_State, Any]) -> tuple[_State, Any]:
        state, found = jax.lax.while_loop(unfinished, until_resolved, (carry[0], blank))
        probed = f(*from_unit(found.probes.astype(ends.dtype), ends[:, None]))
        verdict = conclude(state.values, state.have, found, probed, limit, atol)
        finite = state.finite & jnp.isfinite(probed).all()
        state = state._replace(samples=state.samples + PROBES**2, finite=finite)
        return doubling(state, verdict.refine), verdict

    def zeros_like_result(g: Callable[..., Any], *args: Any) -> Any:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(g, *args))

    values = jnp.zeros((k, *(top + 1)), program.dtype)
    first, limit = (jnp.array(a, np.int32) for a in (options.first, options.limit))
    blank = zeros_like_result(survey, values, first, top, ends, tolerances, noise)
    probed = jnp.zeros((k, PROBES, PROBES), program.dtype)
    verdict = zeros_like_result(conclude, values, first, blank, probed, limit, atol)
    state = _State(values, 0 * first, first, jnp.int32(measured), jnp.bool(True))
    state, verdict = jax.lax.while_loop(unfinished, until_passed, (state, verdict))
    coeffs = verdict.coeffs.reshape(*program.shape, *(top + 1))
    return verdict._replace(coeffs=coeffs), state.samples, state.finite
