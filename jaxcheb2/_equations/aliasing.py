"""A bound on the error from data that the collocation points do not resolve.

Solutions at two degrees can agree and both be wrong: a narrow source may lie between
the points of both grids, and two grids may misplace a jump alike. So each residual is
also sampled on a much finer grid. Its terms up to about the degree of u are truncation
error, which `accuracy` estimates. Its terms beyond that come from data that collocation
has missed or aliased. Their absolute value, in which nothing can cancel, is made the
right-hand side of the linearised problem. Where a maximum principle holds, the solution
of that bounds their effect on u. Elsewhere it is an estimate.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.polynomial.chebyshev import chebvander

from .._kernels.interval import half_width
from .._runtime.jit import numpy_or_jit
from .._runtime.padding import degree_of
from .._runtime.tracing import in_trace, namespace, traced
from .axis import Table, table_at
from .inverses import Method, choose, fits_dense, invert
from .linear import iterate
from .problem import SIDES, Problem
from .system import (
    Block,
    Coeffs,
    Field,
    Grid,
    Place,
    System,
    block,
    derivatives,
    grid_for,
    linearise,
    values_of,
)

# The fewest check points on an axis. Their largest gap is then 0.35% of the side, so a
# disc with a diameter of 0.5% holds one.
CHECK_POINTS = 450
# The high-pass filter rises from 0 to 1 between these multiples of the degree. It
# starts above 1 because a smooth coefficient raises the degree of the residual a
# little, and it rises gradually so that a jump affects only the points near it.
_STOP_BAND, _PASS_BAND = 1.25, 1.75
# The filter leaves only part of a jump. This factor is empirical: 2 covers jumps and
# kinks at random places, and 3 gives a third of the error from a source like x^-0.9.
_SAFETY = 3
# The relative residual at which GMRES stops, as only the size of the solution matters.
_ROUGH = 1e-2


# By the index of a block and an axis: what is unresolved along that axis, at the
# block's collocation points. Those known to be zero are left out.
Defects = dict[tuple[int, int], Field]


class Aliasing(NamedTuple):
    """The defects, and a bound on the error from each."""

    defects: Defects
    errors: dict[tuple[int, int], Float[Array, ""]]
    points: list[tuple[Any, Any]]  # Each block's collocation points, in [-1, 1].

    @property
    def total(self) -> Any:
        """The bound on the error from all."""
        return sum(self.errors.values())

    def along(self, axis: int) -> Any:
        """The part of it that a higher degree on that axis would lower."""
        return sum(error for key, error in self.errors.items() if key[1] == axis)


@functools.lru_cache(8)
def _check_table(degree: int, dtype: np.dtype) -> Table:
    """Chebyshev points of the first kind. They leave out the ends, where a coefficient
    may be infinite."""
    count = max(CHECK_POINTS, 2 * degree)
    at = -np.cos((np.arange(count) + 0.5) * (np.pi / count))
    table = table_at(at, chebvander(at, degree))
    return jax.tree.map(lambda a: a.astype(dtype), table)


def check_places(problem: Problem, grid: Grid) -> list[Place]:
    """The check points of each block."""
    axes = grid.x, grid.y
    x, y = (_check_table(len(a.transform) - 1, a.transform.dtype) for a in axes)
    across = (SIDES[condition.side][0] for condition in problem.conditions)
    pairs = zip(across, grid.places[1:], strict=True)
    return [(x, y), *((x, at[1]) if axis else (at[0], y) for axis, at in pairs)]


@numpy_or_jit("degree", "axis")
def _high_terms(values: Field, degree: int, axis: int) -> Field:
    """At each check point, the size of the terms well beyond that axis's degree."""
    xp = namespace(values)
    if xp.iscomplexobj(values):
        parts = (_high_terms(a, degree, axis) for a in (values.real, values.imag))
        return xp.hypot(*parts)
    lines = xp.moveaxis(values, axis, -1)
    count = lines.shape[-1]
    ramp = (np.arange(count + 1) / degree - _STOP_BAND) / (_PASS_BAND - _STOP_BAND)
    gain = (np.sin(np.pi / 2 * ramp.clip(0, 1)) ** 2).astype(values.dtype)[None]
    spectrum = xp.fft.rfft(xp.concatenate([lines, lines[:, ::-1]], 1))
    return xp.moveaxis(abs(xp.fft.irfft(spectrum * gain)[:, :count]), -1, axis)


def _cells(checks: Table, nodes: Table) -> Int[np.ndarray, "nodes width"]:
    """For each collocation point, the check points nearest to it, and one at least."""
    middles = (nodes.points[1:] + nodes.points[:-1]) / 2
    count = len(checks.points)
    cuts = np.r_[0, np.searchsorted(checks.points, middles), count]
    first = np.minimum(cuts[:-1], count - 1)
    last = np.maximum(cuts[1:] - 1, first)
    return np.minimum(
        first[:, None] + np.arange((last - first).max() + 1), last[:, None]
    )


def _weights(grid: Grid, place: Place) -> Any:
    """1 - x² along each axis that has a condition at both ends.

    The equation's residual is filtered with this weight, which adds 2 to its degree.
    Otherwise a source like log x would count as if its peak filled the first cell.
    """
    x, y = (
        1 - table.points**2 if axis.modes else np.ones_like(table.points)
        for axis, table in zip((grid.x, grid.y), place, strict=True)
    )
    return x[:, None] * y[None]


@numpy_or_jit()
def _cell_maxima(sizes: Field, rows: Any, columns: Any) -> Field:
    return sizes[rows].max(1).T[columns].max(1).T


@numpy_or_jit()
def _noise(part: Block, place: Place, coeffs: Coeffs, data: Field, ends: Any) -> Field:
    """The rounding error of a residual, over eps: that of its terms, and what the
    rounding of x and y causes in terms that vary as fast as the degree allows."""
    jet = derivatives(place, coeffs, tuple(part.slopes))
    terms = [data, *(a * b for a, b in zip(part.slopes.values(), jet, strict=True))]
    reach = abs(ends).max(1) / abs(half_width(ends))
    rate = sum(reach[axis] * n for axis, n in enumerate(degree_of(coeffs)))
    size: Any = sum(16 * abs(term) + rate * abs(term - term.mean()) for term in terms)
    return size + size.mean()  # The mean stands in where the terms pass through zero.


def find_defects(
    problem: Problem,
    system: System,
    grid: Grid,
    coeffs: Coeffs,
    samples: list[Field | None],
    data: list[Field],
) -> Defects:
    """The unresolved part of each block's `samples`, which are at its check points.

    Each collocation point gets the largest value near it, less the rounding error.
    `data` has the sampled function at those points.
    """
    xp, found = namespace(system, samples), {}
    blocks = system, samples, check_places(problem, grid), grid.places
    for index, (part, sampled, checks, nodes) in enumerate(zip(*blocks, strict=True)):
        if sampled is None:
            continue
        # A term such as sqrt(u) may have no value where u is zero to rounding.
        finite = xp.where(xp.isfinite(sampled), sampled, 0)
        before, after = (
            _weights(grid, at) if index == 0 else 1 for at in (checks, nodes)
        )
        finite = finite * before
        noise = problem.eps * _noise(part, nodes, coeffs, data[index], problem.ends)
        cells = list(map(_cells, checks, nodes))
        for axis, degree in enumerate(degree_of(coeffs)):
            if finite.shape[axis] > 1:
                sizes = (
                    _cell_maxima(_high_terms(finite, degree + 2, axis), *cells) / after
                )
                found[index, axis] = _SAFETY * xp.maximum(sizes - noise, 0)
    return {key: a for key, a in found.items() if traced(a) or a.any()}


def as_sources(defects: Defects, system: System) -> list[list[Field]]:
    """A right-hand side for each defect, so that no two can cancel."""
    zeros = [namespace(system).zeros_like(part.value) for part in system]
    return [
        [zero + defect if index == own else zero for index, zero in enumerate(zeros)]
        for (own, _), defect in defects.items()
    ]


def _responses(
    system: System, grid: Grid, method: Method, sources: list[list[Field]]
) -> tuple[Any, Any]:
    """The largest |u| for each right-hand side, and whether all could be found."""
    xp, inverse = namespace(system, sources), invert(system, grid, method)

    def largest(source: list[Field]) -> tuple[Any, Any]:
        change, solved = inverse(grid, source), xp.asarray(True)
        if not method.is_exact:
            change, _, solved = iterate(system, grid, inverse, change, _ROUGH, 0)
        (field,) = derivatives((grid.x.whole, grid.y.whole), change, ((0, 0),))
        return abs(field).max(), solved

    if xp is np:
        sizes, solved = zip(*map(largest, sources), strict=True)
        return np.array(sizes), all(solved)
    stacked = [xp.stack(fields) for fields in zip(*sources, strict=True)]
    sizes, solved = jax.lax.map(largest, stacked)  # So that GMRES compiles once.
    return sizes, solved.all()


def largest_responses(
    problem: Problem, system: System, grid: Grid, sources: list[list[Field]]
) -> Float[Array, " sources"]:
    """For each right-hand side, the largest |u| of the linearised problem."""
    degree = len(grid.x.transform) - 1, len(grid.y.transform) - 1
    method: Any = choose(problem, degree)
    sizes, solved = _responses(system, grid, method, sources)
    if in_trace(solved) or solved or method.kind == "dense" or not fits_dense(degree):
        return sizes
    return _responses(system, grid, Method("dense", False, method.edges), sources)[0]


def residuals_between(
    problem: Problem, grid: Grid, coeffs: Coeffs
) -> list[Field | None]:
    """Each residual at its check points, or None if it has no data to miss."""
    pairs = zip(problem.residuals, check_places(problem, grid), strict=True)
    return [
        None if r.form.is_constant else block(r, place, problem.ends, coeffs).value
        for r, place in pairs
    ]


def aliasing(problem: Problem, coeffs: Coeffs) -> Aliasing:
    """The bound for a solution. Neither argument may have derivatives."""
    if all(residual.form.is_constant for residual in problem.residuals):
        return Aliasing({}, {}, [])
    grid = grid_for(problem, degree_of(coeffs))
    system = linearise(problem, grid, coeffs)
    samples = residuals_between(problem, grid, coeffs)
    defects = find_defects(problem, system, grid, coeffs, samples, values_of(system))
    if not defects:
        return Aliasing({}, {}, [])
    errors = largest_responses(problem, system, grid, as_sources(defects, system))
    points = [(x.points, y.points) for x, y in grid.places]
    return Aliasing(defects, dict(zip(defects, errors, strict=True)), points)
