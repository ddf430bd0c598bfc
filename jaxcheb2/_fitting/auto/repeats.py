"""Count a repeated row once: as a second measurement, it would confirm its own noise."""

import jax
import numpy as np
from jaxtyping import Array

from ..least_squares import Samples, distinct_rows, take_census


def _labels(*columns: np.ndarray) -> np.ndarray:
    """A number for each row, which equal rows share."""
    order = np.lexsort(columns)
    is_new = np.any([np.diff(column[order]) != 0 for column in columns], 0)
    labels = np.empty(len(order), int)
    labels[order] = np.cumsum(np.r_[False, is_new])
    return labels


def without_repeats(samples: Samples, ends: Array) -> tuple[Samples, int]:
    """The data on the host, and the number of their different rows.

    Where rows repeat, all those at that place weigh less. That keeps their mean, which
    matters where values are equal by chance, as counts are.
    """
    padded = samples.standard()
    census = take_census(padded, ends)
    count, samples = int(census.number), jax.tree.map(np.asarray, samples)
    if float(distinct_rows(padded, census)) >= 0.99 * count:  # This needs no memory.
        return samples, count
    given = 1.0 if samples.weights is None else samples.weights
    x, y, z, weights = np.broadcast_arrays(samples.x, samples.y, samples.z[0], given)
    x, y, z, weights = (a[weights > 0] for a in (x, y, z, weights))
    places = _labels(x, y)
    _, firsts = np.unique(_labels(places, z.real, z.imag), return_index=True)
    share = np.bincount(places[firsts]) / np.bincount(places)
    return Samples(x, y, z[None], weights * share[places]), len(firsts)
