"""Dense factorisations and solves that reach LAPACK one matrix at a time.

On a CPU, jaxlib 0.10 divides a batch of matrices among XLA's threads, and the thread
that made the call waits for them. Once every thread is waiting in such a call, none is
left to do the work, and the program deadlocks. On two cores two calls suffice, and
`vmap` of a fit has several.

So the package calls these routines only through the wrappers below. They share one
primitive, which stays in place under `vmap` and differentiation. On a CPU it becomes a
loop over the matrices, and on an accelerator the usual batched call. `sequential_vmap`
would give such a loop too, but it has no reverse derivatives.

The file has the ways to apply a routine, then the primitive's rules, and last the
wrappers. Each rule transforms the routine, and binds the primitive to the new one.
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

from ..._runtime.jit import standard_promotion
from .sharding import auto_sharded, match_varying_axes, without_varying_axes

# A function of one matrix, and perhaps of further arrays, that returns a list.
Routine = Callable[..., list[Array]]

# This primitive has the parameters `routine` and `depth`. All its operands and results
# have `depth` leading batch axes, and it applies the routine at each index of those.
_each_matrix = Primitive("each_matrix")
_each_matrix.multiple_results = True


def _batched(*arrays: Array, routine: Routine, depth: int) -> list[Array]:
    """Apply the routine to the whole batch in one call, as suits an accelerator."""
    for _ in range(depth):
        routine = jax.vmap(routine)
    return standard_promotion(routine)(*arrays)


def _looped(*arrays: Array, routine: Routine, depth: int) -> list[Array]:
    """Apply the routine in nested loops over the batch axes."""
    if depth == 0:
        return standard_promotion(routine)(*arrays)
    inner_loops = lambda member: _looped(*member, routine=routine, depth=depth - 1)
    return jax.lax.map(inner_loops, arrays)


def _looped_per_device(*arrays: Array, routine: Routine, depth: int) -> list[Array]:
    """`_looped`, with each device looping over its own share of the batch.

    A plain loop over a sharded axis would gather it on every device. Which axis is
    sharded may not be known here. The likeliest is the first that the devices divide
    evenly, so that one is shared out.
    """
    loop = functools.partial(_looped, routine=routine, depth=depth)
    mesh = max((jax.typeof(a).sharding.mesh for a in arrays), key=lambda m: m.size)
    if mesh.size <= 1 or mesh.manual_axes:
        return loop(*arrays)
    divisible_axes = [k for k in range(depth) if arrays[0].shape[k] % mesh.size == 0]
    if not divisible_axes:
        return loop(*arrays)
    spec = PartitionSpec(*[None] * divisible_axes[0], mesh.axis_names)
    per_device = jax.shard_map(
        loop, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False
    )
    return per_device(*arrays)


def _result_types(*types: Any, **params: Any) -> Any:
    return jax.make_jaxpr(functools.partial(_batched, **params))(*types).out_avals


def _lower(apply: Routine, ctx: Any, *operands: Any, **params: Any) -> Any:
    """Lower the primitive as `apply`, and leave the sharding inside it to XLA."""
    program = auto_sharded(functools.partial(apply, **params))
    return mlir.lower_fun(program)(without_varying_axes(ctx), *operands)


def _batch(
    arrays: Sequence[Array], axes: Sequence[int | None], *, routine: Routine, depth: int
) -> tuple[list[Array], list[int]]:
    """The rule for `vmap`: a batch of matrices becomes one more batch axis.

    One matrix with a batch of right-hand sides needs no loop, as JAX solves for those
    as further columns. Their axis goes behind the batch axes, into the routine.
    """
    if axes[0] is not None:
        stacked = jax.vmap(lambda *members: members, tuple(axes))(*arrays)
        results = _each_matrix.bind(*stacked, routine=routine, depth=depth + 1)
        return results, [0] * len(results)
    moved = [
        array if axis is None else jnp.moveaxis(array, axis, depth)
        for array, axis in zip(arrays, axes, strict=True)
    ]
    over_columns = jax.vmap(
        routine, tuple(None if axis is None else 0 for axis in axes)
    )
    results = _each_matrix.bind(*moved, routine=over_columns, depth=depth)
    return results, [depth] * len(results)


def _as_function_of(
    positions: Sequence[int], routine: Routine, arrays: Sequence[Array]
) -> Routine:
    """The routine as a function of the arguments at `positions`, the rest fixed."""

    def restricted(*values: Array) -> list[Array]:
        given = dict(zip(positions, values, strict=True))
        return routine(*(given.get(k, array) for k, array in enumerate(arrays)))

    return restricted


def _jvp(
    arrays: Sequence[Array], tangents: Sequence[Any], *, routine: Routine, depth: int
) -> tuple[list[Array], list[Any]]:
    """The rule for forward differentiation.

    JAX's derivative of a routine calls LAPACK too, so it becomes a routine itself. Its
    operands are the arrays, followed by the tangents that are not zero.
    """
    count = len(arrays)
    perturbed = [k for k in range(count) if not isinstance(tangents[k], ad.Zero)]

    def derivative(*operands: Array) -> list[Array]:
        restricted = _as_function_of(perturbed, routine, operands[:count])
        primals = tuple(operands[k] for k in perturbed)
        _, changes = jax.jvp(restricted, primals, operands[count:])
        # Integer results, such as the indices of pivots, have no tangent.
        return [change for change in changes if change.dtype != jax.dtypes.float0]

    results = _each_matrix.bind(*arrays, routine=routine, depth=depth)
    operands = *arrays, *(tangents[k] for k in perturbed)
    changes = iter(_each_matrix.bind(*operands, routine=derivative, depth=depth))
    return results, [
        next(changes)
        if jnp.issubdtype(result.dtype, jnp.inexact)
        else ad.Zero(jax.typeof(result).to_tangent_aval())
        for result in results
    ]


def _transpose(
    cotangents: Sequence[Any], *arrays: Any, routine: Routine, depth: int
) -> list[Array | None]:
    """The transpose of a routine in its linear operands, again as a routine."""
    count = len(arrays)
    linear = [k for k in range(count) if ad.is_undefined_primal(arrays[k])]

    def transposed(*operands: Array) -> list[Array]:
        restricted = _as_function_of(linear, routine, operands[:count])
        pull_back = jax.vjp(restricted, *(operands[k] for k in linear))[1]
        return list(pull_back(list(operands[count:])))

    # A linear map has the same derivative everywhere, so it is taken at zero.
    primals = [ad.Zero(a.aval) if k in linear else a for k, a in enumerate(arrays)]
    operands = match_varying_axes(*map(ad.instantiate_zeros, [*primals, *cotangents]))
    results = iter(_each_matrix.bind(*operands, routine=transposed, depth=depth))
    return [next(results) if k in linear else None for k in range(count)]


_each_matrix.def_impl(_looped)
_each_matrix.def_abstract_eval(_result_types)
mlir.register_lowering(_each_matrix, functools.partial(_lower, _batched))
mlir.register_lowering(
    _each_matrix, functools.partial(_lower, _looped_per_device), "cpu"
)
batching.primitive_batchers[_each_matrix] = _batch
ad.primitive_jvps[_each_matrix] = _jvp
ad.primitive_transposes[_each_matrix] = _transpose


def _one_matrix_at_a_time(f: Callable[..., Any], *static: str) -> Callable[..., Any]:
    """Call f through the primitive. Its first argument must be a single matrix.

    `static` names the keyword arguments that f may be given.
    """

    @functools.wraps(f)
    def wrapped(*arguments: Any, **options: Any) -> Any:
        arrays, structure = jax.tree.flatten(arguments)
        call = lambda *arrays: f(*jax.tree.unflatten(structure, arrays), **options)
        routine = lambda *arrays: jax.tree.leaves(call(*arrays))
        results = _each_matrix.bind(
            *match_varying_axes(*arrays), routine=routine, depth=0
        )
        result_types = jax.eval_shape(standard_promotion(call), *arrays)
        return jax.tree.unflatten(jax.tree.structure(result_types), results)

    return jax.jit(wrapped, static_argnames=static)


# Each takes what its namesake in JAX takes, but only one matrix.
cholesky = _one_matrix_at_a_time(jnp.linalg.cholesky, "upper")
eigvalsh = _one_matrix_at_a_time(jnp.linalg.eigvalsh)
inv = _one_matrix_at_a_time(jnp.linalg.inv)
lu_factor = _one_matrix_at_a_time(jax.scipy.linalg.lu_factor)
lu_solve = _one_matrix_at_a_time(jax.scipy.linalg.lu_solve)
qr = _one_matrix_at_a_time(jnp.linalg.qr, "mode")
solve_triangular = _one_matrix_at_a_time(jax.scipy.linalg.solve_triangular, "trans")
svd = _one_matrix_at_a_time(jnp.linalg.svd)
svdvals = _one_matrix_at_a_time(jnp.linalg.svdvals)

# These two differ from their namesakes: they take two arrays, by position.
cho_solve = _one_matrix_at_a_time(
    lambda upper, b: jax.scipy.linalg.cho_solve((upper, False), b)
)
pinv = _one_matrix_at_a_time(lambda matrix, rtol: jnp.linalg.pinv(matrix, rtol=rtol))
