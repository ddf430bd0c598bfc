"""The loop of construction: split the worst patches, a generation at a time."""

import enum
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._runtime.limits import MAX_ENTRIES, require_size_limit
from ..._sampling import BudgetError, Sampler
from ..layout import Boxes
from ..tolerance import Tolerance, default_rtol, require_resolvable
from . import audits
from .diagnosis import curable, pole
from .edges import scan_edges
from .gaps import Edges, flattened
from .grids import batch_size, rounded, sampling_limits
from .mesh import Mesh, Start, Stuck
from .witnesses import Witnesses

# The side of the first scan, a black box's, and where in their cells its x and y lie.
_SCAN, _COSTLY_SCAN, _OFFSETS = 66, 14, np.array([[0.4142], [0.5774]])
# The samples towards each edge and each corner. A black box's add at most 14% to what
# it costs.
_NEAR_EDGES, _COSTLY_NEAR_EDGES = (64, 24), (10, 0)
# Degrees are one less than a multiple of four, which evaluation takes together.
_DEGREES = 7, 11, 15
# By default an output may have this many coefficients, and all of them this many bytes.
_DEFAULT_TERMS, _DEFAULT_BYTES = 2**23, 2**28
# A generation is the patches within this factor of the worst.
_COHORT = 8
# With this many patches, mostly smooth and far from done, a higher degree is cheaper.
_RECONSIDER = 1024


class Options(NamedTuple):
    """The user's, checked. See `piecewise`."""

    rtol: float | None
    atol: float
    relative: bool
    max_patches: int | None
    max_samples: int | None


class End(enum.Enum):
    """Why the loop ended."""

    DONE, POLE, PATCHES, SAMPLES, TOO_LOW = range(5)


def _scan(sample: Sampler, boxes: Boxes) -> tuple[Witnesses, tuple[int, ...]]:
    """f on an even grid that avoids edges and round numbers, and its output shape."""
    require_size_limit((_SCAN, _SCAN), sample.program.shape if sample.program else ())
    most = _COSTLY_SCAN if sample.is_costly else _SCAN
    side = max(int(min(most, math.sqrt(sample.left / 8))), 2)
    low, widths = boxes.min((0, 2))[:, None], np.ptp(boxes, (0, 2))
    x, y = rounded(low + widths[:, None] * (np.arange(side) + _OFFSETS) / side)
    values = sample.grid(x, y, whole=False)
    points = np.stack([x.repeat(side), np.tile(y, side)], 1)
    reach = np.broadcast_to(widths / side, points.shape)
    flat, unowned = values.reshape(-1, side**2).T, np.zeros(len(points), int)
    return Witnesses(points, flat, reach, unowned), values.shape[:-2]


def first_degree(tolerance: Tolerance, scale: np.ndarray) -> int:
    """Low degrees evaluate sooner, and follow oblique kinks with fewer terms."""
    wanted = tolerance.rtol
    if scale.any() and not tolerance.relative:
        wanted = max(wanted, tolerance.atol / scale.max())
    return _DEGREES[int(wanted < 5e-6) + int(wanted < 5e-12)]


def _limit(options: Options, degree: int, values: np.ndarray, count: int) -> int:
    """The most patches there may be, for such values of f, starting from `count`."""
    terms, outputs = (degree + 1) ** 2, values.shape[1]
    most = MAX_ENTRIES // (terms * outputs)
    usual = min(_DEFAULT_TERMS, _DEFAULT_BYTES // (outputs * values.itemsize)) // terms
    if count > most:
        raise ValueError(
            f"{count:,} patches of {outputs:,} outputs are too large for memory: the "
            f"limit is {MAX_ENTRIES:,} coefficients. Use fewer breaks or outputs."
        )
    return min(options.max_patches or max(usual, 2 * count), most)


def _worst(
    mesh: Mesh, shortfall: np.ndarray, affordable: float
) -> Int[np.ndarray, " c"]:
    """The next generation, worst first. Far from any limit, order does not matter."""
    failing = np.flatnonzero((shortfall > 1) & (mesh.stuck == Stuck.NO))
    cost = 4 * 1.5 * (mesh.degree + 1) ** 2  # Of four parts, with their probes.
    room = min(mesh.limit - mesh.count, affordable / cost)
    wanted = len(failing)
    # An error far above the scale shows that the scale will rise. Others may then pass.
    rising = (mesh.patches.measured > _COHORT * mesh.scale).any()
    if rising or mesh.count + 3 * wanted > (mesh.count + room) / 16:
        cohort = shortfall[failing] >= shortfall[failing].max(initial=0) / _COHORT
        # Each generation costs time in proportion to the mesh, so none is very small.
        wanted = max(cohort.sum(), (mesh.count - 1024) / 64)
    most = min(wanted, room / 2, batch_size(mesh.degree, len(mesh.scale)) / 4)
    return failing[np.argsort(-shortfall[failing], kind="stable")[: max(int(most), 1)]]


def _is_too_low(mesh: Mesh, shortfall: np.ndarray) -> bool:
    failing = np.flatnonzero((shortfall > 1) & (mesh.stuck == Stuck.NO))
    advice = mesh.patches.advice
    smooth = ~advice.rough[failing, advice.axis[failing]]
    return smooth.sum() > max(0.7 * len(failing), mesh.count / 4)


def _grow(mesh: Mesh, sample: Sampler, may_restart: bool) -> End:
    if (abs(mesh.edge_scan.value) > _COHORT * mesh.scale).any():
        audits.check_edges(mesh)  # At once, since the scale of f depends on it.
    while True:
        passing = mesh.shortfall() <= 1
        audits.check_margins(mesh, passing)
        audits.check_tips(mesh, passing)
        shortfall = mesh.shortfall()
        if (mesh.scale > 1.1 * mesh.scanned).any() and pole(mesh) is not None:
            return End.POLE
        if may_restart and mesh.count >= _RECONSIDER and _is_too_low(mesh, shortfall):
            return End.TOO_LOW
        may_restart &= mesh.count < 8 * _RECONSIDER
        if not len(worst := _worst(mesh, shortfall, sample.left)):
            if not (audits.check_neighbours(mesh) or audits.check_edges(mesh)):
                return End.DONE
        elif len(chosen := curable(mesh, worst)) and not mesh.split(chosen):
            audits.check_neighbours(mesh)
            audits.check_edges(mesh)
            return End.PATCHES


def refine(
    sample: Sampler,
    ends: Float[np.ndarray, "2 2"],
    boxes: Boxes,
    jumps: Edges,
    options: Options,
) -> tuple[Mesh, End, tuple[int, ...]]:
    """The mesh that grows from those boxes, why it stopped, and f's output shape.

    `ends` is the domain before rounding, and f is known to jump on the edges `jumps`.
    """
    scan, shape = _scan(sample, boxes)
    if 0 in shape:
        raise ValueError(
            f"f returns an empty array, of shape {shape}. Give it outputs."
        )
    eps = float(np.finfo(scan.value.dtype).eps)
    eps = max(eps, sample.program.eps) if sample.program else eps
    rtol = default_rtol(eps, options.relative) if options.rtol is None else options.rtol
    tolerance = Tolerance(rtol, options.atol, options.relative)
    require_resolvable(tolerance, scan.value.dtype)
    flat, degree = flattened(sample, shape), first_degree(tolerance, scan.largest())
    counts = _COSTLY_NEAR_EDGES if sample.is_costly else _NEAR_EDGES
    counts = (int(min(count, sample.left / 64)) for count in counts)
    start = Start(boxes, jumps, sampling_limits(ends, sample.program is not None))
    edge_scan = scan_edges(flat, start.limits, *counts)
    sample.require_range()
    while True:
        limit = _limit(options, degree, scan.value, len(boxes))
        any_rounding = options.rtol is None
        mesh = Mesh(
            flat, start, scan, edge_scan, degree, tolerance, eps, any_rounding, limit
        )
        try:
            end = _grow(
                mesh, sample, degree < _DEGREES[-1] and options.max_samples is None
            )
        except BudgetError:
            end = End.SAMPLES
        if end is not End.TOO_LOW:
            return mesh, end, shape
        degree = _DEGREES[_DEGREES.index(degree) + 1]
