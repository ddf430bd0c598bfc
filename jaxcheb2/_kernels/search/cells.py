"""Cut the square into cells, on each of which a series has a fixed, low degree.

T_k(cos t) is cos kt, so cells of equal width in t = arccos u hold equal numbers of the
series' shortest wavelength. They are made a little over one wavelength wide. The series
is re-expanded on each, mapped to the square, and truncated to a short *local model*.

All the models at once could take far more memory than the series. So the cells are
expanded one *band* at a time, which is a rectangular block of them. A cheap lower bound
on every cell puts the bands in order, and shows which need not be expanded at all.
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
from ..backend.compiler import einsum
from ..transform import chebyshev_points, next_fast_size, to_values

# The phase of the highest term advances by at most this many radians across a cell.
_PHASE_PER_CELL = 8

# The terms of a local model along each axis. They are derived from the phase: the
# highest term has local coefficients of about J_k(_PHASE_PER_CELL / 2), and those
# Bessel values are below eps from these k on.
_FLOAT64_MODEL_SIZE = 24
_FLOAT32_MODEL_SIZE = 16

# The searches read the slope and the curvature of a model, so it has those terms.
_MIN_MODEL_SIZE = 3

# The steps across a cell of the grid that `lower_bounds` samples. The bounds hold for
# any number, and more steps make them tighter. It affects only speed.
_STEPS_PER_CELL = 5

# The limits on a band: its number of cells, and along each axis its cells times the
# terms of the series. They affect only speed and memory.
_MAX_BAND_CELLS = 1024
_MAX_BAND_TABLE = 2**19


class CellBand(NamedTuple):
    """The cells that are searched together.

    Attributes:
        models: For each series, its local model on each cell.
        ends: The intervals of u and v that each cell covers.
        bounds: For each cell, a lower bound of the quantity that is being searched. It
            is infinite for the cells that only pad the band.
    """

    models: tuple[Float[Array, "c d d"], ...]
    ends: Float[Array, "c 2 2"]
    bounds: Float[Array, " c"]


def cell_count(size: int) -> int:
    """The number of cells along an axis on which the series has `size` terms."""
    return next_fast_size(math.ceil((size - 1) * math.pi / _PHASE_PER_CELL))


def model_size(coeffs: Float[Array, "..."]) -> int:
    """The number of terms, along each axis, of this series' local models."""
    enough = _FLOAT64_MODEL_SIZE if coeffs.dtype == np.float64 else _FLOAT32_MODEL_SIZE
    return min(max(*coeffs.shape, _MIN_MODEL_SIZE), enough)


def cell_ends(count: int, dtype: np.dtype) -> Float[np.ndarray, "count 2"]:
    """The ends of `count` cells along an axis. They are successive Chebyshev points."""
    edges = chebyshev_points(count)
    return np.lib.stride_tricks.sliding_window_view(edges, 2).astype(dtype)


def restriction_matrices(
    ends: Float[Array, "*b 2"], size: int, keep: int
) -> Float[Array, "size *b keep"]:
    """For k < size, the first `keep` coefficients of T_k on each interval of `ends`.

    On an interval u = middle + half · s. The three-term recurrence in u is carried out
    on Chebyshev series in s.
    """
    first, last = ends[..., :1], ends[..., 1:]
    middle = (last + first) / 2
    half = (last - first) / 2

    def times_u(c: Array) -> Array:
        # s T_j = (T_{j+1} + T_{j-1}) / 2, but s T_0 = T_1.
        zero = jnp.zeros_like(c[..., :1])
        raised = jnp.concatenate([zero, 2 * c[..., :1], c[..., 1:-1]], -1)
        lowered = jnp.concatenate([c[..., 1:], zero], -1)
        return middle * c + half * (raised + lowered) / 2

    def step(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        previous, current = pair
        return (current, 2 * times_u(current) - previous), previous

    one = jnp.zeros((*ends.shape[:-1], keep), ends.dtype).at[..., 0].set(1)
    return jax.lax.scan(step, (one, times_u(one)), length=size)[1]


def local_models_1d(
    coeffs: Float[Array, " n"], ends: Float[Array, "c 2"], keep: int
) -> Float[Array, "c keep"]:
    """The first `keep` coefficients of a series of one variable on each interval.

    The intervals are taken a band at a time, as all their matrices would grow as n².
    """

    def local_model(ends: Float[Array, " 2"]) -> Float[Array, " keep"]:
        return einsum("i,id->d", coeffs, restriction_matrices(ends, len(coeffs), keep))

    band_size = max(_MAX_BAND_TABLE // len(coeffs), 1)
    return jax.lax.map(local_model, ends, batch_size=band_size)


class _BandTiling(NamedTuple):
    """How a grid of rows × columns cells is tiled by bands of height × width cells."""

    rows: int
    columns: int
    height: int
    width: int

    @classmethod
    def for_shape(cls, n: int, m: int) -> "_BandTiling":
        """The tiling for a series of n × m terms."""
        rows = cell_count(n)
        columns = cell_count(m)
        width = min(columns, _MAX_BAND_CELLS, max(_MAX_BAND_TABLE // m, 1))
        height = min(rows, _MAX_BAND_CELLS // width, max(_MAX_BAND_TABLE // n, 1))
        return cls(rows=rows, columns=columns, height=height, width=width)

    @property
    def bands_per_row(self) -> int:
        return -(-self.columns // self.width)

    def flatten_band(self, cells: Array, padding: float) -> Array:
        """Merge the axes (height, width) of one band, and pad the list of cells.

        Its length is the same for all large series, so they share a compiled search.
        """
        length = min(self.rows * self.columns, _MAX_BAND_CELLS)
        widths = [(0, length - self.height * self.width)] + [(0, 0)] * (cells.ndim - 2)
        flat = cells.reshape(-1, *cells.shape[2:])
        return jnp.pad(flat, widths, constant_values=padding)

    def group_by_band(
        self, table: Float[Array, "rows columns"]
    ) -> Float[Array, "bands c"]:
        """Put the numbers of each band's cells in one row, padded with inf."""
        widths = (0, -self.rows % self.height), (0, -self.columns % self.width)
        table = jnp.pad(table, widths, constant_values=np.inf)
        table = table.reshape(-1, self.height, self.bands_per_row, self.width)
        bands = table.swapaxes(1, 2).reshape(-1, self.height, self.width)
        return jax.vmap(lambda band: self.flatten_band(band, np.inf))(bands)


@kernel()
def lower_bounds(coeffs: Float[Array, "n m"]) -> Float[Array, "2 bands c"]:
    """A lower bound of the series on each cell, and one of its negative.

    The series is sampled on a Chebyshev grid, which is uniform in the angles arccos u
    and arccos v. In those, bilinear interpolation with step h is wrong by at most h²/8
    times the second derivative, which Σ k²|a| bounds. The interpolant is least at a
    sample. So the least sample minus that error is a bound, rigorous but for rounding.
    """
    tiling = _BandTiling.for_shape(*coeffs.shape)
    steps_u = _STEPS_PER_CELL * tiling.rows
    steps_v = _STEPS_PER_CELL * tiling.columns
    values = to_values(coeffs, (steps_u, steps_v))
    i, j = np.ogrid[: coeffs.shape[0], : coeffs.shape[1]]
    phase_step_u = jnp.asarray(i * np.pi / steps_u, coeffs.dtype)
    phase_step_v = jnp.asarray(j * np.pi / steps_v, coeffs.dtype)
    error = (abs(coeffs) * (phase_step_u**2 + phase_step_v**2)).sum() / 8

    def bound(samples: Array) -> Float[Array, "bands c"]:
        # Neighbouring cells share the samples on their common edge.
        window = (_STEPS_PER_CELL + 1,) * 2
        strides = (_STEPS_PER_CELL,) * 2
        least = jax.lax.reduce_window(
            samples, np.inf, jax.lax.min, window, strides, "VALID"
        )
        return tiling.group_by_band(least - error)

    return jnp.stack([bound(samples) for samples in (values, -values)])


@kernel()
def _expand_band(
    coeffs: Float[Array, "n m"], band: Int[Array, ""]
) -> tuple[Float[Array, "c d d"], Float[Array, "c 2 2"]]:
    """The local model on each cell of a band, and the ends of those cells."""
    n, m = coeffs.shape
    size = model_size(coeffs)
    tiling = _BandTiling.for_shape(n, m)

    def ends_along_axis(count: int, position: Array, length: int) -> Array:
        indices = position * length + jnp.arange(length)
        # A band may pass the last cell. The repeats of that cell have infinite bounds.
        return jnp.take(cell_ends(count, coeffs.dtype), indices, 0, mode="clip")

    ends_u = ends_along_axis(tiling.rows, band // tiling.bands_per_row, tiling.height)
    ends_v = ends_along_axis(tiling.columns, band % tiling.bands_per_row, tiling.width)
    if n == m:
        # One loop for both axes compiles sooner than two.
        both = restriction_matrices(jnp.concatenate([ends_u, ends_v]), n, size)
        restrict_u, restrict_v = jnp.split(both, [len(ends_u)], 1)
    else:
        restrict_u = restriction_matrices(ends_u, n, size)
        restrict_v = restriction_matrices(ends_v, m, size)
    strips = einsum("ij,iak->akj", coeffs, restrict_u)
    models = einsum("akj,jbl->abkl", strips, restrict_v)
    ends = jnp.stack(jnp.broadcast_arrays(ends_u[:, None], ends_v[None]), 2)
    return tiling.flatten_band(models, padding=0), tiling.flatten_band(ends, padding=0)


def search_bands(
    series: tuple[Float[Array, "n m"], ...],
    bounds: Float[Array, "bands c"],
    search_band: Callable[[Any, CellBand], Any],
    state: Any,
) -> Any:
    """Fold `search_band` over the bands, in ascending order of their least bound.

    The state must have a field `cutoff`. The loop ends when no band that is left has a
    bound below it.
    """
    xp = namespace(bounds)

    def any_below_cutoff(carry: tuple[Any, Array]) -> Any:
        state, band_bounds = carry
        return band_bounds.min() < to_numpy(state.cutoff)

    def search_next(carry: tuple[Any, Array]) -> tuple[Any, Array]:
        state, band_bounds = carry
        band = band_bounds.argmin().astype(np.int32)
        expansions = (_expand_band(coeffs, band) for coeffs in series)
        models, ends = zip(*expansions, strict=True)
        state = search_band(
            state, CellBand(models=models, ends=ends[0], bounds=bounds[band])
        )
        # An infinite bound marks the band as done.
        return state, xp.where(xp.arange(len(band_bounds)) == band, np.inf, band_bounds)

    state, _ = loop(any_below_cutoff, search_next, (state, bounds.min(1)))
    return state
