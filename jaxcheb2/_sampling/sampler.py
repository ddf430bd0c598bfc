"""Values of a user's function on tensor grids, whether it is JAX code or not."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Inexact

from .._checks import in_trace, require_room
from .._inputs import require_range, working_dtype
from .._kernels.rectangle import nodes
from . import plain
from .program import Program
from .tiles import TILE, in_tiles
from .tracing import agrees, require_faithful, trace

_HOST_CHUNK = 2**16


class Sampler:
    """Samples f outside a trace, into NumPy, and insists on finite values."""

    def __init__(
        self, f: Callable[..., Any], program: Program | None, progress: bool = False
    ) -> None:
        self.count = 0
        self.program = program  # Dropped if it disagrees with f.
        self._f, self._vectorised, self._shape, self._bar = f, True, None, None
        if progress:
            from tqdm.auto import tqdm  # noqa: PLC0415 (slow to import)

            self._bar = tqdm(desc="sampling", unit=" points", total=0)

    def __enter__(self) -> "Sampler":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def __call__(
        self, x: Float[np.ndarray, " a"], y: Float[np.ndarray, " b"], side: int = TILE
    ) -> Inexact[np.ndarray, "*out a b"]:
        """f on a tensor grid. A small grid is padded to `side` points a side."""
        if self._bar is not None:
            self._bar.total += len(x) * len(y)
        with np.errstate(all="ignore"):  # The error for such values says it better.
            values = self._traced(x, y, side)
            values = self._on_host(x, y) if values is None else values
            if not np.isfinite(values).all():
                values = self._mended(values.copy(), x, y)
        self.count += len(x) * len(y)
        return values

    def _advance(self, count: int) -> None:
        if self._bar is not None:
            self._bar.update(count)

    def _traced(self, x: np.ndarray, y: np.ndarray, side: int) -> np.ndarray | None:
        if self.program is None:
            return None
        values = in_tiles(self.program.compiled, x, y, side, self._advance)
        proven = self.count > 0 or self._f is self.program
        if proven or agrees(self._f, self.program, x, y, values):
            return values
        self.program = None
        self._advance(-len(x) * len(y))
        return None

    def _on_host(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        chunks, height = [], max(_HOST_CHUNK // len(y), 1)
        for start in range(0, len(x), height):
            chunk = self._rows(x[start : start + height], y)
            if self._shape not in (None, chunk.shape[:-2]):
                raise ValueError("f must return the same shape at every point.")
            self._shape = chunk.shape[:-2]
            require_room((len(x) - 1, len(y) - 1), self._shape)
            chunks.append(chunk)
        values = np.concatenate(chunks, -2)
        require_range(values, working_dtype(values.dtype), "f")
        return values.astype(working_dtype(values.dtype))

    def _rows(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        checks = 16 if self._shape is None else 4
        values = plain.all_at_once(self._f, x, y, checks) if self._vectorised else None
        if values is not None:
            self._advance(len(x) * len(y))
            return values
        self._vectorised = False
        points = x.repeat(len(y)), np.tile(y, len(x))
        flat = plain.one_by_one(self._f, *points, self._advance)
        return flat.reshape(*flat.shape[:-1], len(x), len(y))

    def _mended(self, values: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Ask again, with Python floats: f may handle their ZeroDivisionError."""
        for *output, i, j in np.argwhere(~np.isfinite(values)):
            if self._f is not self.program and not np.isfinite(values[*output, i, j]):
                with contextlib.suppress(Exception):
                    again = plain.one_by_one(self._f, [float(x[i])], [float(y[j])])
                    np.copyto(values[..., i, j, None], again)
            if not np.isfinite(value := values[*output, i, j]):
                raise ValueError(
                    f"f is not finite at (x, y) = ({x[i]}, {y[j]}), where it gives "
                    f"{value}. Choose a domain on which f is smooth and finite, its "
                    "edges included, or give f its limiting value there."
                )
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
            require_faithful(f, program, ends)
            return program.grid(*nodes(degree, ends))
    with Sampler(f, program, progress) as sample:
        x, y = nodes(degree, np.asarray(ends, float))
        values: Any = sample(x, y, min(max(degree) + 1, TILE))
    return values
