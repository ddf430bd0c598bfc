"""Build k-d trees that tell which of several boxes holds a point.

Each inner node cuts its region in x or in y, near the median of its boxes. A cut may
pass through a box, which then belongs to both children. At that price the tree is
balanced: its depth is about the logarithm of the number of boxes, however often one
corner was halved. It also needs no cut that misses every box, which a user's boxes may
not have.

There is one tree for each cell of the coarse table of `lookup`. All are built together
in NumPy, a level at a time, from a list of pairs: a node, and a box that meets it.

The nodes of all the trees are numbered together. The first are the leaves, where node k
stands for patch k, and the inner nodes follow level by level. A node is referred to by
its *code*, 2 · node + axis, so that one gather gives both it and the axis of its cut.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..layout import Boxes


class KdForest(NamedTuple):
    """The trees of all the cells. A leaf has both children equal to itself.

    Attributes:
        cell_codes: The code of each cell's root, which is a leaf if the cell meets only
            one box. The other roots are the first inner nodes, in the cells' order.
        cuts: The coordinate of each node's cut, which is infinite for a leaf.
        children: At 2 · node, the code of the child below the cut. After it comes that
            of the child on and above the cut.
        depth: The most cuts on any path from a root to a leaf.
    """

    cell_codes: Int[np.ndarray, " cells"]
    cuts: Float[np.ndarray, " nodes"]
    children: Int[np.ndarray, " 2*nodes"]
    depth: int


def build_forest(
    boxes: Boxes,
    patch_of_box: Int[np.ndarray, " p"],
    box: Int[np.ndarray, " pairs"],
    cell: Int[np.ndarray, " pairs"],
    leaf_count: int,
) -> KdForest:
    """The trees for cells that meet those boxes.

    Args:
        boxes: Boxes with ascending intervals, none of them empty.
        patch_of_box: The number of each box's patch, and so of its leaf.
        box: With `cell`, every pair of a box and a cell that overlap.
        cell: The cell of each pair. Every cell must occur.
        leaf_count: How many node numbers to keep for the leaves.
    """
    # With integer ranks in place of the coordinates, one sort finds all the medians.
    coordinates, ranks = np.unique(boxes, return_inverse=True)
    ranks = ranks.reshape(boxes.shape)

    codes_by_level = []
    cuts_by_level = [np.full(leaf_count, np.inf)]
    # The node of each pair, numbered within the current level.
    node = cell
    while True:
        # A node with one box is that box's leaf. The others get their codes below.
        is_inner = np.bincount(node) > 1
        codes = np.zeros(len(is_inner), np.int32)
        codes[node] = 2 * patch_of_box[box]
        codes_by_level.append(codes)
        if not is_inner.any():
            break

        # Keep the pairs of the inner nodes, and number those nodes from 0.
        is_kept = is_inner[node]
        box = box[is_kept]
        node = (np.cumsum(is_inner) - 1)[node[is_kept]]

        axis, cut = _best_cuts(node, ranks[box])
        earlier_nodes = sum(map(len, cuts_by_level))
        codes[is_inner] = 2 * (earlier_nodes + np.arange(len(cut))) + axis
        cuts_by_level.append(coordinates[cut])

        # Pass each box to the children that it overlaps.
        low, high = ranks[box, axis[node]].T
        is_below = low < cut[node]
        is_above = high > cut[node]
        box = np.concatenate([box[is_below], box[is_above]])
        node = np.concatenate([2 * node[is_below], 2 * node[is_above] + 1])

    children_of_leaves = 2 * np.arange(leaf_count, dtype=np.int32).repeat(2)
    return KdForest(
        cell_codes=codes_by_level[0],
        cuts=np.concatenate(cuts_by_level),
        children=np.concatenate([children_of_leaves, *codes_by_level[1:]]),
        depth=len(codes_by_level) - 1,
    )


def _best_cuts(
    node: Int[np.ndarray, " pairs"], ranks: Int[np.ndarray, "pairs 2 2"]
) -> tuple[Int[np.ndarray, " nodes"], Int[np.ndarray, " nodes"]]:
    """For each node, the axis and the rank of the cut that leaves the fewest boxes.

    There are four candidates: along each axis, the median of the boxes' lower ends and
    that of their upper ends. Since the boxes do not overlap, one of these leaves out at
    least one box from each child, and so the construction ends.
    """
    counts = np.bincount(node)
    starts = np.cumsum(counts) - counts
    rank_count = ranks.max() + 1

    def kth_smallest(values: np.ndarray, k: np.ndarray) -> np.ndarray:
        """For each node, by one sort on the node and then the value."""
        return np.sort(node * rank_count + values)[starts + k] % rank_count

    candidates = []
    costs = []
    for axis in 0, 1:
        low, high = ranks[:, axis].T
        median_low = kth_smallest(low, counts // 2)
        median_high = kth_smallest(high, (counts - 1) // 2)
        for cut in median_low, median_high:
            below = np.bincount(node, weights=low < cut[node])
            above = np.bincount(node, weights=high > cut[node])
            # The cost is the size of the larger child. This term, which is at most 1/2,
            # breaks ties in favour of the cut that passes through fewer boxes.
            tie_break = (below + above) / 4 / counts
            candidates.append(cut)
            costs.append(np.maximum(below, above) + tie_break)
    best = np.argmin(costs, 0)
    return best // 2, np.choose(best, candidates)
