"""Let kernels run where types carry sharding: on explicit or manual mesh axes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import ManualAxisType, NamedSharding, PartitionSpec
from jaxtyping import Array


def auto_sharded(
    f: Callable[..., Any], like: Array | None = None
) -> Callable[..., Any]:
    """Leave the sharding inside `f` to the compiler.

    On explicit axes every reshape and contraction would have to name its result's
    sharding. The result is sharded as `like` is, or else replicated.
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


def varying_alike(*arrays: Array) -> list[Array]:
    """Inside `shard_map`, mark each array as varying over the axes that any does.

    The mark's transpose is the sum over devices that a shared operand's gradient needs.
    """
    each = [jax.typeof(array).manual_axis_type.varying for array in arrays]
    missing = [tuple(frozenset().union(*each) - axes) for axes in each]
    return [
        jax.lax.pcast(array, axes, to="varying") if axes else array
        for array, axes in zip(arrays, missing, strict=True)
    ]


def unmarked(avals: Any) -> list[Any]:
    """The types without those marks, which a kernel's loop carries would not have."""
    return [aval.update(manual_axis_type=ManualAxisType()) for aval in avals]
