"""The Gram matrix Aᵀ W A of a fit, from the Chebyshev moments of its weights.

Since 2 T_i T_k = T_{i+k} + T_{|i-k|}, each entry is the mean of four moments
Σ w T_a(u) T_b(v) of up to twice the degree. So N points and c terms cost O(N c) in
place of O(N c²), and the design matrix A is never formed.

`gram_matrix` is for JAX. It takes the moments and gathers them in one fused step.
`auto` needs the Gram matrices of many sets of terms, so in NumPy the steps are
separate: `MomentTable` keeps the moments, and `gram_from_moments` fills a matrix by
rows, which avoids index arrays as large as the matrix.
"""

import itertools
from collections.abc import Callable, Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._kernels.evaluation import moments
from ..terms import Terms
from .blocks import DataBlock, RealCoeffs
from .samples import CLIP, FitSamples

# The right-hand side needs moments of half the weights' degree, and of this many more,
# since a cosine's expansion at half the frequency is more than half as long.
# Empirical; no test pins its value.
_EXTRA_RESIDUAL_DEGREES = 20

# A table that is too small grows to this multiple of the degree that is wanted, so that
# few passes over the points are needed. It only affects speed.
_TABLE_GROWTH = 4 / 3


def gram_matrix(
    samples: FitSamples,
    ends: Float[Array, "2 2"],
    degree: tuple[int, int],
    terms: Terms,
) -> Float[Array, "c c"]:
    """Aᵀ W A, for terms up to `degree` on the domain `ends`."""
    doubled = 2 * degree[0], 2 * degree[1]
    (table,) = samples.sum_over_blocks(
        lambda block: moments(block.w[None], block.x, block.y, ends, doubled, CLIP)
    )
    i, j = (jnp.asarray(k, np.int32) for k in terms)
    sum_and_difference = lambda k: (k[:, None] + k[None], abs(k[:, None] - k[None]))
    gathered = (
        table[a, b] for a in sum_and_difference(i) for b in sum_and_difference(j)
    )
    return jnp.asarray(sum(gathered)) / 4


def gram_from_moments(
    table: Float[np.ndarray, "n m"], terms: Terms
) -> Float[np.ndarray, "c c"]:
    """Aᵀ W A from the weights' moments, for terms sorted by their degree in x."""
    i, j = terms
    # First apply the identity in y. Entry [j', j, a] is Σ w T_a T_j T_j', halved.
    k = np.arange(j.max() + 1)
    in_y = (table[:, k[:, None] + k] + table[:, abs(k[:, None] - k)]) / 4
    in_y = np.ascontiguousarray(in_y.T)

    # Then apply it in x, for all the rows that share a degree in x at once.
    x_degrees, starts = np.unique(i, return_index=True)
    others = np.arange(x_degrees[-1] + 1)
    ranges = itertools.pairwise([*starts, len(i)])
    gram = np.empty((len(i), len(i)))
    for degree, (start, stop) in zip(x_degrees, ranges, strict=True):
        rows = in_y[j[start:stop]]
        products = rows[..., degree + others] + rows[..., abs(degree - others)]
        gram[start:stop] = products[:, j, i]
    return gram


class MomentTable:
    """The moments of the weights w, and of the residuals r of the series `base`.

    It begins with those up to `degree`, and passes over the `blocks()` again whenever
    higher ones are wanted.

    Attributes:
        sum_of_squares: Σ w r².
    """

    def __init__(
        self,
        blocks: Callable[[], Iterator[DataBlock]],
        base: RealCoeffs,
        degree: np.ndarray,
    ) -> None:
        self._blocks = blocks
        self._base = base
        self._accumulate(degree)

    def moments(self, n: int, m: int) -> tuple[Float[np.ndarray, "n m"], RealCoeffs]:
        """Σ w T_i T_j for i < n and j < m, and as many of Σ w r T_i T_j as are kept."""
        wanted = np.array([n, m])
        known = np.array(self._of_weights.shape)
        if (wanted > known).any():
            self._accumulate(np.maximum((_TABLE_GROWTH * wanted).astype(int), known))
        return self._of_weights[:n, :m], self._of_residuals[:, :n, :m]

    def _accumulate(self, degree: np.ndarray) -> None:
        n, m = np.minimum(degree // 2 + _EXTRA_RESIDUAL_DEGREES, degree) + 1
        self._of_weights = np.zeros(degree + 1)
        self._of_residuals = np.zeros((len(self._base), n, m))
        self.sum_of_squares = 0.0
        for block in self._blocks():
            in_x, in_y = block.vandermonde(degree)
            r = block.residuals(self._base, in_x, in_y)
            self._of_weights += block.moments(block.w[None], in_x, in_y)[0]
            self._of_residuals += block.moments(block.w * r, in_x[:n], in_y[:m])
            self.sum_of_squares += float((block.w * r * r).sum())
