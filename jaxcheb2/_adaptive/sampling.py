"""Values of a user's function on tensor grids, whether it is JAX code or not."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._checks import in_trace, require_room, traced
from .._inputs import default_float, require_range, working_dtype
from .._kernels.rectangle import nodes
from . import plain
from .cache import compiled
from .program import Program

# JAX functions are sampled in tiles of these two sides, so they compile twice at most.
TILE, _LARGE_TILE = 33, 129
_HOST_CHUNK = 2**16

_NEEDS_JAX = (
    "Inside jit, grad or vmap, f must be JAX code. Write it with jax.numpy, or make "
    "the series outside the trace."
)


def trace(f: Callable[..., Any], ends: Array) -> Program | None:
    """Trace f, or return None if it must be called with plain numbers.

    The package's own functions come as a `Program`, and are never checked.
    """
    if not callable(f):
        raise TypeError(f"f must be a function f(x, y), not {type(f).__name__}.")
    try:
        return f if isinstance(f, Program) else Program(f)
    except Exception as error:
        # Libraries refuse tracers in many ways. If the exception is f's own, the
        # call with plain numbers raises it again.
        if not in_trace(ends):
            return None
        if isinstance(error, jax.errors.JAXTypeError):
            error.add_note(_NEEDS_JAX)
        raise


def _in_tiles(
    tile: Callable[..., Array],
    x: np.ndarray,
    y: np.ndarray,
    side: int = TILE,
    advance: Callable[[int], Any] = int,
) -> Inexact[np.ndarray, "*out a b"]:
    side = _LARGE_TILE if min(len(x), len(y)) >= _LARGE_TILE - 1 else side
    padded = (z.take(np.arange(len(z) + -len(z) % side), mode="clip") for z in (x, y))
    xs, ys = (z.astype(default_float()).reshape(-1, side) for z in padded)
    rows = []
    for index, row in enumerate(xs):
        # Start a whole row of tiles before waiting for the first.
        rows.append(np.concatenate([tile(row, column) for column in ys], -1))
        advance(min(side, len(x) - index * side) * len(y))
    return np.concatenate(rows, -2)[..., : len(x), : len(y)]


def _checks_for(program: Program) -> int:
    """How many plain calls a trace is compared with."""
    if program.uses("while", "scan", "cond"):
        return 2  # Each plain call compiles these anew.
    # A value that goes nowhere may have gone to code that refused it, in silence. And
    # f that needs no function of JAX costs next to nothing to call.
    return 64 if program.drops_values or program.is_arithmetic else 4


def _neighbours(z: Float[np.ndarray, " a"], index: int) -> Float[np.ndarray, " tile"]:
    """The points within a few roundings of z[index]."""
    steps = (np.arange(TILE) - TILE // 2) * float(np.finfo(default_float()).eps)
    return np.clip(z[index] + steps * abs(z).max(), z.min(), z.max())


def _agrees(
    f: Callable[..., Any], program: Program, x: np.ndarray, y: np.ndarray, values: Any
) -> bool:
    """Whether the program's `values` on a grid are, to rounding, what f gives there."""
    slack = plain.rounding(values, program.eps)
    chosen = plain.spots(values.shape, _checks_for(program))
    for i, j in np.split(chosen, [2], 1):  # A costly f should be found out early.
        if not len(i):
            break
        with jax.debug_nans(False):
            expected = plain.as_reference(f, x[i], y[j])
        if expected.shape[:-1] != program.shape:
            return False
        for k in np.flatnonzero(plain.differ(values[..., i, j], expected, slack)):
            # f may magnify rounding errors. Its values close by show how much.
            near = _in_tiles(
                compiled(program), _neighbours(x, i[k]), _neighbours(y, j[k])
            )
            value = values[..., i[k], j[k], None]
            scatter = abs(near - value[..., None]).max((-2, -1))[..., None]
            if plain.differ(value, expected[..., k, None], slack + 2 * scatter).any():
                return False
    return True


def require_faithful(f: Callable[..., Any], program: Program, ends: Array) -> None:
    """Inside a trace, refuse an f that its trace misrepresents, if that can be told.

    It cannot be if f or the domain depends on a value that is not known yet.
    """
    if f is program or program.jaxpr.effects:
        return
    known = lambda tree: jax.tree.map(
        lambda a: jax.lax.stop_gradient(a) if traced(a) else a, tree
    )
    agrees = True
    # An f that cannot be called at all here, as it needs a mapped axis, gets the doubt.
    with jax.ensure_compile_time_eval(), contextlib.suppress(Exception):
        consts, ends = known((program.consts, ends))
        if not traced(consts, ends):
            program = program.with_consts(consts)
            x, y = nodes((TILE - 1, TILE - 1), np.asarray(ends, float))
            values = _in_tiles(compiled(program), x, y)
            with np.errstate(all="ignore"):
                agrees = _agrees(lambda x, y: known(f(x, y)), program, x, y, values)
    if not agrees:
        raise TypeError(
            "f gives other values when it is traced than when it is called with "
            "numbers. It may catch exceptions, print its arguments or draw random "
            f"numbers. {_NEEDS_JAX}"
        )


class Sampler:
    """Samples f outside a trace, into NumPy, and insists on finite values."""

    def __init__(
        self, f: Callable[..., Any], program: Program | None, progress: bool = False
    ) -> None:
        self.count = 0
        self.program = program  # Dropped if it disagrees with f.
        self._f, self._vectorised, self._shape, self._bar = f, True, None, None
        self._tile = program and compiled(program)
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
        if self.program is None or self._tile is None:
            return None
        values = _in_tiles(self._tile, x, y, side, self._advance)
        proven = self.count > 0 or self._f is self.program
        if proven or _agrees(self._f, self.program, x, y, values):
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
