"""The refinement loop outside a trace, where the buffer grows with the grid."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from .._inputs.precision import default_float, precision
from .._kernels.interval import from_unit
from .._kernels.rectangle import nodes
from .._runtime.limits import fits_size_limit
from .._runtime.padding import MAX_PADDED_OUTPUTS, STANDARD_DEGREES, resize
from .._sampling import TILE, Sampler
from .noise import MOST_SAMPLES, recognise
from .options import Options
from .outcome import Outcome
from .scatter import scatter
from .survey import PROBES, Survey, survey
from .verdict import conclude

Axes = Bool[np.ndarray, " 2"]

# Up to this degree buffers are square, as a new shape costs far more than the zeros.
_SQUARE_UP_TO = 512
# Where samples are dear, only these probes are taken: 4 on each worst line, and 8 more.
_FEW_PROBES = np.diag(np.arange(PROBES) > 2)
_FEW_PROBES[0, 1:5] = _FEW_PROBES[1:5, 0] = True


def _doubled(
    sample: Sampler,
    values: Inexact[np.ndarray, "k n m"],
    ends: Float[np.ndarray, "2 2"],
    axes: Bool[np.ndarray, " 2"],
) -> Inexact[np.ndarray, "k i j"]:
    """Double the grid along those axes, sampling only the new points."""
    i, j = (1 + axes).tolist()
    x, y = nodes((i * (values.shape[-2] - 1), j * (values.shape[-1] - 1)), ends)
    parts: list[tuple[slice, slice, np.ndarray]] = [(np.s_[::i], np.s_[::j], values)]
    if axes[0]:
        parts.append((np.s_[1::2], np.s_[:], sample(x[1::2], y)))
    if axes[1]:
        parts.append((np.s_[::i], np.s_[1::2], sample(x[::i], y[1::2])))
    dtype = np.result_type(*(part for _, _, part in parts))
    merged = np.empty((*values.shape[:-2], len(x), len(y)), dtype)
    for rows, columns, part in parts:
        merged[:, rows, columns] = part.reshape(len(values), *part.shape[-2:])
    return merged


def _buffer(values: np.ndarray, grid: Int[np.ndarray, " 2"]) -> tuple[np.ndarray, bool]:
    """The samples, spread over the ladder's first rung at least, with zeros between.

    Also whether that is the one buffer, and compiled shape, of all coarse grids.
    """
    least = STANDARD_DEGREES[0] if len(values) <= MAX_PADDED_OUTPUTS else TILE - 1
    if least < grid.max() <= _SQUARE_UP_TO and len(values) == 1:
        least = grid.max()
    n, m = np.maximum(grid, least).tolist()
    shared = n == m == STANDARD_DEGREES[0]
    if grid.min() >= least:
        return values, shared
    buffer = np.zeros((len(values), n + 1, m + 1), values.dtype)
    buffer[:, :: n // grid[0], :: m // grid[1]] = values
    return buffer, shared


class Judge:
    """Says what to do with a full grid of samples, whose outputs lie along one axis."""

    def __init__(
        self,
        sample: Sampler,
        ends: Float[np.ndarray, "2 2"],
        options: Options,
        shape: tuple[int, ...],
    ) -> None:
        self._sample, self._ends, self._options = sample, ends, options
        self._shape, self._scatter = shape, None
        self._top, self._limit = np.array([options.top, options.limit], np.int32)
        self._probes = _FEW_PROBES if options.frugal else np.ones_like(_FEW_PROBES)
        if sample.affords(6 * TILE**2):
            self._scatter = scatter(sample.program, sample, ends)

    def _allowed(self, wanted: Any, grid: np.ndarray) -> Axes:
        axes = np.asarray(wanted) & (grid < self._top)
        return axes & fits_size_limit(tuple((grid << axes).tolist()), self._shape)

    def _affordable(self, axes: Axes, grid: np.ndarray) -> Axes:
        """Those axes, or else the coarser of them, or else none."""
        for tried in (
            axes,
            axes & (np.arange(2) == np.where(axes, grid, np.inf).argmin()),
        ):
            new = ((grid << tried) + 1).prod(dtype=int) - (grid + 1).prod(dtype=int)
            if self._sample.affords(new + self._probes.sum() + MOST_SAMPLES):
                return tried
        return np.zeros(2, bool)

    def _probed(self, found: Survey, outputs: int) -> Inexact[np.ndarray, "k a b"]:
        """f at the probes, with NaN at those that are left out."""
        x, y = from_unit(np.asarray(found.probes, float), self._ends[:, None])
        if not self._options.frugal:
            return self._sample(x, y).reshape(outputs, PROBES, PROBES)
        i, j = self._probes.nonzero()
        values = self._sample.finite_at(x[i], y[j]).reshape(outputs, -1)
        table = np.full((outputs, PROBES, PROBES), np.nan, values.dtype)
        table[:, i, j] = values
        return table

    def _step(self, values: Inexact[np.ndarray, "k n m"]) -> Outcome | Axes:
        """The end, or the axes to double."""
        sample, options = self._sample, self._options
        grid, real = np.array(values.shape[1:], np.int32) - 1, precision(values)
        tolerances = np.array(options.tolerances(values.dtype), real)
        known = np.zeros(len(values), real) if self._scatter is None else self._scatter
        buffer, shared = _buffer(values, grid)
        box = self._ends.astype(default_float())
        found = survey(buffer, grid, self._top, box, tolerances, known, shared)
        wanted = ~np.asarray(found.resolved)
        may_be_noise = wanted.any() and np.asarray(found.is_flat)[wanted].all()
        spare = self._probes.sum() + MOST_SAMPLES
        look = may_be_noise and sample.affords(spare)
        if look and (noise := recognise(sample, values, self._ends, found, options)):
            noise = noise._replace(coeffs=noise.coeffs.astype(values.dtype))
            return noise.with_shape(self._shape)
        if (axes := self._affordable(self._allowed(wanted, grid), grid)).any():
            return axes
        probed = self._probed(found, len(values))
        verdict = jax.tree.map(
            np.asarray,
            conclude(buffer, grid, found, probed, self._limit, tolerances[1], shared),
        )
        # A few probes alone vouch for nothing.
        passed = bool(verdict.passed) and not (options.frugal and wanted.any())
        allowed = self._allowed(verdict.refine | (wanted & ~np.bool(passed)), grid)
        if (axes := self._affordable(allowed, grid)).any():
            return axes
        coeffs = resize(verdict.coeffs, tuple(verdict.degree.tolist()))
        outcome = Outcome(
            coeffs, float(verdict.error), passed, None, bool(allowed.any())
        )
        return outcome.with_shape(self._shape)

    def if_final(self, values: Inexact[np.ndarray, "k n m"]) -> Outcome | None:
        """The outcome, unless a finer grid may do better."""
        if not self._sample.affords(2 * self._probes.sum() + MOST_SAMPLES):
            return None
        step = self._step(values)
        if isinstance(step, Outcome) and (step.passed or not step.out_of_samples):
            return step
        return None

    def to_the_end(self, values: Inexact[np.ndarray, "k n m"]) -> Outcome:
        """Refine until the series passes its check, or no grid is left to try."""
        while not isinstance(step := self._step(values), Outcome):
            values = _doubled(self._sample, values, self._ends, step)
        return step


def refine(
    sample: Sampler, ends: Float[np.ndarray, "2 2"], options: Options
) -> Outcome:
    """From the first grid to the end."""
    first = sample(*nodes(options.first, ends))
    judge = Judge(sample, ends, options, first.shape[:-2])
    return judge.to_the_end(first.reshape(-1, *first.shape[-2:]))
