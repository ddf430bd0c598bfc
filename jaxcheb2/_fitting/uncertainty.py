"""How far noise may have moved a fit: its covariance and its standard errors.

The covariance of the terms is noise² L Lᵀ, and only the factor L is kept. The variance
at a point is then noise² |Lᵀ t|², where t holds the terms' values there. As a sum of
squares, it stays accurate where it spans many decades, as around a hole in the data.

The code is written once for NumPy and JAX. Both classes are pickled with a report, so
their fields are fixed.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int
from numpy.polynomial.chebyshev import chebvander

from .._kernels.backend.blocks import map_blocks
from .._kernels.backend.compiler import precise_matmul
from .._kernels.backend.sharding import auto_sharded
from .._kernels.basis import vandermonde
from .._kernels.interval import contains, to_unit
from .._runtime.jit import standard_promotion
from .._runtime.limits import MAX_ENTRIES
from .._runtime.placement import to_device
from .._runtime.tracing import in_trace, namespace, to_numpy
from .._series.cheb2 import Cheb2
from .._series.coordinates import read_points
from .._series.polynomial import kernel_ends

# The entries in one block's table of terms at points. It only affects speed and memory.
_BLOCK_ENTRIES = 2**19

# The fewest points in a block. It only affects speed and memory.
_MIN_BLOCK_SIZE = 64


class CovarianceFactor(NamedTuple):
    """L, for each group of outputs that were fitted together.

    The terms are products f_i(x) g_j(y). A fit at a fixed degree has no `axes`. A fit
    to a whole table has only `axes`, since its L is the Kronecker product of the two.

    Attributes:
        matrix: L, with a row for each term. None stands for the identity.
        terms: The pair (i, j) of each row, as a column. None stands for all pairs.
        axes: The Chebyshev coefficients of the f_i and of the g_j, as rows. None stands
            for the Chebyshev polynomials themselves.
    """

    matrix: Float[Array, "groups c c"] | None
    terms: Int[Array, "groups 2 c"] | None
    axes: tuple[Float[Array, "groups i n"], ...] | None = None


class StandardError(eqx.Module):
    """The function `report.stderr`. It is a pytree, so it can pass through `jit`.

    Attributes:
        noise: The standard deviation of each output's noise.
        root: The covariance factor of each group of outputs.
        group: The index of each output's group.
        one: The constant 1, with the fit's domain and its rule for points outside.
            Multiplying by it applies that rule.
        degree: The degree of the fit.
    """

    noise: Float[Array, "*out"]
    root: CovarianceFactor
    group: Int[Array, "*out"]
    one: Cheb2
    degree: tuple[int, int] = eqx.field(static=True)

    def __hash__(self) -> int:
        # `jax.jit(report.stderr)` needs a hash, and arrays have none.
        return id(self)

    def __repr__(self) -> str:
        return f"StandardError(degree={self.degree})"

    @property
    def _is_stack(self) -> bool:
        """Whether this is a stack of several fits' errors, which came out of `vmap`."""
        return bool(self.one.shape)

    def __call__(self, x: ArrayLike, y: ArrayLike) -> Float[Array, "..."]:
        """The standard error of p(x, y), in the shape that p(x, y) has."""
        if self._is_stack:
            return jax.vmap(lambda member: member(x, y))(self)
        x, y = read_points(x, y)
        ends = kernel_ends(self.one)
        # The leaves are passed explicitly, so that all move to NumPy or JAX together.
        arguments = self.noise, self.root, self.group, ends, self.one(x, y), x, y
        if in_trace(arguments):
            in_jax = jax.tree.map(jnp.asarray, arguments)
            return standard_promotion(auto_sharded(self._evaluate))(*in_jax)
        return to_device(self._evaluate(*to_numpy(arguments)))

    def _evaluate(
        self, noise: Any, factor: Any, group: Any, ends: Any, one: Any, x: Any, y: Any
    ) -> Any:
        x, y, ends = (a.astype(one.dtype) for a in (x, y, ends))
        variance = unit_variance(factor, self.degree, ends, x, y, self.one.outside)
        unit_error = (variance**0.5 * one[None])[group]
        return noise.reshape(noise.shape + (1,) * one.ndim) * unit_error

    def covariance(self) -> Float[Array, "*out c c"]:
        """The covariance of each output's coefficients, in the order of `ravel`."""
        if self._is_stack:
            return jax.vmap(StandardError.covariance)(self)
        n, m = self.degree
        if math.prod(self.noise.shape) * ((n + 1) * (m + 1)) ** 2 > MAX_ENTRIES:
            raise ValueError(
                f"The covariance at degree {self.degree} is too large for memory: the "
                f"limit is {MAX_ENTRIES:,} entries. Use report.stderr."
            )
        parts = self.noise, self.root, self.group
        parts = jax.tree.map(jnp.asarray, parts) if in_trace(parts) else to_numpy(parts)
        noise, factor, group = parts
        xp = namespace(noise)
        # Identity tables give the terms' Chebyshev coefficients, not their values.
        in_x = xp.eye(n + 1, dtype=noise.dtype)
        in_y = xp.eye(m + 1, dtype=noise.dtype)
        f, g = _term_factors(factor, in_x, in_y)
        if factor.matrix is None:
            unit = xp.kron(precise_matmul(f.mT, f), precise_matmul(g.mT, g))[group]
        else:
            terms = (f[..., None] * g[..., None, :]).reshape(*f.shape[:2], -1)
            transposed_factor = precise_matmul(factor.matrix.mT, terms)
            unit = precise_matmul(transposed_factor.mT, transposed_factor)[group]
        # A term that was not fitted has variance 0, even if the noise is infinite.
        return to_device(xp.where(unit == 0, 0, noise[..., None, None] ** 2) * unit)


def unit_variance(
    factor: CovarianceFactor,
    degree: tuple[int, int],
    ends: Float[Array, "2 2"],
    x: Float[Array, "*#points"],
    y: Float[Array, "*#points"],
    outside: str = "clip",
) -> Float[Array, "groups *points"]:
    """The variance of the series' values, for noise of variance 1."""
    xp = namespace(factor, ends, x, y)
    groups, rows, _ = jax.tree.leaves(factor)[0].shape

    def table(z: Any, axis: int) -> Any:
        u = _to_unit_or_clip(z, ends[axis], outside)
        n = degree[axis]
        return chebvander(u, n).T if xp is np else vandermonde(u, n + 1)

    def in_block(x: Any, y: Any) -> Any:
        f, g = _term_factors(factor, table(x, 0), table(y, 1))
        if factor.matrix is None:
            return (f * f).sum(1) * (g * g).sum(1)
        return (precise_matmul(factor.matrix.mT, f * g) ** 2).sum(1)

    x, y = xp.broadcast_arrays(x, y)
    size = max(_BLOCK_ENTRIES // (groups * max(rows, *degree)), _MIN_BLOCK_SIZE)
    if xp is np:
        split = lambda z: np.split(z.ravel(), range(size, z.size, size))
        # Overflow without a warning, as JAX does.
        with np.errstate(all="ignore"):
            values: Any = np.concatenate(list(map(in_block, split(x), split(y))), 1)
    else:
        # The checkpoint keeps reverse mode from storing every block's tables.
        values = map_blocks(
            jax.checkpoint(in_block), groups, size, x.ravel(), y.ravel()
        )
    return values.reshape(groups, *x.shape)


def _term_factors(factor: CovarianceFactor, in_x: Any, in_y: Any) -> tuple[Any, Any]:
    """From tables of the Chebyshev polynomials, each group's tables of f and of g.

    They have a row for each of `factor.terms`, or if that is None, for each degree.
    """
    xp = namespace(factor, in_x)
    groups = len(jax.tree.leaves(factor)[0])
    f, g = (xp.broadcast_to(a, (groups, *a.shape)) for a in (in_x, in_y))
    if factor.axes is not None:
        f = precise_matmul(factor.axes[0], f)
        g = precise_matmul(factor.axes[1], g)
    if factor.terms is None:
        return f, g
    group = np.arange(groups)[:, None]
    return f[group, factor.terms[:, 0]], g[group, factor.terms[:, 1]]


def _to_unit_or_clip(z: Any, ends: Any, outside: str) -> Any:
    """Map to [-1, 1], and clip the points outside unless they are to be extrapolated.

    Points inside are not clipped, so that they keep their derivatives on the boundary.
    """
    xp = namespace(z, ends)
    u = to_unit(xp.where(xp.isnan(z), ends[0], z), ends)
    inside = contains(z, ends, float(np.finfo(z.dtype).eps))
    return u if outside == "extrapolate" else xp.where(inside, u, xp.clip(u, -1, 1))
