"""Where a patch is sampled, and the matrices from there to its coefficients.

Nodes are rounded to the floats that f is called with. On a narrow patch that moves them
far, so the matrices are those of the nodes as they are. A patch of a few floats then
matches f at every one, however singular f is there.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int
from numpy.polynomial.chebyshev import chebvander

from ..._inputs.precision import default_float
from ..._kernels.basis import einsum
from ..._kernels.interval import from_unit
from ..._kernels.transform import points
from ..._runtime.tracing import namespace
from ..layout import Boxes

Intervals = Float[np.ndarray, "p 2"]

# A batch has at most about this many values. It bounds the memory in use.
_BATCH = 2**20


def batch_size(degree: int, outputs: int) -> int:
    """How many patches to sample at once."""
    return max(int(_BATCH / (1.5 * (degree + 1) ** 2 * max(outputs, 1))), 1)


def rounded(z: Any) -> Float[np.ndarray, "..."]:
    """The nearest floats of JAX's precision, in double."""
    return np.asarray(z, default_float()).astype(float)


def sampling_limits(
    ends: Float[np.ndarray, "2 2"], is_traced: bool
) -> Float[np.ndarray, "2 2"]:
    """The least and the greatest x and y at which f may be called.

    JAX code rounds its own constants, so for it the nearest floats are the domain's
    ends. Other code works in double, where those may lie outside.
    """
    exact = np.sort(ends)
    nearest = exact.astype(default_float())
    outside = (nearest - exact) * [1, -1] < 0
    inner = np.nextafter(nearest, nearest[:, ::-1])
    return np.where(outside & (not is_traced), inner, nearest).astype(float)


def clipped(boxes: Boxes, limits: Float[np.ndarray, "2 2"]) -> Boxes:
    """The parts of the boxes that lie within the limits."""
    return np.clip(boxes, limits[:, :1], limits[:, 1:])


def spacing(intervals: Float[np.ndarray, "*lead 2"]) -> Float[np.ndarray, "*lead"]:
    """The widest gap between floats in each interval."""
    size = abs(intervals).max(-1).astype(default_float())
    return (size - np.nextafter(size, 0, dtype=size.dtype)).astype(float)


def to_unit(z: Float[np.ndarray, "p k"], ends: Intervals) -> Float[np.ndarray, "p k"]:
    """Measured from the first end, as the middle of a narrow patch may be no float."""
    return (z - ends[:, :1]) * (2 / np.diff(ends)) - 1


def hair(z: np.ndarray, width: np.ndarray) -> Float[np.ndarray, "..."]:
    """A step from z too small to matter on a patch of that width, but not lost."""
    info = np.finfo(default_float())
    least = np.maximum(width * float(info.eps) ** 2, 4 * float(info.tiny))
    return np.maximum(np.spacing(abs(z).astype(info.dtype)).astype(float), least)


def nudged(z: Float[np.ndarray, "p k"], windows: Intervals) -> Float[np.ndarray, "p k"]:
    """The points, each moved a hair towards the middle of its window."""
    low, high = windows[:, :1], windows[:, 1:]
    step = np.where(z - low <= high - z, 1, -1) * hair(z, high - low)
    return np.clip(rounded(z + step), low, high)


class Axis(NamedTuple):
    """One axis of many patches. Those whose nodes round alike share their matrices."""

    nodes: Float[np.ndarray, "p n"]
    probes: Float[np.ndarray, "p n+1"]
    kind: Int[np.ndarray, " p"]
    transform: Float[np.ndarray, "kinds n n"]  # From the nodes to coefficients.
    at_probes: Float[np.ndarray, "kinds n+1 n"]  # From coefficients to the probes.


def _transform(u: Float[np.ndarray, "kinds n"]) -> Float[np.ndarray, "kinds n n"]:
    """For each node that repeats another, the interpolant has one degree less."""
    size = u.shape[1]
    repeat = np.pad(np.diff(u) == 0, ((0, 0), (1, 0)))
    unused = np.eye(size)[-np.cumsum(repeat, 1)]
    system = np.where(repeat[..., None], unused, chebvander(u, size - 1))
    return np.linalg.inv(system) * ~repeat[:, None]


def _axis(ends: Intervals, windows: Intervals, degree: int, seed: float) -> Axis:
    # One probe near the middle of each gap, where errors peak, but on no regular grid.
    # The ends are among them, as f is often roughest along an edge.
    gaps = np.arange(degree)
    probes = -np.cos(np.pi * (gaps + 0.4 + 0.2 * ((gaps + 1) * seed % 1)) / degree)
    z = from_unit(np.concatenate([points(degree), [-1], probes, [1]]), windows[:, None])
    z = np.clip(rounded(z), windows[:, :1], windows[:, 1:])
    u = to_unit(z, ends)
    digest = u @ np.sin(1 + np.arange(u.shape[1]) ** 2)
    _, first, kind = np.unique(digest, return_index=True, return_inverse=True)
    at_nodes, at_probes = np.split(u[first], [degree + 1], 1)
    nodes, probes = np.split(z, [degree + 1], 1)
    return Axis(
        nodes, probes, kind, _transform(at_nodes), chebvander(at_probes, degree)
    )


def _product(a: Any, b: Any) -> Any:
    return a @ b if namespace(a, b) is np else einsum("...ij,...jk->...ik", a, b)


class Grid(NamedTuple):
    """The nodes of many patches, and probes in half of the gaps, as on a chessboard."""

    x: Axis
    y: Axis

    @classmethod
    def of(cls, boxes: Boxes, windows: Boxes, degree: tuple[int, int]) -> "Grid":
        """The grid on those windows, for series on those boxes."""
        seeds = 0.618034, 0.754878
        return cls(
            *(_axis(boxes[:, k], windows[:, k], degree[k], seeds[k]) for k in (0, 1))
        )

    @property
    def _probed(self) -> tuple[Int[np.ndarray, " q"], ...]:
        i, j = np.indices((self.x.probes.shape[1], self.y.probes.shape[1]))
        edges = 1 * (i % i.max() == 0) + (j % j.max() == 0)
        return np.nonzero((edges < 2) & ((i + j) % 2 == 0))

    def points(self) -> tuple[Float[np.ndarray, "p s"], Float[np.ndarray, "p s"]]:
        """x and y of each patch's samples: its nodes, and then its probes."""
        (i, j), n, m = self._probed, self.x.nodes.shape[1], self.y.nodes.shape[1]
        return (
            np.concatenate([self.x.nodes.repeat(m, 1), self.x.probes[:, i]], 1),
            np.concatenate([np.tile(self.y.nodes, n), self.y.probes[:, j]], 1),
        )

    def split(self, samples: Inexact[Any, "k p s"]) -> tuple[Any, Any]:
        """The samples at the nodes, as a table, and those at the probes."""
        n, m = self.x.nodes.shape[1], self.y.nodes.shape[1]
        table = samples[..., : n * m].reshape(*samples.shape[:-1], n, m)
        return table, samples[..., n * m :]

    def _both_ways(self, matrices: str, table: Inexact[Any, "k p n m"]) -> Any:
        xp, real = namespace(table), np.finfo(table.dtype).dtype
        left, right = (
            xp.asarray(getattr(axis, matrices).astype(real))[axis.kind][None]
            for axis in self
        )
        return _product(_product(left, table), right.mT)

    def interpolate(
        self, table: Inexact[Any, "k p n m"], probed: Inexact[Any, "k p q"]
    ) -> tuple[Inexact[Any, "k p n m"], Inexact[Any, "k p q"]]:
        """The coefficients, and their errors at the probes."""
        # Without its level, a patch's rounding errors are as small as its variation.
        n, m = table.shape[-2:]
        level = table[..., n // 2, m // 2, None]
        coeffs = self._both_ways("transform", table - level[..., None])
        errors = self._both_ways("at_probes", coeffs)[..., *self._probed] - (
            probed - level
        )
        constant = (np.arange(n * m) == 0).reshape(1, 1, n, m)
        return namespace(table).where(
            constant, coeffs + level[..., None], coeffs
        ), errors


def crowding(axis: Axis, windows: Intervals) -> tuple[Bool[np.ndarray, " p"], ...]:
    """Whether nodes have run together, and whether every float is one."""
    steps = np.diff(axis.nodes)
    return (steps == 0).any(1), steps.max(1) <= spacing(windows)
