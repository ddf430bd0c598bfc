"""Map a traced function over points: by `vmap` where that is safe, else by a loop.

Two kinds of operation need the loop. A callback that does not say how it is to be
batched makes `vmap` raise. And the factorisation of a matrix that depends on the point
would become a batched LAPACK call, which can hang on a CPU, as `backend/lapack`
explains.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.core
from jax.extend.core import jaxprs_in_params

# JAX's primitives that call LAPACK on a CPU.
_LAPACK_PRIMITIVES = {
    *("cholesky", "lu", "qr", "geqrf", "geqp3", "householder_product", "ormqr"),
    *("eig", "eigh", "svd", "schur", "hessenberg", "tridiagonal"),
    *("triangular_solve", "tridiagonal_solve"),
}


def all_equations(jaxpr: Any, visited: set[int] | None = None) -> Iterator[Any]:
    """The equations of a jaxpr and of those nested in it, each of which counts once."""
    visited = set() if visited is None else visited
    for eqn in jaxpr.eqns:
        yield eqn
        for nested in jaxprs_in_params(eqn.params):
            if id(nested) not in visited:
                visited.add(id(nested))
                yield from all_equations(nested, visited)


def _is_unbatchable_callback(eqn: Any) -> bool:
    # Other primitives have no `vmap_method` at all, which is not the same as None.
    has_no_method = eqn.params.get("vmap_method", "") is None
    is_ordered = eqn.primitive.name == "io_callback" and eqn.params["ordered"]
    return has_no_method or is_ordered


def _is_batched_lapack_call(eqn: Any) -> bool:
    name = eqn.primitive.name
    # The first operand is a matrix, except that this solver takes a diagonal.
    unbatched_ndim = 1 if name == "tridiagonal_solve" else 2
    return name in _LAPACK_PRIMITIVES and eqn.invars[0].aval.ndim > unbatched_ndim


def _is_unsafe_to_vmap(jaxpr: Any) -> bool:
    """Whether a jaxpr, whose arguments are scalars, must be mapped by a loop."""
    equations = list(all_equations(jaxpr))
    if any(map(_is_unbatchable_callback, equations)):
        return True
    if not any(eqn.primitive.name in _LAPACK_PRIMITIVES for eqn in equations):
        return False
    # `vmap` does not batch a matrix that is the same at all points, and factors it only
    # once. So trace `vmap` over two points, and see whether any call has been batched.
    evaluate = functools.partial(jax.core.eval_jaxpr, jaxpr)
    mapped = jax.vmap(evaluate, (None, *[0] * len(jaxpr.invars)))
    consts = [var.aval for var in jaxpr.constvars]
    points = [jax.ShapeDtypeStruct((2,), var.aval.dtype) for var in jaxpr.invars]
    batched = all_equations(jax.make_jaxpr(mapped)(consts, *points).jaxpr)
    return jax.default_backend() == "cpu" and any(map(_is_batched_lapack_call, batched))


def _sequential_vmap(
    f: Callable[..., Any], in_axes: Sequence[int | None]
) -> Callable[..., Any]:
    """`jax.vmap(f, in_axes)` as a loop, for axes that are 0 or None."""

    def mapped(*args: Any) -> Any:
        def one_step(slices: dict[int, Any]) -> Any:
            return f(*(slices.get(k, arg) for k, arg in enumerate(args)))

        varying = {k: args[k] for k, axis in enumerate(in_axes) if axis is not None}
        return jax.lax.map(one_step, varying)

    return mapped


def mapper(jaxpr: Any) -> Callable[..., Any]:
    """`jax.vmap`, or if the jaxpr needs it, a loop that is called in the same way."""
    return _sequential_vmap if _is_unsafe_to_vmap(jaxpr) else jax.vmap
