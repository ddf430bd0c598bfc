"""A user's function, traced once, and compiled once however often it is passed.

`jax.jit` remembers functions by identity. It would compile each new lambda again, and
would miss a change in a global that an old function reads. So f is traced on every
call, which is cheap, and the compiled code is remembered by what the trace says.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jaxtyping import Array, Float, Inexact

from .._inputs import as_floating, default_float


def _fingerprint(item: Any) -> Hashable:
    """Equal for two jaxprs, or parameters of one, only if they compute equal values."""
    if isinstance(item, tuple | list):
        return type(item), *map(_fingerprint, item)
    if isinstance(item, ClosedJaxpr | Jaxpr):
        # A nested jaxpr that holds arrays is known only by its identity.
        return item if getattr(item, "consts", None) else _structure(item)
    return (type(item), item) if isinstance(item, Hashable) else object()


def _structure(jaxpr: Any) -> Hashable:
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    numbers = {var: number for number, var in enumerate(inputs)}

    def name(var: Any) -> Hashable:
        if isinstance(var, Literal):
            return var.aval, np.asarray(var.val).tobytes()
        return numbers.setdefault(var, len(numbers))

    steps: list[Hashable] = [tuple(var.aval for var in inputs)]
    for eqn in jaxpr.eqns:
        params = eqn.params
        if eqn.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
            # Their rules are new objects each time, and do not affect values.
            params = {"call_jaxpr": params.get("call_jaxpr", object())}
        variables = map(name, [*eqn.invars, *eqn.outvars])
        steps.append((eqn.primitive, *variables, _fingerprint(list(params.items()))))
    return *steps, *map(name, jaxpr.outvars)


class Program:
    """f(x, y) as a jaxpr, with the arrays that f closes over as `consts`."""

    def __init__(self, f: Callable[..., Any]) -> None:
        floating = lambda x, y: as_floating(f(x, y))
        scalar = jax.ShapeDtypeStruct((), default_float())
        closed, like = jax.make_jaxpr(floating, return_shape=True)(scalar, scalar)
        self._jaxpr = closed.jaxpr
        self.consts: list[Any] = list(closed.consts)
        self.shape: tuple[int, ...] = like.shape
        self.dtype: np.dtype = like.dtype

    def at(self, consts: Sequence[Any], x: Array, y: Array) -> Inexact[Array, "*out"]:
        """f at one point."""
        return jax.core.eval_jaxpr(self._jaxpr, consts, x, y)[0]

    def grid(
        self, consts: Sequence[Any], x: Float[Array, " a"], y: Float[Array, " b"]
    ) -> Inexact[Array, "*out a b"]:
        """f on a tensor grid. What depends on one variable is computed once a line."""
        along = jax.vmap(functools.partial(self.at, consts), (None, 0), -1)
        x, y = (jnp.asarray(z, default_float()) for z in (x, y))
        return jax.vmap(along, (0, None), -2)(x, y)

    @functools.cached_property
    def _key(self) -> Hashable:
        return _structure(self._jaxpr)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    def compiled(self) -> Callable[..., Array]:
        """`grid` under `jit`, shared by equal programs. For values, not derivatives."""
        try:
            return _compiled(self)
        except TypeError:  # A parameter holds something unhashable.
            return jax.jit(self.grid)


@functools.lru_cache(32)
def _compiled(program: Program) -> Callable[..., Array]:
    return jax.jit(program.grid)
