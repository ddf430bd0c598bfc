"""Samples that a patch must match, though they are not on its own grid.

A patch's own samples can miss a narrow feature that other samples have hit: those of a
scan of the domain, of the patch that it was cut from, or of a search. The mesh keeps
such samples, and passes them on to the parts whenever their patch is split.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, Int

from ...evaluation import lookup
from ...layout import Boxes
from .patches import Indices, PatchTable

# The `length_scale` of a patch's worst samples is its own sides divided by this.
# Empirical; no test pins its value.
_WORST_SAMPLE_REFINEMENT = 4


class ValidationSamples(NamedTuple):
    """Samples of f, with a row for each.

    Attributes:
        point: Where it was taken.
        value: f there.
        length_scale: The sides of a patch whose own samples would show the same
            feature. An owner that misses the sample is cut across the axis on which it
            exceeds them most.
        owner: The patch that contains the point.
    """

    point: Float[np.ndarray, "v 2"]
    value: Inexact[np.ndarray, "v k"]
    length_scale: Float[np.ndarray, "v 2"]
    owner: Int[np.ndarray, " v"]

    def select(self, chosen: Any) -> "ValidationSamples":
        """Those rows."""
        return ValidationSamples(*(column[chosen] for column in self))

    def concatenate(self, other: "ValidationSamples") -> "ValidationSamples":
        """These rows, followed by those of `other`."""
        return ValidationSamples(*map(np.concatenate, zip(self, other, strict=True)))

    def max_magnitude(self) -> Float[np.ndarray, " k"]:
        """The largest finite |f| of each output."""
        magnitudes = abs(self.value).astype(float)
        return magnitudes.max(0, where=np.isfinite(magnitudes), initial=0)

    def errors(self, patches: PatchTable) -> Float[np.ndarray, "v k"]:
        """The absolute error of each sample's owner at that sample."""
        return abs(patches.residuals(self.owner, self.point, self.value))


def worst_samples(patches: PatchTable, chosen: Indices) -> ValidationSamples:
    """The two `worst_points` of each chosen patch, in consecutive rows."""
    sides = np.diff(patches.box[chosen])[..., 0]
    return ValidationSamples(
        point=patches.worst_points[chosen].reshape(-1, 2),
        value=patches.worst_values[chosen].reshape(2 * len(chosen), -1),
        length_scale=sides.repeat(2, 0) / _WORST_SAMPLE_REFINEMENT,
        owner=chosen.repeat(2),
    )


def find_owners(
    boxes: Boxes, points: Float[np.ndarray, "v 2"]
) -> Int[np.ndarray, " v"]:
    """The index of the box that contains each point."""
    owners: Any = lookup.locate(lookup.build(boxes, np.dtype(float)), *points.T)
    return owners
