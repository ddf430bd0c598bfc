"""Compile code that calls a user's function once, however often it is passed.

`jax.jit` remembers functions by identity. It would compile each new lambda again, and
would miss a change in a global that an old function reads. So the function is traced on
every call, and the compiled code is remembered by what the trace says. The arrays and
the floats in it are arguments of that code, so that new ones compile nothing.

Only keys and machine code are kept, never a jaxpr. A jaxpr would keep the user's arrays
alive, and while it does, JAX answers for a NumPy array with its old float32 copy.
"""

import collections
import functools
import operator
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

from ._checks import in_trace

_MOST = 32
_FLOATS = np.float32, np.float64, np.complex64, np.complex128
_CODE: collections.OrderedDict[Hashable, dict[Hashable, Any]] = (
    collections.OrderedDict()
)


class _OpaqueError(Exception):
    """A jaxpr holds an array or a function, which no key may keep alive."""


def _is_float(var: Any) -> bool:
    aval = var.aval
    return isinstance(var, Literal) and not aval.shape and aval.dtype in _FLOATS


def _fingerprint(item: Any, holders: list[Any]) -> Hashable:
    """Equal for two parameters of a step only if they give equal values.

    A nested jaxpr that is opaque is known by a weak reference, and joins `holders`.
    """
    if isinstance(item, tuple | list):
        return type(item), *(_fingerprint(part, holders) for part in item)
    if isinstance(item, ClosedJaxpr | Jaxpr):
        try:
            if not getattr(item, "consts", None):
                return _structure(getattr(item, "jaxpr", item), holders, nested=True)
        except _OpaqueError:
            pass
        holders.append(item)
        return weakref.ref(item)
    is_function = callable(item) and not isinstance(item, type | jax.sharding.Mesh)
    if is_function or not isinstance(item, Hashable):
        raise _OpaqueError
    return type(item), item


def _structure(jaxpr: Any, holders: list[Any], nested: bool = False) -> Hashable:
    """All that a jaxpr says, but for the outermost one's floats."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    numbers = {var: number for number, var in enumerate(inputs)}

    def name(var: Any) -> Hashable:
        if not isinstance(var, Literal):
            return numbers.setdefault(var, len(numbers))
        hoisted = not nested and _is_float(var)
        return var.aval, None if hoisted else np.asarray(var.val).tobytes()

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


def _floats(jaxpr: Any) -> dict[str, np.ndarray]:
    """The jaxpr's floats in order, in one array for each type."""
    values = collections.defaultdict(list)
    for var in (*(v for eqn in jaxpr.eqns for v in eqn.invars), *jaxpr.outvars):
        if _is_float(var):
            values[var.aval.dtype.name].append(var.val)
    return {name: np.array(group, name) for name, group in values.items()}


def _evaluate(
    jaxpr: Any, consts: Sequence[Any], floats: dict[str, Any], *args: Any
) -> Any:
    """The jaxpr, with those floats in place of its own."""
    supply, given = {name: iter(group) for name, group in floats.items()}, {}

    def replaced(var: Any) -> Any:
        if not _is_float(var):
            return var
        given[fresh := Var(var.aval)] = next(supply[var.aval.dtype.name])
        return fresh

    eqns = [eqn.replace(invars=list(map(replaced, eqn.invars))) for eqn in jaxpr.eqns]
    outvars = list(map(replaced, jaxpr.outvars))
    jaxpr = jaxpr.replace(eqns=eqns, invars=[*jaxpr.invars, *given], outvars=outvars)
    return jax.core.eval_jaxpr(jaxpr, consts, *args, *given.values())


def _shared_code(jaxpr: Any, context: Hashable) -> dict[Hashable, Any]:
    """The machine code of all equal jaxprs, by the shapes of its arguments."""
    holders: list[Any] = []
    try:
        key = _structure(jaxpr, holders), context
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


def _settings() -> Hashable:
    """All of JAX's. Some change the code that a jaxpr compiles to, as the choice of
    random bits does, and JAX does not say which."""
    values = jax.config.values.values()
    return tuple(v if isinstance(v, Hashable) else repr(v) for v in values)


def compiled(
    jaxpr: Any,
    consts: Sequence[Any],
    use: Callable[..., Any] = operator.call,
    *static: Hashable,
) -> Callable[..., Any]:
    """`use(*static, f, *args)`, compiled, where f evaluates the jaxpr.

    It is not for use inside a trace.
    """
    consts, floats = [jax.device_put(c) for c in consts], _floats(jaxpr)
    places = tuple(c.sharding for c in consts), jax.sharding.get_abstract_mesh()
    code = _shared_code(jaxpr, (use, static, places, _settings()))

    def user_function(consts: Sequence[Any], floats: Any, *args: Any) -> Any:
        return use(*static, functools.partial(_evaluate, jaxpr, consts, floats), *args)

    def run(*args: Any) -> Any:
        kind = tuple((a.shape, getattr(a, "sharding", None)) for a in args)
        with jax.disable_jit(False):  # Otherwise JAX refuses to run machine code.
            if (machine := code.get(kind)) is None:
                lowered = jax.jit(user_function).lower(consts, floats, *args)
                machine = code[kind] = lowered.compile()
            return machine(consts, floats, *args)

    return run


def call(f: Callable[..., Any], *args: Any) -> Any:
    """f(*args), compiled unless an equal trace has been."""
    closed, like = jax.make_jaxpr(f, return_shape=True)(*args)
    leaves = list(map(jnp.asarray, jax.tree.leaves(args)))
    if in_trace(leaves, closed.consts):
        results = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *leaves)
    else:
        results = compiled(closed.jaxpr, closed.consts)(*leaves)
    return jax.tree.unflatten(jax.tree.structure(like), results)
