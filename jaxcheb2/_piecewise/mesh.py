"""The patches of a construction so far, and how each stands to the tolerance."""

import enum
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from . import features, gaps, witnesses
from .cuts import can_split, divide
from .examine import LEAST_SAFETY, Patches, examine
from .grids import batch_size
from .layout import Boxes
from .tolerance import ALLOWANCE, ROUNDINGS, Tolerance, most_rounding
from .witnesses import Witnesses

Indices = Int[np.ndarray, " c"]

# The largest of a patch's errors is at most about this many σ of the noise behind it.
_SIGMAS = 8
# The search for a tip comes this near to the error at a cusp, as of √r.
_TIP_SAFETY = 2.5


class Stuck(enum.IntEnum):
    """Why splitting a patch would not help."""

    NO, NOISE, POINT = range(3)


def _rows(tree: Any, chosen: Any) -> Any:
    return jax.tree.map(lambda a: a[chosen], tree)


class Mesh:
    """Every method samples first, so that running out of samples leaves it whole."""

    def __init__(
        self,
        sample: gaps.Sample,
        boxes: Boxes,
        scan: Witnesses,
        degree: int,
        tolerance: Tolerance,
        eps: float,
        any_rounding: bool,
        limit: int,
    ) -> None:
        self.degree, self.tolerance, self.limit = degree, tolerance, limit
        self._sample, self._eps = sample, eps
        self._any_rounding = any_rounding  # Whether f's own will do, as by default.
        self.scanned = scan.largest()
        self.scale, self.count = self.scanned, len(boxes)
        self._stuck, self._watched = np.zeros(limit, int), np.zeros(limit, bool)
        self._witnesses = scan.where(np.s_[:0])
        step = batch_size(degree, len(self.scale))
        for slots in np.split(np.arange(self.count), range(step, self.count, step)):
            new = self._examine(boxes[slots], np.zeros((len(slots), 2, 2), bool))
            if slots[0] == 0:  # Memory is not taken until it is written to.
                room = lambda a: np.zeros((limit, *a.shape[1:]), a.dtype)
                self._all: Patches = jax.tree.map(room, new)
            self._store(slots, new)
        self._hear(scan._replace(owner=witnesses.owners(boxes, scan.point)))

    @property
    def patches(self) -> Patches:
        """Views of the rows in use."""
        return _rows(self._all, np.s_[: self.count])

    @property
    def stuck(self) -> Int[np.ndarray, " p"]:
        """Each patch's `Stuck`."""
        return self._stuck[: self.count]

    @property
    def accepted(self) -> Tolerance:
        """The tolerance for a patch whose error is f's own rounding."""
        loose = self.tolerance._replace(rtol=most_rounding(self._eps))
        return loose if self._any_rounding else self.tolerance

    def errors(self, chosen: Any) -> Float[np.ndarray, "c k"]:
        """Estimates of the largest errors."""
        a = self._all
        rounding = ROUNDINGS * float(np.finfo(a.coeffs.dtype).eps) * a.size[chosen]
        beyond = np.maximum(a.measured[chosen] - rounding, 0)
        most = np.maximum(2 * a.size[chosen], LEAST_SAFETY * beyond)  # As on a jump.
        return rounding + np.minimum(a.safety[chosen] * beyond, most)

    def allowed(self, chosen: Any, tolerance: Tolerance | None = None) -> np.ndarray:
        """The errors that are wanted."""
        return (tolerance or self.tolerance).allowed(
            self.scale, self._all.least[chosen]
        )

    def shortfall(self) -> Float[np.ndarray, " p"]:
        """Each patch's error over its tolerance, in its worst output."""
        chosen = np.s_[: self.count]
        allowed, noisy = self.allowed(chosen), np.flatnonzero(self.stuck == Stuck.NOISE)
        allowed[noisy] = LEAST_SAFETY * self._noise_allowed(noisy)
        ratios = self.errors(chosen) / np.maximum(allowed, np.finfo(float).tiny)
        return np.minimum(ratios.max(1, initial=0), 1e300)

    def split(self, chosen: Indices) -> bool:
        """Replace these by their parts, while there is room. Say if anything moved."""
        hopeless = self._mark_stuck(chosen)
        if not len(chosen := chosen[~hopeless]):
            return True
        a = self._all
        parts = divide(
            self._sample,
            a.box[chosen],
            a.jumps[chosen],
            _rows(a.advice, chosen),
            self.allowed(chosen),
        )
        fits = np.cumsum(np.bincount(parts.parent) - 1) <= self.limit - self.count
        if not fits[0]:
            return bool(hopeless.any()) or self._in_two(chosen[0])
        chosen, parts = chosen[fits], _rows(parts, fits[parts.parent])
        new = self._examine(parts.box, parts.jumps)

        parent = np.full(self.count, -1)
        parent[chosen] = np.arange(len(chosen))
        suspects = Witnesses(
            a.suspects[chosen].reshape(-1, 2),
            a.at_suspects[chosen].reshape(2 * len(chosen), -1),
            np.diff(a.box[chosen])[..., 0].repeat(2, 0) / 4,
            chosen.repeat(2),
        )
        moving = parent[self._witnesses.owner] >= 0
        handed = self._witnesses.where(moving).joined(suspects)
        handed = handed._replace(owner=parent[handed.owner]).handed_to(parts)
        self._witnesses = self._witnesses.where(~moving)

        later = np.diff(parts.parent, prepend=-1) == 0
        slots = np.where(later, self.count + np.cumsum(later) - 1, chosen[parts.parent])
        self.count += int(later.sum())
        self._store(slots, new)
        self._hear(handed._replace(owner=slots[handed.owner]))
        return True

    def _in_two(self, patch: int) -> bool:
        """Where four parts have no room, ask for two. Say whether that is news."""
        both = self._all.advice.both
        news, both[patch] = self.count < self.limit and bool(both[patch]), False
        return news

    def check_margins(self, passing: Bool[np.ndarray, " p"]) -> bool:
        """Look into the margins of those patches. Say whether there were any."""
        a = self.patches
        waiting = a.margins & passing[:, None, None]
        for axis, side in np.argwhere(waiting.any(0)):
            i = np.flatnonzero(waiting[:, axis, side])
            rounding = ROUNDINGS * self._eps * a.size[i]
            errors = gaps.margin_errors(self._sample, _rows(a, i), axis, side, rounding)
            missed = self._note(i, errors, np.full(len(i), axis))
            a.margins[i, axis, side], a.advice.at_edge[missed, axis, side] = False, True
        return bool(waiting.any())

    def check_tips(self, passing: Bool[np.ndarray, " p"]) -> bool:
        """Search those patches for sharp points. Say whether any was searched."""
        a = self.patches
        if len(
            chosen := np.flatnonzero(a.pointed & passing & (self.stuck == Stuck.NO))
        ):
            self._hear(witnesses.at_tips(self._sample, a, chosen, self.allowed(chosen)))
            a.pointed[chosen] = False
            a.safety[chosen] = np.maximum(a.safety[chosen], _TIP_SAFETY)
        return bool(len(chosen))

    def check_neighbours(self) -> bool:
        """Have new patches check their larger neighbours. Say if there were any."""
        chosen = np.flatnonzero(~self._watched[: self.count])
        if len(chosen) and self.count > 1:
            points, reach, owner = witnesses.beyond_edges(self.patches.box, chosen)
            if len(owner):
                self._hear(Witnesses(points, self._sample(*points.T).T, reach, owner))
        self._watched[chosen] = True
        return bool(len(chosen))

    def _examine(self, boxes: Boxes, jumps: gaps.Edges) -> Patches:
        return examine(
            self._sample, boxes, jumps, self.degree, self.tolerance, self.scale
        )

    def _store(self, slots: Indices, new: Patches) -> None:
        def put(rows: np.ndarray, fresh: np.ndarray) -> np.ndarray:
            rows = rows.astype(
                np.result_type(rows, fresh), copy=False
            )  # f may turn complex.
            rows[slots] = fresh
            return rows

        self._all = jax.tree.map(put, self._all, new)
        self._stuck[slots], self._watched[slots] = Stuck.NO, False
        self.scale = np.maximum(self.scale, new.size.max(0))

    def _hear(self, new: Witnesses) -> None:
        """Take on these witnesses, and note the errors that they show."""
        a, new = self._all, new.within(self._all.window)
        if not (finite := np.isfinite(new.value).all(1)).all():
            lost, new = new.where(~finite), new.where(finite)
            gaps.require_isolated(self._sample, lost.point, a.window[lost.owner])
        self._witnesses = self._witnesses.joined(new)
        errors = new.errors(a.box, a.coeffs)
        news = np.flatnonzero((errors > a.measured[new.owner]).any(1))
        news = news[
            np.argsort(errors[news].max(1, initial=0))
        ]  # The worst has the last word.
        owner, boxes = new.owner[news], a.box[new.owner[news]]
        longer = np.diff(boxes)[..., 0] / new.reach[news] * can_split(boxes)
        self._note(owner, errors[news], longer.argmax(1))

    def _note(self, chosen: Indices, errors: np.ndarray, axis: np.ndarray) -> Indices:
        """Record errors. Return the patches whose own samples had missed them."""
        a, floor = self._all, self.allowed(chosen) / 4
        unseen = (errors > np.maximum(3 * a.measured[chosen], floor)).any(1)
        missed = chosen[unseen]
        np.maximum.at(a.measured, chosen, errors)
        a.advice.axis[missed] = axis[unseen]
        self._stuck[chosen] = Stuck.NO  # It is judged again.
        for hint in a.advice.both, a.advice.rough, a.advice.diffuse, a.advice.at_edge:
            hint[missed] = False
        return missed

    def _noise(self, chosen: Indices) -> Float[np.ndarray, "c k"]:
        """The standard deviation of f's noise, on those patches that look noisy."""
        a, noise = self._all, np.zeros((len(chosen), len(self.scale)))
        suspect = a.advice.diffuse[chosen, a.advice.axis[chosen]]
        if len(i := chosen[suspect]):
            variation = abs(a.coeffs[i]).sum((2, 3)) - abs(a.coeffs[i, :, 0, 0])
            slight = (a.measured[i] < 1e-3 * variation).any(1)
            noise[suspect] = features.noise(self._sample, a.window[i], slight)
        return noise

    def _is_noise(self, chosen: Indices) -> Bool[np.ndarray, "c k"]:
        """Whether noise or rounding is all their error, and parts would be no use."""
        a, allowed, noise = self._all, self.allowed(chosen), self._noise(chosen)
        measured, size = a.measured[chosen], a.size[chosen]
        rounding = measured <= 2 * ROUNDINGS * self._eps * size
        # Parts are tried if the patch only just fails, as it may have a kink as well.
        settled = (measured <= self._noise_allowed(chosen)) | (noise > 0.7 * allowed)
        noisy = rounding | (settled & (measured <= _SIGMAS * noise))
        # Where |f| varies widely, smaller patches have less of it in their rounding.
        even = allowed >= self.tolerance.allowed(self.scale, size) / 4
        coarse = measured > 100 * most_rounding(self._eps) * size
        return noisy & (
            even | coarse | (a.vanishes[chosen] & (self.tolerance.atol == 0))
        )

    def _noise_allowed(self, chosen: Indices) -> Float[np.ndarray, "c k"]:
        """The noise that the probes may show."""
        return np.maximum(
            ALLOWANCE * self.allowed(chosen), self.allowed(chosen, self.accepted)
        )

    def _mark_stuck(self, chosen: Indices) -> Bool[np.ndarray, " c"]:
        a, failing = self._all, self.errors(chosen) > self.allowed(chosen)
        noisy = np.asarray((self._is_noise(chosen) | ~failing).all(1))
        a.safety[chosen] = np.where(
            noisy[:, None] & failing, LEAST_SAFETY, a.safety[chosen]
        )
        point = ~can_split(a.box[chosen])[np.arange(len(chosen)), a.advice.axis[chosen]]
        self._stuck[chosen] = np.select([noisy, point], [Stuck.NOISE, Stuck.POINT])
        return noisy | point
