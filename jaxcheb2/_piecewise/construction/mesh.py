"""The patches of a construction so far, and how each stands to the tolerance."""

import enum
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..layout import Boxes
from ..tolerance import ALLOWANCE, ROUNDINGS, Tolerance, most_rounding
from . import gaps, noise, witnesses
from .cuts import can_split, divide
from .edges import EdgeScan
from .examine import LEAST_SAFETY, MOST_SAFETY, Patches, examine
from .grids import batch_size, rounded
from .witnesses import Witnesses

Indices = Int[np.ndarray, " c"]

# Noise at a witness is measured as on a patch that extends this many times its reach.
_AROUND = 64
# An error of this many times what a patch's own samples show is one that they missed.
_UNSEEN = 3


class Stuck(enum.IntEnum):
    """Why splitting a patch would not help."""

    NO, NOISE, POINT = range(3)


class Start(NamedTuple):
    """The first patches."""

    boxes: Boxes
    jumps: gaps.Edges
    limits: Float[np.ndarray, "2 2"]  # See `sampling_limits`.


def rows(tree: Any, chosen: Any) -> Any:
    """Those rows of every array."""
    return jax.tree.map(lambda a: a[chosen], tree)


class Mesh:
    """A split samples first, so that running out of samples leaves them whole."""

    def __init__(
        self,
        sample: gaps.Sample,
        start: Start,
        scan: Witnesses,
        edge_scan: EdgeScan,
        degree: int,
        tolerance: Tolerance,
        eps: float,
        any_rounding: bool,
        limit: int,
    ) -> None:
        self.degree, self.tolerance, self.limit = degree, tolerance, limit
        self.sample, self.eps = sample, eps
        boxes, jumps, self.limits = start
        # For a patch whose error is f's own rounding, which by default is good enough.
        loose = tolerance._replace(rtol=most_rounding(eps))
        self.accepted = loose if any_rounding else tolerance
        self.scanned = scan.largest()
        self.edge_scan = edge_scan  # The part of it that is not yet followed up.
        self.scale, self.count = self.scanned, len(boxes)
        self._stuck = np.zeros(limit, int)
        self.watched = np.zeros(limit, bool)  # Whether it has checked its neighbours.
        self._witnesses = scan.where(np.s_[:0])
        step = batch_size(degree, len(self.scale))
        for slots in np.split(np.arange(self.count), range(step, self.count, step)):
            new = self._examine(boxes[slots], jumps[slots])
            if slots[0] == 0:  # Memory is not taken until it is written to.
                room = lambda a: np.zeros((limit, *a.shape[1:]), a.dtype)
                self._all: Patches = jax.tree.map(room, new)
            self._store(slots, new)
        self.hear(scan._replace(owner=witnesses.owners(boxes, scan.point)))

    @property
    def patches(self) -> Patches:
        """Views of the rows in use."""
        return rows(self._all, np.s_[: self.count])

    @property
    def stuck(self) -> Int[np.ndarray, " p"]:
        """Each patch's `Stuck`."""
        return self._stuck[: self.count]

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
        allowed[noisy] = LEAST_SAFETY * self.noise_allowed(noisy)
        ratios = self.errors(chosen) / np.maximum(allowed, np.finfo(float).tiny)
        return np.minimum(ratios.max(1, initial=0), 1e300)

    def noise_allowed(self, chosen: Indices) -> Float[np.ndarray, "c k"]:
        """The noise that the probes may show."""
        accepted = self.allowed(chosen, self.accepted)
        return np.maximum(ALLOWANCE * self.allowed(chosen), accepted)

    def split(self, chosen: Indices) -> bool:
        """Replace these by their parts, while there is room. Say if anything moved."""
        a = self._all
        parts = divide(
            self.sample,
            a.box[chosen],
            self.limits,
            a.jumps[chosen],
            rows(a.advice, chosen),
            self.allowed(chosen),
        )
        fits = np.cumsum(np.bincount(parts.parent) - 1) <= self.limit - self.count
        if not fits[0]:
            return self._in_two(chosen[0])
        chosen, parts = chosen[fits], rows(parts, fits[parts.parent])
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
        self.hear(handed._replace(owner=slots[handed.owner]))
        return True

    def _in_two(self, patch: int) -> bool:
        """Where four parts have no room, ask for two. Say whether that is news."""
        both = self._all.advice.both
        news, both[patch] = self.count < self.limit and bool(both[patch]), False
        return news

    def _examine(self, boxes: Boxes, jumps: gaps.Edges) -> Patches:
        return examine(
            self.sample,
            boxes,
            self.limits,
            jumps,
            self.degree,
            self.tolerance,
            self.scale,
        )

    def _store(self, slots: Indices, new: Patches) -> None:
        def put(old: np.ndarray, fresh: np.ndarray) -> np.ndarray:
            dtype = np.result_type(old, fresh)  # f may have turned complex.
            (old := old.astype(dtype, copy=False))[slots] = fresh
            return old

        self._all = jax.tree.map(put, self._all, new)
        self._stuck[slots], self.watched[slots] = Stuck.NO, False
        # Not the largest value ever seen, which may have been a stray one on a jump.
        self.scale = np.maximum(self.scanned, self.patches.size.max(0))

    def hear(self, new: Witnesses) -> None:
        """Take on these witnesses, and note the errors that they show."""
        a, new = self._all, new.within(self._all.window)
        if not (finite := np.isfinite(new.value).all(1)).all():
            lost, new = new.where(~finite), new.where(finite)
            gaps.require_isolated(self.sample, lost.point, a.window[lost.owner])
        errors = new.errors(a.box, a.coeffs)
        kept = ~self._is_noise(new, errors)
        new, errors = new.where(kept), errors[kept]
        self._witnesses = self._witnesses.joined(new)
        news = np.flatnonzero((errors > a.measured[new.owner]).any(1))
        news = news[np.argsort(errors[news].max(1))]  # The worst has the last word.
        owner, boxes = new.owner[news], a.box[new.owner[news]]
        longer = np.diff(boxes)[..., 0] / new.reach[news] * can_split(boxes)
        self.note(owner, errors[news], longer.argmax(1))

    def _is_noise(
        self, new: Witnesses, errors: Float[np.ndarray, "w k"]
    ) -> Bool[np.ndarray, " w"]:
        """Whether f's noise at each explains why its owner misses it.

        That costs samples, so it is asked only where the answer may save a split.
        """
        a, owner = self._all, new.owner
        measured = a.measured[owner]
        news = errors > np.maximum(measured, self.allowed(owner) / MOST_SAFETY)
        fits = (measured <= self.noise_allowed(owner)).all(1, keepdims=True)
        news &= fits | (errors > _UNSEEN * measured)
        if not news.any():
            return np.zeros(len(owner), bool)
        around = new.point[..., None] + _AROUND * new.reach[..., None] * [-1, 1]
        around = np.clip(
            rounded(around), a.window[owner, :, :1], a.window[owner, :, 1:]
        )
        explained = noise.near(self.sample, around, new.point, errors * news)
        return news.any(1) & (explained == news).all(1)

    def note(self, chosen: Indices, errors: np.ndarray, axis: np.ndarray) -> Indices:
        """Record errors. Return the patches whose own samples had missed them."""
        a = self._all
        rounding = ROUNDINGS * self.eps * a.size[chosen]
        floor = np.maximum(self.allowed(chosen) / 4, rounding)
        unseen = (errors > np.maximum(_UNSEEN * a.measured[chosen], floor)).any(1)
        missed = chosen[unseen]
        np.maximum.at(a.measured, chosen, errors)
        a.advice.axis[missed] = axis[unseen]
        self._stuck[chosen] = Stuck.NO  # It is judged again.
        for hint in a.advice.both, a.advice.rough, a.advice.diffuse, a.advice.at_edge:
            hint[missed] = False
        return missed
