"""The design matrix A of a fit, which is never formed: its products, and its R factor."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..basis import einsum, vandermonde
from ..blocks import fold_blocks
from ..evaluation import Mode, evaluate, moments
from ..evaluation.mode import locate
from .terms import Terms

# Points of zero weight may be anywhere. The rest are known to lie in the domain.
_MODE = Mode("clip")


class Reduced(NamedTuple):
    """All that a fit needs of the data: Σ w (z - A c)² = |factor c - target|² + rest."""

    factor: Float[Array, "c c"]  # Upper triangular.
    target: Float[Array, "c k"]
    rest: Float[Array, ""]


class Design(NamedTuple):
    """Scattered points, as vectors, or a grid, as a column x and a row y."""

    x: Float[Array, "*#points"]
    y: Float[Array, "*#points"]
    weights: Float[Array, "*points"]
    ends: Float[Array, "2 2"]
    basis: Terms

    def _degree(self) -> tuple[int, int]:
        return int(self.basis[0].max()), int(self.basis[1].max())

    def residual(self, c: Float[Array, "c k"], z: Float[Array, "k *points"]) -> Array:
        """z - A c."""
        n, m = self._degree()
        coeffs = jnp.zeros((len(z), n + 1, m + 1), c.dtype).at[:, *self.basis].set(c.T)
        return z - evaluate(coeffs, self.x, self.y, self.ends, _MODE)

    def project(self, r: Float[Array, "k *points"]) -> Float[Array, "c k"]:
        """Aᵀ W r."""
        weighted = self.weights[None] * r
        sums = moments(weighted, self.x, self.y, self.ends, self._degree(), _MODE)
        return sums[:, *self.basis].T

    def squares(self, r: Float[Array, "k *points"]) -> Float[Array, " k"]:
        """Σ w r²."""
        return (self.weights[None] * r * r).reshape(len(r), -1).sum(1)

    def gram(self) -> Float[Array, "c c"]:
        """Aᵀ W A, from moments to twice the degree: 2 T_i T_k = T_{i+k} + T_{|i-k|}."""
        n, m = self._degree()
        (sums,) = moments(
            self.weights[None], self.x, self.y, self.ends, (2 * n, 2 * m), _MODE
        )
        i, j = (jnp.asarray(k, np.int32) for k in self.basis)
        pair = lambda k: (k[:, None] + k[None], abs(k[:, None] - k[None]))
        return jnp.asarray(sum(sums[a, b] for a in pair(i) for b in pair(j))) / 4

    def reduce(self, z: Float[Array, "k *points"]) -> Reduced:
        """By the normal equations where they are safe, and otherwise by QR."""
        gram, eps = self.gram(), float(jnp.finfo(z.dtype).eps)
        spectrum = jnp.linalg.eigvalsh(gram)
        safe = spectrum[0] > eps**0.5 * spectrum[-1]
        steps = jnp.where(spectrum[0] > eps**0.25 * spectrum[-1], 2, 3)
        return jax.lax.cond(
            safe, lambda: self._by_gram(gram, z, steps), lambda: self._by_qr(z)
        )

    def _by_gram(self, gram: Array, z: Array, steps: Array) -> Reduced:
        factor = jnp.linalg.cholesky(gram, upper=True)

        # Refining against the true residual wins back the digits that squaring lost.
        def refine(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            c, r = carry
            c += jax.scipy.linalg.cho_solve((factor, False), self.project(r))
            return c, self.residual(c, z)

        c, r = jax.lax.fori_loop(
            0, steps, refine, (jnp.zeros((len(gram), len(z)), z.dtype), z)
        )
        return Reduced(factor, einsum("ab,bk->ak", factor, c), self.squares(r).sum())

    def _by_qr(self, z: Array) -> Reduced:
        (i, j), (n, m) = self.basis, self._degree()
        count, rest = len(i), 0
        across = lambda x: vandermonde(locate(x, self.ends[0], _MODE), n + 1)
        along = lambda y: vandermonde(locate(y, self.ends[1], _MODE), m + 1)

        if z.ndim == 2:
            arrays = self.x, self.y, self.weights, z

            def rows(x: Array, y: Array, w: Array, z: Array) -> Array:
                return (
                    jnp.concatenate([across(x)[i] * along(y)[j], z]) * jnp.sqrt(w)[None]
                )

        else:
            # The points of one row of a grid share T_i(x), so a small QR of the rest
            # first leaves m + 1 equations of that row.
            table = along(self.y[0])

            def shorten(row: tuple[Array, Array]) -> tuple[Array, Array]:
                w, z = row
                full = jnp.concatenate([table, z]) * jnp.sqrt(w)[None]
                return _triangle(full.T, m + 1)

            short, lost = jax.lax.map(shorten, (self.weights, z.swapaxes(0, 1)))
            arrays = (
                jnp.repeat(self.x[:, 0], short.shape[1]),
                short.reshape(-1, short.shape[2]).T,
            )
            rest = lost.sum()

            def rows(x: Array, short: Array) -> Array:  # pyright: ignore
                return jnp.concatenate([across(x)[i] * short[j], short[m + 1 :]])

        def absorb(
            state: tuple[Array, Array], fresh: Array, *block: Array
        ) -> tuple[Array, Array]:
            new = jnp.where(fresh[None], rows(*block), 0).T
            top, lost = _triangle(jnp.concatenate([state[0], new]), count)
            return top, state[1] + lost

        start = jnp.zeros((count, count + len(z)), z.dtype), jnp.zeros((), z.dtype)
        lanes, losses = fold_blocks(absorb, start, max(4096, 2 * count), *arrays)
        top, lost = _triangle(jnp.concatenate(lanes), count)
        return Reduced(top[:, :count], top[:, count:], rest + losses.sum() + lost)


def _triangle(system: Float[Array, "rows columns"], count: int) -> tuple[Array, Array]:
    """Rotate [A z] to `count` rows. Also return the sum of squares of those left over."""
    r = jnp.linalg.qr(system, mode="r")
    return r[:count], (r[count:] ** 2).sum()
