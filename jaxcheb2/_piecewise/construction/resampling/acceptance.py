"""The convergence test of a resampled function, for NumPy and JAX arrays alike.

A patch is accepted if its error at the validation points is within `NOISE_ALLOWANCE`
tolerances. That is the most that the construction accepts, so the function that the
patches were found for passes again.

g may jump on an edge of a patch where f did not, and then has the neighbour's value at
the nodes there. So a patch that fails gets a second try, at `offset_points`.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from ...._runtime.tracing import namespace
from ...layout import Boxes
from ...tolerance import NOISE_ALLOWANCE, Tolerance, min_magnitude
from ..sampling.floats import offset_inwards
from ..sampling.grid import PatchGrid

UNRESOLVED_REMEDY = (
    "Pass a looser rtol to resample, or find patches for g with jc.piecewise: for a "
    "family, stack a few of its members. A kink or a jump must stay where it was."
)


class ResampledErrors(NamedTuple):
    """What the convergence test needs, for each output and patch.

    Attributes:
        observed_error: The largest error at the validation points.
        max_magnitude: The largest |g| at the nodes.
        min_magnitude: An estimate of the smallest |g|.
    """

    observed_error: Float[Any, "k p"]
    max_magnitude: Float[Any, "k p"]
    min_magnitude: Float[Any, "k p"]

    def ratios(self, tolerance: Tolerance) -> Float[Any, " p"]:
        """Each patch's error over the most that is accepted, in its worst output."""
        scale = self.max_magnitude.max(1, keepdims=True)
        allowed = NOISE_ALLOWANCE * tolerance.allowed(scale, self.min_magnitude)
        allowed = namespace(scale).maximum(allowed, np.finfo(scale.dtype).tiny)
        return (self.observed_error / allowed).max(0, initial=0)


def interpolate_with_errors(
    grid: PatchGrid, values: Inexact[Any, "k p s"]
) -> tuple[Inexact[Any, "k p n m"], ResampledErrors]:
    """The coefficients from the values at a grid's points, and their errors."""
    at_nodes, at_validation = grid.separate(values)
    coeffs, residuals = grid.interpolate(at_nodes, at_validation)
    errors = ResampledErrors(
        observed_error=abs(residuals).max(-1),
        max_magnitude=abs(at_nodes).max((-2, -1)),
        min_magnitude=min_magnitude(at_nodes),
    )
    return coeffs, errors


def offset_points(grid: PatchGrid, windows: Boxes) -> list[Float[np.ndarray, "p s"]]:
    """x and y of the grid's points, each moved an ulp inwards, and so off any edge."""
    return [offset_inwards(z, windows[:, k]) for k, z in enumerate(grid.points())]
