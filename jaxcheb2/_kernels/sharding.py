"""Let kernels run on meshes with explicit axes, which `jax.make_mesh` makes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array


def automatically(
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
