"""The solution at one degree, by a linear solve or by damped Newton steps."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._runtime.differentiation import primal_values, stop_gradient
from .._runtime.jit import numpy_or_jit
from .._runtime.tracing import in_trace, loop, namespace
from .arrays import length, nonzero
from .derivatives import with_derivatives
from .direction import is_ill_posed
from .inverses import Inverse, Method, choose, fits_dense, invert, lifted, side_scales
from .linear import TIGHT, amplification, divide, iterate
from .problem import Problem
from .system import (
    Coeffs,
    Grid,
    System,
    finite_blocks,
    grid_for,
    linearise,
    response,
    values_of,
)
from .underflow import underflows

MOST_STEPS = 50
# Outside a trace, up to this degree, a linear solve is refined, for a digit or two.
_POLISHED = 512
# A step is halved until the residual falls by this share of what it should (Armijo's
# rule), but to no less than this.
_DESCENT, _SHORTEST = 1e-4, 2**-16
# Small steps that shrink by less than this factor have met the rounding error.
_NO_GAIN = 0.7


class Progress(NamedTuple):
    """The state of Newton's iteration. A linear problem takes one step."""

    coeffs: Coeffs
    steps: Int[Array, ""]
    iterations: Int[Array, ""]  # Of GMRES, in all the steps.
    stride: Float[Array, ""]  # The length of the last step, before damping.
    slack: Float[Array, ""]  # That expected of the next.
    solved: Bool[Array, ""]  # Whether the last linear solve converged.
    descends: Bool[Array, ""]  # Whether the last step lowered the residual.
    settled: Bool[Array, ""]


class Attempt(NamedTuple):
    """A solution, and what is needed to judge it."""

    progress: Progress
    finite: list[Bool[Array, ""]]  # For each block, at the start.
    underflows: Bool[Array, ""]
    is_ill_posed: Bool[Array, ""]
    amplification: Float[Array, ""]
    probed: Bool[Array, ""]

    @property
    def coeffs(self) -> Coeffs:
        """The series."""
        return self.progress.coeffs


def _from_sides(problem: Problem, grid: Grid, method: Method) -> Coeffs:
    """A series that meets the linear conditions, by blending their data."""
    system = linearise(problem, grid, None)
    xp, scales = namespace(system), side_scales(system, grid, method.edges)
    data = [-part.value / scale for part, scale in zip(system[1:], scales, strict=True)]
    pairs = zip(problem.residuals[1:], data, strict=True)
    lifts = lifted(
        grid, [d if r.form.is_linear else xp.zeros_like(d) for r, d in pairs]
    )
    return xp.asarray(sum(a @ b.T for a, b in lifts), system[0].value.dtype)


def _newton_step(
    problem: Problem, grid: Grid, method: Method, now: Progress
) -> Progress:
    eps, system = problem.eps, linearise(problem, grid, now.coeffs)
    xp, size = namespace(system), length(now.coeffs)
    inverse = invert(system, grid, method)
    pull = inverse(grid, values_of(system))
    found = iterate(system, grid, inverse, -pull, eps**0.4, eps * size)
    stride = length(found.solution)
    is_close = stride <= eps**0.5 * size  # Rounding may then hide the descent.

    def halve(search: Any) -> Any:
        share = search[0] / 2
        trial = linearise(problem, grid, now.coeffs + share * found.solution)
        left = length(inverse(grid, values_of(trial)))
        return share, left <= (1 - _DESCENT * share) * length(pull)

    start = xp.where(is_close, 1, 2).astype(stride.dtype), is_close
    share, descends = loop(lambda s: ~s[1] & (s[0] > _SHORTEST), halve, start)
    coeffs = xp.where(descends, now.coeffs + share * found.solution, now.coeffs)
    # A solution of zero is never reached to a relative tolerance.
    coeffs = xp.where(length(coeffs) < 100 * eps * size, 0, coeffs)
    rate = xp.where(now.stride == 0, 1, xp.minimum(stride / nonzero(now.stride), 1))
    is_noise = (rate > _NO_GAIN) & (now.steps > 0)
    settled = is_close & ((rate * stride <= eps * size) | is_noise)
    return Progress(
        coeffs,
        now.steps + 1,
        now.iterations + found.iterations,
        stride,
        rate * stride,
        found.converged,
        descends,
        settled & found.converged,
    )


def _begin(coeffs: Coeffs) -> Progress:
    xp = namespace(coeffs)
    none, zero = xp.zeros((), int), xp.zeros((), coeffs.real.dtype)
    yes = xp.asarray(True)
    return Progress(coeffs, none, none, zero, zero, yes, yes, ~yes)


def _polished(system: System, grid: Grid, inverse: Inverse, coeffs: Coeffs) -> Coeffs:
    """One step of iterative refinement."""
    pairs = zip(values_of(system), response(system, grid, coeffs), strict=True)
    pull = inverse(grid, [value + change for value, change in pairs])
    return coeffs - iterate(system, grid, inverse, pull, 0.01, 0).solution


@numpy_or_jit("method")
def _directly(system: System, grid: Grid, method: Method) -> tuple[Coeffs, Inverse]:
    """The solution by an exact inverse, with its derivatives, and that inverse."""
    if method.kind == "modes" or not in_trace(system):  # A formula, as it stands.
        inverse = invert(system, grid, method)
        return -inverse(grid, values_of(system)), stop_gradient(inverse)
    inverse = invert(stop_gradient(system), grid, method)
    return -divide(system, grid, inverse, values_of(system), True), inverse


def _linear(problem: Problem, degree: tuple[int, int], method: Method) -> Attempt:
    posed = problem if method.is_exact else problem.still()
    grid = grid_for(posed, degree)
    system = linearise(posed, grid, None)
    if method.is_exact:
        coeffs, inverse = _directly(system, grid, method)
        system, inverse = primal_values((system, inverse))
        used, solved = np.int32(0), np.True_
    else:
        inverse = invert(system, grid, method)
        b = -inverse(grid, values_of(system))
        coeffs, used, solved = iterate(system, grid, inverse, b, TIGHT * problem.eps, 0)
    if not in_trace(coeffs) and solved and max(degree) <= _POLISHED:
        coeffs = _polished(system, grid, inverse, coeffs)
    if not method.is_exact:
        coeffs = with_derivatives(problem, coeffs, inverse)
    progress = _begin(primal_values(coeffs))._replace(
        coeffs=coeffs, steps=1, iterations=used, solved=solved, settled=solved
    )
    gain = amplification(system, grid, inverse, method)
    flags = underflows(problem, system), is_ill_posed(problem, system[0])
    return Attempt(progress, finite_blocks(system), *flags, *gain)


def _goes_on(now: Progress) -> Bool[Array, ""]:
    return ~now.settled & now.solved & now.descends & (now.steps < MOST_STEPS)


def _nonlinear(
    problem: Problem, degree: tuple[int, int], method: Method, start: Any
) -> Attempt:
    still, start = problem.still(), primal_values(start)
    grid = grid_for(still, degree)
    start = _from_sides(still, grid, method) if start is None else start
    first = linearise(still, grid, start)
    start = namespace(first).asarray(start, first[0].value.dtype)
    step = functools.partial(_newton_step, still, grid, method)
    progress = loop(_goes_on, step, _begin(start), still)
    system = linearise(still, grid, progress.coeffs)
    inverse = invert(system, grid, method)
    coeffs = with_derivatives(problem, progress.coeffs, inverse)
    gain, probed = amplification(system, grid, inverse, method)
    # Beside a large constant in u, steps that only wander are small too.
    rounding = 8 * problem.eps * length(progress.coeffs) * (8 + gain)
    settled = progress.settled & ~(progress.slack > rounding)
    progress = progress._replace(coeffs=coeffs, settled=settled)
    flags = underflows(problem, system), is_ill_posed(problem, system[0])
    return Attempt(progress, finite_blocks(first), *flags, gain, probed)


def attempt(problem: Problem, degree: tuple[int, int], start: Coeffs | None) -> Attempt:
    """Solve at a degree within the limits. Newton's iteration begins at `start`."""
    method: Any = choose(problem, degree)
    run = _linear if problem.is_linear else functools.partial(_nonlinear, start=start)
    result = run(problem, degree, method)
    flags = result.progress.solved, result.probed, result.finite
    if in_trace(flags) or method.kind == "dense" or not fits_dense(degree):
        return result
    if (result.progress.solved and result.probed) or not all(result.finite):
        return result
    return run(problem, degree, Method("dense", False, method.edges))
