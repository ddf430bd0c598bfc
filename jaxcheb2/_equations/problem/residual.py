"""Trace one of the user's functions, differentiate it in u, and classify it.

A function F(x, y, u) of one point is traced twice. The first trace shows which terms
of the jet it uses. The second adds the Jacobian coefficients, ∂F/∂(each of those
terms), by forward-mode differentiation. What they depend on gives the class of F: it is
linear if they do not depend on u, and has constant coefficients if they do not depend
on x or y either.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._inputs.precision import default_float
from ..._runtime.tracing import captured_arrays, traced
from ..._sampling import mapper
from .dependence import NON_ANALYTIC, Labels, propagate_labels
from .jet import TERMS, Jet, Term

# Labels for the dependence analysis. Each entry of the jet is labelled by its term.
_POSITION = "position"
_TRACED_PARAMETER = "traced parameter"
_CONCRETE_PARAMETER = "concrete parameter"

_USAGE = (
    "It must be a function (x, y, u), written with jax.numpy, that returns a residual. "
    "u has the scalars u.value, u.x, u.y, u.xx, u.xy and u.yy, so the condition u = g "
    "is lambda x, y, u: u.value - g(x, y)."
)


@dataclasses.dataclass(frozen=True, eq=False)
class ResidualStructure:
    """The static part of a residual: its program, and what the analysis found.

    Attributes:
        jaxpr: A program from x, y and the value of each of `terms`, to the residual
            and then its Jacobian coefficient for each term.
        dtype: The type of u and of the residual.
        terms: The derivatives of u that occur in the residual.
        is_linear: Whether it is linear in u, apart from a source.
        has_constant_coefficients: Whether it is linear, with Jacobian coefficients
            that do not depend on x or y. Its source may.
        is_autonomous: Whether it is linear, and x and y do not occur in it at all.
        depends_on_conjugate: Whether u is complex and the residual may not be
            holomorphic in it. The coefficients that `jaxpr` returns are then the
            derivatives in the real parts of the terms, followed by those in their
            imaginary parts.
        has_concrete_coefficients: Whether the Jacobian coefficients depend on no
            parameter that is being traced.
        vectorise: `jax.vmap`, or a loop with its signature where `vmap` is unsafe.
    """

    jaxpr: Any
    dtype: np.dtype
    terms: tuple[Term, ...]
    is_linear: bool
    has_constant_coefficients: bool
    is_autonomous: bool
    depends_on_conjugate: bool
    has_concrete_coefficients: bool
    vectorise: Callable[..., Any]


class TracedResidual(eqx.Module):
    """A scalar function (x, y, u), as a pytree that can be differentiated.

    Attributes:
        parameters: The arrays that the function closes over, which are its leaves.
        structure: The program that uses them.
    """

    parameters: list[Any]
    structure: ResidualStructure = eqx.field(static=True)


def _as_scalars(result: Any, name: str) -> list[Array]:
    """What a user's function returned, as a list with one entry for each residual."""
    is_sequence = isinstance(result, tuple | list) or np.ndim(result) == 1
    entries: list[Any] = list(result) if is_sequence else [result]
    if any(not eqx.is_array_like(entry) or np.ndim(entry) for entry in entries):
        raise TypeError(f"{name} must return a scalar, not {result!r}.")
    if any(jnp.result_type(entry) == np.bool for entry in entries):
        raise TypeError(f"{name} returns a truth value. For a == b, return a - b.")
    return list(map(jnp.asarray, entries))


def _trace(f: Any, name: str, dtype: np.dtype) -> Any:
    """The closed jaxpr of f, from x, y and all six terms to its residuals."""
    if not isinstance(f, Callable):
        raise TypeError(f"{name} is {f!r}. {_USAGE}")

    def residuals(x: Array, y: Array, *jet: Array) -> list[Array]:
        return _as_scalars(f(x, y, Jet(*jet)), name)

    coordinate = np.zeros((), default_float())
    jet = [np.zeros((), dtype)] * len(TERMS)
    try:
        return jax.make_jaxpr(residuals)(coordinate, coordinate, *jet)
    except (TypeError, AttributeError) as error:
        error.add_note(f"This came from {name}. {_USAGE}")
        raise


def is_complex(f: Any, name: str) -> bool:
    """Whether f gives a complex residual for a real u."""
    outputs = _trace(f, name, default_float()).out_avals
    return any(output.dtype.kind == "c" for output in outputs)


def _dependences(closed_jaxpr: Any, terms: Sequence[Term]) -> list[Labels]:
    """What each output depends on, for a program of x, y and those terms."""
    parameters = [
        _TRACED_PARAMETER if traced(parameter) else _CONCRETE_PARAMETER
        for parameter in closed_jaxpr.consts
    ]
    inputs = [Labels([label]) for label in (*parameters, _POSITION, _POSITION, *terms)]
    return propagate_labels(closed_jaxpr.jaxpr, inputs, watched=Labels(TERMS))


def _trace_with_jacobian(
    closed_jaxpr: Any,
    index: int,
    terms: tuple[Term, ...],
    dtype: np.dtype,
    *,
    depends_on_conjugate: bool,
) -> Any:
    """The program described at `ResidualStructure.jaxpr`, for the output `index`."""
    zero = np.zeros((), dtype)
    units = (1, 1j) if depends_on_conjugate else (1,)
    identity = np.eye(len(terms), dtype=dtype)
    directions = [row for unit in units for row in unit * identity]

    def with_jacobian(x: Array, y: Array, *term_values: Array) -> list[Array]:
        def residual(*term_values: Array) -> Array:
            by_term = dict(zip(terms, term_values, strict=True))
            jet = (by_term.get(term, zero) for term in TERMS)
            outputs = jax.core.eval_jaxpr(
                closed_jaxpr.jaxpr, closed_jaxpr.consts, x, y, *jet
            )
            return jnp.asarray(outputs[index], dtype)

        value, derivative = jax.linearize(residual, *term_values)
        return [value, *(derivative(*direction) for direction in directions)]

    coordinate = np.zeros((), default_float())
    return jax.make_jaxpr(with_jacobian)(coordinate, coordinate, *[zero] * len(terms))


def _classify(
    closed_jaxpr: Any, index: int, value_labels: Labels, dtype: np.dtype
) -> TracedResidual:
    """The output `index` of a traced function, given what its value depends on."""
    terms = tuple(term for term in TERMS if term in value_labels)
    is_analytic = NON_ANALYTIC not in value_labels
    depends_on_conjugate = not is_analytic and dtype.kind == "c"
    program = _trace_with_jacobian(
        closed_jaxpr, index, terms, dtype, depends_on_conjugate=depends_on_conjugate
    )
    jacobian_labels = Labels().union(*_dependences(program, terms)[1:])
    is_linear = is_analytic and jacobian_labels.isdisjoint(TERMS)
    has_constant_coefficients = is_linear and _POSITION not in jacobian_labels
    structure = ResidualStructure(
        jaxpr=program.jaxpr,
        dtype=dtype,
        terms=terms,
        is_linear=is_linear,
        has_constant_coefficients=has_constant_coefficients,
        is_autonomous=has_constant_coefficients and _POSITION not in value_labels,
        depends_on_conjugate=depends_on_conjugate,
        has_concrete_coefficients=_TRACED_PARAMETER not in jacobian_labels,
        vectorise=mapper(program.jaxpr),
    )
    return TracedResidual(parameters=captured_arrays(program), structure=structure)


def trace_residuals(f: Any, name: str, dtype: np.dtype) -> list[TracedResidual]:
    """Each residual that f returns, for a u of that type. Errors call f `name`."""
    closed_jaxpr = _trace(f, name, dtype)
    dependences = _dependences(closed_jaxpr, TERMS)
    if any(labels.isdisjoint(TERMS) for labels in dependences):
        raise ValueError(f"{name} does not depend on u. {_USAGE}")
    return [
        _classify(closed_jaxpr, index, labels, dtype)
        for index, labels in enumerate(dependences)
    ]
