"""Let kernels run where an array's type says how it is spread over devices.

By default the compiler decides the sharding, and kernels need do nothing. There are two
other cases. On *explicit* mesh axes the sharding is part of each type, and operations
must say how their results are sharded. On *manual* axes, inside `shard_map`, a type
records the axes over which the array varies, and operands must agree on them.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import ManualAxisType, NamedSharding, PartitionSpec
from jaxtyping import Array


def auto_sharded(
    f: Callable[..., Any], like: Array | None = None
) -> Callable[..., Any]:
    """f, with the sharding inside it left to the compiler even on explicit axes.

    Otherwise every reshape and contraction in f would have to name the sharding of its
    result. The result of f is sharded as `like` is, or else replicated.
    """

    @functools.wraps(f)
    def wrapped(*args: Any) -> Any:
        meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(args))
        mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
        if mesh is None:
            return f(*args)
        spec = PartitionSpec() if like is None else jax.typeof(like).sharding.spec
        with jax.sharding.use_abstract_mesh(mesh):
            out_sharding = NamedSharding(mesh, spec)
            return jax.sharding.auto_axes(f, out_sharding=out_sharding)(*args)

    return wrapped


def match_varying_axes(*arrays: Array) -> list[Array]:
    """Inside `shard_map`, cast each array to vary over every axis that any one does.

    The transpose of this cast is a sum over devices, which is what the gradient of an
    operand that they share needs.
    """
    varying = [jax.typeof(array).manual_axis_type.varying for array in arrays]
    missing = [tuple(frozenset().union(*varying) - axes) for axes in varying]
    return [
        jax.lax.pcast(array, axes, to="varying") if axes else array
        for array, axes in zip(arrays, missing, strict=True)
    ]


def without_varying_axes(ctx: Any) -> Any:
    """A lowering context whose operand and result types vary over no manual axis.

    A kernel's loops start from constants, which do not vary, and JAX requires the state
    of a loop to keep its type. The types have been checked before a primitive is
    lowered, so the record of the varying axes can be dropped.
    """
    plain = lambda avals: [a.update(manual_axis_type=ManualAxisType()) for a in avals]
    return ctx.replace(avals_in=plain(ctx.avals_in), avals_out=plain(ctx.avals_out))
