"""Compile code that calls a user's function once, however often it is passed.

`jax.jit` remembers functions by identity. It would compile each new lambda again, and
would miss a change in a global that an old function reads. So the function is traced on
every call, and the compiled code is looked up by the structure of the jaxpr. The arrays
and the scalar floats in the jaxpr become arguments of that code, so that new values of
them compile nothing.

Only keys and executables are kept, never a jaxpr. A jaxpr would keep the user's arrays
alive. While it does, JAX also reuses its float32 copy of a NumPy array that has since
been changed.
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

from .tracing import in_trace

# The executables of one jaxpr, by the shapes and shardings of their arguments.
_Executables = dict[Hashable, Any]

# Beyond this many jaxprs the least recently used is dropped, to bound the memory.
_MAX_CACHED_JAXPRS = 32

_FLOAT_TYPES = np.float32, np.float64, np.complex64, np.complex128
_CACHE: collections.OrderedDict[Hashable, _Executables] = collections.OrderedDict()


class _NoKeyError(Exception):
    """A jaxpr holds an array or a function, which a key must not keep alive."""


def _is_float_literal(var: Any) -> bool:
    aval = var.aval
    return isinstance(var, Literal) and not aval.shape and aval.dtype in _FLOAT_TYPES


def _parameter_key(item: Any, referenced: list[Any]) -> Hashable:
    """A key for a primitive's parameter. Equal keys imply equal behaviour.

    A nested jaxpr that has no structural key is identified by a weak reference, and is
    appended to `referenced`.
    """
    if isinstance(item, tuple | list):
        return type(item), *(_parameter_key(part, referenced) for part in item)
    if isinstance(item, ClosedJaxpr | Jaxpr):
        try:
            if not getattr(item, "consts", None):
                return _jaxpr_key(getattr(item, "jaxpr", item), referenced, nested=True)
        except _NoKeyError:
            pass
        referenced.append(item)
        return weakref.ref(item)
    is_function = callable(item) and not isinstance(item, type | jax.sharding.Mesh)
    if is_function or not isinstance(item, Hashable):
        raise _NoKeyError
    return type(item), item


def _jaxpr_key(jaxpr: Any, referenced: list[Any], nested: bool = False) -> Hashable:
    """A key for a jaxpr: its equations, with variables numbered in order of appearance.

    The values of float literals are left out, unless the jaxpr is `nested` in another.
    """
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    numbers = {var: number for number, var in enumerate(inputs)}

    def variable_key(var: Any) -> Hashable:
        if not isinstance(var, Literal):
            return numbers.setdefault(var, len(numbers))
        is_argument = not nested and _is_float_literal(var)
        return var.aval, None if is_argument else np.asarray(var.val).tobytes()

    keys: list[Hashable] = [tuple(var.aval for var in inputs)]
    for eqn in jaxpr.eqns:
        params = eqn.params
        if eqn.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
            # Their derivative rules are new objects each time, and do not affect
            # values, so only the function itself is compared.
            params = {"call_jaxpr": params.get("call_jaxpr", object())}
        variables = map(variable_key, [*eqn.invars, *eqn.outvars])
        parameters = _parameter_key(list(params.items()), referenced)
        keys.append((eqn.primitive, *variables, parameters))
    return *keys, *map(variable_key, jaxpr.outvars)


def _float_literals(jaxpr: Any) -> dict[str, np.ndarray]:
    """The jaxpr's float literals in order, in one array for each type."""
    values = collections.defaultdict(list)
    for var in (*(v for eqn in jaxpr.eqns for v in eqn.invars), *jaxpr.outvars):
        if _is_float_literal(var):
            values[var.aval.dtype.name].append(var.val)
    return {name: np.array(group, name) for name, group in values.items()}


def _evaluate(
    jaxpr: Any, consts: Sequence[Any], floats: dict[str, Any], *args: Any
) -> Any:
    """Evaluate the jaxpr with `floats` in place of its own float literals."""
    remaining = {name: iter(group) for name, group in floats.items()}
    new_inputs = {}

    def replaced(var: Any) -> Any:
        if not _is_float_literal(var):
            return var
        new_var = Var(var.aval)
        new_inputs[new_var] = next(remaining[var.aval.dtype.name])
        return new_var

    eqns = [eqn.replace(invars=list(map(replaced, eqn.invars))) for eqn in jaxpr.eqns]
    outvars = list(map(replaced, jaxpr.outvars))
    invars = [*jaxpr.invars, *new_inputs]
    jaxpr = jaxpr.replace(eqns=eqns, invars=invars, outvars=outvars)
    return jax.core.eval_jaxpr(jaxpr, consts, *args, *new_inputs.values())


def _executables_of(jaxpr: Any, context: Hashable) -> _Executables:
    """The cache's entry for all jaxprs equal to this one. It is made if need be."""
    referenced: list[Any] = []
    try:
        key = _jaxpr_key(jaxpr, referenced), context
        executables = _CACHE.pop(key, None)
    except (_NoKeyError, TypeError):
        # A TypeError means that a parameter has no hash. Such a jaxpr is not cached.
        return {}
    if executables is None:
        executables = {}
        # An executable has copies of the arrays of these jaxprs. Free it with them.
        for nested_jaxpr in referenced:
            weakref.finalize(nested_jaxpr, executables.clear)
    _CACHE[key] = executables
    if len(_CACHE) > _MAX_CACHED_JAXPRS:
        _CACHE.popitem(last=False)
    return executables


def _jax_settings() -> Hashable:
    """All of JAX's configuration, as a key.

    Some settings change the code that a jaxpr compiles to, as the choice of random bits
    does, and JAX does not say which.
    """
    values = jax.config.values.values()
    return tuple(v if isinstance(v, Hashable) else repr(v) for v in values)


def compile_jaxpr(
    jaxpr: Any,
    consts: Sequence[Any],
    use: Callable[..., Any] = operator.call,
    *static: Hashable,
) -> Callable[..., Any]:
    """The compiled form of `lambda *args: use(*static, f, *args)`, outside a trace.

    Here f is the function that evaluates the jaxpr. By default `use` just calls it.
    """
    consts = [jax.device_put(c) for c in consts]
    floats = _float_literals(jaxpr)
    placement = tuple(c.sharding for c in consts), jax.sharding.get_abstract_mesh()
    executables = _executables_of(jaxpr, (use, static, placement, _jax_settings()))

    def user_function(consts: Sequence[Any], floats: Any, *args: Any) -> Any:
        return use(*static, functools.partial(_evaluate, jaxpr, consts, floats), *args)

    def run(*args: Any) -> Any:
        signature = tuple((a.shape, getattr(a, "sharding", None)) for a in args)
        # Under the user's `disable_jit`, JAX would refuse to run an executable.
        with jax.disable_jit(False):
            if (executable := executables.get(signature)) is None:
                lowered = jax.jit(user_function).lower(consts, floats, *args)
                executable = executables[signature] = lowered.compile()
            return executable(consts, floats, *args)

    return run


def call_compiled(f: Callable[..., Any], *args: Any) -> Any:
    """f(*args), through the cache. Inside a trace, f becomes part of that trace."""
    closed, result_shapes = jax.make_jaxpr(f, return_shape=True)(*args)
    leaves = list(map(jnp.asarray, jax.tree.leaves(args)))
    if in_trace(leaves, closed.consts):
        results = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *leaves)
    else:
        results = compile_jaxpr(closed.jaxpr, closed.consts)(*leaves)
    return jax.tree.unflatten(jax.tree.structure(result_shapes), results)
