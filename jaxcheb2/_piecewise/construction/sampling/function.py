"""The function f as the construction sees it: where it may be called, and how.

f may return NaN or infinity. That is allowed on an edge, a line or a point, which the
samples step around. Where it is not finite on a region, the code that notices raises
`NotFiniteError`, and `sampling_errors` turns that into the user's error.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Float, Inexact

from ...._inputs.precision import default_float
from ...._sampling import Sampler
from ...layout import Boxes
from .floats import INWARD


class SampledFunction:
    """f with its outputs along one leading axis, and the bounds on its arguments.

    Attributes:
        output_shape: The shape of f's outputs before they are flattened.
        bounds: The least and the greatest x and y at which f may be called.
    """

    def __init__(
        self,
        sampler: Sampler,
        output_shape: tuple[int, ...],
        ends: Float[np.ndarray, "2 2"],
    ) -> None:
        self.output_shape = output_shape
        self.bounds = _bounds(ends, is_jax_code=sampler.program is not None)
        self._sampler = sampler
        self._outputs = math.prod(output_shape)

    def __call__(self, x: np.ndarray, y: np.ndarray) -> Inexact[np.ndarray, "k ..."]:
        """The values at x and y, which are broadcast together."""
        values = self._sampler.at(x, y)
        return values.reshape(self._outputs, *np.broadcast(x, y).shape)

    def at_points(self, points: Float[np.ndarray, "v 2"]) -> Inexact[np.ndarray, "v k"]:
        """A row of values for each row (x, y)."""
        return self(points[:, 0], points[:, 1]).T

    def along(
        self, axis: int, z: np.ndarray, line: np.ndarray
    ) -> Inexact[np.ndarray, "k ..."]:
        """The values where the coordinate `axis` is z, and the other one is `line`."""
        return self(line, z) if axis else self(z, line)

    def clip(self, boxes: Boxes) -> Boxes:
        """The parts of the boxes on which f may be called."""
        return np.clip(boxes, self.bounds[:, :1], self.bounds[:, 1:])


def _bounds(
    ends: Float[np.ndarray, "2 2"], *, is_jax_code: bool
) -> Float[np.ndarray, "2 2"]:
    """The domain's ends as floats of JAX's precision, ascending.

    JAX code rounds its own constants, so for it the nearest floats are the domain's
    ends. Other code works in double, where those may lie outside the domain. Then the
    next float inwards is taken.
    """
    exact = np.sort(ends)
    nearest = exact.astype(default_float())
    is_outside = (nearest - exact) * INWARD < 0
    inner = np.nextafter(nearest, nearest[:, ::-1])
    return np.where(is_outside & (not is_jax_code), inner, nearest).astype(float)


class NotFiniteError(Exception):
    """f is not finite at the point `args`, nor next to it."""


@contextlib.contextmanager
def sampling_errors(f: Callable[..., Any]) -> Iterator[None]:
    """Silence NumPy's warnings, and turn a `NotFiniteError` into a `ValueError`."""
    with np.errstate(all="ignore"):
        try:
            yield
        except NotFiniteError as not_finite:
            point = not_finite.args
            error = ValueError(
                f"f is not finite at {show_point(point)}, nor next to it. Only an "
                "edge, a line or a point can be stepped around. Shrink the domain to "
                "where f is defined, or give f values there, as with jnp.where."
            )
            # The sampler turns f's mathematical errors into NaN. Call f again, to show
            # the user the original one.
            try:
                f(*point)
            except (ArithmeticError, ValueError) as cause:
                error.add_note(f"There f raises {cause!r}.")
                raise error from cause
            raise error from None


def show_point(point: Any) -> str:
    """A point, as it appears in error messages."""
    return f"(x, y) = ({point[0]:.9g}, {point[1]:.9g})"
