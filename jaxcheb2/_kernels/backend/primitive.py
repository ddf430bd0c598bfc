"""Register a kernel as a JAX primitive.

JAX does not look inside a primitive. It differentiates and batches one by the rules
that are registered for it, and traces its code only when the program is lowered, after
all transformations. The kernel can therefore choose its method from the final shapes
and from the platform. The evaluation of a series, and that of patches, are built so.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from ..._runtime.jit import standard_promotion
from .sharding import auto_sharded, without_varying_axes

# The names of the primitives that evaluate a series and patches. Code that inspects the
# trace of a user's function finds the evaluations in it by these.
SERIES_PRIMITIVE_NAME = "chebyshev_evaluate"
PATCH_PRIMITIVE_NAME = "patch_values"


class PrimitiveRules(NamedTuple):
    """How JAX transforms a primitive.

    Attributes:
        like: A cheap function of the operands whose result has the same type as the
            primitive's, sharding included. Only that type is used.
        jvp: The rule for forward differentiation.
        transpose: The transpose in the linear operand, for reverse differentiation.
        batch: The rule for `vmap`.
    """

    like: Callable[..., Array]
    jvp: Callable[..., Any]
    transpose: Callable[..., Any]
    batch: Callable[..., Any]


def with_rank(array: Array, rank: int) -> Array:
    """The array, with leading axes of length 1 added until it has `rank` axes."""
    return jax.lax.expand_dims(array, range(rank - array.ndim))


def mapped_axis_first(
    arrays: Sequence[Array], axes: Sequence[int | None]
) -> list[Array]:
    """For a `vmap` rule: each array with its mapped axis first, or a new unit axis."""
    return [
        array[None] if axis is None else jnp.moveaxis(array, axis, 0)
        for array, axis in zip(arrays, axes, strict=True)
    ]


def register_primitive(
    primitive: Primitive,
    kernel: Callable[..., Array],
    rules: PrimitiveRules,
    static: tuple[str, ...],
) -> None:
    """Give a primitive with one result its implementation and its rules.

    Args:
        primitive: The new primitive.
        kernel: Computes the result. It is called with the operands, and by keyword with
            the parameters and `cpu`, which says whether the target is a CPU.
        rules: How the primitive is transformed.
        static: The names of its parameters.
    """

    def result_type(*avals: Any, **params: Any) -> Any:
        like = functools.partial(rules.like, **params)
        return jax.make_jaxpr(like)(*avals).out_avals[0]

    @standard_promotion
    def sharded_kernel(*arrays: Array, cpu: bool, **params: Any) -> Array:
        like = rules.like(*arrays, **params)
        return auto_sharded(functools.partial(kernel, cpu=cpu, **params), like)(*arrays)

    def lowering(ctx: Any, *operands: Any, **params: Any) -> Any:
        lower = mlir.lower_fun(sharded_kernel, multiple_results=False)
        return lower(without_varying_axes(ctx), *operands, **params)

    def bind(*arrays: Array, **params: Any) -> Array:
        return primitive.bind(*arrays, **params)

    compiled = jax.jit(bind, static_argnames=static)

    def run_eagerly(*arrays: Array, **params: Any) -> Array:
        # If the user has disabled `jit`, `bind` would call this function again.
        with jax.disable_jit(False):
            return compiled(*arrays, **params)

    primitive.def_impl(run_eagerly)
    primitive.def_abstract_eval(result_type)
    mlir.register_lowering(primitive, functools.partial(lowering, cpu=False))
    mlir.register_lowering(primitive, functools.partial(lowering, cpu=True), "cpu")
    ad.primitive_jvps[primitive] = rules.jvp
    ad.primitive_transposes[primitive] = rules.transpose
    batching.primitive_batchers[primitive] = rules.batch
