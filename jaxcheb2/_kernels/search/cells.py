"""Cut the square into cells, on each of which a series is one of a fixed, low degree.

Cells are about a wavelength wide, so a search costs the same on each, whatever the
series' degree, and one compiled search serves them all. They are expanded a band at a
time, and only where a cheap bound leaves something to find.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._runtime.jit import kernel
from ..._runtime.tracing import loop, namespace, to_numpy
from ..basis import einsum
from ..transform import fast_size, points, to_values

# The fastest term turns through this many radians across a cell.
_PHASE = 8
_SAMPLES_PER_CELL = 5
_CELLS_PER_BAND = 1024
# A band's cells along an axis, times the terms of that axis. This bounds its memory.
_TABLE = 2**19


class Cells(NamedTuple):
    """A band of cells."""

    models: tuple[Float[Array, "c d d"], ...]  # Each series, on each cell.
    ends: Float[Array, "c 2 2"]  # Where the cells lie in the square.
    bounds: Float[Array, " c"]  # The lower, the more promising. Padding has inf.


def cell_count(size: int) -> int:
    """The cells along an axis with that many terms."""
    return fast_size(math.ceil((size - 1) * math.pi / _PHASE))


def model_size(coeffs: Float[Array, "..."], *sizes: int) -> int:
    """The terms that a cell needs. Those of the fastest wave are J_k(_PHASE / 2)."""
    return min(max(*sizes, 3), 24 if coeffs.dtype == np.float64 else 16)


def intervals(count: int, dtype: np.dtype) -> Float[np.ndarray, "count 2"]:
    """The ends of the cells of an axis: equal in arccos, as wavelengths are."""
    return np.lib.stride_tricks.sliding_window_view(points(count), 2).astype(dtype)


def restriction(
    ends: Float[Array, "*b 2"], size: int, keep: int
) -> Float[Array, "size *b keep"]:
    """The first `keep` coefficients of each T_k, k < size, on the interval `ends`."""
    first, last = ends[..., :1], ends[..., 1:]
    middle, half = (last + first) / 2, (last - first) / 2

    def times_u(c: Array) -> Array:
        zero = jnp.zeros_like(c[..., :1])
        up = jnp.concatenate([zero, 2 * c[..., :1], c[..., 1:-1]], -1)
        down = jnp.concatenate([c[..., 1:], zero], -1)
        return middle * c + half * (up + down) / 2

    def step(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        return (pair[1], 2 * times_u(pair[1]) - pair[0]), pair[0]

    one = jnp.zeros((*ends.shape[:-1], keep), ends.dtype).at[..., 0].set(1)
    return jax.lax.scan(step, (one, times_u(one)), length=size)[1]


def on_intervals(
    coeffs: Float[Array, " n"], ends: Float[Array, "c 2"], keep: int
) -> Float[Array, "c keep"]:
    """The first `keep` coefficients of a series of one variable on each interval.

    The intervals are taken a band at a time, as the whole table would grow as n².
    """
    on_one = lambda ends: einsum(
        "i,id->d", coeffs, restriction(ends, len(coeffs), keep)
    )
    return jax.lax.map(on_one, ends, batch_size=max(_TABLE // len(coeffs), 1))


class _Bands(NamedTuple):
    """How rows × columns cells are grouped, height × width at a time."""

    rows: int
    columns: int
    height: int
    width: int

    @classmethod
    def of(cls, n: int, m: int) -> "_Bands":
        rows, columns = cell_count(n), cell_count(m)
        width = min(columns, _CELLS_PER_BAND, max(_TABLE // m, 1))
        height = min(rows, _CELLS_PER_BAND // width, max(_TABLE // n, 1))
        return cls(rows, columns, height, width)

    @property
    def across(self) -> int:
        return -(-self.columns // self.width)

    def filled(self, cells: Array, padding: float) -> Array:
        """One band's cells in a list, which has one length for all large series."""
        extra = (
            min(self.rows * self.columns, _CELLS_PER_BAND) - self.height * self.width
        )
        widths = [(0, extra)] + [(0, 0)] * (cells.ndim - 2)
        return jnp.pad(
            cells.reshape(-1, *cells.shape[2:]), widths, constant_values=padding
        )

    def group(self, table: Float[Array, "rows columns"]) -> Float[Array, "bands c"]:
        """A number for each cell, band by band, padded with inf."""
        widths = (0, -self.rows % self.height), (0, -self.columns % self.width)
        table = jnp.pad(table, widths, constant_values=np.inf)
        table = table.reshape(-1, self.height, self.across, self.width).swapaxes(1, 2)
        bands = table.reshape(-1, self.height, self.width)
        return jax.vmap(lambda band: self.filled(band, np.inf))(bands)


@kernel()
def lower_bounds(coeffs: Float[Array, "n m"]) -> Float[Array, "2 bands c"]:
    """A lower bound of the series on each cell, and one of its negative.

    In the angles arccos u and arccos v, bilinear interpolation with step h is wrong by
    at most h²/8 of the second derivative, which Σ k²|a| bounds.
    """
    bands = _Bands.of(*coeffs.shape)
    n, m = _SAMPLES_PER_CELL * bands.rows, _SAMPLES_PER_CELL * bands.columns
    values = to_values(coeffs, (n, m))
    i, j = np.ogrid[: coeffs.shape[0], : coeffs.shape[1]]
    i, j = (jnp.asarray(k, coeffs.dtype) for k in (i * np.pi / n, j * np.pi / m))
    margin = (abs(coeffs) * (i**2 + j**2)).sum() / 8
    window, stride = (_SAMPLES_PER_CELL + 1,) * 2, (_SAMPLES_PER_CELL,) * 2
    least = lambda a: jax.lax.reduce_window(
        a, np.inf, jax.lax.min, window, stride, "VALID"
    )
    return jnp.stack([bands.group(least(a) - margin) for a in (values, -values)])


@kernel()
def _expand(
    coeffs: Float[Array, "n m"], band: Int[Array, ""]
) -> tuple[Float[Array, "c d d"], Float[Array, "c 2 2"]]:
    """The series on each cell of a band, and the cells' ends."""
    (n, m), size = coeffs.shape, model_size(coeffs, *coeffs.shape)
    bands = _Bands.of(n, m)

    def stretch(count: int, index: Array, length: int) -> Array:
        chosen = index * length + jnp.arange(length)
        return jnp.take(intervals(count, coeffs.dtype), chosen, 0, mode="clip")

    across = stretch(bands.rows, band // bands.across, bands.height)
    along = stretch(bands.columns, band % bands.across, bands.width)
    if n == m:  # One loop for both axes compiles sooner.
        tables = restriction(jnp.concatenate([across, along]), n, size)
        in_x, in_y = jnp.split(tables, [len(across)], 1)
    else:
        in_x, in_y = restriction(across, n, size), restriction(along, m, size)
    models = einsum("akj,jbl->abkl", einsum("ij,iak->akj", coeffs, in_x), in_y)
    ends = jnp.stack(jnp.broadcast_arrays(across[:, None], along[None]), 2)
    return bands.filled(models, 0), bands.filled(ends, 0)


def sweep(
    series: tuple[Float[Array, "n m"], ...],
    bounds: Float[Array, "bands c"],
    visit: Callable[[Any, Cells], Any],
    state: Any,
) -> Any:
    """Fold `visit` over the bands, best first, while any is below `state.cutoff`."""
    xp = namespace(bounds)

    def next_band(carry: tuple[Any, Array]) -> tuple[Any, Array]:
        state, waiting = carry
        band = waiting.argmin().astype(np.int32)
        models, ends = zip(*(_expand(coeffs, band) for coeffs in series), strict=True)
        state = visit(state, Cells(models, ends[0], bounds[band]))
        return state, xp.where(xp.arange(len(waiting)) == band, np.inf, waiting)

    promising = lambda carry: carry[1].min() < to_numpy(carry[0].cutoff)
    return loop(promising, next_band, (state, bounds.min(1)))[0]
