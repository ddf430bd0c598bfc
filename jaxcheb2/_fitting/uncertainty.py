"""How far noise may have moved a fit: its covariance and its standard errors.

The covariance is noise² L Lᵀ. Keeping L makes every variance a sum of squares, which
stays accurate where it spans many decades, as around a hole in the data.
"""

import functools
import math
import operator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int
from numpy.polynomial.chebyshev import chebvander

from .._checks import MAX_ENTRIES, in_trace, namespace
from .._compile import fetch, promoting
from .._kernels.basis import einsum, vandermonde
from .._kernels.blocks import map_blocks
from .._kernels.interval import contains, to_unit
from .._kernels.sharding import automatically
from .._ladder import to_device
from .._series.base import rectangle
from .._series.cheb2 import Cheb2
from .._series.points import read_points

# The entries in one block's table of terms at points.
_TABLE = 2**19


class Root(NamedTuple):
    """L, for each group of outputs that were fitted together.

    A fit to a whole table has one for each axis, and their Kronecker product is its L.
    """

    matrix: Float[Array, "groups c c"]
    terms: Int[Array, "groups 2 c"]  # The degrees in x and in y of each row.


def _product(a: Any, b: Any) -> Any:
    return a.mT @ b if namespace(a, b) is np else einsum("gab,gap->gbp", a, b)


def _on_unit(z: Any, ends: Any, outside: str) -> Any:
    xp = namespace(z, ends)
    u = to_unit(xp.where(xp.isnan(z), ends[0], z), ends)
    inside = contains(z, ends, float(np.finfo(z.dtype).eps))
    return u if outside == "extrapolate" else xp.where(inside, u, xp.clip(u, -1, 1))


def unit_variance(
    roots: tuple[Root, ...],
    degree: tuple[int, int],
    ends: Float[Array, "2 2"],
    x: Float[Array, "*#points"],
    y: Float[Array, "*#points"],
    outside: str = "clip",
) -> Float[Array, "groups *points"]:
    """The variance of the series' values, for noise of variance 1."""
    xp, groups = namespace(roots, ends, x, y), len(roots[0].matrix)

    def table(z: Any, axis: int) -> Any:
        u, n = _on_unit(z, ends[axis], outside), degree[axis]
        return chebvander(u, n).T if xp is np else vandermonde(u, n + 1)

    def block(x: Any, y: Any) -> Any:
        across, along = table(x, 0), table(y, 1)
        modes = (
            _product(matrix, across[terms[:, 0]] * along[terms[:, 1]])
            for matrix, terms in roots
        )
        return functools.reduce(operator.mul, ((a * a).sum(1) for a in modes))

    x, y = xp.broadcast_arrays(x, y)
    size = max(_TABLE // sum(root.terms[:, 0].size for root in roots), 64)
    if xp is np:
        cuts = (np.split(z.ravel(), range(size, z.size, size)) for z in (x, y))
        with np.errstate(all="ignore"):  # As JAX, overflow without a word.
            values = np.concatenate([*map(block, *cuts)], 1)
    else:
        values = map_blocks(jax.checkpoint(block), groups, size, x.ravel(), y.ravel())
    return values.reshape(groups, *x.shape)


class StandardError(eqx.Module):
    """The function `report.stderr`. It is a pytree, so it can pass through `jit`."""

    noise: Float[Array, "*out"]
    roots: tuple[Root, ...]
    group: Int[Array, "*out"]  # Which of the roots each output has.
    one: Cheb2  # The constant, with the fit's domain and its rule for points outside.
    degree: tuple[int, int] = eqx.field(static=True)

    def __repr__(self) -> str:
        return f"StandardError(degree={self.degree})"

    def __call__(self, x: ArrayLike, y: ArrayLike) -> Float[Array, "..."]:
        """The standard error of p(x, y), in the shape that p(x, y) has."""
        if self.one.shape:  # A stack that came out of vmap.
            return jax.vmap(lambda member: member(x, y))(self)
        x, y = read_points(x, y)
        parts = self.noise, self.roots, self.group, rectangle(self.one)
        arguments = *parts, self.one(x, y), x, y
        if in_trace(arguments):
            on_device = jax.tree.map(jnp.asarray, arguments)
            return promoting(automatically(self._errors))(*on_device)
        return to_device(self._errors(*fetch(arguments)))

    def _errors(self, noise: Any, roots: Any, group: Any, *where: Any) -> Any:
        ends, one, x, y = where
        x, y, ends = (a.astype(np.result_type(one, noise)) for a in (x, y, ends))
        variance = unit_variance(roots, self.degree, ends, x, y, self.one.outside)
        spread = (variance**0.5 * one[None])[group]
        return noise.reshape(*noise.shape, *[1] * one.ndim) * spread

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
        parts = self.noise, self.roots, self.group
        noise, roots, group = (
            jax.tree.map(jnp.asarray, parts) if in_trace(parts) else fetch(parts)
        )
        xp = namespace(noise)
        if len(roots) == 2:
            unit = xp.kron(*(_product(a.mT, a.mT)[0] for a, _ in roots))[None]
        else:
            ((matrix, terms),) = roots
            places = terms[:, 0] * (m + 1) + terms[:, 1]
            chosen = (
                places[..., None]
                == xp.arange((n + 1) * (m + 1), dtype=np.int32)[None, None]
            )
            rows = _product(matrix, chosen.astype(matrix.dtype))
            unit = _product(rows, rows)
        scaled = (
            xp.where(unit[group] == 0, 0, noise[..., None, None] ** 2) * unit[group]
        )
        return to_device(scaled)
