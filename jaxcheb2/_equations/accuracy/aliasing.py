"""A bound on the error from data that the collocation points do not resolve.

Solutions at two degrees can agree and both be wrong: a narrow source may lie between
the points of both grids, and two grids may misplace a jump alike. So this is a
residual-based error estimate, in four steps.

1. Each residual is sampled at validation points, on a much finer grid.
2. A high-pass filter removes its terms up to about the degree of u. Those are
   truncation error, which `error_estimate` covers. The terms beyond come from data that
   collocation has missed or aliased.
3. Each collocation point takes the largest absolute value near it, less the rounding
   error. The result is called a *defect*.
4. The linearised problem is solved with each defect as its right-hand side.

Nothing can cancel in an absolute value. So where a maximum principle holds, the
solutions bound the effect of those terms on u. Elsewhere, as for waves, they are only
an estimate.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ..._kernels.interval import coordinate_rounding
from ..._runtime.jit import numpy_or_jit
from ..._runtime.padding import degree_of
from ..._runtime.tracing import in_trace, namespace, traced
from ..discretisation.basis import BasisTable, table_at
from ..discretisation.collocation import (
    Coeffs,
    CollocationGrid,
    LinearisedSystem,
    ResidualBlock,
    TablePair,
    evaluate_terms,
    grid_for,
    linearise,
    linearise_block,
    residual_values,
    values_at_nodes,
)
from ..problem.problem import PDEProblem
from ..problem.sampling import GridValues
from ..solvers.linear import preconditioned_gmres
from ..solvers.selection import (
    LinearSolverPlan,
    build_preconditioner,
    dense_fallback,
    plan_linear_solver,
)

# The fewest validation points on an axis. Their largest gap is then 0.35% of the side,
# so a disc with a diameter of 0.5% holds one.
# Test: test_a_faint_disc_of_the_stated_width_is_found_anywhere.
_MIN_VALIDATION_POINTS = 450

# The filter's gain is 0 up to this multiple of the degree. It is above 1 because a
# smooth coefficient raises the degree of the residual a little.
# Calibration: solve/narrow source, solve/inner layer.
_STOP_BAND_EDGE = 1.25

# The gain is 1 from this multiple of the degree. It rises gradually so that a jump
# affects only the points near it.
# Calibration: solve/narrow source, solve/inner layer.
_PASS_BAND_EDGE = 1.75

# The filter leaves only part of a jump, so the defects are multiplied by this. It is
# empirical: 2 covers jumps and kinks at random places, and 3 gives a third of the error
# from a source like x^-0.9.
# Test: test_a_strip_that_two_grids_misplace_alike.
_SAFETY_FACTOR = 3

# The rounding error of each term of a residual, in units of eps times that term.
# Empirical; no test pins its value.
_TERM_ROUNDING_IN_EPS = 16

# The relative tolerance of GMRES, which is loose as only the size of the solution
# matters.
# Empirical; no test pins its value.
_RESPONSE_RTOL = 1e-2

# The key is the index of a block and an axis. The value is the defect along that axis,
# at the block's collocation points. Defects that are known to be zero are left out.
Defects = dict[tuple[int, int], GridValues]


class AliasingBound(NamedTuple):
    """The defects of a solution, and the error that each can cause.

    Attributes:
        defects: What is unresolved, by block and axis.
        errors: Under the same keys, the bound on the error in u.
        points: For each block, the x and the y of its collocation points, in [-1, 1].
    """

    defects: Defects
    errors: dict[tuple[int, int], Float[Array, ""]]
    points: list[tuple[Any, Any]]

    @property
    def total(self) -> Any:
        """The bound on the error from all the defects."""
        return sum(self.errors.values())

    def along(self, axis: int) -> Any:
        """The part of the total that a higher degree on that axis would lower."""
        return sum(error for (_, own), error in self.errors.items() if own == axis)


@functools.lru_cache(8)
def _validation_table(degree: int, dtype: np.dtype) -> BasisTable:
    """The table at the validation points of an axis.

    They are Chebyshev points of the first kind. Those leave out the ends, where a
    coefficient may be infinite. Twice the degree of them reach the filter's pass band.
    """
    count = max(_MIN_VALIDATION_POINTS, 2 * degree)
    points = -np.cos((np.arange(count) + 0.5) * (np.pi / count))
    return jax.tree.map(lambda a: a.astype(dtype), table_at(points, degree))


def _validation_tables(problem: PDEProblem, grid: CollocationGrid) -> list[TablePair]:
    """The validation points of each block. Those of a condition lie on its side."""
    x = _validation_table(grid.x.degree, grid.x.nodes_to_coeffs.dtype)
    y = _validation_table(grid.y.degree, grid.y.nodes_to_coeffs.dtype)
    tables = [(x, y)]
    for condition, own in zip(problem.conditions, grid.block_tables[1:], strict=True):
        tables.append((own[0], y) if condition.axis == 0 else (x, own[1]))
    return tables


def validation_residuals(
    problem: PDEProblem, grid: CollocationGrid, coeffs: Coeffs
) -> list[GridValues | None]:
    """Each residual at its validation points, or None if it has no data to miss."""
    all_tables = _validation_tables(problem, grid)
    return [
        None
        if residual.structure.is_autonomous
        else linearise_block(residual, tables, problem.ends, coeffs).value
        for residual, tables in zip(problem.residuals, all_tables, strict=True)
    ]


@numpy_or_jit("degree", "axis")
def _high_pass(values: GridValues, degree: int, axis: int) -> GridValues:
    """At each validation point, the size of the terms well beyond an axis's degree."""
    xp = namespace(values)
    if xp.iscomplexobj(values):
        parts = (_high_pass(part, degree, axis) for part in (values.real, values.imag))
        return xp.hypot(*parts)
    lines = xp.moveaxis(values, axis, -1)
    count = lines.shape[-1]
    multiples = np.arange(count + 1) / degree
    ramp = (multiples - _STOP_BAND_EDGE) / (_PASS_BAND_EDGE - _STOP_BAND_EDGE)
    gain = (np.sin(np.pi / 2 * ramp.clip(0, 1)) ** 2).astype(values.dtype)[None]
    # Frequency k of the even extension of a line is its Chebyshev term of degree k.
    spectrum = xp.fft.rfft(xp.concatenate([lines, lines[:, ::-1]], 1))
    filtered = xp.fft.irfft(spectrum * gain)[:, :count]
    return xp.moveaxis(abs(filtered), -1, axis)


def _neighbourhoods(
    validation: BasisTable, collocation: BasisTable
) -> Int[np.ndarray, "points width"]:
    """For each collocation point, the indices of the validation points nearest to it.

    Each gets at least one. Rows are filled to one width by repeating their last index.
    """
    midpoints = (collocation.points[1:] + collocation.points[:-1]) / 2
    count = len(validation.points)
    cuts = np.r_[0, np.searchsorted(validation.points, midpoints), count]
    first = np.minimum(cuts[:-1], count - 1)
    last = np.maximum(cuts[1:] - 1, first)
    width = (last - first).max() + 1
    return np.minimum(first[:, None] + np.arange(width), last[:, None])


@numpy_or_jit()
def _neighbourhood_maxima(sizes: GridValues, x_index: Any, y_index: Any) -> GridValues:
    """The largest of `sizes` near each collocation point, given `_neighbourhoods`."""
    return sizes[x_index].max(1).T[y_index].max(1).T


def _boundary_weight(grid: CollocationGrid, tables: TablePair) -> Any:
    """The product of 1 - x² along each axis that has a condition at both ends.

    The equation's residual is multiplied by this before it is filtered, and divided by
    it afterwards. Otherwise a source like log x would count as if its peak filled the
    whole neighbourhood of the first collocation point.
    """
    x, y = (
        1 - table.points**2 if axis.has_eigenbasis else np.ones_like(table.points)
        for axis, table in zip((grid.x, grid.y), tables, strict=True)
    )
    return x[:, None] * y[None]


@numpy_or_jit()
def _residual_noise(
    block: ResidualBlock, tables: TablePair, coeffs: Coeffs, data: GridValues, ends: Any
) -> GridValues:
    """The rounding error of a residual at its collocation points, in units of eps.

    Each of its terms has an error in proportion to its size. It has another from the
    rounding of x and y, for which it is taken to vary as fast as the degree allows.
    """
    jet = evaluate_terms(tables, coeffs, tuple(block.jacobian))
    terms = [data, *(a * b for a, b in zip(block.jacobian.values(), jet, strict=True))]
    rounding = coordinate_rounding(ends)
    rate = sum(rounding[axis] * n for axis, n in enumerate(degree_of(coeffs)))
    noise: Any = sum(
        _TERM_ROUNDING_IN_EPS * abs(term) + rate * abs(term - term.mean())
        for term in terms
    )
    # The mean is a floor for the points where all the terms pass through zero.
    return noise + noise.mean()


def find_defects(
    problem: PDEProblem,
    system: LinearisedSystem,
    grid: CollocationGrid,
    coeffs: Coeffs,
    *,
    at_validation: list[GridValues | None],
    at_collocation: list[GridValues],
) -> Defects:
    """The unresolved part of a function on each block: steps 2 and 3 above.

    Args:
        problem: The problem.
        system: Its linearisation about the solution.
        grid: The grid of the solution.
        coeffs: The solution.
        at_validation: For each block, the function at its validation points, or None
            to skip the block. The function is the residual, or a derivative of it.
        at_collocation: The same function at each block's collocation points.
    """
    xp = namespace(system, at_validation)
    validation_tables = _validation_tables(problem, grid)
    defects = {}
    for index, samples in enumerate(at_validation):
        if samples is None:
            continue
        validation = validation_tables[index]
        collocation = grid.block_tables[index]
        is_equation = index == 0
        validation_weight = _boundary_weight(grid, validation) if is_equation else 1
        collocation_weight = _boundary_weight(grid, collocation) if is_equation else 1
        # A term such as sqrt(u) may have no value where u is zero to rounding.
        weighted = xp.where(xp.isfinite(samples), samples, 0) * validation_weight
        noise = problem.eps * _residual_noise(
            system[index], collocation, coeffs, at_collocation[index], problem.ends
        )
        x_index, y_index = map(_neighbourhoods, validation, collocation)
        for axis, degree in enumerate(degree_of(coeffs)):
            if weighted.shape[axis] == 1:
                # The block is a side, and this axis is normal to it.
                continue
            # The weight adds 2 to the degree.
            unresolved = _high_pass(weighted, degree + 2, axis)
            maxima = _neighbourhood_maxima(unresolved, x_index, y_index)
            excess = maxima / collocation_weight - noise
            defects[index, axis] = _SAFETY_FACTOR * xp.maximum(excess, 0)
    return {
        key: defect for key, defect in defects.items() if traced(defect) or defect.any()
    }


def as_right_hand_sides(
    defects: Defects, system: LinearisedSystem
) -> list[list[GridValues]]:
    """A separate right-hand side for each defect, so that no two can cancel."""
    zeros = [namespace(system).zeros_like(block.value) for block in system]
    return [
        [zero + defect if index == own else zero for index, zero in enumerate(zeros)]
        for (own, _), defect in defects.items()
    ]


def _solve_for_maxima(
    system: LinearisedSystem,
    grid: CollocationGrid,
    plan: LinearSolverPlan,
    right_hand_sides: list[list[GridValues]],
) -> tuple[Any, Any]:
    """The largest |u| for each right-hand side, and whether every solve converged."""
    xp = namespace(system, right_hand_sides)
    preconditioner = build_preconditioner(system, grid, plan)

    def solve_one(rhs: list[GridValues]) -> tuple[Any, Any]:
        coeffs = preconditioner(grid, rhs)
        converged = xp.asarray(True)
        if not plan.is_exact:
            coeffs, _, converged = preconditioned_gmres(
                system, grid, preconditioner, coeffs, _RESPONSE_RTOL, 0
            )
        return abs(values_at_nodes(grid, coeffs)).max(), converged

    if xp is np:
        maxima, converged = zip(*map(solve_one, right_hand_sides), strict=True)
        return np.array(maxima), all(converged)
    # A loop over stacked right-hand sides compiles GMRES only once.
    stacked = [xp.stack(blocks) for blocks in zip(*right_hand_sides, strict=True)]
    maxima, converged = jax.lax.map(solve_one, stacked)
    return maxima, converged.all()


def largest_responses(
    problem: PDEProblem,
    system: LinearisedSystem,
    grid: CollocationGrid,
    right_hand_sides: list[list[GridValues]],
) -> Float[Array, " right_hand_sides"]:
    """For each right-hand side, the largest |u| of the linearised problem: step 4."""
    plan: Any = plan_linear_solver(problem, grid.degree)
    maxima, converged = _solve_for_maxima(system, grid, plan, right_hand_sides)
    has_stalled = not in_trace(converged) and not converged
    if has_stalled and (fallback := dense_fallback(plan, grid.degree)):
        maxima, _ = _solve_for_maxima(system, grid, fallback, right_hand_sides)
    return maxima


def bound_aliasing(problem: PDEProblem, coeffs: Coeffs) -> AliasingBound:
    """The bound for a solution. Neither argument may have derivatives."""
    no_aliasing = AliasingBound(defects={}, errors={}, points=[])
    if problem.is_autonomous:
        return no_aliasing
    grid = grid_for(problem, degree_of(coeffs))
    system = linearise(problem, grid, coeffs)
    defects = find_defects(
        problem,
        system,
        grid,
        coeffs,
        at_validation=validation_residuals(problem, grid, coeffs),
        at_collocation=residual_values(system),
    )
    if not defects:
        return no_aliasing
    right_hand_sides = as_right_hand_sides(defects, system)
    errors = largest_responses(problem, system, grid, right_hand_sides)
    return AliasingBound(
        defects=defects,
        errors=dict(zip(defects, errors, strict=True)),
        points=[(x.points, y.points) for x, y in grid.block_tables],
    )
