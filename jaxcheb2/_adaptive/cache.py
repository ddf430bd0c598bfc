"""Compile a user's function once, however often it is passed.

`jax.jit` remembers functions by identity. It would compile each new lambda again, and
would miss a change in a global that an old function reads. So f is traced on every
call, which is cheap, and the compiled code is remembered by what the trace says.

Only keys and machine code are kept, never a jaxpr. A jaxpr would keep the user's arrays
alive, and while it does, JAX answers for a NumPy array with its old float32 copy.
"""

import collections
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jaxtyping import Array

from .._inputs import default_float
from .program import Program

_MOST = 32
_CODE: collections.OrderedDict[Hashable, dict[int, Any]] = collections.OrderedDict()


class _OpaqueError(Exception):
    """A jaxpr holds an array or a function, which no key may keep alive."""


def _fingerprint(item: Any, holders: list[Any]) -> Hashable:
    """Equal for two parameters of a step only if they give equal values.

    A nested jaxpr that is opaque is known by a weak reference, and joins `holders`.
    """
    if isinstance(item, tuple | list):
        return type(item), *(_fingerprint(part, holders) for part in item)
    if isinstance(item, ClosedJaxpr | Jaxpr):
        try:
            if not getattr(item, "consts", None):
                return _structure(getattr(item, "jaxpr", item), holders)
        except _OpaqueError:
            pass
        holders.append(item)
        return weakref.ref(item)
    if not isinstance(item, Hashable) or (callable(item) and not _is_inert(item)):
        raise _OpaqueError
    return type(item), item


def _is_inert(item: Any) -> bool:
    """Whether a callable is one of those that close over nothing."""
    return isinstance(item, type | jax.sharding.Mesh)


def _structure(jaxpr: Any, holders: list[Any]) -> Hashable:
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
        settings = _fingerprint(list(params.items()), holders)
        steps.append((eqn.primitive, *variables, settings))
    return *steps, *map(name, jaxpr.outvars)


def _shared_code(program: Program) -> dict[int, Any]:
    """The machine code of all equal programs, by the side of the tile."""
    holders: list[Any] = []
    places = jax.config.jax_default_device, *(c.sharding for c in program.consts)
    try:
        key = (
            _structure(program.jaxpr, holders),
            places,
            jax.sharding.get_abstract_mesh(),
        )
        code = _CODE.pop(key, None)
    except (_OpaqueError, TypeError):  # The second, if a parameter has no hash.
        return {}
    if code is None:
        code = {}
        for holder in holders:  # The code has copies of their arrays.
            weakref.finalize(holder, code.clear)
    _CODE[key] = code
    if len(_CODE) > _MOST:
        _CODE.popitem(last=False)
    return code


def compiled(program: Program) -> Callable[[np.ndarray, np.ndarray], Array]:
    """`program.grid` for square tiles, compiled. For values, not derivatives."""
    program = program.with_consts([jax.device_put(c) for c in program.consts])
    code = _shared_code(program)

    def tile(x: np.ndarray, y: np.ndarray) -> Array:
        if len(x) not in code:
            grid = lambda consts, x, y: program.with_consts(consts).grid(x, y)
            side = jax.ShapeDtypeStruct(x.shape, default_float())
            code[len(x)] = jax.jit(grid).lower(program.consts, side, side).compile()
        return code[len(x)](program.consts, x, y)

    return tile
