"""The design matrix A of a fit, with A[p, k] the value of term k at point p.

It would need memory for every point and term, so it is never formed. A c is the
evaluation of a series, and Aᵀ r is a table of Chebyshev moments.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from ..._kernels.basis import vandermonde
from ..._kernels.evaluation import evaluate, moments
from ..._kernels.evaluation.mode import unit_coordinate
from ..data.moments import gram_matrix
from ..data.samples import CLIP, FitSamples
from ..terms import Terms, terms_up_to


class DesignMatrix(eqx.Module):
    """The terms of a fit, on the domain `ends`, for values divided by `scale`.

    Its methods take the unknowns c with a row for each term, and a column for each real
    right-hand side: the real parts of the outputs, and then any imaginary parts.
    """

    degree: tuple[int, int] = eqx.field(static=True)
    total_degree: int = eqx.field(static=True)
    ends: Float[Array, "2 2"]
    scale: Float[Array, " outputs"]

    @property
    def terms(self) -> Terms:
        """The degrees in x and in y of each column."""
        return terms_up_to(self.degree, self.total_degree)

    @property
    def term_count(self) -> int:
        """The number of columns."""
        return len(self.terms[0])

    def as_coeffs(self, c: Inexact[Array, "c k"]) -> Inexact[Array, "k n m"]:
        """The unknowns in their places in a series, with zeros for the other terms."""
        zeros = jnp.zeros((c.shape[1], self.degree[0] + 1, self.degree[1] + 1), c.dtype)
        return zeros.at[:, *self.terms].set(c.T)

    def as_output_coeffs(self, c: Float[Array, "c k"]) -> Inexact[Array, "outputs n m"]:
        """`as_coeffs` in the units of the data, and complex if they are."""
        if c.shape[1] > len(self.scale):
            real, imaginary = jnp.split(c, 2, 1)
            c = jax.lax.complex(real, imaginary)
        return self.as_coeffs(c * self.scale[None])

    def evaluate(
        self, c: Float[Array, "c k"], x: Array, y: Array
    ) -> Float[Array, "k *points"]:
        """A c, at any points."""
        return evaluate(self.as_coeffs(c), x, y, self.ends, CLIP)

    def normal_residual(
        self, c: Float[Array, "c k"], samples: FitSamples
    ) -> Float[Array, "c k"]:
        """Aᵀ W (z - A c), the residual of the normal equations."""
        x, y = samples.x, samples.y
        weighted = samples.w[None] * (
            samples.scaled_values(self.scale) - self.evaluate(c, x, y)
        )
        return moments(weighted, x, y, self.ends, self.degree, CLIP)[:, *self.terms].T

    def gram(self, samples: FitSamples) -> Float[Array, "c c"]:
        """Aᵀ W A."""
        return gram_matrix(samples, self.ends, self.degree, self.terms)

    def vandermonde(self, z: Array, axis: int) -> Float[Array, "n *points"]:
        """The Chebyshev polynomials of one axis, at the coordinates z."""
        return vandermonde(
            unit_coordinate(z, self.ends[axis], CLIP), self.degree[axis] + 1
        )


def residual_sum_of_squares(
    coeffs: Float[Array, "k n m"],
    samples: FitSamples,
    ends: Float[Array, "2 2"],
    scale: Float[Array, " outputs"],
) -> Float[Array, " k"]:
    """Σ w (z / scale - p)², for the real series p with those coefficients."""

    def in_block(block: FitSamples) -> Array:
        r = block.scaled_values(scale) - evaluate(coeffs, block.x, block.y, ends, CLIP)
        return (block.w[None] * r * r).sum(range(1, r.ndim))

    return samples.sum_over_blocks(in_block)
