"""Passes over one output's samples in NumPy, a block at a time.

Only the current block is converted to float64 and mapped to the coordinates (u, v) on
[-1, 1]², so memory does not grow with the number of points. A table is cut into
rectangular tiles, on which sums over the points are products of small matrices.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial.chebyshev import chebvander

from ..dense import matmul
from .samples import FitSamples

# Chebyshev coefficients of one output. k is 1, or 2 for the parts of a complex one.
RealCoeffs = Float[np.ndarray, "k n m"]

# The scattered points in a block. It only affects speed and memory.
BLOCK_SIZE = 4096

# The side of a table's tile. It only affects speed and memory.
_TILE_SIDE = 512


class DataBlock(NamedTuple):
    """Scattered points (u[p], v[p]), or a tile of the points (u[a], v[b]).

    z holds a real output, or the two parts of a complex one. It is 0 where w is.
    """

    u: Float[np.ndarray, " a"]
    v: Float[np.ndarray, " b"]
    z: Float[np.ndarray, "k *points"]
    w: Float[np.ndarray, "*points"]

    @property
    def is_tile(self) -> bool:
        """Whether the block is a part of a table."""
        return self.w.ndim == 2

    def scattered(self) -> "DataBlock":
        """The same points, along one axis."""
        u, v, z, w = self
        if self.is_tile:
            u, v = np.meshgrid(u, v, indexing="ij")
        return DataBlock(u.ravel(), v.ravel(), z.reshape(len(z), -1), w.ravel())

    def vandermonde(self, degree: Any) -> tuple[np.ndarray, np.ndarray]:
        """The tables T_i(u) and T_j(v), with a row for each degree."""
        return chebvander(self.u, degree[0]).T, chebvander(self.v, degree[1]).T

    def moments(
        self, values: np.ndarray, in_x: np.ndarray, in_y: np.ndarray
    ) -> RealCoeffs:
        """Σ value · T_i T_j for each leading row of `values`, from those tables."""
        weigh = matmul if self.is_tile else np.multiply
        return np.array([matmul(weigh(in_x, part), in_y.T) for part in values])

    def residuals(
        self, coeffs: RealCoeffs, in_x: np.ndarray, in_y: np.ndarray
    ) -> Float[np.ndarray, "k *points"]:
        """z minus the series, from tables that reach at least its degree."""
        in_x = in_x[: coeffs.shape[1]]
        in_y = in_y[: coeffs.shape[2]]
        summed_in_x = (matmul(part.T, in_x) for part in coeffs)
        if self.is_tile:
            values = [matmul(a.T, in_y) for a in summed_in_x]
        else:
            values = [np.einsum("jp,jp->p", a, in_y) for a in summed_in_x]
        return self.z - np.array(values)


def iterate_blocks(
    samples: FitSamples, ends: Float[np.ndarray, "2 2"], subsample: int | None = None
) -> Iterator[DataBlock]:
    """The first output of samples that are in NumPy, with each point once.

    With `subsample`, scattered points are thinned to about that many by taking every
    k-th, for an odd k. A table is never thinned.
    """
    arrays: Any = samples
    shape = arrays.z.shape[1:]
    stride = 1 if subsample is None or samples.on_grid else shape[0] // subsample | 1
    span = stride * (_TILE_SIDE if samples.on_grid else BLOCK_SIZE)
    slices = ([slice(i, i + span, stride) for i in range(0, n, span)] for n in shape)
    x = arrays.x.ravel()
    y = arrays.y.ravel()
    # An index is one slice for scattered points, and two for a table.
    for index in itertools.product(*slices):
        z = arrays.z[0][index]
        w = np.ones(z.shape) if arrays.weights is None else arrays.weights[index]
        parts = np.array([z.real, z.imag] if np.iscomplexobj(z) else [z], float)
        yield DataBlock(
            u=clip_to_unit(x[index[0]], ends[0]),
            v=clip_to_unit(y[index[-1]], ends[1]),
            z=np.where(w > 0, parts, 0),
            w=w.astype(float),
        )


def clip_to_unit(x: np.ndarray, ends: Float[np.ndarray, " 2"]) -> np.ndarray:
    """Map an interval to [-1, 1] in float64. Inactive points end up inside it too."""
    x = np.clip(np.nan_to_num(x.astype(float)), *np.sort(ends))
    return (x - ends.mean()) / (ends[1] / 2 - ends[0] / 2)
