"""Values of a user's function on tensor grids, whether it is JAX code or not."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._checks import in_trace, require_room
from .._inputs import as_numbers, default_float, require_range, working_dtype
from .._kernels.rectangle import nodes
from .program import Program

# JAX functions are sampled in tiles of these two sides, so they compile twice at most.
TILE, _LARGE_TILE = 33, 129
_HOST_CHUNK = 2**16


def trace(f: Callable[..., Any], ends: Array) -> Program | None:
    """Trace f, or return None if it must be called with plain numbers."""
    if not callable(f):
        raise TypeError(f"f must be a function f(x, y), not {type(f).__name__}.")
    try:
        return Program(f)
    except Exception as error:
        # Libraries refuse tracers in many ways. If the exception is f's own, the
        # call with plain numbers raises it again.
        if not in_trace(ends):
            return None
        if isinstance(error, jax.errors.JAXTypeError):
            error.add_note(
                "Inside jit, grad or vmap, f must be JAX code. Write it with "
                "jax.numpy, or make the series outside the trace."
            )
        raise


class Sampler:
    """Samples f outside a trace, into NumPy, and insists on finite values."""

    def __init__(
        self, f: Callable[..., Any], program: Program | None, progress: bool = False
    ) -> None:
        self.count = 0
        self._f, self._vectorised, self._bar = f, True, None
        self._grid = program and program.compiled()
        self._consts = program and [jax.device_put(c) for c in program.consts]
        self._shape = program and program.shape
        if progress:
            from tqdm.auto import tqdm  # noqa: PLC0415 (slow to import)

            self._bar = tqdm(desc="sampling", unit=" points", total=0)

    def __enter__(self) -> "Sampler":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def __call__(
        self, x: Float[np.ndarray, " a"], y: Float[np.ndarray, " b"], tile: int = TILE
    ) -> Inexact[np.ndarray, "*out a b"]:
        """f on a tensor grid. A small grid is padded to `tile` points a side."""
        if self._bar is not None:
            self._bar.total += len(x) * len(y)
        if self._grid is None:
            with np.errstate(all="ignore"):  # The error below says it better.
                values = self._on_host(x, y)
        else:
            values = self._in_tiles(self._grid, x, y, tile)
        if not np.isfinite(values).all():
            *_, i, j = where = tuple(np.argwhere(~np.isfinite(values))[0])
            raise ValueError(
                f"f is not finite at (x, y) = ({x[i]}, {y[j]}), where it gives "
                f"{values[where]}. Choose a domain on which f is smooth and finite, "
                "its edges included, or give f its limiting value there."
            )
        self.count += len(x) * len(y)
        return values

    def _advance(self, count: int) -> None:
        if self._bar is not None:
            self._bar.update(count)

    def _in_tiles(
        self, grid: Callable[..., Array], x: np.ndarray, y: np.ndarray, tile: int
    ) -> np.ndarray:
        side = _LARGE_TILE if min(len(x), len(y)) >= _LARGE_TILE - 1 else tile
        padded = (
            z.take(np.arange(len(z) + -len(z) % side), mode="clip") for z in (x, y)
        )
        xs, ys = (z.astype(default_float()).reshape(-1, side) for z in padded)
        rows = []
        for index, row in enumerate(xs):
            # Start a whole row of tiles before waiting for the first.
            tiles = [grid(self._consts, row, column) for column in ys]
            rows.append(np.concatenate(tiles, -1))
            self._advance(min(side, len(x) - index * side) * len(y))
        return np.concatenate(rows, -2)[..., : len(x), : len(y)]

    def _on_host(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        chunks, total = [], len(x) * len(y)
        for start in range(0, total, _HOST_CHUNK):
            i, j = np.divmod(np.arange(start, min(start + _HOST_CHUNK, total)), len(y))
            chunk = self._all_at_once(x[i], y[j]) if self._vectorised else None
            self._vectorised = chunk is not None
            if chunk is None:
                chunk = self._one_by_one(x[i], y[j], self._advance)
            require_room((len(x) - 1, len(y) - 1), chunk.shape[:-1])
            chunks.append(chunk)
        values = np.concatenate(chunks, -1)
        require_range(values, working_dtype(values.dtype), "f")
        values = values.astype(working_dtype(values.dtype))
        return values.reshape(*values.shape[:-1], len(x), len(y))

    def _one_by_one(
        self, x: np.ndarray, y: np.ndarray, advance: Callable[[int], None]
    ) -> np.ndarray:
        results = []
        for point in zip(x, y, strict=True):
            results.append(self._f(*point))
            advance(1)
        values = np.moveaxis(as_numbers(results, "The result of f"), 0, -1)
        if self._shape not in (None, values.shape[:-1]):
            raise ValueError("f must return the same shape at every point.")
        self._shape = values.shape[:-1]
        return values

    def _all_at_once(self, x: np.ndarray, y: np.ndarray) -> np.ndarray | None:
        """Call f on arrays, if that agrees with calling it on scalars.

        f is promised scalars, and `np.max([x, y])` means something else for arrays.
        """
        some = (np.array([0, 0.23, 0.41, 0.87, 1]) * (len(x) - 1)).astype(int)
        expected = self._one_by_one(x[some], y[some], lambda _: None)
        try:
            values = as_numbers(self._f(x.copy(), y.copy()), "The result of f")
        except Exception:
            return None
        if values.shape != (*expected.shape[:-1], len(x)):
            return None
        slack = 1e-12 * np.abs(values).max(
            -1, keepdims=True, where=np.isfinite(values), initial=0
        )
        if not np.isclose(values[..., some], expected, 0, slack, equal_nan=True).all():
            return None
        self._advance(len(x))
        return values


def tabulate(
    f: Callable[..., Any], degree: tuple[int, int], ends: Array, progress: bool = False
) -> Inexact[Array, "*out n m"]:
    """f on the Chebyshev grid of that degree, inside a trace or outside."""
    require_room(degree)
    program = trace(f, ends)
    if program is not None:
        require_room(degree, program.shape)
        if in_trace(ends, program.consts):
            return program.grid(program.consts, *nodes(degree, ends))
    with Sampler(f, program, progress) as sample:
        x, y = nodes(degree, np.asarray(ends, float))
        values: Any = sample(x, y, min(max(degree) + 1, TILE))
    return values
