"""How far noise may have moved a fit: its covariance and its standard errors.

The covariance is noise² L Lᵀ. Keeping L makes every variance a sum of squares, which
stays accurate where it spans many decades, as around a hole in the data.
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

from .._kernels.basis import einsum, vandermonde
from .._kernels.blocks import map_blocks
from .._kernels.interval import contains, to_unit
from .._kernels.sharding import auto_sharded
from .._runtime.jit import standard_promotion
from .._runtime.limits import MAX_ENTRIES
from .._runtime.placement import to_device
from .._runtime.tracing import in_trace, namespace, to_numpy
from .._series.base import rectangle
from .._series.cheb2 import Cheb2
from .._series.points import read_points

# The entries in one block's table of terms at points.
_TABLE = 2**19


class Root(NamedTuple):
    """L, for each group of outputs that were fitted together.

    Row k of `matrix` belongs to the term f_i(x) g_j(y), with (i, j) in column k of
    `terms`. `axes` has the Chebyshev coefficients of the f and the g. What is None is
    the identity: a fit to a whole table has only `axes`.
    """

    matrix: Float[Array, "groups c c"] | None
    terms: Int[Array, "groups 2 c"] | None
    axes: tuple[Float[Array, "groups i n"], ...] | None = None


def _product(a: Any, b: Any) -> Any:
    return a @ b if namespace(a, b) is np else einsum("gab,gbp->gap", a, b)


def _factors(root: Root, across: Any, along: Any) -> tuple[Any, Any]:
    """From tables of the Chebyshev polynomials, those of the f and the g."""
    xp, groups = namespace(root, across), len(jax.tree.leaves(root)[0])
    tables = tuple(xp.broadcast_to(a, (groups, *a.shape)) for a in (across, along))
    f, g = tables if root.axes is None else map(_product, root.axes, tables)
    if root.terms is None:
        return f, g
    group = np.arange(groups)[:, None]
    return f[group, root.terms[:, 0]], g[group, root.terms[:, 1]]


def _on_unit(z: Any, ends: Any, outside: str) -> Any:
    xp = namespace(z, ends)
    u = to_unit(xp.where(xp.isnan(z), ends[0], z), ends)
    inside = contains(z, ends, float(np.finfo(z.dtype).eps))
    return u if outside == "extrapolate" else xp.where(inside, u, xp.clip(u, -1, 1))


def unit_variance(
    root: Root,
    degree: tuple[int, int],
    ends: Float[Array, "2 2"],
    x: Float[Array, "*#points"],
    y: Float[Array, "*#points"],
    outside: str = "clip",
) -> Float[Array, "groups *points"]:
    """The variance of the series' values, for noise of variance 1."""
    xp, (groups, rows, _) = namespace(root, ends, x, y), jax.tree.leaves(root)[0].shape

    def table(z: Any, axis: int) -> Any:
        u, n = _on_unit(z, ends[axis], outside), degree[axis]
        return chebvander(u, n).T if xp is np else vandermonde(u, n + 1)

    def block(x: Any, y: Any) -> Any:
        f, g = _factors(root, table(x, 0), table(y, 1))
        if root.matrix is None:
            return (f * f).sum(1) * (g * g).sum(1)
        return (_product(root.matrix.mT, f * g) ** 2).sum(1)

    x, y = xp.broadcast_arrays(x, y)
    size = max(_TABLE // (groups * max(rows, *degree)), 64)
    if xp is np:
        cuts = (np.split(z.ravel(), range(size, z.size, size)) for z in (x, y))
        with np.errstate(all="ignore"):  # As JAX, overflow without a word.
            values: Any = np.concatenate([*map(block, *cuts)], 1)
    else:
        values = map_blocks(jax.checkpoint(block), groups, size, x.ravel(), y.ravel())
    return values.reshape(groups, *x.shape)


class StandardError(eqx.Module):
    """The function `report.stderr`. It is a pytree, so it can pass through `jit`."""

    noise: Float[Array, "*out"]
    root: Root
    group: Int[Array, "*out"]  # That of each output.
    one: Cheb2  # The constant, with the fit's domain and its rule for points outside.
    degree: tuple[int, int] = eqx.field(static=True)

    def __hash__(self) -> int:  # For jax.jit(report.stderr).
        return id(self)

    def __repr__(self) -> str:
        return f"StandardError(degree={self.degree})"

    def __call__(self, x: ArrayLike, y: ArrayLike) -> Float[Array, "..."]:
        """The standard error of p(x, y), in the shape that p(x, y) has."""
        if self.one.shape:  # A stack that came out of vmap.
            return jax.vmap(lambda member: member(x, y))(self)
        x, y = read_points(x, y)
        parts = self.noise, self.root, self.group, rectangle(self.one)
        arguments = *parts, self.one(x, y), x, y
        if in_trace(arguments):
            on_device = jax.tree.map(jnp.asarray, arguments)
            return standard_promotion(auto_sharded(self._errors))(*on_device)
        return to_device(self._errors(*to_numpy(arguments)))

    def _errors(self, noise: Any, root: Any, group: Any, *where: Any) -> Any:
        ends, one, x, y = where
        x, y, ends = (a.astype(one.dtype) for a in (x, y, ends))
        variance = unit_variance(root, self.degree, ends, x, y, self.one.outside)
        spread = (variance**0.5 * one[None])[group]
        return noise.reshape(noise.shape + (1,) * one.ndim) * spread

    def covariance(self) -> Float[Array, "*out c c"]:
        """That of each output's coefficients, in the order of `coeffs.ravel()`."""
        if self.one.shape:
            return jax.vmap(StandardError.covariance)(self)
        n, m = self.degree
        if math.prod(self.noise.shape) * ((n + 1) * (m + 1)) ** 2 > MAX_ENTRIES:
            raise ValueError(
                f"The covariance at degree {self.degree} is too large for memory: the "
                f"limit is {MAX_ENTRIES:,} entries. Use report.stderr."
            )
        parts = self.noise, self.root, self.group
        parts = jax.tree.map(jnp.asarray, parts) if in_trace(parts) else to_numpy(parts)
        noise, root, group = parts
        xp = namespace(noise)
        f, g = _factors(root, *(xp.eye(k + 1, dtype=noise.dtype) for k in (n, m)))
        if root.matrix is None:
            unit = xp.kron(_product(f.mT, f), _product(g.mT, g))[group]
        else:
            terms = (f[..., None] * g[..., None, :]).reshape(*f.shape[:2], -1)
            modes = _product(root.matrix.mT, terms)
            unit = _product(modes.mT, modes)[group]
        return to_device(xp.where(unit == 0, 0, noise[..., None, None] ** 2) * unit)
