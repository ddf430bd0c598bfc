"""The front door: read the arguments, solve, and raise or report."""

import functools
import operator
from collections.abc import Callable
from types import EllipsisType
from typing import Any, Literal, TypedDict, Unpack, overload

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._adaptive.options import unresolvable
from .._inputs.arrays import as_array
from .._inputs.options import Degree, as_degree, as_tolerance
from .._inputs.precision import default_float
from .._interpolate import interpolate
from .._runtime.differentiation import primal_values
from .._runtime.display import ProgressBar, show_fields
from .._runtime.errors import ConvergenceError, not_converged, require
from .._runtime.padding import degree_of, resize
from .._runtime.tracing import in_trace, traced
from .._series.cheb2 import Cheb2
from .._series.domain import (
    SQUARE,
    Domain,
    Outside,
    Rectangle,
    as_domain,
    as_outside,
    ends_of,
)
from .arrays import arithmetic
from .inverses import MOST_DEGREE, MOST_DENSE, MOST_IN_LINES, choose
from .problem import Problem, pose
from .refine import LEAST, Guess, Outcome, adaptively, at_degree
from .residual import Jet
from .verdict import any_known

Pointwise = Callable[[Array, Array, Jet], Any]
Side = Pointwise | None | EllipsisType

_DEFAULT_LIMIT = 1024


class SolveReport(eqx.Module):
    """How the solution of an equation went. Inside a trace the fields are arrays.

    Attributes:
        converged: Whether `solve` would have returned without `full_output`.
        error: An estimate of the largest absolute error, from a second degree and
            the residuals between the collocation points.
        degree: The degree (n, m) of the series.
        iterations: The iterations of GMRES at the last degree: 0 for a direct solve.
        steps: The steps of Newton's iteration there, or 1 for a linear problem.
    """

    converged: bool | Bool[Array, ""]
    error: float | Float[Array, ""]
    degree: Any
    iterations: int | Int[Array, ""]
    steps: int | Int[Array, ""]

    def __repr__(self) -> str:
        return show_fields(self)


class _Keywords(TypedDict, total=False):
    boundary: Pointwise | None
    left: Side
    right: Side
    bottom: Side
    top: Side
    degree: Degree | None
    rtol: float | None
    max_degree: Degree | None
    guess: Any
    outside: Outside
    progress: bool


def zero(x: Array, y: Array, u: Jet) -> Array:
    """The condition u = 0."""
    return u.value


def _read_degree(degree: Degree | None, max_degree: Degree | None) -> tuple[int, int]:
    """The degree, or else the limit on it."""
    if degree is not None and max_degree is not None:
        raise ValueError("degree fixes the degree. Leave out max_degree.")
    name, given = ("max_degree", max_degree) if degree is None else ("degree", degree)
    pair = as_degree(_DEFAULT_LIMIT if given is None else given, name)
    if min(pair) < LEAST or max(pair) > MOST_DEGREE:
        raise ValueError(
            f"{name}={pair} is beyond the limits. Keep it between {LEAST} and "
            f"{MOST_DEGREE:,} on each axis."
        )
    return pair


def _read_rtol(rtol: float | None) -> float | None:
    if rtol is None:
        return None
    if (rtol := as_tolerance(rtol, "rtol")) < np.finfo(default_float()).eps:
        raise ValueError(unresolvable(f"rtol={rtol:g}", default_float()))
    return rtol


def _read_guess(guess: Any, domain: Domain) -> Guess:
    """A function from a degree to the coefficients of the guess."""

    def coeffs(degree: tuple[int, int]) -> Any:
        if callable(guess):
            found = interpolate(guess, degree, domain.intervals()).coeffs
        else:
            found = as_array(guess, "guess")[..., None, None]
        if found.ndim != 2:
            raise ValueError("guess must be a number, or a scalar function (x, y).")
        return resize(primal_values(found), degree)

    return (lambda _: None) if guess is None else functools.cache(coeffs)


def _require_method(problem: Problem, degree: tuple[int, int]) -> None:
    if choose(problem, degree) is None:
        raise ValueError(
            f"degree={degree} is too large for this equation. With a condition at both "
            "ends of neither axis, the limit is "
            f"{MOST_DENSE:,} coefficients. With them on one axis, of degree n, it is "
            f"(n + 1)(m + 1)² ≤ {MOST_IN_LINES:,}. Lower the degree, or solve over "
            "shorter times, one after another."
        )


def _report(outcome: Outcome, degree: tuple[int, int]) -> SolveReport:
    progress = outcome.result.progress
    failed = functools.reduce(operator.or_, (f.found for f in outcome.failures), False)
    fields = failed ^ True, outcome.error, degree, progress.iterations, progress.steps
    plain = lambda a: a if traced(a) else np.asarray(a).item()
    return SolveReport(*jax.tree.map(plain, fields))


def _checked(outcome: Outcome, problem: Problem, strict: bool) -> Any:
    """The coefficients, after the checks that can only be made at run time."""
    faults = [(fault, ValueError) for fault in outcome.mistakes]
    faults += [(f, ConvergenceError) for f in outcome.failures if strict and traced(f)]
    one = np.ones((), default_float())
    for fault, error in faults:
        one = require(one, fault.found, fault.message, error, sources=problem)
    coeffs = outcome.result.coeffs.astype(problem.dtype)
    return coeffs * jnp.asarray(one, problem.dtype) if traced(one) else coeffs


@overload
def solve(
    equation: Pointwise,
    domain: Rectangle = ...,
    *,
    full_output: Literal[False] = ...,
    **options: Unpack[_Keywords],
) -> Cheb2: ...
@overload
def solve(
    equation: Pointwise,
    domain: Rectangle = ...,
    *,
    full_output: Literal[True],
    **options: Unpack[_Keywords],
) -> tuple[Cheb2, SolveReport]: ...
def solve(
    equation: Pointwise,
    domain: Rectangle = SQUARE,
    *,
    boundary: Pointwise | None = zero,
    left: Side = ...,
    right: Side = ...,
    bottom: Side = ...,
    top: Side = ...,
    degree: Degree | None = None,
    rtol: float | None = None,
    max_degree: Degree | None = None,
    guess: Any = None,
    outside: Outside = "nan",
    progress: bool = False,
    full_output: bool = False,
) -> Cheb2 | tuple[Cheb2, SolveReport]:
    """The solution u of a partial differential equation, of order up to two.

    The equation and each condition is a JAX function (x, y, u) of one point, which
    returns a residual that the solution makes zero. u is a [`Jet`][jaxcheb2.Jet]. They
    may be nonlinear, and complex. An axis needs as many conditions as its order.

    Args:
        equation: The residual inside the domain.
        domain: ((x0, x1), (y0, y1)).
        boundary: The condition on each side that has none of its own. By default u = 0.
        left: The condition at x = x0. A side's function may return a pair, for two
            conditions, and a side given as None has none.
        right: The one at x = x1.
        bottom: The one at y = y0.
        top: The one at y = y1.
        degree: A fixed degree. It makes the call work inside `jit`, `vmap`, `scan` and
            `grad`, with derivatives in the domain and in all that the functions close
            over. Its accuracy is held to a tolerance only if `rtol` is given.
        rtol: The tolerance relative to max|u|. By default it is 1e-13, or 1e-8 where
            convergence is slow; in float32, 2e-6 and 1e-3.
        max_degree: The largest degree allowed, by default 1,024 an axis.
        guess: Where Newton's iteration starts: a series, a function (x, y) or a number.
            By default it is a blend of the boundary data.
        outside: See [`Cheb2`][jaxcheb2.Cheb2].
        progress: Show a progress bar, without `degree`.
        full_output: Return (series, report), even if the series did not converge.

    Raises:
        ValueError: If the problem is singular, ill-posed or not finite, has the wrong
            number of conditions, or has a coefficient that underflows.
        ConvergenceError: If an iteration stalls, the conditions make u jump in a
            corner, or the degree is not enough. Outside a trace it has the best
            `series` and its `report`.

    Examples:
        >>> u = jc.solve(lambda x, y, u: u.xx + u.yy + 1)
        >>> print(f"{u(0, 0):.10f}")
        0.2946854131
    """
    limit, rtol = _read_degree(degree, max_degree), _read_rtol(rtol)
    outside, checked = as_outside(outside), as_domain(domain)
    given = {"left": left, "right": right, "bottom": bottom, "top": top}
    sides = {
        s: ("boundary", boundary) if f is ... else (s, f) for s, f in given.items()
    }
    start = _read_guess(guess, checked)
    sketch: Any = start((LEAST, LEAST))
    ends = ends_of(checked, default_float())
    problem = pose(equation, sides, ends, np.iscomplexobj(sketch))
    if degree is None and in_trace(problem, sketch):
        raise ValueError(
            "Inside jit, grad or vmap the degree cannot depend on the data. Pass "
            "degree=, such as the one that solve finds outside the trace."
        )
    with arithmetic():
        if degree is None:
            with ProgressBar(progress, "solving", "grids") as bar:

                def show(degree: tuple[int, int]) -> None:
                    bar.annotate(f"degree={degree}", refresh=True)
                    bar.advance()

                outcome = adaptively(problem, limit, start, rtol, show)
        else:
            _require_method(problem, limit)
            outcome = at_degree(problem, limit, start, rtol, full_output)
        coeffs = _checked(outcome, problem, not full_output)
    series = Cheb2(coeffs, checked, outside=outside)
    series = series.trim() if degree is None else series
    report = _report(outcome, degree_of(series.coeffs))
    if not full_output and (fault := any_known(outcome.failures)):
        raise not_converged(
            f"{fault.message} full_output=True returns the best series instead, and "
            "this error has it as .series.",
            series,
            report,
        )
    return (series, report) if full_output else series
