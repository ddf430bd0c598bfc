"""Which patch holds a point.

A uniform table settles most points at once, and a finer one, in each cell that several
patches share, nearly all the rest. Under such a cell hangs a tree of cuts. It is
balanced, at the price of cutting through patches, so its depth is the logarithm of
their number, however often a corner was halved. A point on a cut goes upwards.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ..._runtime.tracing import namespace
from ..layout import Boxes

# The table has at most 2 to this power cells a side, and one more.
_BITS = 7
_CELLS = (2**_BITS + 1) ** 2
# The finer tables have this many cells in all, or one each.
_FINE_CELLS = 2**15


class Tree(NamedTuple):
    """A code is 2 · node + axis. The first nodes are the patches, which lead nowhere.

    Then come the roots, one for each shared cell.
    """

    roots: Int[Array, ""]  # The first of those.
    depth: Int[Array, ""]
    cuts: Float[Array, " nodes"]
    children: Int[Array, " 2*nodes"]  # The codes below and above each cut.
    side: Float[Array, ""]  # Of a finer table.
    finer: Int[
        Array, " fine"
    ]  # For each of their cells, the last code that holds it all.


class Lookup(NamedTuple):
    """The table, and the tree if it needs one."""

    scale: Float[Array, " 2"]  # Powers of two, so that finding a cell is exact.
    origin: Float[Array, " 2"]  # The first cell, counted from 0.
    shape: Float[Array, " 2"]
    table: Int[Array, " cells"]  # The code of each cell.
    tree: Tree | None


def take(array: Any, index: Any) -> Any:
    """`array[index]`, with no code for indices out of range."""
    if isinstance(array, np.ndarray):
        return array[index]
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _clipped(index: Array, count: Array) -> Array:
    """Within range, even if it was NaN."""
    xp = namespace(index)
    return xp.where(index > 0, xp.where(index < count - 1, index, count - 1), 0)


def locate(lookup: Lookup, x: Any, y: Any) -> Int[Array, "..."]:
    """The patch of each point. x and y have one shape, and all may be in NumPy."""
    xp, tree = namespace(x), lookup.tree
    scaled = x * lookup.scale[0], y * lookup.scale[1]
    i, j = (
        _clipped(xp.floor(scaled[k]) - lookup.origin[k], lookup.shape[k])
        for k in (0, 1)
    )
    code = take(lookup.table, (i * lookup.shape[1] + j).astype(np.int32))
    if tree is None:
        return code >> 1

    def descend(_: Any, code: Array) -> Array:
        above = xp.where(code & 1 == 1, y, x) >= take(tree.cuts, code >> 1)
        return take(tree.children, (code & -2) + above)

    i, j = (
        _clipped(xp.floor(z * tree.side) - (cell + origin) * tree.side, tree.side)
        for z, cell, origin in zip(
            scaled, (i, j), xp.unstack(lookup.origin), strict=True
        )
    )
    root = (code >> 1) - tree.roots
    index = (xp.maximum(root, 0).astype(i.dtype) * tree.side + i) * tree.side + j
    code = xp.where(root < 0, code, take(tree.finer, index.astype(np.int32)))
    levels = tree.depth * (code >= 2 * tree.roots).any()
    if xp is not np:
        return jax.lax.fori_loop(np.int32(0), levels, descend, code) >> 1
    for level in range(levels):
        code = descend(level, code)
    return code >> 1


def _cells_under(boxes: Boxes, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each box's first cell and number of cells, along each axis."""
    first = np.floor(boxes[..., 0] * scale)
    return first, np.maximum(np.ceil(boxes[..., 1] * scale) - first, 1).astype(int)


def _scale(boxes: Boxes) -> Float[np.ndarray, " 2"]:
    """As fine as the table allows, unless thin boxes would fill too many cells."""
    scale = 2.0 ** np.floor(_BITS - np.log2(np.ptp(boxes, (0, 2))))
    while True:
        _, spans = _cells_under(boxes, scale)
        if spans.prod(1).sum() <= 2 * _CELLS + 2 * len(boxes):
            return scale
        scale[spans.sum(0).argmax()] /= 2


def _best_cuts(
    node: Int[np.ndarray, " pairs"], ranks: Int[np.ndarray, "pairs 2 2"]
) -> tuple[Int[np.ndarray, " nodes"], Int[np.ndarray, " nodes"]]:
    """For each node, the axis and the rank of the cut that leaves the fewest boxes.

    The candidates are their median lower and upper ends. As boxes do not cross, one of
    those leaves out a box on each side.
    """
    count, span = np.bincount(node), ranks.max() + 1
    start, options, sizes = np.cumsum(count) - count, [], []
    for axis in 0, 1:
        low, high = ranks[:, axis].T
        for ends, middle in (low, count // 2), (high, (count - 1) // 2):
            cut = np.sort(node * span + ends)[start + middle] % span
            below, above = (
                np.bincount(node, a) for a in (low < cut[node], high > cut[node])
            )
            options.append(cut)
            sizes.append(np.maximum(below, above) + (below + above) / 4 / count)
    best = np.argmin(sizes, 0)
    return best // 2, np.choose(best, options)


def _levels(
    boxes: Boxes, patches: np.ndarray, box: np.ndarray, node: np.ndarray, room: int
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The codes and cuts of each level, from pairs of a box and a cell it meets."""
    places, ranks = np.unique(boxes, return_inverse=True)
    ranks, codes, cuts = ranks.reshape(boxes.shape), [], [np.full(room, np.inf)]
    while True:
        shared = np.bincount(node) > 1
        codes.append(code := np.zeros(len(shared), np.int32))
        code[node] = 2 * patches[box]
        if not shared.any():
            return codes, cuts
        box, node = box[shared[node]], (np.cumsum(shared) - 1)[node[shared[node]]]
        axis, cut = _best_cuts(node, ranks[box])
        code[shared] = 2 * (sum(map(len, cuts)) + np.arange(len(cut))) + axis
        cuts.append(places[cut])
        low, high = ranks[box, axis[node]].T
        below, above = low < cut[node], high > cut[node]
        box = np.concatenate([box[below], box[above]])
        node = np.concatenate([2 * node[below], 2 * node[above] + 1])


def _tree(
    codes: list[np.ndarray], levels: list[np.ndarray], cells: Boxes, dtype: np.dtype
) -> Tree:
    """With the finer tables of the shared `cells`."""
    room, cuts = len(levels[0]), np.concatenate(levels)
    children = np.concatenate(
        [2 * np.arange(room, dtype=np.int32).repeat(2), *codes[1:]]
    )
    side = 2 ** max(int(np.log2(_FINE_CELLS / len(cells)) / 2), 0)
    steps = np.diff(cells)[:, None, :, 0] / side
    low = cells[:, None, :, 0] + steps * np.indices((side, side)).reshape(2, -1).T
    low, high = low.reshape(-1, 2), (low + steps).reshape(-1, 2)
    finer = codes[0][codes[0] >= 2 * room].repeat(side**2)
    going = np.arange(len(finer))
    while len(going):
        code = finer[going]
        above = low[going, code & 1] >= cuts[code >> 1]
        clear = (above | (high[going, code & 1] <= cuts[code >> 1])) & (
            code >= 2 * room
        )
        going = going[clear]
        finer[going] = children[(code & -2) + above][clear]
    sizes = np.int32(room), np.int32(len(codes) - 1)
    finer = np.pad(finer, (0, _FINE_CELLS - len(finer)))
    fields: Any = *sizes, cuts.astype(dtype), children, dtype.type(side), finer
    return Tree(*fields)


def build(boxes: Boxes, dtype: np.dtype, room: int = 0) -> Lookup:
    """The lookup for points of that type, in NumPy, with nodes for `room` patches."""
    boxes = np.sort(boxes).astype(dtype).astype(float)
    boxes[abs(boxes) < np.finfo(dtype).tiny] = 0
    room = max(room, len(boxes))
    patches = np.flatnonzero(np.diff(boxes).all((1, 2)))  # Rounding may close some.
    scale = _scale(boxes := boxes[patches])
    first, spans = _cells_under(boxes, scale)
    origin = first.min(0)
    first = (first - origin).astype(int)
    shape, counts = (first + spans).max(0), spans.prod(1)
    box = np.repeat(np.arange(len(boxes)), counts)
    within = np.arange(len(box)) - (np.cumsum(counts) - counts)[box]
    i, j = first[box].T + np.divmod(within, spans[box, 1])
    codes, cuts = _levels(boxes, patches, box, i * shape[1] + j, room)
    shared = origin + np.argwhere(codes[0].reshape(shape) >= 2 * room)
    cells = np.stack([shared / scale, (shared + 1) / scale], 2)
    fields: Any = (
        *(a.astype(dtype) for a in (scale, origin, shape)),
        np.pad(codes[0], (0, _CELLS - len(codes[0]))),
        _tree(codes, cuts, cells, dtype) if len(cells) else None,
    )
    return Lookup(*fields)
