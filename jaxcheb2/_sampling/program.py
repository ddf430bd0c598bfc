"""A user's function as a jaxpr, and what that jaxpr tells of it."""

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
from .._kernels.primitive import EVALUATION, PATCH_EVALUATION
from .._runtime.jaxpr_cache import compile_jaxpr
from .._runtime.tracing import captured_arrays
from .vectorise import mapper, steps

_OPERATORS = {"add", "sub", "neg", "mul", "div", "pow", "integer_pow", "abs"}
_SERIES = EVALUATION, PATCH_EVALUATION


def _on_grid(
    over: Callable[..., Any], f: Callable[..., list[Array]], x: Array, y: Array
) -> Array:
    values = over(over(f, (None, 0)), (0, None))(x, y)[0]
    return jnp.moveaxis(values, (0, 1), (-2, -1))


def _at_points(
    over: Callable[..., Any], f: Callable[..., list[Array]], x: Array, y: Array
) -> Array:
    return jnp.moveaxis(over(f, (0, 0))(x, y)[0], 0, -1)


class Program:
    """f(x, y) as a jaxpr, with the arrays that f closes over as `consts`."""

    def __init__(self, f: Callable[..., Any]) -> None:
        floating = lambda x, y: as_floating(f(x, y))
        scalar = np.zeros((), default_float())
        closed = jax.make_jaxpr(floating)(scalar, scalar)
        like: Any = closed.out_avals[0]
        self.jaxpr = closed.jaxpr
        self.consts: list[Any] = captured_arrays(closed)
        self.shape: tuple[int, ...] = like.shape
        self.dtype: np.dtype = like.dtype
        self.map = mapper(self.jaxpr)  # `jax.vmap`, or a loop that stands in for it.

    def with_consts(self, consts: Sequence[Any]) -> "Program":
        """The same steps, on other arrays."""
        program = copy.copy(self)
        program.consts = list(consts)
        for cached in "compiled", "compiled_at":
            vars(program).pop(cached, None)
        return program

    def __call__(self, x: Array, y: Array) -> Inexact[Array, "*out"]:
        """f at one point."""
        return jax.core.eval_jaxpr(self.jaxpr, self.consts, x, y)[0]

    def grid(
        self, x: Float[Array, " a"], y: Float[Array, " b"]
    ) -> Inexact[Array, "*out a b"]:
        """f on a tensor grid. What depends on one variable is computed once a line."""
        x, y = (jnp.asarray(z, default_float()) for z in (x, y))
        f = functools.partial(jax.core.eval_jaxpr, self.jaxpr, self.consts)
        return _on_grid(self.map, f, x, y)

    def at(
        self, x: Float[Array, " p"], y: Float[Array, " p"]
    ) -> Inexact[Array, "*out p"]:
        """f at scattered points."""
        x, y = (jnp.asarray(z, default_float()) for z in (x, y))
        return _at_points(self.map, lambda x, y: [self(x, y)], x, y)

    @functools.cached_property
    def compiled_at(self) -> Callable[[np.ndarray, np.ndarray], Array]:
        """`at`, compiled as `compiled` is."""
        return compile_jaxpr(self.jaxpr, self.consts, _at_points, self.map)

    @functools.cached_property
    def compiled(self) -> Callable[[np.ndarray, np.ndarray], Array]:
        """`grid`, in code that equal programs share. Not for use inside a trace."""
        return compile_jaxpr(self.jaxpr, self.consts, _on_grid, self.map)

    @functools.cached_property
    def _steps(self) -> list[Any]:
        return list(steps(self.jaxpr))

    def uses(self, *primitives: str) -> bool:
        """Whether any step is one of these."""
        return any(eqn.primitive.name in primitives for eqn in self._steps)

    @property
    def eps(self) -> float:
        """The rounding error of the coarsest precision that any step works in."""
        results = (var.aval for eqn in self._steps for var in eqn.outvars)
        types = {self.dtype, *(getattr(aval, "dtype", self.dtype) for aval in results)}
        inexact = (dtype for dtype in types if jnp.issubdtype(dtype, jnp.inexact))
        return max(float(jnp.finfo(dtype).eps) for dtype in inexact)

    @property
    def coefficient_consts(self) -> list[bool]:
        """Which consts are arrays on their way to the evaluation of a series."""
        wanted: set[int] = set()
        for eqn in reversed(self.jaxpr.eqns):
            inner = (step for j in jaxprs_in_params(eqn.params) for step in steps(j))
            evaluates = any(step.primitive.name in _SERIES for step in (eqn, *inner))
            if evaluates or not wanted.isdisjoint(map(id, eqn.outvars)):
                least = 2 if evaluates else 1  # Points are scalars, or else vectors.
                wanted |= {id(var) for var in eqn.invars if var.aval.ndim >= least}
        return [id(var) in wanted for var in self.jaxpr.constvars]

    @property
    def is_arithmetic(self) -> bool:
        """Whether f could be written with Python's operators alone."""
        return all(eqn.primitive.name in _OPERATORS for eqn in self._steps)

    @property
    def drops_values(self) -> bool:
        """Whether x, y or the result of some step is never used."""
        eqns, ends = self.jaxpr.eqns, self.jaxpr.outvars
        used = {id(var) for var in (*ends, *(v for eqn in eqns for v in eqn.invars))}
        made = [[var] for var in self.jaxpr.invars] + [eqn.outvars for eqn in eqns]
        return any(used.isdisjoint(map(id, group)) for group in made)
