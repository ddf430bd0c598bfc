"""What both solvers return, and their test of whether it is determined."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

# A singular value is negligible below this many eps of the largest. That allows for the
# rounding errors of millions of equations.
# Test: test_bad_data.
_NEGLIGIBLE_EPS = 1024

# A fall by this factor from one singular value to the next is a gap.
# Test: test_a_fit_beyond_rounding_warns_and_still_matches_the_data.
_MIN_GAP = 200


class LeastSquaresSolution(NamedTuple):
    """A fit, and what its checks need.

    Attributes:
        coeffs: The series. It is meaningful only if `is_determined`.
        condition: The condition number of the equations.
        smoothing: The smoothing that was used.
        is_determined: Whether the equations have full rank.
        amplifies_noise: Whether noise makes the series wrong between the points.
        factors: The upper triangle R, where the objective's Hessian is 2 RᵀR. The
            separable solver gives one for x and one for y.
    """

    coeffs: Inexact[Array, "outputs n m"]
    condition: Float[Array, ""]
    smoothing: Float[Array, ""]
    is_determined: Bool[Array, ""]
    amplifies_noise: Bool[Array, ""]
    factors: tuple[Float[Array, "c c"], ...]


def is_rank_deficient(sigma: Float[Array, " c"]) -> Bool[Array, ""]:
    """Whether descending singular values drop abruptly to the level of rounding.

    That shows an exact dependence. Points that merely cover the domain badly make them
    fall gradually, and such a fit is still of use near the points.
    """
    is_negligible = sigma[1:] < _NEGLIGIBLE_EPS * jnp.finfo(sigma.dtype).eps * sigma[0]
    return (is_negligible & (sigma[:-1] > _MIN_GAP * sigma[1:])).any()
