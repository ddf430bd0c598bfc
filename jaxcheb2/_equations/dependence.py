"""Which inputs of a jaxpr each of its outputs depends on."""

from collections.abc import Hashable, Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend.core import Literal, jaxprs_in_params

Labels = frozenset[Hashable]

# The label of a value that came by a step whose derivative does not tell all.
HIDDEN = "hidden"

_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2"}
_FLAT = {"sign", "floor", "ceil", "round", "stop_gradient"}
_NOT_ANALYTIC = {"conj", "real", "imag", "abs"}


def _hides(step: Any) -> bool:
    discrete = (not jnp.issubdtype(v.aval.dtype, jnp.inexact) for v in step.outvars)
    return step.primitive.name in _FLAT | _NOT_ANALYTIC or any(discrete)


def dependence(jaxpr: Any, inputs: Sequence[Labels], watched: Labels) -> list[Labels]:
    """The labels that reach each output, from those of the consts and the arguments.

    A `watched` one that passes a jump, a conjugate or the like is joined by `HIDDEN`.
    Loops and branches are taken to mix all their inputs, and to hide them.
    """
    variables = [*jaxpr.constvars, *jaxpr.invars]
    blanks = [Labels()] * (len(variables) - len(inputs))
    known = dict(zip(variables, [*blanks, *inputs], strict=True))
    read = lambda var: Labels() if isinstance(var, Literal) else known[var]
    for step in jaxpr.eqns:
        given, inner = list(map(read, step.invars)), [*jaxprs_in_params(step.params)]
        if step.primitive.name in _CALLS:
            results = dependence(inner[0], given, watched)
        else:
            labels = Labels().union(*given)
            if labels & watched and (inner or _hides(step)):
                labels |= {HIDDEN}
            results = [labels] * len(step.outvars)
        known.update(zip(step.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))
