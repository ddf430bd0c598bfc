"""The design matrix A of a fit, never formed: its products, and its R factor."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..._kernels.basis import einsum, vandermonde
from ..._kernels.blocks import WIDE_TABLE
from ..._kernels.evaluation import Mode, evaluate, moments
from ..._kernels.evaluation.mode import locate
from .samples import Samples
from .terms import Terms

# Points of zero weight may be anywhere. The rest are known to lie in the domain.
_MODE = Mode("clip")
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


def as_reals(array: Inexact[Array, "outputs ..."]) -> Float[Array, "k ..."]:
    """The outputs' real parts, and then any imaginary parts."""
    return (
        jnp.concatenate([array.real, array.imag]) if jnp.iscomplexobj(array) else array
    )


def _targets(
    data: Samples, scale: Float[Array, " outputs"]
) -> Float[Array, "k *points"]:
    z = data.z / jax.lax.expand_dims(scale, range(1, data.z.ndim))
    return as_reals(jnp.where(jnp.isfinite(z), z, 0))


def squares(
    coeffs: Float[Array, "k n m"],
    data: Samples,
    ends: Array,
    scale: Float[Array, " outputs"],
) -> Float[Array, " k"]:
    """Σ w (z / scale - p)², for real series p with those coefficients."""
    r = _targets(data, scale) - evaluate(coeffs, data.x, data.y, ends, _MODE)
    return (data.w[None] * r * r).sum(range(1, r.ndim))


class Design(NamedTuple):
    """The terms `basis` on the domain `ends`, for values in units of `scale`."""

    basis: Terms
    ends: Float[Array, "2 2"]
    scale: Float[Array, " outputs"]

    def _degree(self) -> tuple[int, int]:
        return int(self.basis[0].max()), int(self.basis[1].max())

    def targets(self, data: Samples) -> Float[Array, "k *points"]:
        """The values as finite reals of size about 1. Imaginary parts go last."""
        return _targets(data, self.scale)

    def box(self, data: Samples) -> Float[Array, "2 2"]:
        """The bounding box of the points, or the domain's interval where it is flat."""
        box = data.box()
        return jnp.where(box[:, :1] == box[:, 1:], self.ends, box)

    def coefficients(
        self, c: Inexact[Array, "c k"], degree: tuple[int, int]
    ) -> Inexact[Array, "k n m"]:
        """The terms' coefficients, in their places in series of that degree."""
        blank = jnp.zeros((c.shape[1], degree[0] + 1, degree[1] + 1), c.dtype)
        return blank.at[:, *self.basis].set(c.T)

    def series(
        self, c: Float[Array, "c k"], x: Array, y: Array
    ) -> Float[Array, "k *points"]:
        """The series with those coefficients, at the points."""
        return evaluate(self.coefficients(c, self._degree()), x, y, self.ends, _MODE)

    def _moments(self, w: Array, data: Samples, degree: tuple[int, int]) -> Array:
        return moments(w, data.x, data.y, self.ends, degree, _MODE)

    def descent(self, c: Float[Array, "c k"], data: Samples) -> Float[Array, "c k"]:
        """Aᵀ W (z - A c)."""
        weighted = data.w[None] * (self.targets(data) - self.series(c, data.x, data.y))
        return self._moments(weighted, data, self._degree())[:, *self.basis].T

    def gram(self, data: Samples) -> Float[Array, "c c"]:
        """Aᵀ W A, from moments to twice the degree: 2 T_i T_k = T_{i+k} + T_{|i-k|}."""
        n, m = self._degree()
        (sums,) = data.total(
            lambda part: self._moments(part.w[None], part, (2 * n, 2 * m))
        )
        i, j = (jnp.asarray(k, np.int32) for k in self.basis)
        pair = lambda k: (k[:, None] + k[None], abs(k[:, None] - k[None]))
        return jnp.asarray(sum(sums[a, b] for a in pair(i) for b in pair(j))) / 4

    def reduce(self, data: Samples) -> Reduced:
        """By the normal equations where they are safe, and otherwise by QR."""
        gram, eps = self.gram(data), float(jnp.finfo(data.x.dtype).eps)
        spectrum = jnp.linalg.eigvalsh(gram)
        safe = spectrum[0] > eps**0.5 * spectrum[-1]
        steps = jnp.where(spectrum[0] > eps**0.25 * spectrum[-1], 2, 3)
        by_qr = self._grid_by_qr if data.on_grid else self._points_by_qr
        return jax.lax.cond(
            safe, lambda: self._by_gram(data, gram, steps), lambda: by_qr(data)
        )

    def _by_gram(self, data: Samples, gram: Array, steps: Array) -> Reduced:
        factor = jnp.linalg.cholesky(gram, upper=True)

        # Refining against the true residual wins back the digits that squaring lost.
        def refine(_: Array, c: Array) -> Array:
            descent = data.total(lambda part: self.descent(c, part))
            return c + jax.scipy.linalg.cho_solve((factor, False), descent)

        c = jax.lax.fori_loop(0, steps, refine, self._blank(data, 0))
        coeffs = self.coefficients(c, self._degree())
        rest = data.total(lambda part: squares(coeffs, part, self.ends, self.scale))
        return Reduced(factor, einsum("ab,bk->ak", factor, c), rest)

    def _blank(self, data: Samples, extra: int) -> Array:
        """Zeros, with a row for each term, and `extra` columns beside the targets'."""
        outputs = len(data.z) * (1 + jnp.iscomplexobj(data.z))
        return jnp.zeros((len(self.basis[0]), extra + outputs), data.x.dtype)

    def _table(self, z: Array, axis: int) -> Array:
        return vandermonde(locate(z, self.ends[axis], _MODE), self._degree()[axis] + 1)

    def _points_by_qr(self, data: Samples) -> Reduced:
        def rows(part: Samples) -> Array:
            terms = (
                self._table(part.x, 0)[self.basis[0]]
                * self._table(part.y, 1)[self.basis[1]]
            )
            return jnp.concatenate([terms, self.targets(part)]) * jnp.sqrt(part.w)[None]

        return _stream(rows, data, self._blank(data, len(self.basis[0])))

    def _grid_by_qr(self, data: Samples) -> Reduced:
        # The points of one row of a grid share T_i(x), so a small QR of the rest first
        # leaves as many equations of that row as there are terms in y.
        along = self._table(data.y[0], 1)

        def shorten(row: tuple[Array, Array]) -> tuple[Array, Array]:
            w, z = row
            return _triangle(
                (jnp.concatenate([along, z]) * jnp.sqrt(w)[None]).T, len(along)
            )

        def rows(part: Samples) -> Array:
            terms = self._table(part.x, 0)[self.basis[0]] * part.z[self.basis[1]]
            return jnp.concatenate([terms, part.z[len(along) :]]) * part.w[None]

        table = data.w, self.targets(data).swapaxes(0, 1)
        each = lambda size: lambda: jax.lax.map(shorten, table, batch_size=size)
        wide = max(WIDE_TABLE // (along.size + table[1][0].size), 1)
        short, lost = jax.lax.platform_dependent(cpu=each(None), default=each(wide))
        x = jnp.repeat(data.x[:, 0], short.shape[1])
        equations = Samples(x, x, short.reshape(len(x), -1).T, None)
        reduced = _stream(rows, equations, self._blank(data, len(self.basis[0])))
        return reduced._replace(rest=reduced.rest + lost.sum(0))


def _triangle(system: Float[Array, "rows columns"], count: int) -> tuple[Array, Array]:
    """Rotate [A z] to `count` rows. Also return each z's remaining sum of squares."""
    r = jnp.linalg.qr(system, mode="r")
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
