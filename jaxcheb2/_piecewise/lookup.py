"""Which patch holds a point.

A uniform table settles most points at once. Under a cell that several patches share
hangs a tree of cuts. It is balanced, at the price of cutting through patches, so its
depth is the logarithm of their number, however often a corner was halved. A point on
a cut belongs to the patch above it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .layout import Boxes

# The table has at most 2 to this power cells a side, and one more.
_BITS = 8
_CELLS = (2**_BITS + 1) ** 2


class Lookup(NamedTuple):
    """A code is 2 · node + axis. The first nodes are the patches, which lead nowhere."""

    scale: Float[Array, " 2"]  # Powers of two, so that finding a cell is exact.
    origin: Float[Array, " 2"]  # The first cell, counted from 0.
    shape: Int[Array, " 2"]
    table: Int[Array, " cells"]  # The code that each cell starts from.
    cuts: Float[Array, " nodes"]
    children: Int[Array, " 2*nodes"]  # The codes below and above each cut.
    depth: Int[Array, ""]


def take(array: Array, index: Int[Array, "..."]) -> Array:
    """`array[index]`, with no code for indices out of range."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def locate(lookup: Lookup, x: Array, y: Array) -> Int[Array, "..."]:
    """The patch of each point of the domain. x and y have one shape."""

    def cell(z: Array, axis: int) -> Array:
        index = jnp.floor(z * lookup.scale[axis]) - lookup.origin[axis]
        return jnp.clip(index.astype(np.int32), 0, lookup.shape[axis] - 1)

    def descend(_: Array, code: Array) -> Array:
        above = jnp.where(code & 1 == 1, y, x) >= take(lookup.cuts, code >> 1)
        return take(lookup.children, (code & -2) + above)

    start = take(lookup.table, cell(x, 0) * lookup.shape[1] + cell(y, 1))
    return jax.lax.fori_loop(0, lookup.depth, descend, start) >> 1


def locate_on_host(lookup: Any, x: np.ndarray, y: np.ndarray) -> Int[np.ndarray, " p"]:
    """`locate` for construction, where every call has other shapes."""
    cells = np.floor(np.stack([x, y], 1) * lookup.scale) - lookup.origin
    i, j = np.clip(cells, 0, lookup.shape - 1).astype(int).T
    code = lookup.table[i * lookup.shape[1] + j]
    for _ in range(lookup.depth):
        above = np.where(code & 1, y, x) >= lookup.cuts[code >> 1]
        code = lookup.children[(code & -2) + above]
    return code >> 1


def _cells_under(boxes: Boxes, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each box's first cell and number of cells, along each axis."""
    first = np.floor(boxes[..., 0] * scale)
    return first, np.maximum(np.ceil(boxes[..., 1] * scale) - first, 1).astype(int)


def _scale(boxes: Boxes) -> Float[np.ndarray, " 2"]:
    """As fine as the table allows, unless long, thin boxes would fill too many cells."""
    scale = 2.0 ** np.floor(_BITS - np.log2(np.ptp(boxes, (0, 2))))
    while True:
        _, spans = _cells_under(boxes, scale)
        if spans.prod(1).sum() <= 2 * _CELLS + 2 * len(boxes):
            return scale
        scale[spans.sum(0).argmax()] /= 2


def _best_cuts(
    node: Int[np.ndarray, " pairs"],
    ranks: Int[np.ndarray, "pairs 2 2"],
    count: Int[np.ndarray, " nodes"],
) -> tuple[Int[np.ndarray, " nodes"], Int[np.ndarray, " nodes"]]:
    """For each node, the axis and the rank of the cut that leaves the fewest boxes.

    The candidates are the median lower end and the median upper end of its boxes.
    """
    start, span = np.cumsum(count) - count, ranks.max() + 1
    options, sizes = [], []
    for axis in 0, 1:
        low, high = ranks[:, axis].T
        for ends, middle in (low, count // 2), (high, (count - 1) // 2):
            cut = np.sort(node * span + ends)[start + middle] % span
            below = np.bincount(node, low < cut[node], len(count))
            above = np.bincount(node, high > cut[node], len(count))
            options.append(cut)
            sizes.append(np.maximum(below, above) + (below + above) / 4 / count)
    best = np.argmin(sizes, 0)
    return best // 2, np.choose(best, options)


def build(boxes: Boxes, dtype: np.dtype, room: int = 0) -> Lookup:
    """The lookup for points of that type, in NumPy, with nodes for `room` patches."""
    boxes = np.sort(boxes).astype(dtype).astype(float)
    boxes[abs(boxes) < np.finfo(dtype).tiny] = 0
    room = max(room, len(boxes))
    patches = np.flatnonzero(np.diff(boxes).all((1, 2)))  # Rounding may close some.
    boxes = boxes[patches]
    scale = _scale(boxes)
    first, spans = _cells_under(boxes, scale)
    origin = first.min(0)
    first = (first - origin).astype(int)
    shape = (first + spans).max(0)

    # One pair for each box in each cell. Then the cells are the first level of nodes.
    counts = spans.prod(1)
    box = np.repeat(np.arange(len(boxes)), counts)
    within = np.arange(len(box)) - (np.cumsum(counts) - counts)[box]
    i, j = first[box].T + np.divmod(within, spans[box, 1])
    node, width = i * shape[1] + j, shape.prod()
    places, ranks = np.unique(boxes, return_inverse=True)
    ranks = ranks.reshape(boxes.shape)
    codes, cuts = [], [np.full(room, np.inf)]
    while len(node):
        count, code = np.bincount(node, minlength=width), np.zeros(width, int)
        code[node] = 2 * patches[box]
        codes.append(code)
        if not (shared := count > 1).any():
            break
        box, node = box[shared[node]], (np.cumsum(shared) - 1)[node[shared[node]]]
        axis, cut = _best_cuts(node, ranks[box], count[shared])
        code[shared] = 2 * (sum(map(len, cuts)) + np.arange(len(cut))) + axis
        cuts.append(places[cut])
        low, high = ranks[box, axis[node]].T
        below, above = low < cut[node], high > cut[node]
        box = np.concatenate([box[below], box[above]])
        node, width = (
            np.concatenate([2 * node[below], 2 * node[above] + 1]),
            2 * len(cut),
        )
    fields: Any = (
        scale.astype(dtype),
        origin.astype(dtype),
        shape.astype(np.int32),
        np.pad(codes[0], (0, _CELLS - len(codes[0]))).astype(np.int32),
        np.concatenate(cuts).astype(dtype),
        np.concatenate([2 * np.arange(room).repeat(2), *codes[1:]]).astype(np.int32),
        np.int32(len(codes) - 1),
    )
    return Lookup(*fields)
