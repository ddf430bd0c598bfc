"""Sample a user's function outside a trace, whether it is JAX code or not.

`Sampler` uses the fastest of three ways that agrees with plain calls:

1. f's program, compiled. It is checked once, on the first grid.
2. One call of f with NumPy arrays. It is checked in every batch.
3. One plain call for each point.

Once a way has failed it is not tried again. A black box makes its own plain calls, in
`BlackBox.at`. Every sample outside a trace passes through a `Sampler`, so this is also
where `max_samples` is enforced and the progress bar is moved.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from .._inputs.precision import default_float, require_range, working_dtype
from .._kernels.rectangle import nodes
from .._runtime.display import ProgressBar
from .._runtime.limits import require_size_limit
from .._runtime.tracing import in_trace
from .black_box import is_costly
from .plain_calls import (
    OnCount,
    call_pointwise,
    call_pointwise_with_nan,
    entries_to_check,
    ignore_count,
    not_finite_error,
    try_call_with_arrays,
)
from .tiles import TILE, evaluate_in_batches, evaluate_in_tiles
from .traced_program import Program
from .tracing import program_matches_plain_calls, require_faithful, trace

# Without a program, a grid is sampled in chunks of rows, of about this many points.
# That bounds the memory, and a result that is too large is refused after the first
# chunk.
_CHUNK_POINTS = 2**16

# The number of plain calls that check the first call with arrays. They must find an f
# that is wrong for arrays in only a part of the domain.
# Empirical; no test pins its value.
_FIRST_ARRAY_CHECKS = 16

# The number that check each later call with arrays.
# Empirical; no test pins its value.
_LATER_ARRAY_CHECKS = 4

# Among scattered points, those checks are at these fractions of the way along the list.
# The two ends are arbitrary.
_SCATTERED_CHECK_POSITIONS = np.linspace(0.13, 0.91, _LATER_ARRAY_CHECKS)

# The check of a program costs up to 64 samples, so under a smaller `max_samples` than
# this the program is not used.
# Empirical; no test pins its value.
_MIN_BUDGET_FOR_PROGRAM = 512

# A call with arrays that fails wastes a whole batch, so under a smaller `max_samples`
# than this it is not tried.
# Empirical; no test pins its value.
_MIN_BUDGET_FOR_ARRAYS = 4096


class BudgetError(Exception):
    """The samples asked for would exceed `max_samples`. They have not been taken."""


class Sampler:
    """Samples f outside a trace, into NumPy arrays. Use it in a `with` block.

    Args:
        f: The user's function.
        program: What `trace` returned for f.
        progress: Whether to show a progress bar.
        max_samples: The budget: how many evaluations of f are allowed.
        lenient: Whether `grid` and `at` give NaN where f raises a math error, and
            go on past a value of a black box that is not finite.

    Attributes:
        count: The number of samples that have been delivered.
        remaining_budget: How many more are allowed. Checks of f use it up too, though
            they are not in `count`.
        program: f's program, or None if there is none or it was wrong.
        is_costly: Whether f is a black box.
    """

    def __init__(
        self,
        f: Callable[..., Any],
        program: Program | None,
        progress: bool = False,
        max_samples: int | None = None,
        lenient: bool = False,
    ) -> None:
        budget = math.inf if max_samples is None else max_samples
        self._f = f
        self._nan_is_allowed = lenient
        self.is_costly = is_costly(f)
        self.count = 0
        # Tracing f has called it once. A black box is never traced.
        self.remaining_budget = budget if self.is_costly else budget - 1
        # A function that is its own program needs no check, so any budget will do.
        uses_program = budget >= _MIN_BUDGET_FOR_PROGRAM or f is program
        self.program = program if uses_program else None
        self._tries_arrays = budget >= _MIN_BUDGET_FOR_ARRAYS
        # The shape of f's result, once it has been called without a program.
        self._output_shape: tuple[int, ...] | None = None
        # The largest of the values that came in a higher precision than JAX's.
        self._largest_value = 0.0
        self._bar = ProgressBar(progress, "sampling", "points", total=0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    def grid(
        self,
        x: Float[np.ndarray, " a"],
        y: Float[np.ndarray, " b"],
        side: int = TILE,
        check_underflow: bool = True,
    ) -> Inexact[np.ndarray, "*out a b"]:
        """f on a tensor grid. The values need not be finite.

        Args:
            x: The grid lines in x.
            y: The grid lines in y.
            side: The side of the tiles in which a program is evaluated.
            check_underflow: Whether to call `require_range` afterwards. Turn that off
                if the grid may miss the places where f is large.
        """
        with self._counting(len(x) * len(y)):
            values = self._grid_by_program(x, y, side)
            if values is None:
                values = self._in_working_precision(self._grid_without_program(x, y))
        if check_underflow:
            self.require_range()
        return values

    def at(
        self, x: Float[np.ndarray, "*points"], y: Float[np.ndarray, "*points"]
    ) -> Inexact[np.ndarray, "*out_and_points"]:
        """f at any points. The values need not be finite.

        This does not check the program, so `grid` must have been called first.
        """
        x, y = np.broadcast_arrays(x, y)
        points_shape = x.shape
        x, y = x.ravel(), y.ravel()
        with self._counting(len(x)):
            if self.program is None:
                checked = (_SCATTERED_CHECK_POSITIONS * len(x)).astype(int)
                values = self._without_program(x, y, checked)
                values = self._in_working_precision(values)
            else:
                values = evaluate_in_batches(self.program.compiled_at, x, y)
                self._bar.advance(len(x))
        return values.reshape(*values.shape[:-1], *points_shape)

    def finite_grid(
        self, x: Float[np.ndarray, " a"], y: Float[np.ndarray, " b"], side: int = TILE
    ) -> Inexact[np.ndarray, "*out a b"]:
        """`grid`, with an error unless all the values are finite."""
        return self._require_finite(self.grid(x, y, side), x[:, None], y[None])

    def finite_at(
        self, x: Float[np.ndarray, " p"], y: Float[np.ndarray, " p"]
    ) -> Inexact[np.ndarray, "*out p"]:
        """`at`, with an error unless all the values are finite."""
        if self.program is None or len(x) > TILE:
            return self._require_finite(self.at(x, y), x, y)
        # A few points are the diagonal of one tile, whose code is compiled already.
        with self._counting(len(x)):
            tile = evaluate_in_tiles(self.program.compiled_grid, x, y)
            self._bar.advance(len(x))
        return self._require_finite(tile.diagonal(0, -2, -1), x, y)

    def require_range(self) -> None:
        """Refuse an f whose samples so far all underflow in JAX's precision."""
        require_range(np.asarray(self._largest_value), default_float(), "f")

    # The budget.

    def affords(self, count: int) -> bool:
        """Whether the budget has room for that many samples, and for their checks."""
        checks = 0
        if self.program is None and self._tries_arrays:
            # Each call with arrays is checked. Every chunk of a grid but the last is at
            # least half full, which bounds the number of calls.
            chunks = count // (_CHUNK_POINTS // 2)
            checks = _FIRST_ARRAY_CHECKS + _LATER_ARRAY_CHECKS * chunks
        return count + checks <= self.remaining_budget

    def _spend(self, count: int) -> None:
        if count > self.remaining_budget:
            raise BudgetError
        self.remaining_budget -= count

    @contextlib.contextmanager
    def _counting(self, count: int) -> Iterator[None]:
        """A context in which that many samples are taken."""
        self._spend(count)
        self._bar.extend(count)
        # NumPy's warnings would only precede our error, which names the point.
        with np.errstate(all="ignore"):
            yield
        self.count += count

    # The ways to evaluate f.

    def _grid_by_program(
        self, x: Float[np.ndarray, " a"], y: Float[np.ndarray, " b"], side: int
    ) -> Inexact[np.ndarray, "*out a b"] | None:
        """The values from the program, or None if there is none or it proves wrong."""
        program = self.program
        if program is None:
            return None
        values = evaluate_in_tiles(program.compiled_grid, x, y, side, self._bar.advance)
        needs_check = self.count == 0 and self._f is not program
        if needs_check and not program_matches_plain_calls(
            self._f, program, x, y, values, before_calls=self._spend
        ):
            self.program = None
            self._bar.advance(-len(x) * len(y))
            return None
        return values

    def _grid_without_program(
        self, x: Float[np.ndarray, " a"], y: Float[np.ndarray, " b"]
    ) -> Inexact[np.ndarray, "*out a b"]:
        rows_per_chunk = max(_CHUNK_POINTS // len(y), 1)
        chunks = []
        for rows in np.split(x, range(rows_per_chunk, len(x), rows_per_chunk)):
            is_first = self._output_shape is None
            checks = _FIRST_ARRAY_CHECKS if is_first else _LATER_ARRAY_CHECKS
            i, j = entries_to_check((len(rows), len(y)), checks)
            values = self._without_program(
                rows.repeat(len(y)), np.tile(y, len(rows)), checked=i * len(y) + j
            )
            outputs = values.shape[:-1]
            require_size_limit((len(x) - 1, len(y) - 1), outputs)
            chunks.append(values.reshape(*outputs, len(rows), len(y)))
        return np.concatenate(chunks, -2)

    def _without_program(
        self,
        x: Float[np.ndarray, " p"],
        y: Float[np.ndarray, " p"],
        checked: Int[np.ndarray, " few"],
    ) -> Inexact[np.ndarray, "*out p"]:
        """f at the points. A call with arrays is checked at the indices `checked`."""
        if is_costly(self._f):
            values = self._f.at(
                x,
                y,
                self._bar.advance,
                must_be_finite=not self._nan_is_allowed,
                math_errors_as_nan=self._nan_is_allowed,
            )
        else:
            values = self._by_arrays_or_pointwise(x, y, checked)
        if self._output_shape not in (None, values.shape[:-1]):
            raise ValueError("f must return the same shape at every point.")
        self._output_shape = values.shape[:-1]
        return values

    def _by_arrays_or_pointwise(
        self,
        x: Float[np.ndarray, " p"],
        y: Float[np.ndarray, " p"],
        checked: Int[np.ndarray, " few"],
    ) -> Inexact[np.ndarray, "*out p"]:
        def reference(x: np.ndarray, y: np.ndarray) -> np.ndarray:
            self._spend(len(x))
            return self._pointwise(x, y)

        if self._tries_arrays:
            values = try_call_with_arrays(self._f, x, y, checked, reference)
            if values is not None:
                self._bar.advance(len(x))
                return values
            self._tries_arrays = False
            # The failed call may have evaluated f at every point, so it counts too.
            self._spend(len(x))
        return self._pointwise(x, y, self._bar.advance)

    def _pointwise(
        self,
        x: Float[np.ndarray, " p"],
        y: Float[np.ndarray, " p"],
        on_progress: OnCount = ignore_count,
    ) -> Inexact[np.ndarray, "*out p"]:
        if not self._nan_is_allowed:
            return call_pointwise(self._f, x, y, on_progress)
        return call_pointwise_with_nan(
            self._f, x, y, on_progress, default_shape=self._output_shape or ()
        )

    # Checks of the values.

    def _in_working_precision(self, values: np.ndarray) -> Inexact[np.ndarray, "..."]:
        """The values in JAX's precision, in which they must not overflow."""
        dtype = working_dtype(values.dtype)
        if values.dtype.kind in "fc" and values.dtype.itemsize > dtype.itemsize:
            size = abs(values).max(initial=0, where=np.isfinite(values))
            self._largest_value = max(self._largest_value, size)
            # One batch may underflow where f is small, so only overflow is checked
            # here. `require_range` checks for underflow, over all the batches.
            if size > 1:
                require_range(values, dtype, "f")
        return values.astype(dtype)

    def _require_finite(
        self, values: np.ndarray, x: np.ndarray, y: np.ndarray
    ) -> np.ndarray:
        """The values at the points that x and y broadcast to, which must be finite.

        Where one is not, f is first called again with Python floats. With those, 0 / 0
        raises `ZeroDivisionError` and does not give NaN, and f may catch that and
        return its limit.
        """
        if np.isfinite(values).all():
            return values
        values = values.copy()
        x, y = np.broadcast_arrays(x, y)
        for entry in map(tuple, np.argwhere(~np.isfinite(values))):
            point_index = entry[-x.ndim :]
            point = float(x[point_index]), float(y[point_index])
            # The call for an earlier output at this point may have mended this one too.
            if self._f is not self.program and not np.isfinite(values[entry]):
                with contextlib.suppress(Exception), np.errstate(all="ignore"):
                    self._spend(1)
                    retried = call_pointwise(self._f, point[:1], point[1:])
                    np.copyto(values[..., *point_index, None], retried)
            if not np.isfinite(values[entry]):
                raise not_finite_error(point, values[entry])
        return values


def tabulate(
    f: Callable[..., Any], degree: tuple[int, int], ends: Array, progress: bool = False
) -> Inexact[Array, "*out n m"]:
    """f on the Chebyshev grid of that degree, inside a trace or outside one."""
    require_size_limit(degree)
    program = trace(f, ends)
    if program is not None:
        require_size_limit(degree, program.shape)
        if in_trace(ends, program.consts):
            require_faithful(f, program, ends)
            x, y = nodes(degree, ends)
            return program.grid(x, y)
    with Sampler(f, program, progress=progress) as sampler:
        x, y = nodes(degree, np.asarray(ends, float))
        # Only one grid is needed, so a small one is not padded to the usual tile.
        values: Any = sampler.finite_grid(x, y, side=min(max(degree) + 1, TILE))
    return values
