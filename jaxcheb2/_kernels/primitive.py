"""A kernel as a JAX primitive, whose code is chosen after all transformations."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .._runtime.jit import standard_promotion
from .sharding import auto_sharded, unmarked

# The primitives that evaluate one series, and patches.
EVALUATION, PATCH_EVALUATION = "chebyshev_evaluate", "patch_values"


class Rules(NamedTuple):
    """What JAX must know of a primitive."""

    like: Callable[..., Array]  # A cheap expression with its type, sharding included.
    jvp: Callable[..., Any]
    transpose: Callable[..., Any]
    batch: Callable[..., Any]


def with_rank(array: Array, rank: int) -> Array:
    """The array, with leading axes of length 1 up to that rank."""
    return jax.lax.expand_dims(array, range(rank - array.ndim))


def to_front(arrays: Sequence[Array], axes: Sequence[int | None]) -> list[Array]:
    """Each array with its mapped axis first, or else a new one of length 1."""
    return [
        array[None] if axis is None else jnp.moveaxis(array, axis, 0)
        for array, axis in zip(arrays, axes, strict=True)
    ]


def define(
    primitive: Primitive,
    kernel: Callable[..., Array],
    rules: Rules,
    static: tuple[str, ...],
) -> None:
    """`kernel` gets the arrays, the `static` parameters, and `cpu`, a flag."""

    def abstract(*avals: Any, **params: Any) -> Any:
        like = functools.partial(rules.like, **params)
        return jax.make_jaxpr(like)(*avals).out_avals[0]

    @standard_promotion
    def lowered(*arrays: Array, cpu: bool, **params: Any) -> Array:
        like = rules.like(*arrays, **params)
        return auto_sharded(functools.partial(kernel, cpu=cpu, **params), like)(*arrays)

    def lowering(ctx: Any, *operands: Any, **params: Any) -> Any:
        ctx = ctx.replace(
            avals_in=unmarked(ctx.avals_in), avals_out=unmarked(ctx.avals_out)
        )
        return mlir.lower_fun(lowered, multiple_results=False)(ctx, *operands, **params)

    def bind(*arrays: Array, **params: Any) -> Array:
        return primitive.bind(*arrays, **params)

    compiled = jax.jit(bind, static_argnames=static)

    def run(*arrays: Array, **params: Any) -> Array:
        with jax.disable_jit(False):  # Without jit, `bind` would come back here.
            return compiled(*arrays, **params)

    primitive.def_impl(run)
    primitive.def_abstract_eval(abstract)
    mlir.register_lowering(primitive, functools.partial(lowering, cpu=False))
    mlir.register_lowering(primitive, functools.partial(lowering, cpu=True), "cpu")
    ad.primitive_jvps[primitive] = rules.jvp
    ad.primitive_transposes[primitive] = rules.transpose
    batching.primitive_batchers[primitive] = rules.batch
