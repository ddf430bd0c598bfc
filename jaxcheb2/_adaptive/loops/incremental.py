"""The refinement loop for costly samples: a black box, or a small `max_samples`.

Each axis climbs through the nested grids of `grids`, of degrees 6, 8, 10, 12, 16, 20
and so on, and stops as soon as `convergence.extrapolation` accepts the series. Every
sample serves all later grids, and a later call with a tighter tolerance too, if a black
box has cached it.

Extrapolation needs coefficients that decay. Where they stall, the grid is completed to
a full one and given to the eager loop's tests, which can recognise rounding and noise.
If those do not settle it, the stalled axes are doubled. Beyond degree 128 the eager
loop takes over altogether.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from ..._kernels.interval import from_unit
from ..._runtime.limits import fits_size_limit
from ..._sampling import Sampler
from ..convergence.extrapolation import MAX_VALIDATION_SAMPLES, GridExtrapolation
from ..grids import full_degree, nested_nodes, next_nested_degree
from ..options import AdaptiveOptions
from ..result import LoopResult
from .eager import GridRefiner

Table = Inexact[np.ndarray, "k n m"]
Degrees = Int[np.ndarray, " 2"]
AxisFlags = Bool[np.ndarray, " 2"]

# Beyond this degree only full grids are used, since they have a fast transform. It
# trades the time of a dense transform against samples; no test pins its value.
_MAX_INCREMENTAL_DEGREE = 128


def refine(
    sampler: Sampler, ends: Float[np.ndarray, "2 2"], options: AdaptiveOptions
) -> LoopResult:
    """Refine from the first grid until the series converges, or no grid is left."""
    x, y = _nodes_in_domain(options.first_grid, ends)
    values = sampler.finite_grid(x, y)
    output_shape = values.shape[:-2]
    values = values.reshape(-1, len(x), len(y))
    refiner = GridRefiner(sampler, ends, options, output_shape)
    validation_samples = _ValidationCache(sampler, ends)

    def is_within_limits(degree: Degrees) -> bool:
        is_coarse_enough = (degree <= options.finest_grid).all()
        return bool(is_coarse_enough and fits_size_limit(degree, output_shape))  # pyright: ignore[reportArgumentType]

    def is_within_budget(degree: Degrees) -> bool:
        new_nodes = (degree + 1).prod() - values[0].size
        return sampler.affords(new_nodes + MAX_VALIDATION_SAMPLES)

    while max(values.shape[1:]) - 1 <= _MAX_INCREMENTAL_DEGREE:
        estimate = GridExtrapolation(values, options)
        unresolved = estimate.unresolved_axes()
        if not unresolved.any():
            result = estimate.validated_series(validation_samples)
            if result.converged:
                return result.with_output_shape(output_shape)
            # These validation points do not show which axis is at fault.
            unresolved = np.ones(2, bool)

        # An axis with no partial grid left is treated as stalled, so that it doubles.
        stalled = estimate.stalled_axes() | (estimate.degree == _MAX_INCREMENTAL_DEGREE)
        is_full_grid = (estimate.degree == _full_grid(estimate.degree)).all()
        if is_full_grid and stalled[unresolved].all():
            result = refiner.result_if_final(values)
            if result is not None:
                return result

        candidates = _candidate_grids(estimate, unresolved, stalled)
        within_limits = [degree for degree in candidates if is_within_limits(degree)]
        next_grid = next(filter(is_within_budget, within_limits), None)
        if next_grid is None:
            result = estimate.validated_series(validation_samples)
            result = result._replace(out_of_samples=bool(within_limits))
            return result.with_output_shape(output_shape)
        values = _extend(sampler, values, next_grid, ends)
    return refiner.refine_from(values)


def _full_grid(degree: Degrees) -> Degrees:
    """The coarsest full grid that contains this one."""
    return np.array([full_degree(n) for n in degree])


def _candidate_grids(
    estimate: GridExtrapolation, unresolved: AxisFlags, stalled: AxisFlags
) -> Iterator[Degrees]:
    """The grids to go on with, best first. A later one is for when limits bar those."""
    degree = estimate.degree
    full_grid = _full_grid(degree)
    one_step_up = np.array([next_nested_degree(n) for n in degree])

    still_decaying = unresolved & ~stalled
    if still_decaying.any():
        # A stalled axis is left alone until the other is resolved, or stalls too.
        yield np.where(still_decaying, one_step_up, degree)
    elif (degree < full_grid).any():
        # The eager loop's tests need a full grid.
        yield full_grid
    else:
        yield np.where(unresolved, 2 * degree, degree)

    # Failing that, take one step along one axis, beginning with the larger error.
    for axis in np.argsort(-estimate.error_in_tolerances):
        if unresolved[axis] and degree[axis] < _MAX_INCREMENTAL_DEGREE:
            yield np.where(np.arange(2) == axis, one_step_up, degree)


def _nodes_in_domain(
    degree: Degrees | tuple[int, int], ends: Float[np.ndarray, "2 2"]
) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " m"]]:
    x = from_unit(nested_nodes(degree[0]), ends[0])
    y = from_unit(nested_nodes(degree[1]), ends[1])
    return x, y


def _extend(
    sampler: Sampler, values: Table, degree: Degrees, ends: Float[np.ndarray, "2 2"]
) -> Table:
    """The samples on a finer grid.

    The new ones are taken in a single batch, which a black box can run in parallel.
    """
    output_count, rows, columns = values.shape
    is_old_row = np.isin(nested_nodes(degree[0]), nested_nodes(rows - 1))
    is_old_column = np.isin(nested_nodes(degree[1]), nested_nodes(columns - 1))
    is_old = np.outer(is_old_row, is_old_column)

    x, y = np.meshgrid(*_nodes_in_domain(degree, ends), indexing="ij")
    new = sampler.finite_at(x[~is_old], y[~is_old]).reshape(output_count, -1)
    extended = np.empty((output_count, *is_old.shape), np.result_type(values, new))
    extended[:, is_old] = values.reshape(output_count, -1)
    extended[:, ~is_old] = new
    return extended


class _ValidationCache:
    """Samples f at validation points of [-1, 1]², and at each point only once.

    The lattice points are the same on every grid, and the others often are.
    """

    def __init__(self, sampler: Sampler, ends: Float[np.ndarray, "2 2"]) -> None:
        self._sampler = sampler
        self._ends = ends
        self._cache: dict[tuple[float, float], np.ndarray] = {}

    def __call__(self, points: Float[np.ndarray, "2 p"]) -> Inexact[np.ndarray, "k p"]:
        keys = [(u, v) for u, v in points.T.tolist()]
        # `dict.fromkeys` drops repeated points, and keeps the order.
        missing = [key for key in dict.fromkeys(keys) if key not in self._cache]
        if missing:
            x, y = from_unit(np.transpose(missing), self._ends[:, None])
            samples = self._sampler.finite_at(x, y).reshape(-1, len(missing))
            self._cache.update(zip(missing, samples.T, strict=True))
        return np.stack([self._cache[key] for key in keys], 1)
