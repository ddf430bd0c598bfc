"""The mesh: the patches of a construction so far, and their errors.

It does three things: compare each patch's estimated error with its tolerance, replace
patches by their parts, and take in validation samples, which may raise an estimate. It
makes no decisions about which patches to split or to validate. Those are in `refine`.

A split takes the samples for its parts before it changes the table. So if the budget of
samples runs out, the mesh still covers the domain and can be returned.
"""

import enum
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..layout import Boxes
from ..tolerance import NOISE_ALLOWANCE, PATCH_ROUNDING, Tolerance
from .estimation.estimate import MAX_SAFETY_FACTOR, MIN_SAFETY_FACTOR, build_patches
from .estimation.patches import Indices, PatchTable, take_rows
from .estimation.validation_samples import (
    ValidationSamples,
    find_owners,
    worst_samples,
)
from .noise.detection import is_noise_at_samples
from .sampling.function import SampledFunction
from .sampling.grid import patch_batches
from .sampling.windows import EdgeFlags, require_finite_nearby
from .splitting.cuts import PatchParts, can_split, split_boxes

# An error of this many times a patch's observed error shows a feature that its own
# samples missed.
# Calibration: piecewise/kink, piecewise/jump.
# Test: test_an_early_pulse_on_a_wide_range.
_MISSED_FEATURE_RATIO = 3
# Error ratios are capped here, so that they stay finite and can be sorted and divided.
_MAX_ERROR_RATIO = 1e300


class PatchStatus(enum.IntEnum):
    """Whether splitting a patch could help. `diagnosis/incurable` decides."""

    REFINABLE = 0
    NOISE_LIMITED = 1
    TOO_NARROW = 2


class MeshSettings(NamedTuple):
    """What is fixed for the life of a mesh.

    Attributes:
        degree: The degree of every patch, along both axes.
        tolerance: The tolerance that is aimed at.
        noise_tolerance: That for a patch whose error is noise in f. It is looser if the
            user gave no rtol, since the default accepts f's own rounding error.
        eps: The precision in which f is computed.
        max_patches: The most patches that there may be.
    """

    degree: int
    tolerance: Tolerance
    noise_tolerance: Tolerance
    eps: float
    max_patches: int


class Mesh:
    """Patches that tile the domain, with the validation samples that they must match.

    Attributes:
        f: The function.
        settings: The degree, the tolerances and the limit.
        count: The number of patches.
        scan_scale: The largest |f| of each output in the uniform scan.
        scale: The largest |f| in that scan or on any current patch.
    """

    def __init__(
        self,
        f: SampledFunction,
        settings: MeshSettings,
        boxes: Boxes,
        jump_edges: EdgeFlags,
        scan: ValidationSamples,
    ) -> None:
        """Build patches on the first boxes, and validate them with the uniform scan."""
        self.f = f
        self.settings = settings
        self.count = len(boxes)
        self.scan_scale = scan.max_magnitude()
        self.scale = self.scan_scale
        self._validation = scan.select(np.s_[:0])

        # Every array has rows for `max_patches`. They take no memory until written to.
        capacity = settings.max_patches
        allocate = lambda column: np.zeros((capacity, *column.shape[1:]), column.dtype)
        self._status = np.zeros(capacity, int)
        self._neighbours_checked = np.zeros(capacity, bool)
        all_rows = np.arange(self.count)
        for rows in patch_batches(all_rows, settings.degree, len(self.scale)):
            new = self._build(boxes[rows], jump_edges[rows])
            if rows[0] == 0:
                self._table: PatchTable = jax.tree.map(allocate, new)
            self._store(rows, new)
        self.add_checks(scan._replace(owner=find_owners(boxes, scan.point)))

    # The current patches. These are views, so writing to them changes the mesh.

    @property
    def patches(self) -> PatchTable:
        """The rows of the table that are in use."""
        return take_rows(self._table, np.s_[: self.count])

    @property
    def status(self) -> Int[np.ndarray, " p"]:
        """Each patch's `PatchStatus`."""
        return self._status[: self.count]

    @property
    def neighbours_checked(self) -> Bool[np.ndarray, " p"]:
        """Whether `validation/neighbours` has sampled around each patch."""
        return self._neighbours_checked[: self.count]

    # Errors and tolerances. `chosen` indexes the patches, and by default is all.

    def estimated_errors(self, chosen: Any = None) -> Float[np.ndarray, "c k"]:
        """Estimates of the largest error on each patch.

        The safety factor applies only to the part above the series' rounding error.
        """
        table = self._table
        chosen = np.s_[: self.count] if chosen is None else chosen
        magnitude = table.max_magnitude[chosen]
        rounding = PATCH_ROUNDING * float(np.finfo(table.coeffs.dtype).eps) * magnitude
        truncation = np.maximum(table.observed_error[chosen] - rounding, 0)
        # Even across a jump the error is no more than the range of f, unless a larger
        # one has been observed.
        cap = np.maximum(2 * magnitude, MIN_SAFETY_FACTOR * truncation)
        return rounding + np.minimum(table.safety_factor[chosen] * truncation, cap)

    def allowed_errors(self, chosen: Any = None) -> Float[np.ndarray, "c k"]:
        """The largest estimated errors that meet the tolerance."""
        chosen = np.s_[: self.count] if chosen is None else chosen
        smallest = self._table.min_magnitude[chosen]
        return self.settings.tolerance.allowed(self.scale, smallest)

    def allowed_noise(self, chosen: Indices) -> Float[np.ndarray, "c k"]:
        """The largest observed errors that are accepted if they are noise."""
        smallest = self._table.min_magnitude[chosen]
        accepted = self.settings.noise_tolerance.allowed(self.scale, smallest)
        return np.maximum(NOISE_ALLOWANCE * self.allowed_errors(chosen), accepted)

    def rounding_errors(self, chosen: Indices) -> Float[np.ndarray, "c k"]:
        """The errors to expect from rounding alone, in the precision of f."""
        return PATCH_ROUNDING * self.settings.eps * self._table.max_magnitude[chosen]

    def error_ratios(self) -> Float[np.ndarray, " p"]:
        """Each patch's error over its tolerance, in its worst output."""
        allowed = self.allowed_errors()
        # The estimate of a noisy patch has the minimal safety factor. It cancels here.
        noisy = np.flatnonzero(self.status == PatchStatus.NOISE_LIMITED)
        allowed[noisy] = MIN_SAFETY_FACTOR * self.allowed_noise(noisy)
        ratios = self.estimated_errors() / np.maximum(allowed, np.finfo(float).tiny)
        return np.minimum(ratios.max(1, initial=0), _MAX_ERROR_RATIO)

    # Splitting

    def split(self, chosen: Indices) -> bool:
        """Replace these patches by their parts, in order, as far as there is room.

        Return whether refinement can go on. It cannot once `max_patches` is reached.
        """
        table = self._table
        parts = split_boxes(
            self.f,
            table.box[chosen],
            table.jump_edges[chosen],
            take_rows(table.hints, chosen),
            self.allowed_errors(chosen),
        )
        added = np.cumsum(np.bincount(parts.parent) - 1)
        has_room = added <= self.settings.max_patches - self.count
        if not has_room[0]:
            return self._fall_back_to_bisection(chosen[0])
        chosen = chosen[has_room]
        parts = take_rows(parts, has_room[parts.parent])
        new = self._build(parts.box, parts.jump_edges)
        inherited = self._take_validation_samples(chosen, parts)

        # The first part of each patch takes its row, and the others are appended.
        is_appended = np.diff(parts.parent, prepend=-1) == 0
        appended_rows = self.count + np.cumsum(is_appended) - 1
        rows = np.where(is_appended, appended_rows, chosen[parts.parent])
        self.count += int(is_appended.sum())
        self._store(rows, new)
        self.add_checks(inherited._replace(owner=rows[inherited.owner]))
        return True

    def _fall_back_to_bisection(self, patch: int) -> bool:
        """If a four-way split would exceed `max_patches`, bisect instead.

        Return whether to retry.
        """
        both_axes = self._table.hints.both_axes
        retry = self.count < self.settings.max_patches and bool(both_axes[patch])
        both_axes[patch] = False
        return retry

    def _take_validation_samples(
        self, chosen: Indices, parts: PatchParts
    ) -> ValidationSamples:
        """Remove the samples of patches that are being split, for their parts to match.

        The patches' own worst samples are added. The owners returned index `parts`.
        """
        place_in_chosen = np.full(self.count, -1)
        place_in_chosen[chosen] = np.arange(len(chosen))
        is_taken = place_in_chosen[self._validation.owner] >= 0
        taken = self._validation.select(is_taken)
        self._validation = self._validation.select(~is_taken)
        taken = taken.concatenate(worst_samples(self._table, chosen))
        owner = parts.containing(taken.point, place_in_chosen[taken.owner])
        return taken._replace(owner=owner)

    def _build(self, boxes: Boxes, jump_edges: EdgeFlags) -> PatchTable:
        return build_patches(
            self.f,
            boxes,
            jump_edges,
            degree=self.settings.degree,
            tolerance=self.settings.tolerance,
            scale=self.scale,
        )

    def _store(self, rows: Indices, new: PatchTable) -> None:
        def write(column: np.ndarray, entries: np.ndarray) -> np.ndarray:
            # f may return complex values for the first time.
            column = column.astype(np.result_type(column, entries), copy=False)
            column[rows] = entries
            return column

        self._table = jax.tree.map(write, self._table, new)
        self._status[rows] = PatchStatus.REFINABLE
        self._neighbours_checked[rows] = False
        # Not the largest value ever seen, which may have been a stray one on a jump.
        self.scale = np.maximum(self.scan_scale, self.patches.max_magnitude.max(0))

    # Validation

    def add_checks(self, samples: ValidationSamples) -> None:
        """Record the errors at these samples, and keep the samples for later parts.

        A sample is dropped if it lies outside its owner's window, if f is not finite
        there, or if noise in f explains the error.
        """
        table = self._table
        samples = samples.select(table.is_in_window(samples.owner, samples.point))
        is_finite = np.isfinite(samples.value).all(1)
        if not is_finite.all():
            missing = samples.select(~is_finite)
            require_finite_nearby(self.f, missing.point, table.window[missing.owner])
            samples = samples.select(is_finite)
        errors = samples.errors(table)
        is_kept = ~self._is_dismissed_as_noise(samples, errors)
        samples = samples.select(is_kept)
        errors = errors[is_kept]
        self._validation = self._validation.concatenate(samples)

        worse = np.flatnonzero((errors > table.observed_error[samples.owner]).any(1))
        # Of several samples in one patch the last sets the axis, so put the worst last.
        worse = worse[np.argsort(errors[worse].max(1))]
        owner = samples.owner[worse]
        boxes = table.box[owner]
        relative_sides = np.diff(boxes)[..., 0] / samples.length_scale[worse]
        axis = (relative_sides * can_split(boxes)).argmax(1)
        self.record_errors(owner, errors[worse], axis)

    def _is_dismissed_as_noise(
        self, samples: ValidationSamples, errors: Float[np.ndarray, "v k"]
    ) -> Bool[np.ndarray, " v"]:
        """Whether noise explains every error at a sample that could cause a split.

        The test costs samples, so it is run only where the answer may save a split.
        """
        owner = samples.owner
        observed = self._table.observed_error[owner]
        harmless = self.allowed_errors(owner) / MAX_SAFETY_FACTOR
        matters = errors > np.maximum(observed, harmless)
        # An owner that fails anyway is affected only if the sample changes its hints.
        may_pass = (observed <= self.allowed_noise(owner)).all(1, keepdims=True)
        matters &= may_pass | (errors > _MISSED_FEATURE_RATIO * observed)
        if not matters.any():
            return np.zeros(len(owner), bool)
        windows = self._table.window[owner]
        is_noise = is_noise_at_samples(self.f, windows, samples, errors * matters)
        return matters.any(1) & (is_noise == matters).all(1)

    def record_errors(
        self,
        chosen: Indices,
        errors: Float[np.ndarray, "c k"],
        axis: Int[np.ndarray, " c"],
    ) -> Indices:
        """Raise the observed errors of these patches, which may repeat.

        Return those whose own samples had missed a feature. Their hints came from those
        samples and so are void. They are set to cut `axis`.
        """
        table = self._table
        harmless = self.allowed_errors(chosen) / MAX_SAFETY_FACTOR
        floor = np.maximum(harmless, self.rounding_errors(chosen))
        expected = _MISSED_FEATURE_RATIO * table.observed_error[chosen]
        is_missed = (errors > np.maximum(expected, floor)).any(1)
        np.maximum.at(table.observed_error, chosen, errors)
        # An earlier diagnosis did not account for these errors, so it must be repeated.
        self._status[chosen] = PatchStatus.REFINABLE

        missed = chosen[is_missed]
        table.hints.axis[missed] = axis[is_missed]
        table.hints.both_axes[missed] = False
        table.hints.rough[missed] = False
        table.hints.rough_throughout[missed] = False
        table.hints.rough_at_edge[missed] = False
        return missed
