"""Tell traced values from concrete ones, and write control flow that suits both.

A value is *traced* while JAX transforms the function that computes it, and *concrete*
otherwise. Much of the package is written once for both: `namespace` chooses between
NumPy and `jax.numpy`, and `branch` and `loop` between Python's control flow and JAX's.
"""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

T = TypeVar("T")

# Under `jit` even a call with no arguments returns a tracer, which `in_trace` detects.
_RETURN_ONE = jax.jit(lambda: 1)
with jax.core.eval_context():
    _STATE_OUTSIDE_A_TRACE = get_opaque_trace_state()


def traced(*trees: Any) -> bool:
    """Whether any leaf is being transformed by JAX, so that its value is unknown."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def in_trace(*trees: Any) -> bool:
    """Whether results computed from these would be traced.

    Under `grad` or `vmap` that needs a traced leaf. Under `jit` all results are traced.
    """
    # Comparing the states is quicker than the call, and settles the common case.
    is_outside = get_opaque_trace_state() == _STATE_OUTSIDE_A_TRACE
    return traced(trees) or (not is_outside and traced(_RETURN_ONE()))


def eager_unless_traced(*inputs: Any) -> contextlib.AbstractContextManager[Any]:
    """A context in which work on concrete inputs is done at once, even under `jit`.

    Its checks then raise while tracing, and leave no callback in the compiled program.
    """
    return contextlib.nullcontext() if traced(inputs) else jax.core.eval_context()


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any leaf is a JAX array, and otherwise NumPy."""
    leaves = jax.tree.leaves(trees)
    return jnp if any(isinstance(leaf, jax.Array) for leaf in leaves) else np


def to_numpy(tree: T) -> T:
    """The arrays in NumPy, or unchanged inside a trace.

    Use it on a kernel's result. Outside a trace, JAX would compile a program for every
    small step that is then taken with that result.
    """
    return tree if in_trace(tree) else jax.tree.map(np.asarray, tree)


def captured_arrays(closed_jaxpr: Any) -> list[Any]:
    """The arrays that a traced function closes over.

    Tracers are copied: JAX 0.10 fails an assertion if one that `vmap` made of a NumPy
    array goes straight into a `custom_jvp`.
    """
    return [c.copy() if traced(c) else c for c in closed_jaxpr.consts]


def branch(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond` if the condition is traced. Otherwise only one side is compiled."""
    if traced(condition):
        return jax.lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def loop(
    condition: Callable[[T], Any], step: Callable[[T], T], state: T, *others: Any
) -> T:
    """`lax.while_loop` inside a trace, and Python's `while` outside one.

    Python's loop reuses the kernels that `step` calls, where JAX's would compile them
    again as one program. `others` are the arrays that `step` closes over: the loop is
    traced if any of them is.
    """
    if in_trace(state, others):
        return jax.lax.while_loop(condition, step, state)
    while condition(state):
        state = step(state)
    return state
