"""Mapping a user's traced function over points: by `vmap` where that is safe.

Two kinds of step call for a loop instead. A callback that has not said how it is to be
batched makes `vmap` raise. And a factorisation of a matrix that depends on the point
would become a batched LAPACK call, which can hang, as `_kernels/lapack` explains.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.core
from jax.extend.core import jaxprs_in_params

# JAX's primitives that call LAPACK on a CPU.
_LAPACK = {
    *("cholesky", "lu", "qr", "geqrf", "geqp3", "householder_product", "ormqr"),
    *("eig", "eigh", "svd", "schur", "hessenberg", "tridiagonal"),
    *("triangular_solve", "tridiagonal_solve"),
}


def steps(jaxpr: Any, seen: set[int] | None = None) -> Iterator[Any]:
    """Every step of a jaxpr and of those inside it."""
    seen = set() if seen is None else seen
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            if id(inner) not in seen:
                seen.add(id(inner))
                yield from steps(inner, seen)


def _refuses_vmap(eqn: Any) -> bool:
    has_no_rule = eqn.params.get("vmap_method", "") is None
    is_ordered = eqn.primitive.name == "io_callback" and eqn.params["ordered"]
    return has_no_rule or is_ordered


def _is_batched_lapack(eqn: Any) -> bool:
    name = eqn.primitive.name
    rank = 1 if name == "tridiagonal_solve" else 2  # Of the first operand, unbatched.
    return name in _LAPACK and eqn.invars[0].aval.ndim > rank


def needs_loop(jaxpr: Any) -> bool:
    """Whether a jaxpr of one point's arguments is unsafe to `vmap` over points."""
    found = list(steps(jaxpr))
    if any(map(_refuses_vmap, found)):
        return True
    if not any(eqn.primitive.name in _LAPACK for eqn in found):
        return False
    # A matrix that is the same at all points stays single, and is factored only once.
    evaluate = functools.partial(jax.core.eval_jaxpr, jaxpr)
    mapped = jax.vmap(evaluate, (None, *[0] * len(jaxpr.invars)))
    consts = [var.aval for var in jaxpr.constvars]
    points = [jax.ShapeDtypeStruct((2,), var.aval.dtype) for var in jaxpr.invars]
    batched = steps(jax.make_jaxpr(mapped)(consts, *points).jaxpr)
    return jax.default_backend() == "cpu" and any(map(_is_batched_lapack, batched))


def loop(f: Callable[..., Any], in_axes: Sequence[int | None]) -> Callable[..., Any]:
    """`jax.vmap(f, in_axes)`, for axes that are 0 or None, as a loop."""

    def mapped(*args: Any) -> Any:
        moving = {k: args[k] for k, axis in enumerate(in_axes) if axis is not None}
        one = lambda given: f(*(given.get(k, arg) for k, arg in enumerate(args)))
        return jax.lax.map(one, moving)

    return mapped


def mapper(jaxpr: Any) -> Callable[..., Any]:
    """`jax.vmap` or `loop`, whichever suits the jaxpr."""
    return loop if needs_loop(jaxpr) else jax.vmap
