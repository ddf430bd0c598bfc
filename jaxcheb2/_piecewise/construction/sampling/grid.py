"""The nodes and validation points of many patches, and interpolation on them.

Nodes are rounded to the floats that f is called with. On a narrow patch that moves them
far from the Chebyshev points, and beside a margin they cover only part of the box. So
the coefficients come from the inverse of the Chebyshev-Vandermonde matrix of the nodes
as they are, and not from a cosine transform. A patch of a few floats then matches f at
every one, however singular f is there.

The error is measured at validation points, which lie near the middle of half the cells
of the grid, as on a chessboard, and along its edges. Interpolation works on NumPy and
JAX arrays alike, since resampling uses it inside a trace.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int
from numpy.polynomial.chebyshev import chebvander

from ...._kernels.backend.compiler import precise_matmul
from ...._kernels.interval import from_unit
from ...._kernels.transform import chebyshev_points
from ...._runtime.tracing import namespace
from ...layout import Boxes
from .floats import Intervals, float_spacing, rounded, to_patch_coordinate

# A batch of patches has at most about this many values. It bounds the memory in use.
_MAX_BATCH_VALUES = 2**20
# Half the cells have a validation point, so there are about this many samples a node.
_SAMPLES_PER_NODE = 1.5
# A validation point lies between 0.4 and 0.6 of the way from one node to the next, in
# angle. The interpolation error peaks near the middle, but points exactly there would
# form a Chebyshev grid, on which a higher polynomial can alias as it does on the nodes.
# Calibration: piecewise/kink, piecewise/jump.
# Test: test_a_polynomial_that_aliases_to_a_constant.
_JITTER_START = 0.4
_JITTER_WIDTH = 0.2
# The jitter follows the multiples of these irrational numbers modulo 1, for x and y.
_JITTER_STEPS = 0.618034, 0.754878


def samples_per_patch(degree: int) -> float:
    """About the number of nodes and validation points of one patch."""
    return _SAMPLES_PER_NODE * (degree + 1) ** 2


def patches_per_batch(degree: int, outputs: int) -> int:
    """How many patches to sample at once."""
    values_per_patch = samples_per_patch(degree) * max(outputs, 1)
    return max(int(_MAX_BATCH_VALUES / values_per_patch), 1)


def patch_batches(
    chosen: Int[np.ndarray, " c"], degree: int, outputs: int
) -> list[Int[np.ndarray, " _"]]:
    """The chosen patches, in groups that are small enough to sample at once."""
    step = patches_per_batch(degree, outputs)
    return np.split(chosen, range(step, len(chosen), step))


class PatchAxis(NamedTuple):
    """One axis of many patches.

    Patches whose points are the same in their own coordinates form a group, and share
    their matrices.

    Attributes:
        nodes: The interpolation nodes.
        validation: The validation coordinates: both ends, and one between each two
            nodes.
        group: The group of each patch.
        to_coeffs: For each group, the matrix from values at the nodes to coefficients.
        to_validation: That from coefficients to values at the validation coordinates.
    """

    nodes: Float[np.ndarray, "p n"]
    validation: Float[np.ndarray, "p n+1"]
    group: Int[np.ndarray, " p"]
    to_coeffs: Float[np.ndarray, "groups n n"]
    to_validation: Float[np.ndarray, "groups n+1 n"]

    def has_repeated_nodes(self) -> Bool[np.ndarray, " p"]:
        """Whether rounding has made some nodes coincide."""
        return (np.diff(self.nodes) == 0).any(1)

    def has_every_float(self, windows: Intervals) -> Bool[np.ndarray, " p"]:
        """Whether every float of the window is a node."""
        return np.diff(self.nodes).max(1) <= float_spacing(windows)


def _interpolation_matrices(
    nodes: Float[np.ndarray, "groups n"],
) -> Float[np.ndarray, "groups n n"]:
    """The matrices from values at these nodes in [-1, 1] to Chebyshev coefficients.

    A node that repeats another would make the system singular. Its equation is replaced
    by one that sets a top coefficient to zero, which lowers the degree by one.
    """
    size = nodes.shape[1]
    is_repeat = np.pad(np.diff(nodes) == 0, ((0, 0), (1, 0)))
    top_coefficient = np.eye(size)[-np.cumsum(is_repeat, 1)]
    vandermonde = chebvander(nodes, size - 1)
    system = np.where(is_repeat[..., None], top_coefficient, vandermonde)
    return np.linalg.inv(system) * ~is_repeat[:, None]


def _patch_axis(
    ends: Intervals, windows: Intervals, degree: int, jitter_step: float
) -> PatchAxis:
    """Points in the `windows`, for series on the intervals `ends`."""
    cell = np.arange(degree)
    jitter = _JITTER_WIDTH * ((cell + 1) * jitter_step % 1)
    between_nodes = -np.cos(np.pi * (cell + _JITTER_START + jitter) / degree)
    # The ends are validated too, as f is often roughest along an edge.
    standard = np.concatenate([chebyshev_points(degree), [-1], between_nodes, [1]])
    z = from_unit(standard, windows[:, None])
    z = np.clip(rounded(z), windows[:, :1], windows[:, 1:])
    nodes, validation = np.split(z, [degree + 1], 1)

    # Equal rows are found by a hash: their product with a fixed irregular vector.
    unit = to_patch_coordinate(z, ends)
    hashes = unit @ np.sin(1 + np.arange(unit.shape[1]) ** 2)
    _, first, group = np.unique(hashes, return_index=True, return_inverse=True)
    unit_nodes, unit_validation = np.split(unit[first], [degree + 1], 1)
    return PatchAxis(
        nodes=nodes,
        validation=validation,
        group=group,
        to_coeffs=_interpolation_matrices(unit_nodes),
        to_validation=chebvander(unit_validation, degree),
    )


class PatchGrid(NamedTuple):
    """The sample points of many patches: the product of two axes."""

    x: PatchAxis
    y: PatchAxis

    @classmethod
    def on(cls, boxes: Boxes, windows: Boxes, degree: tuple[int, int]) -> "PatchGrid":
        """The grid in those windows, for series on those boxes."""
        x, y = (
            _patch_axis(boxes[:, k], windows[:, k], degree[k], _JITTER_STEPS[k])
            for k in (0, 1)
        )
        return cls(x=x, y=y)

    def points(self) -> tuple[Float[np.ndarray, "p s"], Float[np.ndarray, "p s"]]:
        """x and y for each patch: its nodes row by row, then its validation points."""
        i, j = self._validation_indices()
        n, m = self.x.nodes.shape[1], self.y.nodes.shape[1]
        return (
            np.concatenate([self.x.nodes.repeat(m, 1), self.x.validation[:, i]], 1),
            np.concatenate([np.tile(self.y.nodes, n), self.y.validation[:, j]], 1),
        )

    def separate(
        self, samples: Inexact[Any, "k p s"]
    ) -> tuple[Inexact[Any, "k p n m"], Inexact[Any, "k p v"]]:
        """Samples at `points`, as a table at the nodes and the validation samples."""
        n, m = self.x.nodes.shape[1], self.y.nodes.shape[1]
        at_nodes = samples[..., : n * m].reshape(*samples.shape[:-1], n, m)
        return at_nodes, samples[..., n * m :]

    def interpolate(
        self, at_nodes: Inexact[Any, "k p n m"], at_validation: Inexact[Any, "k p v"]
    ) -> tuple[Inexact[Any, "k p n m"], Inexact[Any, "k p v"]]:
        """The coefficients, and their residuals at the validation points."""
        # The central value is subtracted first. Rounding errors are then in proportion
        # to the variation of f on the patch, which may be far less than its magnitude.
        n, m = at_nodes.shape[-2:]
        central = at_nodes[..., n // 2, m // 2, None]
        coeffs = self._transform(
            self.x.to_coeffs, self.y.to_coeffs, at_nodes - central[..., None]
        )
        table = self._transform(self.x.to_validation, self.y.to_validation, coeffs)
        i, j = self._validation_indices()
        residuals = table[..., i, j] - (at_validation - central)
        is_constant_term = (np.arange(n * m) == 0).reshape(1, 1, n, m)
        xp = namespace(at_nodes)
        coeffs = xp.where(is_constant_term, coeffs + central[..., None], coeffs)
        return coeffs, residuals

    def _validation_indices(self) -> tuple[Int[np.ndarray, " v"], ...]:
        """The pairs of validation coordinates in use. Corners are nodes already."""
        i, j = np.indices((self.x.validation.shape[1], self.y.validation.shape[1]))
        is_corner = (i % i.max() == 0) & (j % j.max() == 0)
        return np.nonzero(~is_corner & ((i + j) % 2 == 0))

    def _transform(
        self, along_x: np.ndarray, along_y: np.ndarray, table: Inexact[Any, "k p n m"]
    ) -> Any:
        """Apply to each patch's table the two matrices of its groups."""
        xp = namespace(table)
        real = np.finfo(table.dtype).dtype
        left = xp.asarray(along_x.astype(real))[self.x.group][None]
        right = xp.asarray(along_y.astype(real))[self.y.group][None]
        return precise_matmul(precise_matmul(left, table), right.mT)
