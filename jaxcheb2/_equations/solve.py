"""The public function `solve`: read the arguments, solve, and raise or report.

With `degree` it calls `accuracy/fixed_degree`, and without it `accuracy/refinement`.
Both return a solution with a list of checks, which are turned into errors here.
"""

import functools
import operator
from collections.abc import Callable
from types import EllipsisType
from typing import Any, Literal, TypedDict, Unpack, overload

import equinox as eqx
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
from .accuracy.diagnosis import CheckedSolution, first_known_failure
from .accuracy.fixed_degree import MIN_DEGREE, solve_at_degree
from .accuracy.refinement import GuessAtDegree, solve_adaptively
from .arrays import solver_arithmetic
from .discretisation.collocation import DegreePair
from .problem.jet import Jet
from .problem.problem import PDEProblem, pose
from .solvers.selection import (
    MAX_DEGREE,
    MAX_DENSE_COEFFS,
    MAX_MODE_ENTRIES,
    plan_linear_solver,
)

# An equation or a condition: a function (x, y, u) that returns a residual.
Pointwise = Callable[[Array, Array, Jet], Any]

# The argument for one side: its condition, None for none, or ... for `boundary`.
Side = Pointwise | None | EllipsisType

# The default of `max_degree`. It limits time and memory, at a million unknowns.
_DEFAULT_MAX_DEGREE = 1024


class SolveReport(eqx.Module):
    """The diagnostics of a call of `solve`. Inside a trace the fields are arrays.

    Attributes:
        converged: Whether `solve` would have returned without `full_output`.
        error: An estimate of the largest absolute error. It comes from the solution
            at a second degree, and from the residuals between the collocation points.
        degree: The degree (n, m) of the series.
        iterations: The number of GMRES iterations at the last degree. It is 0 for a
            direct solve.
        steps: The number of Newton steps at the last degree. It is 1 for a linear
            problem.
    """

    converged: bool | Bool[Array, ""]
    error: float | Float[Array, ""]
    degree: Any
    iterations: int | Int[Array, ""]
    steps: int | Int[Array, ""]

    def __repr__(self) -> str:
        return show_fields(self)


class _SolveKeywords(TypedDict, total=False):
    """The options that the two overloads of `solve` share."""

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


def _read_degree(degree: Degree | None, max_degree: Degree | None) -> DegreePair:
    """The fixed degree if there is one, and otherwise the limit on the degree."""
    if degree is not None and max_degree is not None:
        raise ValueError("degree fixes the degree. Leave out max_degree.")
    name = "max_degree" if degree is None else "degree"
    given = max_degree if degree is None else degree
    pair = as_degree(_DEFAULT_MAX_DEGREE if given is None else given, name)
    if min(pair) < MIN_DEGREE or max(pair) > MAX_DEGREE:
        raise ValueError(
            f"{name}={pair} is beyond the limits. Keep it between {MIN_DEGREE} and "
            f"{MAX_DEGREE:,} on each axis."
        )
    return pair


def _read_rtol(rtol: float | None) -> float | None:
    """The tolerance, which must be no less than the eps of the working precision."""
    if rtol is None:
        return None
    rtol = as_tolerance(rtol, "rtol")
    if rtol < np.finfo(default_float()).eps:
        raise ValueError(unresolvable(f"rtol={rtol:g}", default_float()))
    return rtol


def _read_guess(guess: Any, domain: Domain) -> GuessAtDegree:
    """A function from a degree to the coefficients of the guess, or to None."""
    if guess is None:
        return lambda degree: None

    @functools.cache
    def guess_at(degree: DegreePair) -> Any:
        if callable(guess):
            coeffs = interpolate(guess, degree, domain.intervals()).coeffs
        else:
            coeffs = as_array(guess, "guess")[..., None, None]
        if coeffs.ndim != 2:
            raise ValueError("guess must be a number, or a scalar function (x, y).")
        return resize(primal_values(coeffs), degree)

    return guess_at


def _read_sides(
    boundary: Pointwise | None, **sides: Side
) -> dict[str, tuple[str, Pointwise | None]]:
    """For each side, the name of the argument that applies to it, and its value."""
    return {
        side: ("boundary", boundary) if condition is ... else (side, condition)
        for side, condition in sides.items()
    }


def _require_within_limits(problem: PDEProblem, degree: DegreePair) -> None:
    """Raise if no linear solver can take this problem at this degree."""
    if plan_linear_solver(problem, degree) is None:
        raise ValueError(
            f"degree={degree} is too large for this equation. With a condition at both "
            "ends of neither axis, the limit is "
            f"{MAX_DENSE_COEFFS:,} coefficients. With them on one axis, of degree n, "
            f"it is (n + 1)(m + 1)² ≤ {MAX_MODE_ENTRIES:,}. Lower the degree, or solve "
            "over shorter times, one after another."
        )


def _show_degree(bar: ProgressBar, degree: DegreePair) -> None:
    bar.annotate(f"degree={degree}", refresh=True)
    bar.advance()


def _guarded_coeffs(
    result: CheckedSolution, problem: PDEProblem, *, require_convergence: bool
) -> Any:
    """The coefficients in the working precision, guarded by the solution's checks.

    A validity check raises here if its flag is concrete, and otherwise at run time. A
    convergence check is handled here only if its flag is traced. `solve` raises for a
    concrete one, once it has the series and the report to attach to the error.
    """
    checks: list[Any] = [(check, ValueError) for check in result.validity_checks]
    if require_convergence:
        checks += [
            (check, ConvergenceError)
            for check in result.convergence_checks
            if traced(check.failed)
        ]
    # The checks are chained on a scalar 1, which then multiplies the coefficients once.
    guard = np.ones((), default_float())
    for check, error in checks:
        guard = require(guard, check.failed, check.message, error, sources=problem)
    coeffs = result.solution.coeffs.astype(problem.dtype)
    return coeffs * jnp.asarray(guard, problem.dtype) if traced(guard) else coeffs


def _make_report(result: CheckedSolution, degree: DegreePair) -> SolveReport:
    """The report, with Python numbers for the fields that are not traced."""

    def plain(value: Any) -> Any:
        return value if traced(value) else np.asarray(value).item()

    flags = (check.failed for check in result.convergence_checks)
    failed = functools.reduce(operator.or_, flags, False)
    iteration = result.solution.iteration
    return SolveReport(
        # `not` would fail on a traced flag, and `~` is wrong for a Python bool.
        converged=plain(failed ^ True),
        error=plain(result.error),
        degree=tuple(map(plain, degree)),
        iterations=plain(iteration.gmres_iterations),
        steps=plain(iteration.steps),
    )


@overload
def solve(
    equation: Pointwise,
    domain: Rectangle = ...,
    *,
    full_output: Literal[False] = ...,
    **options: Unpack[_SolveKeywords],
) -> Cheb2: ...
@overload
def solve(
    equation: Pointwise,
    domain: Rectangle = ...,
    *,
    full_output: Literal[True],
    **options: Unpack[_SolveKeywords],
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
    """Solve a partial differential equation of order up to two on a rectangle.

    The equation and each condition is a JAX function (x, y, u) of one point, which
    returns a residual that the solution makes zero. Its argument u is a
    [`Jet`][jaxcheb2.Jet]. The functions may be nonlinear, and complex. Each axis needs
    as many conditions as the order of the equation along it.

    Args:
        equation: The residual inside the domain.
        domain: The rectangle ((x0, x1), (y0, y1)).
        boundary: The condition on each side that has none of its own. The default is
            u = 0.
        left: The condition at x = x0. The function of any side may return a pair of
            residuals, for two conditions. A side that is given as None has none.
        right: The condition at x = x1.
        bottom: The condition at y = y0.
        top: The condition at y = y1.
        degree: A fixed degree. With it the call works inside `jit`, `vmap`, `scan` and
            `grad`, and has derivatives in the domain and in everything that the
            functions close over. The solution is then held to a tolerance only if
            `rtol` is given.
        rtol: The tolerance, relative to max|u|. The default is 1e-13, or 1e-8 where
            convergence is slow. In float32 those are 2e-6 and 1e-3.
        max_degree: The largest degree allowed. The default is 1,024 on each axis.
        guess: Where Newton's iteration starts. It is a series, a function (x, y) or a
            number. The default is a blend of the boundary data.
        outside: What the series gives outside its domain. See
            [`Cheb2`][jaxcheb2.Cheb2].
        progress: Whether to show a progress bar. There is none if `degree` is given.
        full_output: Whether to return a report too. The series is then returned even
            if it did not converge.

    Returns:
        The solution u as a series, or with `full_output` the pair (series, report).

    Raises:
        ValueError: If the problem is singular, ill-posed or not finite, has the wrong
            number of conditions, or has a coefficient that underflows.
        ConvergenceError: If an iteration stalls, the conditions make u jump in a
            corner, or the degree is not enough. Outside a trace the error has the best
            `series` and its `report`.

    Notes:
        A problem counts as singular if it amplifies errors by a factor of 1e11 or more,
        or by about 8,000 in float32.

    Examples:
        >>> u = jc.solve(lambda x, y, u: u.xx + u.yy + 1)
        >>> print(f"{u(0, 0):.10f}")
        0.2946854131
    """
    degree_limit = _read_degree(degree, max_degree)
    rtol = _read_rtol(rtol)
    outside = as_outside(outside)
    rectangle = as_domain(domain)
    sides = _read_sides(boundary, left=left, right=right, bottom=bottom, top=top)
    guess_at = _read_guess(guess, rectangle)
    # The guess at the least degree shows cheaply whether it is complex, or traced.
    coarse_guess: Any = guess_at((MIN_DEGREE, MIN_DEGREE))
    ends = ends_of(rectangle, default_float())
    problem = pose(
        equation, sides, ends, has_complex_guess=np.iscomplexobj(coarse_guess)
    )
    if degree is None and in_trace(problem, coarse_guess):
        raise ValueError(
            "Inside jit, grad or vmap the degree cannot depend on the data. Pass "
            "degree=, such as the one that solve finds outside the trace."
        )

    with solver_arithmetic():
        if degree is None:
            with ProgressBar(progress, "solving", "grids") as bar:
                show = functools.partial(_show_degree, bar)
                result = solve_adaptively(problem, degree_limit, guess_at, rtol, show)
        else:
            _require_within_limits(problem, degree_limit)
            start = guess_at(degree_limit)
            result = solve_at_degree(
                problem, degree_limit, start, rtol, always_estimate=full_output
            )
        coeffs = _guarded_coeffs(result, problem, require_convergence=not full_output)

    series = Cheb2(coeffs, rectangle, outside=outside)
    if degree is None:
        series = series.trim()
    report = _make_report(result, degree_of(series.coeffs))
    if full_output:
        return series, report
    if failure := first_known_failure(result.convergence_checks):
        raise not_converged(
            f"{failure.message} full_output=True returns the best series instead, and "
            "this error has it as .series.",
            series,
            report,
        )
    return series
