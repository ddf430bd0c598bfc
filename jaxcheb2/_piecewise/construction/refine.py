"""The adaptive loop: estimate, mark and refine, a generation of patches at a time.

After two scans of the domain, each pass of the loop does this:

1. Validate the patches that have just passed: their margins, and any tips.
2. Stop at a pole, or start again if a higher degree would be cheaper.
3. Mark the failing patches that are to be split in this generation.
4. Set aside those that a split cannot cure, and split the rest.
5. If none was marked, validate the mesh as a whole, and stop if that finds nothing.

A generation is sampled in one call of f, so large generations are fast. But if a limit
is reached, the result should be about the best series of its size. So far from any
limit all failing patches are marked, and nearer to one only those within a factor of
the worst, which is known as the maximum strategy.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from ..._runtime.limits import MAX_ENTRIES
from ..._sampling import BudgetError, Sampler
from ..layout import Boxes
from ..tolerance import Tolerance, default_rtol, most_rounding, require_resolvable
from .degree import (
    MAX_PATCHES_TO_RESTART,
    PATCH_DEGREES,
    initial_degree,
    is_degree_too_low,
)
from .diagnosis.incurable import set_aside_incurable
from .diagnosis.messages import RefinementStop
from .diagnosis.poles import has_pole
from .estimation.patches import Indices
from .mesh import Mesh, MeshSettings, PatchStatus
from .sampling.function import SampledFunction
from .sampling.grid import patches_per_batch, samples_per_patch
from .sampling.windows import EdgeFlags
from .splitting.cuts import MAX_PARTS
from .validation.edges import EdgeValidator, scan_edges
from .validation.margins import check_margins
from .validation.neighbours import check_neighbours
from .validation.tips import check_tips
from .validation.uniform_scan import scan_domain

# By default an output may have this many coefficients. It bounds time and memory.
_DEFAULT_MAX_COEFFS = 2**23
# By default all outputs together may take this many bytes.
_DEFAULT_MAX_BYTES = 2**28

# All failing patches are marked while the mesh would stay within this share of the size
# that its limits allow.
# Calibration: piecewise/damped oscillation.
# Test: test_a_limit_gives_about_the_best_series_of_its_size.
_MARK_ALL_SHARE = 1 / 16
# Beyond that, those are marked whose error ratio is within this factor of the worst.
# Test: test_a_limit_gives_about_the_best_series_of_its_size.
_MARKING_FACTOR = 8
# A pass costs time in proportion to the mesh, so in a large mesh no generation is very
# small. It has at least this share of the patches beyond `_SMALL_MESH`. This is for
# speed.
_MIN_GENERATION_SHARE = 1 / 64
_SMALL_MESH = 1024
# A value or an error of this many times the scale shows that the scale will rise, and
# with it the tolerance.
# Calibration: piecewise/early pulse.
# Test: test_an_early_pulse_on_a_wide_range.
_RISING_SCALE_FACTOR = 8


class RefinementOptions(NamedTuple):
    """The options of `piecewise` that steer the loop, after they have been checked."""

    rtol: float | None
    atol: float
    relative: bool
    max_patches: int | None
    max_samples: int | None


def refine(
    sampler: Sampler,
    ends: Float[np.ndarray, "2 2"],
    boxes: Boxes,
    jump_edges: EdgeFlags,
    options: RefinementOptions,
) -> tuple[Mesh, RefinementStop]:
    """Refine the first boxes. Return the final mesh, and why the loop stopped.

    Args:
        sampler: The source of f's values, which keeps the budget of samples.
        ends: The domain, before rounding.
        boxes: The first boxes, rounded and ascending.
        jump_edges: Their edges on which f is known to jump.
        options: The tolerances and the limits.

    Raises:
        BudgetError: If the budget does not cover even the first patches.
    """
    scan, output_shape = scan_domain(sampler, boxes)
    if 0 in output_shape:
        raise ValueError(
            f"f returns an empty array, of shape {output_shape}. Give it outputs."
        )
    eps = float(np.finfo(scan.value.dtype).eps)
    if sampler.program:
        # f may compute in a lower precision than it returns.
        eps = max(eps, sampler.program.eps)
    tolerance, noise_tolerance = _tolerances(options, eps)
    require_resolvable(tolerance, scan.value.dtype)

    f = SampledFunction(sampler, output_shape, ends)
    edge_scan = scan_edges(f, sampler)
    sampler.require_range()

    degree = initial_degree(tolerance, scan.max_magnitude())
    while True:
        settings = MeshSettings(
            degree=degree,
            tolerance=tolerance,
            noise_tolerance=noise_tolerance,
            eps=eps,
            max_patches=_max_patches(options, degree, scan.value, len(boxes)),
        )
        mesh = Mesh(f, settings, boxes, jump_edges, scan)
        # A restart discards samples, which a user with a budget cannot spare.
        may_restart = degree < PATCH_DEGREES[-1] and options.max_samples is None
        edges = EdgeValidator(edge_scan)
        try:
            stop = _refine_mesh(mesh, edges, sampler, may_restart=may_restart)
        except BudgetError:
            stop = RefinementStop.MAX_SAMPLES
        if stop is not RefinementStop.DEGREE_TOO_LOW:
            return mesh, stop
        degree = PATCH_DEGREES[PATCH_DEGREES.index(degree) + 1]


def _tolerances(options: RefinementOptions, eps: float) -> tuple[Tolerance, Tolerance]:
    """The tolerance to aim at, and that for patches whose error is noise."""
    with_rtol = lambda rtol: Tolerance(rtol, options.atol, options.relative)
    if options.rtol is not None:
        return with_rtol(options.rtol), with_rtol(options.rtol)
    aimed = default_rtol(eps, relative=options.relative)
    return with_rtol(aimed), with_rtol(most_rounding(eps))


def _max_patches(
    options: RefinementOptions,
    degree: int,
    values: Inexact[np.ndarray, "v k"],
    first_count: int,
) -> int:
    """The limit on patches, for an f with such values and that many first boxes."""
    terms = (degree + 1) ** 2
    outputs = values.shape[1]
    hard_limit = MAX_ENTRIES // (terms * outputs)
    if first_count > hard_limit:
        raise ValueError(
            f"{first_count:,} patches of {outputs:,} outputs are too large for memory: "
            f"the limit is {MAX_ENTRIES:,} coefficients. Use fewer breaks or outputs."
        )
    coeffs = min(_DEFAULT_MAX_COEFFS, _DEFAULT_MAX_BYTES // (outputs * values.itemsize))
    # However many breaks there are, the default leaves room to bisect each first box.
    default = max(coeffs // terms, 2 * first_count)
    return min(options.max_patches or default, hard_limit)


def _refine_mesh(
    mesh: Mesh, edges: EdgeValidator, sampler: Sampler, *, may_restart: bool
) -> RefinementStop:
    """The loop, at one degree."""
    # A layer that is far higher than the rest of f sets the scale, so follow it first.
    if (abs(edges.pending.value) > _RISING_SCALE_FACTOR * mesh.scale).any():
        edges.check(mesh)

    while True:
        passing = mesh.error_ratios() <= 1
        check_margins(mesh, passing)
        check_tips(mesh, passing)
        ratios = mesh.error_ratios()
        failing = np.flatnonzero((ratios > 1) & (mesh.status == PatchStatus.REFINABLE))

        if has_pole(mesh):
            return RefinementStop.POLE
        if may_restart and is_degree_too_low(mesh, failing):
            return RefinementStop.DEGREE_TOO_LOW
        may_restart &= mesh.count < MAX_PATCHES_TO_RESTART

        if not len(failing):
            if check_neighbours(mesh) or edges.check(mesh):
                continue
            return RefinementStop.FINISHED

        marked = _mark(mesh, failing, ratios[failing], sampler.remaining_budget)
        curable = set_aside_incurable(mesh, marked)
        if len(curable) and not mesh.split(curable):
            # Finish the validation, so that the reported error has what it finds.
            check_neighbours(mesh)
            edges.check(mesh)
            return RefinementStop.MAX_PATCHES


def _mark(
    mesh: Mesh, failing: Indices, ratios: Float[np.ndarray, " c"], samples_left: float
) -> Indices:
    """The failing patches to split in this generation, worst first. At least one."""
    degree = mesh.settings.degree
    affordable_splits = samples_left / (MAX_PARTS * samples_per_patch(degree))
    room = min(mesh.settings.max_patches - mesh.count, affordable_splits)

    count_if_all_split = mesh.count + (MAX_PARTS - 1) * len(failing)
    is_near_limit = count_if_all_split > _MARK_ALL_SHARE * (mesh.count + room)
    # Once the scale has risen, many of the failing patches may pass without a split.
    errors = mesh.patches.observed_error
    is_scale_rising = (errors > _RISING_SCALE_FACTOR * mesh.scale).any()
    if is_near_limit or is_scale_rising:
        near_worst = (ratios >= ratios.max() / _MARKING_FACTOR).sum()
        wanted = max(near_worst, _MIN_GENERATION_SHARE * (mesh.count - _SMALL_MESH))
    else:
        wanted = len(failing)

    # Leave room for later generations, and keep the parts to one batch of samples.
    one_batch = patches_per_batch(degree, len(mesh.scale)) / MAX_PARTS
    count = max(int(min(wanted, room / 2, one_batch)), 1)
    return failing[np.argsort(-ratios, kind="stable")[:count]]
