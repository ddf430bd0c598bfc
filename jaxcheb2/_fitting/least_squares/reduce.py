"""Reduce any number of points to one small triangular system."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._kernels import lapack
from ..._kernels.basis import einsum
from ..._kernels.blocks import WIDE_TABLE
from ..._runtime.jit import kernel
from ..._runtime.tracing import branch
from .design import Design, squares, targets
from .samples import Samples

# The equations that a CPU factors at a time.
_QR_BLOCK = 4096


class Reduced(NamedTuple):
    """The data in brief: Σ w (z - A c)² = |factor c - target|² + rest."""

    factor: Float[Array, "c c"]  # Upper triangular.
    target: Float[Array, "c k"]
    rest: Float[Array, " k"]

    def squares(self, c: Float[Array, "c k"]) -> Float[Array, " k"]:
        """That sum."""
        misses = einsum("ab,bk->ak", self.factor, c) - self.target
        return self.rest + (misses**2).sum(0)


def reduce(design: Design, data: Samples) -> Reduced:
    """By the normal equations where they are safe, and otherwise by QR."""
    gram, safe, steps = _normal_equations(design, data)
    by_qr = _grid_by_qr if data.on_grid else _points_by_qr
    return branch(
        safe, lambda: _by_gram(design, data, gram, steps), lambda: by_qr(design, data)
    )


@kernel()
def _normal_equations(
    design: Design, data: Samples
) -> tuple[Array, Bool[Array, ""], Array]:
    """Their matrix, whether they are safe, and how many refinements they need."""
    gram, eps = design.gram(data), float(jnp.finfo(data.x.dtype).eps)
    spectrum = lapack.eigvalsh(gram)
    steps = jnp.where(spectrum[0] > eps**0.25 * spectrum[-1], 2, 3)
    return gram, spectrum[0] > eps**0.5 * spectrum[-1], steps


def _blank(design: Design, data: Samples, extra: int) -> Array:
    """Zeros, with a row for each term, and `extra` columns beside the targets'."""
    outputs = len(data.z) * (1 + jnp.iscomplexobj(data.z))
    return jnp.zeros((design.count, extra + outputs), data.x.dtype)


@kernel()
def _by_gram(design: Design, data: Samples, gram: Array, steps: Array) -> Reduced:
    factor = lapack.cholesky(gram, upper=True)

    # Refining against the true residual wins back the digits that squaring lost.
    def refine(_: Array, c: Array) -> Array:
        descent = data.total(lambda part: design.descent(c, part))
        return c + lapack.cho_solve(factor, descent)

    c = jax.lax.fori_loop(0, steps, refine, _blank(design, data, 0))
    coeffs = design.coefficients(c)
    rest = data.total(lambda part: squares(coeffs, part, design.ends, design.scale))
    return Reduced(factor, einsum("ab,bk->ak", factor, c), rest)


@kernel()
def _points_by_qr(design: Design, data: Samples) -> Reduced:
    i, j = design.basis

    def rows(part: Samples) -> Array:
        terms = design.table(part.x, 0)[i] * design.table(part.y, 1)[j]
        return (
            jnp.concatenate([terms, targets(part, design.scale)])
            * jnp.sqrt(part.w)[None]
        )

    return _stream(rows, data, _blank(design, data, design.count))


@kernel()
def _grid_by_qr(design: Design, data: Samples) -> Reduced:
    # The points of one row of a grid share T_i(x), so a small QR of the rest first
    # leaves as many equations of that row as there are terms in y.
    along, (i, j) = design.table(data.y[0], 1), design.basis

    def shorten(row: tuple[Array, Array]) -> tuple[Array, Array]:
        w, z = row
        return _triangle(
            (jnp.concatenate([along, z]) * jnp.sqrt(w)[None]).T, len(along)
        )

    def rows(part: Samples) -> Array:
        terms = design.table(part.x, 0)[i] * part.z[j]
        return jnp.concatenate([terms, part.z[len(along) :]]) * part.w[None]

    table = data.w, targets(data, design.scale).swapaxes(0, 1)
    each = lambda size: lambda: jax.lax.map(shorten, table, batch_size=size)
    wide = max(WIDE_TABLE // (along.size + table[1][0].size), 1)
    short, lost = jax.lax.platform_dependent(cpu=each(None), default=each(wide))
    x = jnp.repeat(data.x[:, 0], short.shape[1])
    equations = Samples(x, x, short.reshape(len(x), -1).T, None)
    reduced = _stream(rows, equations, _blank(design, data, design.count))
    return reduced._replace(rest=reduced.rest + lost.sum(0))


def _triangle(system: Float[Array, "rows columns"], count: int) -> tuple[Array, Array]:
    """Rotate [A z] to `count` rows. Also return each z's remaining sum of squares."""
    r = lapack.qr(system, mode="r")
    return r[:count], (r[count:, count:] ** 2).sum(0)


def _stream(rows: Callable[[Samples], Array], data: Samples, blank: Array) -> Reduced:
    """Fold each block's equations, the columns of `rows(block)`, into one triangle."""
    count = len(blank)

    def absorb(state: tuple[Array, Any], part: Samples) -> tuple[Array, Array]:
        top, lost = _triangle(jnp.concatenate([state[0], rows(part).T]), count)
        return top, state[1] + lost

    start = blank, jnp.zeros(blank.shape[1] - count, blank.dtype)
    fold = lambda size: lambda: data.fold(absorb, start, max(size, 2 * count))
    wide = WIDE_TABLE // blank.shape[1]
    lanes, losses = jax.lax.platform_dependent(cpu=fold(_QR_BLOCK), default=fold(wide))
    top, lost = _triangle(jnp.concatenate(lanes), count)
    return Reduced(top[:, :count], top[:, count:], losses.sum(0) + lost)
