"""Small sets of points and weights, shared by `noise` and `extrapolation`."""

import numpy as np
from jaxtyping import Float

# The number of validation points in a lattice, and its generator. With these, any two
# points differ by at least an eighth of the range in both angles.
LATTICE_SIZE = 8
_LATTICE_GENERATOR = 1, 3


def lattice_angles(shift_x: float, shift_y: float) -> Float[np.ndarray, "2 points"]:
    """A few evenly spread validation points, as angles over π.

    They are a shifted rank-1 lattice, the Fibonacci lattice of 8 points. The shifts are
    fractions of a step, and should be irregular, to keep the points off every grid.
    """
    steps = np.outer(_LATTICE_GENERATOR, np.arange(LATTICE_SIZE)) % LATTICE_SIZE
    return (steps + np.array([[shift_x], [shift_y]])) / LATTICE_SIZE


def divided_difference_weights(
    stencils: Float[np.ndarray, "rows points"],
) -> Float[np.ndarray, "rows points"]:
    """The weights of the divided difference on each row of points, scaled to norm 1.

    With p points, they annihilate polynomials of degree below p - 1. The scaling makes
    stencils of different widths comparable: on white noise, each difference has the
    variance of the noise.
    """
    gaps = stencils[:, :, None] - stencils[:, None]
    # The weight of point i is 1 / Π (u_i - u_j) over j ≠ i. The identity skips j = i.
    weights = 1 / (gaps + np.eye(stencils.shape[1])).prod(2)
    return weights / np.linalg.norm(weights, axis=1, keepdims=True)
