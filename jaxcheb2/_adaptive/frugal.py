"""The refinement loop for when samples are dear: a black box, or a small budget.

Doubling a degree wastes up to three quarters of a grid. So the next Chebyshev grid's
new points are added in three instalments, which keep interpolation well-conditioned.
Every sample still serves all later grids, and a tighter tolerance. The error is
foretold from the decay of the last coefficients, and checked at a few points: some
spread out, and some where f is roughest. Where the coefficients do not decay, `eager`
judges. The constants are empirical.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int
from numpy.polynomial.chebyshev import chebval2d, chebvander

from .._kernels.interval import from_unit
from .._kernels.transform import points
from .._runtime.limits import fits_size_limit
from .._runtime.padding import resize
from .._sampling import Sampler
from . import eager
from .options import Options, full_grid
from .outcome import Outcome

Table = Inexact[np.ndarray, "k n m"]
Sizes = Float[np.ndarray, " k"]
Axes = Bool[np.ndarray, " 2"]
Degrees = Int[np.ndarray, " 2"]

# From here on there are only full grids, whose transform is fast.
_DOUBLE_FROM = 128
# f is not taken for a constant on a coarser grid than this.
_CONSTANT_FROM = 16
# The series is checked at this many points, whose angles over π form a lattice,
_SPREAD = 8
_LATTICE = (np.outer([1, 3], np.arange(_SPREAD)) % _SPREAD + [[0.41], [0.63]]) / _SPREAD
# and in the four cells around each axis's roughest node, this far across them.
_ACROSS = np.array([0.47, 0.53])
_MOST_PROBES = _SPREAD + 2 * 4


def _next(n: int) -> int:
    """4, 6, 8, 10, 12, 16, 20, 24, 32, ..."""
    half = full_grid(n + 1) // 2
    sizes = (half + max(half // 4, 2), half + half // 2, 2 * half)
    return min(size for size in sizes if size > n)


@functools.cache
def _nodes(n: int) -> Float[np.ndarray, " n+1"]:
    """n + 1 points of [-1, 1], ascending: a Chebyshev grid, and part of the next."""
    full = full_grid(n)
    k = np.arange(full + 1)
    # The new points are the odd ones. They fall into four classes, by k mod 16.
    classes = {5: [3, 13], 6: [3, 5, 11, 13]}.get(8 * n // full, range(16))
    return points(full)[(k % 2 == 0) | np.isin(k % 16, classes)]


def _coeffs_along(values: Table, axis: int) -> Table:
    n = values.shape[axis] - 1
    return np.moveaxis(np.moveaxis(values, axis, 2) @ _transform(n).T, 2, axis)


@functools.lru_cache(32)
def _transform(n: int) -> Float[np.ndarray, "n+1 n+1"]:
    return np.linalg.inv(chebvander(_nodes(n), n))


class _Axis(NamedTuple):
    """What the coefficients of one axis's lines foretell, for each of k outputs."""

    profile: Float[np.ndarray, "k n"]  # The largest of each degree.
    error: Float[np.ndarray, " k"]
    is_stalled: Bool[np.ndarray, " k"]  # As by noise, or by a wave not yet resolved.


def _axis(values: Table, axis: int) -> _Axis:
    profile = abs(_coeffs_along(values, axis)).max(3 - axis)
    n = profile.shape[1] - 1
    # In pairs, as every second term of an even or an odd function is zero.
    pairs = profile[:, 1:] + profile[:, :-1]
    envelope = np.maximum.accumulate(pairs[:, ::-1], 1)[:, ::-1] + np.finfo(float).tiny
    span = max(n // 8, 1) * 2
    last, before = envelope[:, -1], envelope[:, -1 - span]
    # The last pair may be small by chance, so the trend counts too.
    trend = envelope[:, -1 - span] / envelope[:, max(n - 1 - 2 * span, 0)]
    fall = np.maximum(last / before, trend / 8)
    rate = np.minimum(fall ** (2 / span), 1 - 4 / (n + 4))  # For two degrees.
    # A term beyond the grid errs by twice its size, or 5 times after an instalment.
    gain = 3 if n == full_grid(n) else 6
    error = gain * before * fall * np.maximum(rate / (1 - rate), 0.02)
    # A polynomial's terms end abruptly, at rounding.
    error = np.where(last < 1e-5 * before, last, error)
    is_flat = envelope[:, n // 2] < 4 * envelope[:, -1 - n // 8]
    is_low = last < envelope[:, 0] / 20
    return _Axis(profile, error, is_flat & ((n >= 32) | ((n >= 12) & is_low)))


def _fourth_differences(n: int) -> Float[np.ndarray, "n+1 n+1"]:
    """Row j is the divided difference about node j, scaled to length 1, or else 0."""
    middle = np.arange(2, n - 1)[:, None]
    u = _nodes(n)[stencil := middle + np.arange(-2, 3)]
    weights = 1 / (u[:, :, None] - u[:, None] + np.eye(5)).prod(2)
    rows = np.zeros((n + 1, n + 1))
    rows[middle, stencil] = weights / np.linalg.norm(weights, axis=1, keepdims=True)
    return rows


def _near_roughest(values: Table, axis: int) -> Float[np.ndarray, "2 4"]:
    """Points in the cells around the node with the largest fourth difference.

    At a kink or a cusp the error is many times that elsewhere. The coefficients alone
    do not show it, since aliasing can cancel the last of them.
    """
    differences = _fourth_differences(values.shape[axis] - 1)
    rough = np.moveaxis(np.moveaxis(values, axis, 2) @ differences.T, 2, axis)
    node = np.unravel_index(abs(rough).argmax(), rough.shape)[1:]
    sides = []
    for index, size in zip(node, values.shape[1:], strict=True):
        u, cells = _nodes(size - 1), np.clip(index, 1, size - 2) + np.array([-1, 0])
        sides.append(u[cells] + _ACROSS * np.diff(u)[cells])
    return np.reshape(np.meshgrid(*sides), (2, 4))


class _Probes:
    """f at points of [-1, 1]² off the grids. None is paid for twice."""

    def __init__(self, sample: Sampler, ends: np.ndarray) -> None:
        self._sample, self._ends = sample, ends
        self._known: dict[tuple[float, float], np.ndarray] = {}

    def __call__(self, places: Float[np.ndarray, "2 p"]) -> Inexact[np.ndarray, "k p"]:
        pairs = list(zip(*places.tolist(), strict=True))
        if new := [pair for pair in dict.fromkeys(pairs) if pair not in self._known]:
            x, y = from_unit(np.transpose(new), self._ends[:, None])
            values = self._sample.finite_at(x, y).reshape(-1, len(new))
            self._known.update(zip(new, values.T, strict=True))
        return np.stack([self._known[pair] for pair in pairs], 1)


def _grown(sample: Sampler, values: Table, grid: Degrees, ends: np.ndarray) -> Table:
    """The values on that grid. Those still missing are taken in one batch."""
    u, v = map(_nodes, grid)
    old = np.outer(*map(np.isin, (u, v), (_nodes(n - 1) for n in values.shape[1:])))
    x, y = np.meshgrid(from_unit(u, ends[0]), from_unit(v, ends[1]), indexing="ij")
    new = sample.finite_at(x[~old], y[~old]).reshape(len(values), -1)
    grown = np.empty((len(values), *old.shape), np.result_type(values, new))
    grown[:, old], grown[:, ~old] = values.reshape(len(values), -1), new
    return grown


def _trimmed(axis: _Axis, budget: Sizes, floor: Sizes, limit: int) -> tuple[int, Sizes]:
    """The least degree that drops no more than the budget, and what it drops."""
    signal = np.where(axis.profile > floor[:, None], axis.profile, 0)
    beyond = np.cumsum(signal[:, ::-1], 1)[:, ::-1]
    degree = min(int((beyond[:, 1:] > budget[:, None]).sum(1).max()), limit)
    return degree, signal[:, degree + 1 :].sum(1)


class _Grid:
    """Samples on nested nodes, and what they say of the series through them."""

    def __init__(self, values: Table, options: Options) -> None:
        self.values = values
        self._limit = options.limit
        self.degree = np.array(values.shape[1:]) - 1
        scale = abs(values).max((1, 2)).astype(float)
        rtol, atol = options.tolerances(values.dtype)
        self._unit = np.where(scale > 0, scale, 1)
        self._tol = np.maximum(rtol, atol / self._unit)
        self._relative = values / self._unit[:, None, None]
        self._axes = _axis(self._relative, 1), _axis(self._relative, 2)
        self._errors = np.array([axis.error for axis in self._axes])
        self.excess = (self._errors / self._tol).max(1)

    def unresolved(self) -> Axes:
        """The axes that use more than their share of the tolerance."""
        if (self._errors.sum(0) > self._tol).any():
            # To tell noise along one axis, the other must come down to it too.
            last = np.array([a.profile[:, -2:].max() for a in self._axes])
            floor = last.min(where=self.stalled() & (self.excess > 0.5), initial=np.inf)
            return (self.excess > 0.5) | (last > floor / 2)
        varies = np.max([a.profile[:, 1:].max(1) for a in self._axes], 0) > self._tol
        return ~varies.any() & (self.degree < _CONSTANT_FROM)

    def stalled(self) -> Axes:
        """The axes whose coefficients have stopped falling, where it matters."""
        at_fault = self._errors >= self._errors.max(1, keepdims=True) / 100
        return (np.array([a.is_stalled for a in self._axes]) & at_fault).any(1)

    def checked(self, probe: _Probes) -> Outcome:
        """The series, and how it compares with f at the probes."""
        in_tolerances = self._relative / self._tol[:, None, None]
        near = (_near_roughest(in_tolerances, axis) for axis in (1, 2))
        probed = probe(places := np.hstack([-np.cos(np.pi * _LATTICE), *near]))
        foretold = self._errors.sum(0)
        budget = np.maximum(self._tol - foretold, 0) / 4
        floor = np.full_like(budget, 2 * np.finfo(self.values.dtype).eps)
        (n, in_x), (m, in_y) = (
            _trimmed(axis, budget, floor, limit)
            for axis, limit in zip(self._axes, self._limit, strict=True)
        )
        whole = _coeffs_along(_coeffs_along(self._relative, 1), 2)
        coeffs, exact = resize(whole, (n, m)), probed / self._unit[:, None]
        missed = abs(chebval2d(places[0], places[1], np.moveaxis(whole, 0, 2)) - exact)
        # So few probes see about half of the largest error.
        error = np.maximum(foretold, 2 * missed.max(1)) + in_x + in_y
        dtype = np.result_type(self.values, probed)
        return Outcome(
            (coeffs * self._unit[:, None, None]).astype(dtype),
            (error * self._unit).max(),
            bool((error <= self._tol).all()),
        )


def _finer(grid: _Grid, wanted: Axes, stalled: Axes) -> Iterator[Degrees]:
    """The grids to go on with, best first. An axis that stalls waits for the other."""
    now, full = grid.degree, np.array([max(full_grid(n), 8) for n in grid.degree])
    step = np.array([*map(_next, now)])
    if (wanted & ~stalled).any():
        yield np.where(wanted & ~stalled, step, now)
    elif (now < full).any():
        yield full
    else:
        yield np.where(wanted, 2 * now, now)
    for axis in np.argsort(-grid.excess):
        if wanted[axis] and now[axis] < _DOUBLE_FROM:
            yield np.where(np.arange(2) == axis, step, now)


def refine(
    sample: Sampler, ends: Float[np.ndarray, "2 2"], options: Options
) -> Outcome:
    """Refine until the series passes its check, or no grid is left to try."""
    x, y = map(from_unit, map(_nodes, options.first), ends)
    first = sample(x, y)
    shape, values = first.shape[:-2], first.reshape(-1, *first.shape[-2:])
    judge = eager.Judge(sample, ends, options, shape)
    probe = _Probes(sample, ends)
    fits = lambda degree: (
        (degree <= options.top).all() and fits_size_limit(degree, shape)
    )
    while max(values.shape[1:]) <= _DOUBLE_FROM + 1:
        grid = _Grid(values, options)
        wanted, stalled = (
            grid.unresolved(),
            grid.stalled() | (grid.degree == _DOUBLE_FROM),
        )
        if not wanted.any():
            if (outcome := grid.checked(probe)).passed:
                return outcome.with_shape(shape)
            wanted = ~wanted
        is_full = (grid.degree == [max(full_grid(n), 8) for n in grid.degree]).all()
        if is_full and stalled[wanted].all() and (outcome := judge.if_final(values)):
            return outcome
        allowed = [*filter(fits, _finer(grid, wanted, stalled))]
        spare = _MOST_PROBES - values[0].size
        affordable = [d for d in allowed if sample.affords((d + 1).prod() + spare)]
        if not affordable:
            outcome = grid.checked(probe).with_shape(shape)
            return outcome._replace(out_of_samples=bool(allowed))
        values = _grown(sample, values, affordable[0], ends)
    return judge.to_the_end(values)
