"""The options of adaptive construction, and the range of grids that they imply.

Options are checked before f is sampled. The exception is whether a tolerance is above
rounding, which depends on the type that f returns.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp

from .._inputs.options import Degree, as_count, as_degree, as_tolerance
from .._runtime.errors import USE_X64
from .._runtime.limits import require_size_limit
from .grids import full_degree

# The degree of the first grid. A feature that falls between its nodes and misses the
# validation points is never seen, so this sets the narrowest feature that is found.
# Calibration: approximate/wave, approximate/gaussian.
# Test: test_narrow_bump.
_DEFAULT_FIRST_DEGREE = 32

# The default `max_degree`, as documented. It bounds the time and memory spent on a
# function that never converges: the grid has 128 MiB of samples in float64.
DEFAULT_MAX_DEGREE = 4096

# The largest degree limit that a user may set. It only guards memory.
_MAX_DEGREE_LIMIT = 2**16

# The default rtol, in units of eps. A smaller one keeps terms that are only rounding.
# Test: test_gallery.
_DEFAULT_RTOL_IN_EPS = 16

# A smaller `max_samples` selects the incremental loop, since it leaves little or no
# room to double the default first grid: that of degree 64 has 4,225 nodes.
_MIN_SAMPLES_FOR_DOUBLING = 8192

# The first degree for a black box: as low as is safe, since every sample is costly.
# Calibration: blackbox/wave, blackbox/peak.
# Test: test_a_black_box_costs_little_more_than_the_smallest_grid.
_BLACK_BOX_FIRST_DEGREE = 6

# A budget below this starts from the coarsest grid of all, so as to leave room for
# validation and for some refinement.
# Test: test_max_samples_is_never_exceeded.
_SMALL_BUDGET = 100
_SMALL_BUDGET_FIRST_DEGREE = 4

# What a budget must allow beyond the first grid. A grid of fewer than `_SMALL_GRID`
# nodes needs only validation samples. A larger one implies a budget with which the
# sampler also traces f, and tries calling it with arrays. That can cost the whole grid
# a second time, and a few plain calls for each batch. These are counts, rounded up.
_SMALL_GRID = 400
_SMALL_GRID_EXTRA_SAMPLES = 20
_LARGE_GRID_EXTRA_SAMPLES = 250
_NODES_PER_PLAIN_CALL = 1000


class AdaptiveOptions(NamedTuple):
    """The checked options of one construction.

    Attributes:
        rtol: The relative tolerance, or None for the default. See `tolerances`.
        atol: The absolute tolerance.
        first_grid: The degrees of the first grid.
        finest_grid: The degrees of the finest grid allowed, which are powers of two.
        max_degree: The largest degree of the result: `max_degree` or `pad_to`.
        is_padded: Whether the result is padded to `max_degree`, as with `pad_to`.
        progress: Whether to show a progress bar.
        max_samples: The budget of samples, or None if there is none.
        is_incremental: Whether samples are scarce, so that the incremental loop is
            used. `first_grid` may then be a partial grid.
    """

    rtol: float | None
    atol: float
    first_grid: tuple[int, int]
    finest_grid: tuple[int, int]
    max_degree: tuple[int, int]
    is_padded: bool
    progress: bool
    max_samples: int | None
    is_incremental: bool

    def tolerances(self, dtype: Any) -> tuple[float, float]:
        """(rtol, atol) for values of that type. Raises if rtol is below rounding."""
        eps = jnp.finfo(dtype).eps
        if self.rtol is None:
            return _DEFAULT_RTOL_IN_EPS * float(eps), self.atol
        # Whether atol alone can be met is known only once f has been sampled.
        uses_atol_alone = self.rtol == 0 and self.atol != 0
        if self.rtol < eps and not uses_atol_alone:
            raise ValueError(unresolvable(f"rtol={self.rtol:g}", dtype))
        return self.rtol, self.atol


def unresolvable(tolerance: str, dtype: Any) -> str:
    """The error message for a tolerance that is below the rounding error of a type."""
    info = jnp.finfo(dtype)
    remedy = f"or {USE_X64}" if info.bits < 64 else "as jax_enable_x64 gives no more"
    return (
        f"{tolerance} is below the rounding error of {info.dtype}, a relative "
        f"{info.eps:.1e}. Raise it, {remedy}."
    )


def _read_degree_limit(
    max_degree: Degree | None, pad_to: Degree | None
) -> tuple[str, tuple[int, int]]:
    """The name of the option that limits the degree, for messages, and the limit."""
    name = "max_degree"
    limit = DEFAULT_MAX_DEGREE, DEFAULT_MAX_DEGREE
    if max_degree is not None:
        limit = as_degree(max_degree, name)
    if pad_to is not None:
        name = "pad_to"
        limit = as_degree(pad_to, name)
        if max_degree is not None:
            raise ValueError("pad_to is itself the degree limit. Leave out max_degree.")
    if max(limit) > _MAX_DEGREE_LIMIT:
        raise ValueError(
            f"{name}={limit} is too large for memory: the limit is "
            f"{_MAX_DEGREE_LIMIT:,} an axis. Lower {name}, or split the domain."
        )
    return name, limit


def _read_min_degree(
    min_degree: Degree, limit_name: str, limit: tuple[int, int]
) -> tuple[int, int]:
    """The first grid that `min_degree` asks for."""
    n, m = as_degree(min_degree, "min_degree")
    if n > limit[0] or m > limit[1]:
        raise ValueError(
            f"min_degree={(n, m)} exceeds {limit_name}={limit}. Raise {limit_name}."
        )
    return full_degree(n), full_degree(m)


def _first_incremental_degree(max_samples: int | None, *, costly: bool) -> int:
    """The degree at which the incremental loop starts, if the user has not said."""
    budget = math.inf if max_samples is None else max_samples
    if budget < _SMALL_BUDGET:
        return _SMALL_BUDGET_FIRST_DEGREE
    if costly:
        return _BLACK_BOX_FIRST_DEGREE
    # Other functions are not costly in themselves, and a finer first grid misses fewer
    # features. So spend up to about a quarter of the budget on it.
    affordable = (n for n in (8, 16) if 4 * n * n < budget)
    return max(affordable, default=_BLACK_BOX_FIRST_DEGREE)


def _require_budget(max_samples: int | None, first_grid: tuple[int, int]) -> None:
    """Raise unless the budget covers the first grid and its checks."""
    node_count = math.prod(n + 1 for n in first_grid)
    if node_count < _SMALL_GRID:
        needed = node_count + _SMALL_GRID_EXTRA_SAMPLES
    else:
        plain_calls = node_count // _NODES_PER_PLAIN_CALL
        needed = 2 * node_count + plain_calls + _LARGE_GRID_EXTRA_SAMPLES
    if max_samples is not None and max_samples < needed:
        raise ValueError(
            f"max_samples={max_samples} is too few for even the first grid, of degree "
            f"{first_grid}. Allow {needed:,} at least."
        )


def read_options(
    *,
    rtol: float | None = None,
    atol: float = 0.0,
    min_degree: Degree | None = None,
    max_degree: Degree | None = None,
    pad_to: Degree | None = None,
    progress: bool = False,
    max_samples: int | None = None,
    costly: bool = False,
) -> AdaptiveOptions:
    """Check the options of `approximate`. `costly` says whether f is a black box."""
    limit_name, limit = _read_degree_limit(max_degree, pad_to)
    finest_grid = full_degree(limit[0]), full_degree(limit[1])
    is_padded = pad_to is not None

    is_incremental = costly
    if max_samples is not None:
        max_samples = as_count(max_samples, "max_samples")
        is_incremental = costly or max_samples < _MIN_SAMPLES_FOR_DOUBLING

    if min_degree is not None:
        first_grid = _read_min_degree(min_degree, limit_name, limit)
    else:
        start = _DEFAULT_FIRST_DEGREE
        if is_incremental:
            start = _first_incremental_degree(max_samples, costly=costly)
        first_grid = min(start, finest_grid[0]), min(start, finest_grid[1])

    # Inside a trace, the buffer for the finest grid is allocated at the start.
    require_size_limit(finest_grid if is_padded else first_grid)
    _require_budget(max_samples, first_grid)
    return AdaptiveOptions(
        rtol=None if rtol is None else as_tolerance(rtol, "rtol"),
        atol=as_tolerance(atol, "atol"),
        first_grid=first_grid,
        finest_grid=finest_grid,
        max_degree=limit,
        is_padded=is_padded,
        progress=progress,
        max_samples=max_samples,
        is_incremental=is_incremental,
    )
