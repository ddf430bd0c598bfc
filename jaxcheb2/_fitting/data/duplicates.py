"""Count a repeated row (x, y, z) once.

A copy of a row is not a second measurement. Counted as one, it would seem to confirm
the first, noise and all, and a method that estimates the noise would then interpolate.
But replicates can also be equal by chance, as counts often are, and must not be lost.

`count_distinct_rows` serves cross-validation. It must trace, with no memory for each
point, so it cannot sort. It hashes the places into a table of fixed size, and gives
only an approximate count.

`downweight_duplicates` serves the marginal likelihood, for which the weights must
change too. It is in NumPy, so it can sort, and compares rows exactly.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._kernels.backend.compiler import einsum
from ..._kernels.backend.pseudorandom import hash_bits, probe_vectors
from ..._kernels.interval import to_unit
from ..._runtime.jit import kernel
from .samples import FitSamples
from .summary import DataSummary

# The hash table takes coordinates as equal if they agree to one part in this many of
# half the bounding box, and values if they do to one part of their range. So a copy
# that was saved with fewer digits is still a copy.
# Test: test_repeated_rows_do_not_mislead_cross_validation.
_RESOLUTION = 2**13

# The size of the hash table. It trades memory against collisions.
_HASH_SLOTS = 2**19

# Sorting needs memory for every row, so about this many are screened for duplicates
# first. It only affects speed, memory and the sampling error of the screen.
_SCREENED_ROWS = 2**16

# A smaller share of duplicates than this is ignored.
# Empirical; no test pins its value.
_MIN_DUPLICATE_SHARE = 0.002


@kernel()
def count_distinct_rows(samples: FitSamples, summary: DataSummary) -> Float[Array, ""]:
    """The number of active rows, where a place whose values all agree counts once.

    Where the values at a place differ, any equal ones are taken to be so by chance, and
    all count. So do the rows of different places that collide in the table.
    """
    box = summary.box

    def slots(block: FitSamples) -> Array:
        bits = jnp.ones(block.w.shape, np.uint32)
        for z, ends in zip((block.x, block.y), box, strict=True):
            rounded = jnp.round(to_unit(z, ends) * _RESOLUTION).astype(np.int32)
            bits = hash_bits(bits + rounded.astype(np.uint32))
        return bits % _HASH_SLOTS

    def rows_in_slots(block: FitSamples) -> Array:
        table = jnp.zeros(_HASH_SLOTS, box.dtype)
        return table.at[slots(block)].add(jnp.sign(block.w))

    def extremes_in_slots(block: FitSamples) -> Array:
        # One generic combination of the outputs tells rows apart as well as all do.
        values = block.scaled_values(summary.scale)
        mixture = 2 + probe_vectors(values.shape[:1], 0, box.dtype)
        value = einsum("k,k...->...", mixture, values)
        signed = jnp.where(block.w[None] > 0, jnp.stack([value, -value]), -np.inf)
        table = jnp.full((2, _HASH_SLOTS), -np.inf, box.dtype)
        return table.at[:, slots(block)].max(signed)

    counts = samples.sum_over_blocks(rows_in_slots)
    # These are each slot's maximum and minus its minimum, so their sum is its range.
    extremes = samples.max_over_blocks(extremes_in_slots)
    are_copies = extremes.sum(0) <= extremes.max(1).sum() / _RESOLUTION
    return jnp.where(are_copies, jnp.sign(counts), counts).sum()


def downweight_duplicates(samples: FitSamples) -> tuple[FitSamples, int]:
    """One output's samples with duplicates discounted, and the number of distinct rows.

    All the rows at a place are weighted by the share of them that are distinct. Unlike
    dropping the copies, that keeps the mean of values that are equal by chance. If it
    has to be done, a table becomes scattered points.
    """
    count, has_duplicates = _screen(samples)
    if not has_duplicates:
        return samples, count
    x, y, z, weights = _active_rows(samples)
    places = _label_rows(x, y)
    _, distinct = np.unique(_label_rows(places, z.real, z.imag), return_index=True)
    share = np.bincount(places[distinct]) / np.bincount(places)
    return FitSamples(x, y, z[None], weights * share[places]), len(distinct)


def _screen(samples: FitSamples) -> tuple[int, bool]:
    """The number of active rows, and whether enough of them may be duplicates.

    Rows are sampled by their hash, so that each one comes with all its copies.
    """
    modulus = samples.z.size // _SCREENED_ROWS + 1
    count = 0
    sampled = []
    for chunk in samples.chunks(_SCREENED_ROWS):
        x, y, z, _ = _active_rows(chunk)
        hashes = _hash_rows(x, y, z)
        count += len(hashes)
        sampled.append(hashes[hashes % modulus == 0])
    hashes = np.concatenate(sampled)
    # An empty sample shows nothing, and fails this test.
    are_distinct = len(np.unique(hashes)) > (1 - _MIN_DUPLICATE_SHARE) * len(hashes)
    return count, not are_distinct


def _active_rows(samples: FitSamples) -> list[Any]:
    """x, y, z and the weights at the active points, as vectors."""
    weights = 1.0 if samples.weights is None else samples.weights
    columns = np.broadcast_arrays(samples.x, samples.y, samples.z[0], weights)
    is_active = columns[-1] > 0
    return [column[is_active] for column in columns]


def _hash_rows(x: np.ndarray, y: np.ndarray, z: Any) -> np.ndarray:
    """A 64-bit multiplicative hash of each row. The multiplier is 2⁶⁴ / φ."""
    bits = np.zeros(len(x), np.uint64)
    for column in x, y, z.real, z.imag:
        bits = (bits ^ column.astype(float).view(np.uint64)) * 0x9E3779B97F4A7C15
        bits ^= bits >> 29
    return bits


def _label_rows(*columns: np.ndarray) -> np.ndarray:
    """Consecutive integers from 0, one for each row, which equal rows share."""
    order = np.lexsort(columns)
    is_new = np.any([np.diff(column[order]) != 0 for column in columns], 0)
    labels = np.empty(len(order), int)
    labels[order] = np.cumsum(np.r_[False, is_new])
    return labels
