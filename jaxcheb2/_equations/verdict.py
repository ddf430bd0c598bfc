"""What can go wrong with a solution, and what to tell the user."""

from typing import Any, NamedTuple

import numpy as np

from .._kernels.interval import from_unit
from .._kernels.transform import points
from .._runtime.differentiation import primal_values
from .._runtime.errors import USE_X64
from .._runtime.padding import degree_of, resize
from .._runtime.tracing import traced
from .accuracy import Estimate, jumps, tails, values
from .aliasing import Aliasing
from .arrays import length
from .inverses import MOST_DENSE
from .newton import MOST_STEPS, Attempt
from .problem import SIDES, SINGULAR, Problem

# The relative error that passes by default, in double precision.
_FAIR = 1e-8
# A problem is singular if rounding errors grow to this share of u, or by this factor.
_LOST, _MOST_GAIN = 1e-3, 1e11
# A degree is far too low if the tails hold this share of the coefficients' sum. And a
# problem that magnifies errors so many times may be singular, unseen at that degree.
_UNRESOLVED, _SUSPECT = 0.2, 1e3
# Collocation in time amplifies a wave that it does not resolve. That sets in when the
# last two terms in time reach this multiple of the root mean square of all (empirical).
_AMPLIFIED = 0.5
# Unresolved data are named as the cause if their bound is this share of the estimate.
_MAIN_CAUSE = 0.25
# No rtol is advised that leaves less than one digit.
_USEFUL = 0.1


class Fault(NamedTuple):
    """Something that may be wrong."""

    found: Any
    message: str


def any_known(faults: list[Fault]) -> Fault | None:
    """The first that has been found already, rather than at run time."""
    return next((f for f in faults if not traced(f.found) and f.found), None)


def fair_tolerance(eps: float) -> float:
    """The relative error that is accepted by default, where convergence is slow."""
    return max(_FAIR, 8192 * eps)


def _more_digits(problem: Problem) -> str:
    return f" If it is only close to that, {USE_X64}." if problem.eps > 1e-10 else ""


def _names(problem: Problem) -> list[str]:
    return ["equation", *(f"{c.side} condition" for c in problem.conditions)]


def mistakes(problem: Problem, result: Attempt) -> list[Fault]:
    """The faults that leave no series worth returning."""
    remedy = (
        "Check its data, and that any series in it covers the domain."
        if problem.is_linear
        else "Check its data, or pass a guess= at which it is smooth."
    )
    fault = "or its slope in u, is not finite at some point"
    pairs = zip(_names(problem), result.finite, strict=True)
    faults = [Fault(~ok, f"The {name}, {fault}. {remedy}") for name, ok in pairs]
    underflow = (
        "A coefficient of the equation or of a condition is too small for float32, and "
        "has become zero. Change the units, so that the coefficients are nearer to 1, "
        f"or {USE_X64}."
    )
    is_regular = result.amplification < min(_LOST / problem.eps, _MOST_GAIN)
    ill_posed = (
        "The problem is ill-posed, and so singular to any precision. Its conditions "
        "are on the wrong sides: heat needs its start, transport its value where it "
        "enters, heat and waves a condition at each end in space, and an equation like "
        "Laplace's a condition on every side."
    )
    singular = (
        f"{SINGULAR} That happens at a resonance, and where the conditions do not fix "
        f"u. Change a condition or a coefficient.{_more_digits(problem)}"
    )
    is_final = result.progress.settled | problem.is_linear
    return [
        Fault(result.underflows, underflow),
        *faults,
        Fault(result.is_ill_posed & is_final, ill_posed),
        Fault(~is_regular & is_final, singular),
    ]


def stalls(problem: Problem, result: Attempt) -> list[Fault]:
    """The faults of the iterations."""
    progress = result.progress
    newton = (
        f"Newton's iteration stalled: no step lowers the residual, or {MOST_STEPS} "
        "were not enough. The equation may have no solution, or be singular at the "
        "start. Pass a closer guess=, such as the solution for a milder parameter; "
        "for a sharp front, a high degree= too."
    )
    krylov = (
        "The linear iteration (GMRES) stalled. Either the problem is singular, or it "
        "is too far from one with constant coefficients, through strong convection, "
        "short waves or a high contrast. Outside a trace, a dense solve takes over at "
        f"a degree= with at most {MOST_DENSE:,} coefficients."
    )
    is_stuck = ~progress.settled & (not problem.is_linear)
    return [Fault(is_stuck, newton), Fault(~(progress.solved & result.probed), krylov)]


def corners(problem: Problem, result: Attempt, rtol: float | None) -> list[Fault]:
    """The faults of conditions that make u jump."""
    size = abs(primal_values(result.coeffs)).sum()
    allowed = max(rtol or 0, _FAIR, 512 * problem.eps) * size
    faults = []
    for (first, second), jump in jumps(problem, result.coeffs).items():
        detail = ""
        if not traced(jump, problem.ends):
            x, y = (
                problem.ends[SIDES[s][0], max(SIDES[s][1], 0)] for s in (first, second)
            )
            detail = f" ({x:g}, {y:g}), by {jump:.2g}"
        message = (
            f"The {first} and {second} conditions disagree in their corner{detail}. "
            "So u jumps there, and no series converges to it. Make them agree, as by a "
            "smooth ramp. Far from the corner the series is still of use."
        )
        faults.append(Fault((jump > allowed) & result.progress.settled, message))
    return faults


def coarseness(problem: Problem, result: Attempt) -> list[Fault]:
    """The faults of a degree that is plainly too low, which take no second solve."""
    coeffs, gain = primal_values(result.coeffs), result.amplification
    tail, size, degree = sum(tails(coeffs)), abs(coeffs).sum(), degree_of(coeffs)
    suspect = (
        f"The problem is singular, or so nearly that degree={degree} cannot tell. "
        "Raise the degree."
    )
    unresolved = (
        f"degree={degree} is far too low: the coefficients of u do not fall. Raise it. "
        "If they never do, check that the conditions are on the right sides."
    )
    faults = [
        Fault((gain > _SUSPECT) & (gain * tail > size), suspect),
        Fault(tail > _UNRESOLVED * size, unresolved),
    ]
    for axis in problem.one_sided():
        if len(problem.edges(axis)) == 2:
            last = length(coeffs[:, -2:] if axis else coeffs[-2:])
            typical = length(coeffs) / (degree[axis] + 1) ** 0.5
            amplified = (
                f"degree={degree} is too low in {'xy'[axis]}: it does not resolve the "
                "oscillation, which then grows falsely. Raise it, to at least 4 for "
                "each period, or solve over shorter times, one after another."
            )
            faults.append(Fault(last > _AMPLIFIED * typical, amplified))
    return faults


def rough_derivative(found: Any, degree: tuple[int, int]) -> Fault:
    """The fault of a degree that resolves the data, but not their derivative."""
    message = (
        f"The derivative of the solution does not meet rtol at degree={degree}. The "
        "derivative of the equation or of a condition, in what is being "
        "differentiated, has detail that this degree does not resolve. Raise the "
        "degree, or loosen rtol."
    )
    return Fault(found, message)


def _largest_change(problem: Problem, coarse: Attempt, fine: Attempt, cure: str) -> str:
    """Where two solutions differ most, and what to do about it."""
    degree = degree_of(fine.coeffs)
    change = abs(values(problem, fine.coeffs - resize(coarse.coeffs, degree)))
    index = np.unravel_index(change.argmax(), change.shape)
    unit = np.array([points(n)[i] for n, i in zip(degree, index, strict=True)])
    if abs(unit).min() < 0.98:
        x, y = from_unit(unit, np.asarray(problem.ends))
        advice = f"Look for a kink or a jump there{cure}"
        return f"and is largest near ({x:.3g}, {y:.3g}). {advice}"
    x, y = from_unit(np.sign(unit), np.asarray(problem.ends))
    return (
        f"and is largest in the corner ({x:g}, {y:g}), where the conditions may "
        "disagree with each other or with the equation"
    )


def _largest_defect(problem: Problem, found: Aliasing, cure: str) -> str:
    """Which function is unresolved and where, and what to do about it."""
    index, axis = max(found.errors, key=lambda key: float(found.errors[key]))
    defect, (rows, columns) = found.defects[index, axis], found.points[index]
    # Weighted by the spacing of the points, and never by zero, which a side would be.
    spacing = np.outer(1.001 - rows**2, 1.001 - columns**2) ** 0.5
    i, j = np.unravel_index((defect * spacing).argmax(), defect.shape)
    x, y = from_unit(np.array([rows[i], columns[j]]), np.asarray(problem.ends))
    if axis in problem.one_sided():
        cure += (
            ", or solve over shorter times, one after another, with no jump within any "
            "of them or at its end"
        )
    return (
        f"because that degree does not resolve the {_names(problem)[index]} near "
        f"({x:.3g}, {y:.3g}). Look for a jump, a kink or a narrow feature there, "
        f"along {'xy'[axis]}. Smooth or widen it{cure}"
    )


def shortfall(
    problem: Problem,
    coarse: Attempt,
    fine: Attempt,
    errors: Estimate,
    limit: str | None,
) -> str:
    """The message for a solution that misses its tolerance. `limit` is the option that
    stopped it, or None if it was a limit of size or precision."""
    start = "The solution did not converge within "
    start += limit or "the limits of size and precision"
    problem, coarse, fine = problem.still(), primal_values(coarse), primal_values(fine)
    if traced(errors):
        return f"{start}. Raise it, or loosen rtol."
    relative, found = errors.error / errors.size, errors.aliasing
    start += (
        f": at degree {degree_of(fine.coeffs)} its error is about {errors.error:.1e} "
        f"({relative:.1e} of the largest |u|)"
    )
    remedy = f"Pass rtol={2 * relative:.0e} to accept that"
    if errors.truncation < errors.rounding:
        more = f", or {USE_X64}" if problem.eps > 1e-10 else ""
        return f"{start}, from rounding, which the problem magnifies. {remedy}{more}."
    cure = ", or allow a higher degree" if limit else ""
    if found is not None and found.total > _MAIN_CAUSE * errors.truncation:
        cause = _largest_defect(problem, found, cure)
    else:
        cause = _largest_change(problem, coarse, fine, cure)
    return f"{start}, {cause}." + (f" {remedy}." if 2 * relative < _USEFUL else "")
