"""A user's function as a jaxpr, which is JAX's record of its operations.

f is traced once, for scalar x and y, so it need not know about arrays of points. The
jaxpr is then mapped over a grid or over scattered points. The arrays that f closes over
are kept apart from the jaxpr as `consts`, so that a construction can treat them as its
inputs and be differentiated with respect to them.

The jaxpr also shows what f does: its precision, whether it evaluates a series, and
whether it may behave otherwise when it is not traced.
"""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxprs_in_params
from jaxtyping import Array, Float, Inexact

from .._inputs.arrays import as_floating
from .._inputs.precision import default_float
from .._kernels.backend.primitive import PATCH_PRIMITIVE_NAME, SERIES_PRIMITIVE_NAME
from .._runtime.jaxpr_cache import compile_jaxpr
from .._runtime.tracing import captured_arrays
from .vectorise import all_equations, mapper

# The primitives that Python's own operators produce.
_ARITHMETIC = {"add", "sub", "neg", "mul", "div", "pow", "integer_pow", "abs"}

# The primitives that evaluate a series.
_SERIES_EVALUATION = SERIES_PRIMITIVE_NAME, PATCH_PRIMITIVE_NAME


def _map_over_grid(
    vmap: Callable[..., Any], f: Callable[..., list[Array]], x: Array, y: Array
) -> Inexact[Array, "*out a b"]:
    """f, whose result is in a list as a jaxpr's is, at all (x[i], y[j])."""
    along_y = vmap(f, (None, 0))
    values = vmap(along_y, (0, None))(x, y)[0]
    return jnp.moveaxis(values, (0, 1), (-2, -1))


def _map_over_points(
    vmap: Callable[..., Any], f: Callable[..., list[Array]], x: Array, y: Array
) -> Inexact[Array, "*out p"]:
    """f, whose result is in a list as a jaxpr's is, at all (x[i], y[i])."""
    return jnp.moveaxis(vmap(f, (0, 0))(x, y)[0], 0, -1)


def _evaluates_series(eqn: Any) -> bool:
    """Whether an equation, or any that is nested in it, evaluates a series."""
    nested = (
        inner
        for jaxpr in jaxprs_in_params(eqn.params)
        for inner in all_equations(jaxpr)
    )
    return any(each.primitive.name in _SERIES_EVALUATION for each in (eqn, *nested))


class Program:
    """The recorded operations of a function f(x, y) of two scalars.

    Attributes:
        jaxpr: Its operations.
        consts: The arrays that f closes over. They may be traced.
        shape: The shape of f's result.
        dtype: The type of f's result, which is made floating if it is not.
        map: `jax.vmap`, or a loop with the same signature where `vmap` is unsafe.
    """

    def __init__(self, f: Callable[..., Any]) -> None:
        floating = lambda x, y: as_floating(f(x, y))
        scalar = np.zeros((), default_float())
        closed = jax.make_jaxpr(floating)(scalar, scalar)
        result: Any = closed.out_avals[0]
        self.jaxpr = closed.jaxpr
        self.consts: list[Any] = captured_arrays(closed)
        self.shape: tuple[int, ...] = result.shape
        self.dtype: np.dtype = result.dtype
        self.map = mapper(self.jaxpr)

    def with_consts(self, consts: Sequence[Any]) -> "Program":
        """The same operations, with other arrays in place of those in f's closure."""
        program = copy.copy(self)
        program.consts = list(consts)
        # These cached properties hold the old arrays.
        for name in "compiled_grid", "compiled_at":
            vars(program).pop(name, None)
        return program

    # Evaluation.

    def __call__(self, x: Array, y: Array) -> Inexact[Array, "*out"]:
        """f at one point."""
        return jax.core.eval_jaxpr(self.jaxpr, self.consts, x, y)[0]

    def grid(
        self, x: Float[Array, " a"], y: Float[Array, " b"]
    ) -> Inexact[Array, "*out a b"]:
        """f on a tensor grid.

        What depends on only one variable is computed once for each grid line.
        """
        x, y = (jnp.asarray(z, default_float()) for z in (x, y))
        f = functools.partial(jax.core.eval_jaxpr, self.jaxpr, self.consts)
        return _map_over_grid(self.map, f, x, y)

    def at(
        self, x: Float[Array, " p"], y: Float[Array, " p"]
    ) -> Inexact[Array, "*out p"]:
        """f at scattered points."""
        x, y = (jnp.asarray(z, default_float()) for z in (x, y))
        return _map_over_points(self.map, lambda x, y: [self(x, y)], x, y)

    @functools.cached_property
    def compiled_grid(self) -> Callable[[np.ndarray, np.ndarray], Array]:
        """`grid` for use outside a trace. Equal jaxprs share the compiled code."""
        return compile_jaxpr(self.jaxpr, self.consts, _map_over_grid, self.map)

    @functools.cached_property
    def compiled_at(self) -> Callable[[np.ndarray, np.ndarray], Array]:
        """`at` for use outside a trace. Equal jaxprs share the compiled code."""
        return compile_jaxpr(self.jaxpr, self.consts, _map_over_points, self.map)

    # Inspection.

    @functools.cached_property
    def _equations(self) -> list[Any]:
        return list(all_equations(self.jaxpr))

    def uses(self, *primitives: str) -> bool:
        """Whether any operation, at any depth, is one of these primitives."""
        return any(eqn.primitive.name in primitives for eqn in self._equations)

    @property
    def eps(self) -> float:
        """The machine epsilon of the lowest precision that any operation works in."""
        results = (var.aval for eqn in self._equations for var in eqn.outvars)
        types = {self.dtype, *(getattr(aval, "dtype", self.dtype) for aval in results)}
        inexact = (dtype for dtype in types if jnp.issubdtype(dtype, jnp.inexact))
        return max(float(jnp.finfo(dtype).eps) for dtype in inexact)

    @property
    def coefficient_consts(self) -> list[bool]:
        """For each of `consts`, whether it leads to a series' coefficients.

        The jaxpr is followed backwards from each evaluation of a series. There the
        coefficients have two axes or more, while the points are scalars or vectors.
        Further back, every operand that is not a scalar counts.
        """
        sources: set[int] = set()
        for eqn in reversed(self.jaxpr.eqns):
            if _evaluates_series(eqn):
                sources |= {id(var) for var in eqn.invars if var.aval.ndim >= 2}
            elif not sources.isdisjoint(map(id, eqn.outvars)):
                sources |= {id(var) for var in eqn.invars if var.aval.ndim >= 1}
        return [id(var) in sources for var in self.jaxpr.constvars]

    @property
    def is_arithmetic(self) -> bool:
        """Whether f could be written with Python's operators alone."""
        return all(eqn.primitive.name in _ARITHMETIC for eqn in self._equations)

    @property
    def has_unused_values(self) -> bool:
        """Whether x, y or the whole result of some operation is never used."""
        eqns = self.jaxpr.eqns
        operands = (var for eqn in eqns for var in eqn.invars)
        used = {id(var) for var in (*self.jaxpr.outvars, *operands)}
        arguments = [[var] for var in self.jaxpr.invars]
        results = [eqn.outvars for eqn in eqns]
        return any(used.isdisjoint(map(id, group)) for group in arguments + results)
