"""The table of patches: one array for each quantity, with a row for each patch.

A whole generation of patches is handled by each NumPy call, so there is no object for a
single patch.
"""

from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Inexact, Int
from numpy.polynomial.chebyshev import chebvander

from ...layout import Boxes
from ..sampling.floats import to_patch_coordinate
from ..sampling.windows import EdgeFlags

T = TypeVar("T")
Indices = Int[np.ndarray, " c"]

# The two entries of a patch's `worst_points`.
ROUGHEST_NODE = 0
WORST_VALIDATION_POINT = 1

# Evaluation gathers at most this many coefficients at once. It only bounds memory.
_MAX_GATHERED_COEFFS = 2**20


def take_rows(table: T, chosen: Any) -> T:
    """Those rows of every array in a record. A slice gives views."""
    return jax.tree.map(lambda column: column[chosen], table)


class SplitHints(NamedTuple):
    """How to split each patch, should it fail.

    Attributes:
        axis: The axis to cut.
        both_axes: Whether to cut the other axis too, before sampling again.
        rough: For each axis, whether the coefficients decay slowly along it.
        rough_throughout: Whether they do so on most grid lines, as with noise.
        rough_at_edge: For each axis and side, whether the roughness peaks there.
        lines: For each axis, the other coordinate of two grid lines along it: the one
            with the largest tail, and another far from that.
        aligned: For each axis, whether those two lines are rough at the same place, as
            when both cross a kink that is parallel to the other axis.
    """

    axis: Int[np.ndarray, " p"]
    both_axes: Bool[np.ndarray, " p"]
    rough: Bool[np.ndarray, "p 2"]
    rough_throughout: Bool[np.ndarray, "p 2"]
    rough_at_edge: EdgeFlags
    lines: Float[np.ndarray, "p 2 2"]
    aligned: Bool[np.ndarray, "p 2"]


class PatchTable(NamedTuple):
    """All that is known about some patches.

    Attributes:
        box: The rectangle, ascending.
        jump_edges: The edges on which f jumps, and which are therefore not sampled.
        window: The part of the box that was sampled.
        unchecked_margins: The edges whose margins are still to be validated.
        infinite_point: A point where f was infinite, or else NaN.
        needs_tip_search: Whether the tip of a cone or cusp is still to be searched for.
        coeffs: The Chebyshev coefficients on the box.
        observed_error: The largest error at any validation point so far.
        safety_factor: How many times larger the error may be elsewhere.
        max_magnitude: The largest |f| among the patch's own samples.
        min_magnitude: An estimate of the smallest |f|. Only a pointwise tolerance needs
            it, and otherwise it repeats `max_magnitude`.
        has_zero: Whether f surely reaches zero. Only set for a pointwise tolerance.
        worst_points: The roughest node and the worst validation point, as rows (x, y).
            The patch's parts must match f there, so that no feature is lost in a split.
        worst_values: f at those two points.
        hints: How to split the patch.
    """

    box: Boxes
    jump_edges: EdgeFlags
    window: Boxes
    unchecked_margins: EdgeFlags
    infinite_point: Float[np.ndarray, "p 2"]
    needs_tip_search: Bool[np.ndarray, " p"]
    coeffs: Inexact[np.ndarray, "p k n n"]
    observed_error: Float[np.ndarray, "p k"]
    safety_factor: Float[np.ndarray, "p k"]
    max_magnitude: Float[np.ndarray, "p k"]
    min_magnitude: Float[np.ndarray, "p k"]
    has_zero: Bool[np.ndarray, "p k"]
    worst_points: Float[np.ndarray, "p 2 2"]
    worst_values: Inexact[np.ndarray, "p 2 k"]
    hints: SplitHints

    def residuals(
        self,
        owner: Int[np.ndarray, " v"],
        points: Float[np.ndarray, "v 2"],
        values: Inexact[np.ndarray, "v k"],
    ) -> Inexact[np.ndarray, "v k"]:
        """The series of each point's `owner` at that point, minus the given value."""
        boxes = self.box[owner]
        degree = self.coeffs.shape[-1] - 1
        unit = np.hstack(
            [to_patch_coordinate(points[:, k, None], boxes[:, k]) for k in (0, 1)]
        )
        residuals = np.empty(values.shape, np.result_type(self.coeffs, values, float))
        step = max(_MAX_GATHERED_COEFFS // self.coeffs[:1].size, 1)
        for start in range(0, len(unit), step):
            rows = slice(start, start + step)
            basis_x, basis_y = np.moveaxis(chebvander(unit[rows], degree), 1, 0)
            in_y = (basis_x[:, None, None] @ self.coeffs[owner[rows]])[:, :, 0]
            residuals[rows] = (in_y * basis_y[:, None]).sum(2) - values[rows]
        return residuals

    def is_in_window(
        self, owner: Int[np.ndarray, " v"], points: Float[np.ndarray, "v 2"]
    ) -> Bool[np.ndarray, " v"]:
        """Whether each point is clear of the jumps and the margins of its owner."""
        low, high = np.moveaxis(self.window[owner], 2, 0)
        return ((low <= points) & (points <= high)).all(1)
