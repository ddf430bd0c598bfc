"""The design matrix A of a fit, which is never formed, and its products."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..._kernels.basis import vandermonde
from ..._kernels.evaluation import Mode, evaluate, moments
from ..._kernels.evaluation.mode import locate
from .samples import Samples
from .terms import Terms, terms

# Points of zero weight may be anywhere. The rest are known to lie in the domain.
_MODE = Mode("clip")
_HARMLESS = 1e12  # Its square is finite in float32.


def as_reals(array: Inexact[Array, "outputs ..."]) -> Float[Array, "k ..."]:
    """The outputs' real parts, and then any imaginary parts."""
    return (
        jnp.concatenate([array.real, array.imag]) if jnp.iscomplexobj(array) else array
    )


def targets(
    data: Samples, scale: Float[Array, " outputs"]
) -> Float[Array, "k *points"]:
    """The values as reals of size about 1. Imaginary parts go last.

    Those of weight 0 may be anything, and are zero if they could do harm.
    """
    z = data.z / jax.lax.expand_dims(scale, range(1, data.z.ndim))
    return as_reals(jnp.where(abs(z) <= _HARMLESS, z, 0))


def squares(
    coeffs: Float[Array, "k n m"],
    data: Samples,
    ends: Array,
    scale: Float[Array, " outputs"],
) -> Float[Array, " k"]:
    """Σ w (z / scale - p)², for real series p with those coefficients."""
    r = targets(data, scale) - evaluate(coeffs, data.x, data.y, ends, _MODE)
    return (data.w[None] * r * r).sum(range(1, r.ndim))


class Design(eqx.Module):
    """The terms up to `degree` and the `total` degree, on the domain `ends`, for values
    in units of `scale`."""

    degree: tuple[int, int] = eqx.field(static=True)
    total: int = eqx.field(static=True)
    ends: Float[Array, "2 2"]
    scale: Float[Array, " outputs"]

    @property
    def basis(self) -> Terms:
        """The degrees in x and in y of each term."""
        return terms(self.degree, self.total)

    @property
    def count(self) -> int:
        """The number of terms."""
        return len(self.basis[0])

    def coefficients(self, c: Inexact[Array, "c k"]) -> Inexact[Array, "k n m"]:
        """The terms' coefficients, in their places in a series."""
        blank = jnp.zeros((c.shape[1], self.degree[0] + 1, self.degree[1] + 1), c.dtype)
        return blank.at[:, *self.basis].set(c.T)

    def series(
        self, c: Float[Array, "c k"], x: Array, y: Array
    ) -> Float[Array, "k *points"]:
        """The series with those coefficients, at the points."""
        return evaluate(self.coefficients(c), x, y, self.ends, _MODE)

    def _moments(self, w: Array, data: Samples, degree: tuple[int, int]) -> Array:
        return moments(w, data.x, data.y, self.ends, degree, _MODE)

    def descent(self, c: Float[Array, "c k"], data: Samples) -> Float[Array, "c k"]:
        """Aᵀ W (z - A c)."""
        weighted = data.w[None] * (
            targets(data, self.scale) - self.series(c, data.x, data.y)
        )
        return self._moments(weighted, data, self.degree)[:, *self.basis].T

    def gram(self, data: Samples) -> Float[Array, "c c"]:
        """Aᵀ W A, from moments to twice the degree: 2 T_i T_k = T_{i+k} + T_{|i-k|}."""
        n, m = self.degree
        (sums,) = data.total(
            lambda part: self._moments(part.w[None], part, (2 * n, 2 * m))
        )
        i, j = (jnp.asarray(k, np.int32) for k in self.basis)
        pair = lambda k: (k[:, None] + k[None], abs(k[:, None] - k[None]))
        return jnp.asarray(sum(sums[a, b] for a in pair(i) for b in pair(j))) / 4

    def table(self, z: Array, axis: int) -> Float[Array, "n *points"]:
        """The Chebyshev polynomials of one axis, at those coordinates."""
        return vandermonde(locate(z, self.ends[axis], _MODE), self.degree[axis] + 1)
