"""Dense factorisations and solves that reach LAPACK one matrix at a time.

On a CPU, jaxlib 0.10 divides a batch of matrices among XLA's threads, and the thread
that made the call waits for them. Once every thread is waiting in such a call, none is
left to do the work, and the program hangs. On two cores two calls suffice, and `vmap`
of a fit has several.

So the package calls these routines only through the wrappers below. They share one
primitive, which stays in place under `vmap` and differentiation. On a CPU it becomes a
loop over the matrices, and on an accelerator the usual batched call. `sequential_vmap`
would give such a loop too, but it has no reverse derivatives.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec
from jaxtyping import Array

from .._runtime.jit import standard_promotion
from .sharding import auto_sharded, unmarked, varying_alike

# A function of one matrix, and perhaps of further arrays, that returns a list.
Routine = Callable[..., list[Array]]

# Its parameters are a `routine` and a `depth`. All its operands and results have that
# many leading axes, and it applies the routine at each index of those.
_each_matrix = Primitive("each_matrix")
_each_matrix.multiple_results = True


def _batched(*arrays: Array, routine: Routine, depth: int) -> list[Array]:
    for _ in range(depth):
        routine = jax.vmap(routine)
    return standard_promotion(routine)(*arrays)


def _looped(*arrays: Array, routine: Routine, depth: int) -> list[Array]:
    if depth == 0:
        return standard_promotion(routine)(*arrays)
    one = lambda member: _looped(*member, routine=routine, depth=depth - 1)
    return jax.lax.map(one, arrays)


def _shared_out(*arrays: Array, routine: Routine, depth: int) -> list[Array]:
    """A loop over a sharded axis would gather it. So each device takes its share of
    the first axis that the devices divide evenly, which is most likely that one."""
    loop = functools.partial(_looped, routine=routine, depth=depth)
    mesh = max((jax.typeof(a).sharding.mesh for a in arrays), key=lambda m: m.size)
    if mesh.size <= 1 or mesh.manual_axes:
        return loop(*arrays)
    even = [k for k in range(depth) if arrays[0].shape[k] % mesh.size == 0]
    if not even:
        return loop(*arrays)
    spec = PartitionSpec(*[None] * even[0], mesh.axis_names)
    options = {"in_specs": spec, "out_specs": spec, "check_vma": False}
    return jax.shard_map(loop, mesh=mesh, **options)(*arrays)


def _result_types(*types: Any, **params: Any) -> Any:
    return jax.make_jaxpr(functools.partial(_batched, **params))(*types).out_avals


def _lower(apply: Routine, ctx: Any, *operands: Any, **params: Any) -> Any:
    """Lower `apply` without the marks of a mesh in its types, so that XLA chooses the
    layouts inside it. The marks have been checked by now."""
    ctx = ctx.replace(
        avals_in=unmarked(ctx.avals_in), avals_out=unmarked(ctx.avals_out)
    )
    program = auto_sharded(functools.partial(apply, **params))
    return mlir.lower_fun(program)(ctx, *operands)


def _vmap(
    arrays: Sequence[Array], axes: Sequence[int | None], *, routine: Routine, depth: int
) -> tuple[list[Array], list[int]]:
    """A batch of matrices becomes one more leading axis.

    One matrix with a batch of right-hand sides needs no loop, as JAX solves for those
    as further columns. Their axis goes behind the leading ones, into the routine.
    """
    if axes[0] is not None:
        stacked = jax.vmap(lambda *members: members, tuple(axes))(*arrays)
        results = _each_matrix.bind(*stacked, routine=routine, depth=depth + 1)
        return results, [0] * len(results)
    moved = [
        array if axis is None else jnp.moveaxis(array, axis, depth)
        for array, axis in zip(arrays, axes, strict=True)
    ]
    widened = jax.vmap(routine, tuple(None if axis is None else 0 for axis in axes))
    results = _each_matrix.bind(*moved, routine=widened, depth=depth)
    return results, [depth] * len(results)


def _as_function_of(
    chosen: Sequence[int], routine: Routine, arrays: Sequence[Array]
) -> Routine:
    """The routine in the arguments at those positions, with the others held fixed."""

    def restricted(*values: Array) -> list[Array]:
        given = dict(zip(chosen, values, strict=True))
        return routine(*(given.get(k, array) for k, array in enumerate(arrays)))

    return restricted


def _jvp(
    arrays: Sequence[Array], tangents: Sequence[Any], *, routine: Routine, depth: int
) -> tuple[list[Array], list[Any]]:
    """JAX's own derivative of the routine, as another routine. It calls LAPACK too."""
    count = len(arrays)
    moving = [k for k in range(count) if not isinstance(tangents[k], ad.Zero)]

    def derivative(*operands: Array) -> list[Array]:
        restricted = _as_function_of(moving, routine, operands[:count])
        at = tuple(operands[k] for k in moving)
        changes = jax.jvp(restricted, at, operands[count:])[1]
        return [change for change in changes if change.dtype != jax.dtypes.float0]

    results = _each_matrix.bind(*arrays, routine=routine, depth=depth)
    operands = *arrays, *(tangents[k] for k in moving)
    changes = iter(_each_matrix.bind(*operands, routine=derivative, depth=depth))
    return results, [
        next(changes)
        if jnp.issubdtype(result.dtype, jnp.inexact)
        else ad.Zero(jax.typeof(result).to_tangent_aval())  # A pivot's index.
        for result in results
    ]


def _transpose(
    cotangents: Sequence[Any], *arrays: Any, routine: Routine, depth: int
) -> list[Array | None]:
    """Likewise its transpose, in the operands in which it is linear."""
    count = len(arrays)
    linear = [k for k in range(count) if ad.is_undefined_primal(arrays[k])]

    def transposed(*operands: Array) -> list[Array]:
        restricted = _as_function_of(linear, routine, operands[:count])
        pull_back = jax.vjp(restricted, *(operands[k] for k in linear))[1]
        return list(pull_back(list(operands[count:])))

    # A linear map has the same derivative everywhere, so it is taken at zero.
    at = [ad.Zero(a.aval) if k in linear else a for k, a in enumerate(arrays)]
    operands = varying_alike(*map(ad.instantiate_zeros, [*at, *cotangents]))
    results = iter(_each_matrix.bind(*operands, routine=transposed, depth=depth))
    return [next(results) if k in linear else None for k in range(count)]


_each_matrix.def_impl(_looped)
_each_matrix.def_abstract_eval(_result_types)
mlir.register_lowering(_each_matrix, functools.partial(_lower, _batched))
mlir.register_lowering(_each_matrix, functools.partial(_lower, _shared_out), "cpu")
batching.primitive_batchers[_each_matrix] = _vmap
ad.primitive_jvps[_each_matrix] = _jvp
ad.primitive_transposes[_each_matrix] = _transpose


def _unbatched(f: Callable[..., Any], *static: str) -> Callable[..., Any]:
    """f, whose first argument is one matrix, with the keywords named held static."""

    @functools.wraps(f)
    def wrapped(*arguments: Any, **options: Any) -> Any:
        arrays, layout = jax.tree.flatten(arguments)
        call = lambda *arrays: f(*jax.tree.unflatten(layout, arrays), **options)
        routine = lambda *arrays: jax.tree.leaves(call(*arrays))
        results = _each_matrix.bind(*varying_alike(*arrays), routine=routine, depth=0)
        like = jax.eval_shape(standard_promotion(call), *arrays)
        return jax.tree.unflatten(jax.tree.structure(like), results)

    return jax.jit(wrapped, static_argnames=static)


# Each takes what its namesake in JAX takes, but only one matrix.
cholesky = _unbatched(jnp.linalg.cholesky, "upper")
eigvalsh = _unbatched(jnp.linalg.eigvalsh)
inv = _unbatched(jnp.linalg.inv)
lu_factor = _unbatched(jax.scipy.linalg.lu_factor)
lu_solve = _unbatched(jax.scipy.linalg.lu_solve)
qr = _unbatched(jnp.linalg.qr, "mode")
solve_triangular = _unbatched(jax.scipy.linalg.solve_triangular, "trans")
svd = _unbatched(jnp.linalg.svd)
svdvals = _unbatched(jnp.linalg.svdvals)
# These two take arrays alone: the upper factor and b; the matrix and rtol.
cho_solve = _unbatched(lambda upper, b: jax.scipy.linalg.cho_solve((upper, False), b))
pinv = _unbatched(lambda matrix, rtol: jnp.linalg.pinv(matrix, rtol=rtol))
