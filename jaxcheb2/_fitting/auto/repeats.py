"""Count a repeated row once. As a second measurement it would confirm its own noise."""

from typing import Any

import numpy as np

from ..least_squares import Samples

# Repeats are sought among about this many rows, and matter from this share up.
_LOOKED_AT, _LEAST_SHARE = 2**16, 0.002


def _live_rows(samples: Samples) -> list[Any]:
    """x, y, z and the weights, where those are positive."""
    given = 1.0 if samples.weights is None else samples.weights
    columns = np.broadcast_arrays(samples.x, samples.y, samples.z[0], given)
    live = columns[3] > 0
    return [column[live] for column in columns]


def _digests(x: np.ndarray, y: np.ndarray, z: Any) -> np.ndarray:
    bits = np.zeros(len(x), np.uint64)
    for column in x, y, z.real, z.imag:
        bits = (bits ^ column.astype(float).view(np.uint64)) * 0x9E3779B97F4A7C15
        bits ^= bits >> 29
    return bits


def _labels(*columns: np.ndarray) -> np.ndarray:
    """A number for each row, which equal rows share."""
    order = np.lexsort(columns)
    is_new = np.any([np.diff(column[order]) != 0 for column in columns], 0)
    labels = np.empty(len(order), int)
    labels[order] = np.cumsum(np.r_[False, is_new])
    return labels


def without_repeats(samples: Samples) -> tuple[Samples, int]:
    """One output's data, and the number of their different rows.

    Where rows repeat, all those at that place weigh less. That keeps their mean, which
    matters where values are equal by chance, as counts are. It needs memory for every
    row, so first some are chosen by their digests, each with all its copies.
    """
    count, chosen = 0, []
    for piece in samples.pieces(_LOOKED_AT):
        bits = _digests(*_live_rows(piece)[:3])
        count += len(bits)
        chosen.append(bits[bits % (samples.z.size // _LOOKED_AT + 1) == 0])
    bits = np.concatenate(chosen)
    if len(bits) and len(np.unique(bits)) > (1 - _LEAST_SHARE) * len(bits):
        return samples, count
    x, y, z, weights = _live_rows(samples)
    places = _labels(x, y)
    _, firsts = np.unique(_labels(places, z.real, z.imag), return_index=True)
    share = np.bincount(places[firsts]) / np.bincount(places)
    return Samples(x, y, z[None], weights * share[places]), len(firsts)
