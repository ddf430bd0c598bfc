"""Point location: which patch holds a point.

There are three stages, each for the points that the one before leaves undecided:

1. A coarse uniform table over the domain. A cell that lies in one patch names it.
2. A fine uniform table in each *shared* cell, which is one that meets several patches.
3. The k-d tree of that cell, from the node that the fine table gives.

The tables cost one gather each, and settle nearly all points. The tree bounds the cost
of the rest, where patches crowd towards a singularity. Entries of the tables are the
codes of tree nodes, 2 · node + axis, and node k is the leaf for patch k: see `kd_tree`.

The result is exact. The sides of all cells are powers of two, so finding a cell rounds
nothing, and the tree compares coordinates directly. A point on a cut belongs to the
patch above it. A point outside the domain gets the nearest patch, and NaN a valid one.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ..._runtime.tracing import namespace
from ..layout import Boxes
from ..padding import pad_axis
from .kd_tree import KdForest, build_forest

# These sizes affect only speed and memory. See the `patches` benchmark. The tables are
# always padded to their full sizes, so that all layouts share their compiled code.

# The domain is at most 2 to this power coarse cells wide. Cells are aligned to the
# multiples of their side, and not to the domain, so an axis may need one more.
_COARSE_BITS = 7
_MAX_COARSE_CELLS = (2**_COARSE_BITS + 1) ** 2

# The fine tables have this many cells in all. It is more than `_MAX_COARSE_CELLS`, so
# that each shared cell has one at least.
_MAX_FINE_CELLS = 2**15

# The work of building the trees grows with the number of overlaps between a box and a
# coarse cell. The cells are widened until overlaps ≤ 2 · (boxes + `_MAX_COARSE_CELLS`).
_MAX_OVERLAPS_EACH = 2

# If the patches are padded, so are the trees: to this many nodes for each patch, and to
# this many at least. That is meant to hold any usual layout. A larger one is padded to
# the next power of two, and compiles a program of its own. Both are empirical.
# Test: test_new_patches_compile_nothing.
_PADDED_NODES_PER_PATCH = 8
_MIN_PADDED_NODES = 2**16


class SharedCellLookup(NamedTuple):
    """The fine tables and the k-d trees of the shared cells.

    Attributes:
        first_root: The node that is the root of the first shared cell. The nodes before
            it are leaves, and the roots of the other shared cells follow it.
        depth: As in `KdForest`.
        cuts: As in `KdForest`.
        children: As in `KdForest`.
        fine_side: The cells along each side of a fine table: a power of two.
        fine_codes: The fine tables, flattened, in the order of the roots. For each fine
            cell they have the deepest node whose region contains all of it.
    """

    first_root: Int[Array, ""]
    depth: Int[Array, ""]
    cuts: Float[Array, " nodes"]
    children: Int[Array, " 2*nodes"]
    fine_side: Float[Array, ""]
    fine_codes: Int[Array, " fine_cells"]


class PatchLookup(NamedTuple):
    """All that `locate` needs. Cell numbers are floats, in the type of the points.

    Attributes:
        scale: The coarse cells in a unit of x and of y. Both are powers of two.
        origin: floor(scale · point) in the table's first cell.
        shape: The number of coarse cells along x and y.
        codes: The coarse table, flattened: the code of the root of each cell's tree.
        shared: The later stages, or None if no cell is shared.
    """

    scale: Float[Array, " 2"]
    origin: Float[Array, " 2"]
    shape: Float[Array, " 2"]
    codes: Int[Array, " cells"]
    shared: SharedCellLookup | None


# Reading the tables, in JAX or in NumPy


def take(array: Any, index: Any) -> Any:
    """`array[index]`, without the code that JAX adds for indices out of range."""
    if isinstance(array, np.ndarray):
        return array[index]
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _clip_index(index: Array, count: Array) -> Array:
    """The index clipped to [0, count - 1]. Unlike `clip`, this turns NaN into 0."""
    xp = namespace(index)
    return xp.where(index > 0, xp.where(index < count - 1, index, count - 1), 0)


def locate(lookup: PatchLookup, x: Any, y: Any) -> Int[Array, "..."]:
    """The patch of each point. x and y have the same shape, and may be in NumPy."""
    xp = namespace(x)
    scaled = x * lookup.scale[0], y * lookup.scale[1]
    i, j = (
        _clip_index(xp.floor(scaled[axis]) - lookup.origin[axis], lookup.shape[axis])
        for axis in (0, 1)
    )
    code = take(lookup.codes, (i * lookup.shape[1] + j).astype(np.int32))
    if lookup.shared is not None:
        code = _read_fine_table(lookup.shared, lookup.origin, code, scaled, (i, j))
        code = _descend_to_leaves(lookup.shared, code, x, y)
    return code >> 1


def _read_fine_table(
    shared: SharedCellLookup,
    origin: Float[Array, " 2"],
    code: Array,
    scaled: tuple[Array, Array],
    coarse_cell: tuple[Array, Array],
) -> Array:
    """The code from the fine table for points in a shared cell, and `code` for others.

    `scaled` is the points in units of coarse cells, and `coarse_cell` their indices in
    the coarse table.
    """
    xp = namespace(scaled[0])
    side = shared.fine_side
    i, j = (
        _clip_index(xp.floor(z * side) - (cell + first_cell) * side, side)
        for z, cell, first_cell in zip(
            scaled, coarse_cell, xp.unstack(origin), strict=True
        )
    )
    # This is negative for a leaf. Such a point reads table 0, and discards the entry.
    table = (code >> 1) - shared.first_root
    index = (xp.maximum(table, 0).astype(i.dtype) * side + i) * side + j
    return xp.where(table < 0, code, take(shared.fine_codes, index.astype(np.int32)))


def _descend_to_leaves(shared: SharedCellLookup, code: Array, x: Any, y: Any) -> Array:
    """Follow the trees down from those nodes. A point that is at a leaf stays there."""
    xp = namespace(x)

    def descend(_: Any, code: Array) -> Array:
        is_above = xp.where(code & 1 == 1, y, x) >= take(shared.cuts, code >> 1)
        # Clearing the bit of the axis leaves 2 · node.
        return take(shared.children, (code & -2) + is_above)

    # Skip the loop if the tables have settled every point.
    steps = shared.depth * (code >= 2 * shared.first_root).any()
    if xp is not np:
        return jax.lax.fori_loop(np.int32(0), steps, descend, code)
    for step in range(steps):
        code = descend(step, code)
    return code


# Building the tables, in NumPy


def build(boxes: Boxes, dtype: np.dtype, padded_count: int = 0) -> PatchLookup:
    """The lookup for points of type `dtype`.

    If the patches are padded to `padded_count`, its arrays have standard shapes too.
    """
    leaf_count = max(padded_count, len(boxes))
    is_padded = leaf_count > len(boxes)

    # Round the boxes as the points are rounded. XLA takes subnormal numbers for zero.
    boxes = np.sort(boxes).astype(dtype).astype(float)
    boxes[abs(boxes) < np.finfo(dtype).tiny] = 0
    # A box that this has made empty holds no point, and is left out.
    patch_of_box = np.flatnonzero(np.diff(boxes).all((1, 2)))
    boxes = boxes[patch_of_box]

    scale = _coarse_scale(boxes)
    first_cells, spans = _cells_under(boxes, scale)
    origin = first_cells.min(0)
    first_cells = (first_cells - origin).astype(int)
    shape = (first_cells + spans).max(0)
    box, cell = _overlaps(first_cells, spans, row_length=shape[1])
    forest = build_forest(boxes, patch_of_box, box, cell, leaf_count)

    is_shared = forest.cell_codes.reshape(shape) >= 2 * leaf_count
    shared = None
    if is_shared.any():
        corners = origin + np.argwhere(is_shared)
        shared_cells = np.stack([corners / scale, (corners + 1) / scale], 2)
        shared = _shared_cell_lookup(forest, shared_cells, leaf_count, dtype)
        if is_padded:
            shared = _with_standard_node_count(shared, leaf_count)

    # JAX's types are declared, but these stay in NumPy until they are passed to it.
    fields: dict[str, Any] = {
        "scale": scale.astype(dtype),
        "origin": origin.astype(dtype),
        "shape": shape.astype(dtype),
        "codes": pad_axis(forest.cell_codes, _MAX_COARSE_CELLS),
    }
    return PatchLookup(**fields, shared=shared)


def _cells_under(
    boxes: Boxes, scale: Float[np.ndarray, " 2"]
) -> tuple[Float[np.ndarray, "p 2"], Int[np.ndarray, "p 2"]]:
    """Along each axis, the first cell that each box overlaps, and how many it does."""
    first_cells = np.floor(boxes[..., 0] * scale)
    spans = np.maximum(np.ceil(boxes[..., 1] * scale) - first_cells, 1)
    return first_cells, spans.astype(int)


def _coarse_scale(boxes: Boxes) -> Float[np.ndarray, " 2"]:
    """The finest scale that the table allows, unless long thin boxes make it costly."""
    domain_widths = np.ptp(boxes, (0, 2))
    scale = 2.0 ** np.floor(_COARSE_BITS - np.log2(domain_widths))
    max_overlaps = _MAX_OVERLAPS_EACH * (_MAX_COARSE_CELLS + len(boxes))
    while True:
        _, spans = _cells_under(boxes, scale)
        if spans.prod(1).sum() <= max_overlaps:
            return scale
        # Widen the cells along the axis in which the boxes are longer.
        scale[spans.sum(0).argmax()] /= 2


def _overlaps(
    first_cells: Int[np.ndarray, "p 2"], spans: Int[np.ndarray, "p 2"], row_length: int
) -> tuple[Int[np.ndarray, " pairs"], Int[np.ndarray, " pairs"]]:
    """Every pair of a box and a cell under it, as its index in the flattened table."""
    counts = spans.prod(1)
    box = np.repeat(np.arange(len(counts)), counts)
    first_pairs = np.cumsum(counts) - counts
    position_in_box = np.arange(len(box)) - first_pairs[box]
    i, j = first_cells[box].T + np.divmod(position_in_box, spans[box, 1])
    return box, i * row_length + j


def _shared_cell_lookup(
    forest: KdForest, shared_cells: Boxes, leaf_count: int, dtype: np.dtype
) -> SharedCellLookup:
    """The trees, with fine tables as large as `_MAX_FINE_CELLS` allows."""
    side = 2 ** max(int(np.log2(_MAX_FINE_CELLS / len(shared_cells)) / 2), 0)
    low, high = _fine_cells(shared_cells, side)
    roots = forest.cell_codes[forest.cell_codes >= 2 * leaf_count]
    fine_codes = _deepest_nodes(forest, roots.repeat(side**2), low, high, leaf_count)
    fields: dict[str, Any] = {
        "first_root": np.int32(leaf_count),
        "depth": np.int32(forest.depth),
        "cuts": forest.cuts.astype(dtype),
        "children": forest.children,
        "fine_side": dtype.type(side),
        "fine_codes": pad_axis(fine_codes, _MAX_FINE_CELLS),
    }
    return SharedCellLookup(**fields)


def _fine_cells(
    shared_cells: Boxes, side: int
) -> tuple[Float[np.ndarray, "fine_cells 2"], Float[np.ndarray, "fine_cells 2"]]:
    """The lower and the upper corners of the side² equal parts of each shared cell."""
    widths = np.diff(shared_cells)[:, None, :, 0] / side
    indices = np.indices((side, side)).reshape(2, -1).T
    low = shared_cells[:, None, :, 0] + widths * indices
    return low.reshape(-1, 2), (low + widths).reshape(-1, 2)


def _deepest_nodes(
    forest: KdForest,
    roots: Int[np.ndarray, " fine_cells"],
    low: Float[np.ndarray, "fine_cells 2"],
    high: Float[np.ndarray, "fine_cells 2"],
    leaf_count: int,
) -> Int[np.ndarray, " fine_cells"]:
    """Take each fine cell down from its root, to a leaf or a cut through the cell."""
    codes = roots.copy()
    active = np.arange(len(codes))
    while len(active):
        code = codes[active]
        axis = code & 1
        cut = forest.cuts[code >> 1]
        is_above = low[active, axis] >= cut
        is_below = high[active, axis] <= cut
        descends = (is_above | is_below) & (code >= 2 * leaf_count)
        active = active[descends]
        codes[active] = forest.children[(code & -2) + is_above][descends]
    return codes


def _with_standard_node_count(
    shared: SharedCellLookup, leaf_count: int
) -> SharedCellLookup:
    """The same trees, followed by unused nodes up to a power of two."""
    needed = max(
        len(shared.cuts), _PADDED_NODES_PER_PATCH * leaf_count, _MIN_PADDED_NODES
    )
    node_count = 2 ** math.ceil(math.log2(needed))
    return shared._replace(
        cuts=pad_axis(shared.cuts, node_count),
        children=pad_axis(shared.children, 2 * node_count),
    )
