"""Values of a user's function at many points, whether it is JAX code or not."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Inexact

from .._inputs.precision import default_float, require_range, working_dtype
from .._kernels.rectangle import nodes
from .._runtime.display import ProgressBar
from .._runtime.limits import require_size_limit
from .._runtime.tracing import in_trace
from . import plain
from .costly import is_costly
from .program import Program
from .tiles import TILE, in_batches, in_tiles
from .tracing import agrees, require_faithful, trace

_HOST_CHUNK = 2**16
# The most plain calls that check a short cut: at first, and in each later batch.
_FIRST_CHECKS, _CHECKS = 16, 4
# A smaller `max_samples` has no room to check a trace, or to try a call with arrays.
_TRACED_FROM, _VECTORISED_FROM = 512, 4096


class BudgetError(Exception):
    """The samples asked for would exceed `max_samples`. They have not been taken."""


class Sampler:
    """Samples f outside a trace, into NumPy. If `lenient`, its math errors are NaN."""

    def __init__(
        self,
        f: Callable[..., Any],
        program: Program | None,
        progress: bool = False,
        max_samples: int | None = None,
        lenient: bool = False,
    ) -> None:
        self.count = 0
        self.is_costly = is_costly(f)
        self.left = math.inf if max_samples is None else max_samples  # Checks cost too.
        self._lenient = lenient
        self._largest = 0.0  # Of the values that came in a higher precision than JAX's.
        keep = self.left >= _TRACED_FROM or f is program
        self.program = program if keep else None  # Dropped if it disagrees with f.
        self._vectorised = self.left >= _VECTORISED_FROM
        self._f, self._shape = f, None
        self.left -= not self.is_costly  # To trace f is to call it once.
        self._bar = ProgressBar(progress, "sampling", "points", total=0)

    def __enter__(self) -> "Sampler":
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    def __call__(
        self, x: Float[np.ndarray, " a"], y: Float[np.ndarray, " b"], side: int = TILE
    ) -> Inexact[np.ndarray, "*out a b"]:
        """f on a tensor grid, where it must be finite."""
        return self._finite(self.grid(x, y, side), x[:, None], y[None])

    def finite_at(
        self, x: Float[np.ndarray, " p"], y: Float[np.ndarray, " p"]
    ) -> Inexact[np.ndarray, "*out p"]:
        """`at`, where f must be finite."""
        if self.program is None or len(x) > TILE:
            return self._finite(self.at(x, y), x, y)
        with self._batch(len(x)):  # A tile's diagonal, as its code is compiled already.
            tile = in_tiles(self.program.compiled, x, y, TILE, int)
            self._bar.advance(len(x))
        return self._finite(tile.diagonal(0, -2, -1), x, y)

    def affords(self, count: int) -> bool:
        """Whether the budget has room for that many samples, and for their checks."""
        checks = _CHECKS * (4 + count // (_HOST_CHUNK // 2)) * self._vectorised
        return count + checks * (self.program is None) <= self.left

    def grid(
        self,
        x: Float[np.ndarray, " a"],
        y: Float[np.ndarray, " b"],
        side: int = TILE,
        whole: bool = True,
    ) -> Inexact[np.ndarray, "*out a b"]:
        """f on a tensor grid. A small grid is padded to `side` points a side.

        If the grid stands for f as a `whole`, its values must not all underflow.
        """
        with self._batch(len(x) * len(y)):
            values = self._traced(x, y, side)
            if values is None:
                values = self._floating(self._grid_on_host(x, y))
        if whole:
            self.require_range()
        return values

    def require_range(self) -> None:
        """Refuse an f whose samples so far all underflow in JAX's precision."""
        require_range(np.asarray(self._largest), default_float(), "f")

    def _floating(self, values: np.ndarray) -> Inexact[np.ndarray, "..."]:
        """In JAX's precision, in which they must not overflow."""
        dtype = working_dtype(values.dtype)
        if values.dtype.kind in "fc" and values.dtype.itemsize > dtype.itemsize:
            size = abs(values).max(initial=0, where=np.isfinite(values))
            self._largest = max(self._largest, size)
            if size > 1:
                require_range(values, dtype, "f")
        return values.astype(dtype)

    def at(
        self, x: Float[np.ndarray, "*points"], y: Float[np.ndarray, "*points"]
    ) -> Inexact[np.ndarray, "*out_and_points"]:
        """f at any points. `grid` must have checked it first."""
        x, y = np.broadcast_arrays(x, y)
        shape, x, y = x.shape, x.ravel(), y.ravel()
        with self._batch(len(x)):
            if self.program is None:
                checked = np.linspace(0.13, 0.91, _CHECKS) * len(x)
                values = self._floating(self._on_host(x, y, checked.astype(int)))
            else:
                values = in_batches(self.program.compiled_at, x, y)
                self._bar.advance(len(x))
        return values.reshape(*values.shape[:-1], *shape)

    @contextlib.contextmanager
    def _batch(self, count: int) -> Iterator[None]:
        self._spend(count)
        self._bar.extend(count)
        with np.errstate(all="ignore"):  # The error for such values says it better.
            yield
        self.count += count

    def _spend(self, count: int) -> None:
        if count > self.left:
            raise BudgetError
        self.left -= count

    def _traced(self, x: np.ndarray, y: np.ndarray, side: int) -> np.ndarray | None:
        if self.program is None:
            return None
        values = in_tiles(self.program.compiled, x, y, side, self._bar.advance)
        proven = self.count > 0 or self._f is self.program
        if proven or agrees(self._f, self.program, x, y, values, self._spend):
            return values
        self.program = None
        self._bar.advance(-len(x) * len(y))
        return None

    def _grid_on_host(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        chunks, height = [], max(_HOST_CHUNK // len(y), 1)
        for rows in np.split(x, range(height, len(x), height)):
            checks = _FIRST_CHECKS if self._shape is None else _CHECKS
            i, j = plain.spots((len(rows), len(y)), checks)
            points = rows.repeat(len(y)), np.tile(y, len(rows))
            flat = self._on_host(*points, i * len(y) + j)
            require_size_limit((len(x) - 1, len(y) - 1), flat.shape[:-1])
            chunks.append(flat.reshape(*flat.shape[:-1], len(rows), len(y)))
        return np.concatenate(chunks, -2)

    def _on_host(
        self, x: np.ndarray, y: np.ndarray, checked: np.ndarray
    ) -> Inexact[np.ndarray, "*out p"]:
        if is_costly(self._f):
            rules = {"finite": not self._lenient, "lenient": self._lenient}
            values = self._f.at(x, y, self._bar.advance, **rules)
        else:
            values = self._plainly(x, y, checked)
        if self._shape not in (None, values.shape[:-1]):
            raise ValueError("f must return the same shape at every point.")
        self._shape = values.shape[:-1]
        return values

    def _plainly(
        self, x: np.ndarray, y: np.ndarray, checked: np.ndarray
    ) -> Inexact[np.ndarray, "*out p"]:
        """By one call with arrays, for as long as that works, or else by calls of f."""
        each = (
            functools.partial(plain.leniently, self._shape or ())
            if self._lenient
            else plain.one_by_one
        )

        def plainly(x: np.ndarray, y: np.ndarray) -> np.ndarray:
            self._spend(len(x))
            return each(self._f, x, y)

        values, tried = None, self._vectorised
        if tried:
            values = plain.all_at_once(self._f, x, y, checked, plainly)
        self._vectorised = values is not None
        if values is None:
            self._spend(len(x) * tried)
            values = each(self._f, x, y, self._bar.advance)
        else:
            self._bar.advance(len(x))
        return values

    def _finite(self, values: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Ask again, with Python floats: f may handle their ZeroDivisionError."""
        if np.isfinite(values).all():
            return values
        values, (x, y) = values.copy(), np.broadcast_arrays(x, y)
        for entry in map(tuple, np.argwhere(~np.isfinite(values))):
            place = entry[-x.ndim :]
            point = float(x[place]), float(y[place])
            if self._f is not self.program and not np.isfinite(values[entry]):
                with contextlib.suppress(Exception), np.errstate(all="ignore"):
                    self._spend(1)
                    again = plain.one_by_one(self._f, point[:1], point[1:])
                    np.copyto(values[..., *place, None], again)
            if not np.isfinite(values[entry]):
                raise plain.not_finite(point, values[entry])
        return values


def tabulate(
    f: Callable[..., Any], degree: tuple[int, int], ends: Array, progress: bool = False
) -> Inexact[Array, "*out n m"]:
    """f on the Chebyshev grid of that degree, inside a trace or outside."""
    require_size_limit(degree)
    program = trace(f, ends)
    if program is not None:
        require_size_limit(degree, program.shape)
        if in_trace(ends, program.consts):
            require_faithful(f, program, ends)
            return program.grid(*nodes(degree, ends))
    with Sampler(f, program, progress) as sample:
        x, y = nodes(degree, np.asarray(ends, float))
        values: Any = sample(x, y, min(max(degree) + 1, TILE))
    return values
