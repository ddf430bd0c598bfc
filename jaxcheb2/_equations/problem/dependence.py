"""Which inputs of a jaxpr each output depends on, by forward data-flow analysis.

Each input carries a set of labels, and each operation gives its results the union of
the labels of its operands. The analysis reads only the program, never a value, so it
also works inside a trace. It errs on the side of dependence: `0 * a` depends on a.

A function is linear if its derivative does not depend on its argument, with exceptions.
The derivative of u + sign(u) is 1 everywhere, and conj(u) is linear only over the
reals. So a value that has passed through such an operation gets a label of its own.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend.core import Literal, jaxprs_in_params

Labels = frozenset[Hashable]

# The label of a value that may not be an analytic function of the watched inputs.
NON_ANALYTIC = "non-analytic"

# Primitives that only call another jaxpr, which is analysed in their place.
_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2"}

# Primitives whose derivative is zero although their value varies.
_ZERO_DERIVATIVE = {"sign", "floor", "ceil", "round", "stop_gradient"}

# Primitives that have no complex derivative.
_NOT_HOLOMORPHIC = {"conj", "real", "imag", "abs"}


def _is_non_analytic(operation: Any) -> bool:
    """Whether it is in the tables above, or gives an integer or a truth value."""
    if operation.primitive.name in _ZERO_DERIVATIVE | _NOT_HOLOMORPHIC:
        return True
    dtypes = (variable.aval.dtype for variable in operation.outvars)
    return not all(jnp.issubdtype(dtype, jnp.inexact) for dtype in dtypes)


def propagate_labels(
    jaxpr: Any, inputs: Sequence[Labels], watched: Labels
) -> list[Labels]:
    """The labels that reach each output.

    Loops and branches are not entered. Each of their results is taken to depend on all
    their operands, and not analytically.

    Args:
        jaxpr: The program.
        inputs: The labels of its constants, then those of its arguments. If there are
            too few, the leading variables have no labels.
        watched: A value with one of these labels also gets `NON_ANALYTIC` when it
            passes through a jump, a conjugate or the like.
    """
    variables = [*jaxpr.constvars, *jaxpr.invars]
    unlabelled = [Labels()] * (len(variables) - len(inputs))
    labels_by_variable = dict(zip(variables, [*unlabelled, *inputs], strict=True))

    def labels_of(variable: Any) -> Labels:
        if isinstance(variable, Literal):
            return Labels()
        return labels_by_variable[variable]

    for operation in jaxpr.eqns:
        operands = list(map(labels_of, operation.invars))
        subprograms = list(jaxprs_in_params(operation.params))
        if operation.primitive.name in _CALLS:
            results = propagate_labels(subprograms[0], operands, watched)
        else:
            labels = Labels().union(*operands)
            if labels & watched and (subprograms or _is_non_analytic(operation)):
                labels |= {NON_ANALYTIC}
            results = [labels] * len(operation.outvars)
        labels_by_variable.update(zip(operation.outvars, results, strict=True))
    return list(map(labels_of, jaxpr.outvars))
