"""Whether a fit magnifies the noise in its data until it is wrong between the points.

A high degree can match every point and swing far off between them, while the condition
number is still modest. The constants are empirical.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._kernels.interval import from_unit, to_unit
from ..._kernels.transform import points
from ..._runtime.jit import kernel
from .design import Design
from .reduce import Reduced
from .samples import Census, Samples

# A fit is looked at on this Chebyshev grid, over the bounding box of its points.
SIDE = 64
# A series that is at most this many times as noisy as its data is never at fault.
HARMLESS_GAIN = 50


class Sizes(NamedTuple):
    """For each output, in units of its largest value."""

    noise: Float[Array, " k"]  # The root mean square residual.
    variation: Float[Array, " k"]  # The data's standard deviation.
    swing: Float[Array, " k"]  # How far the series gets from the data's mean.


def is_magnified(gain: Float[Array, ""], sizes: Sizes) -> Bool[Array, ""]:
    """Whether noise, times `gain`, exceeds the variation of the data.

    With hardly more points than terms the residuals show no noise, but the swing does.
    """
    variation = jnp.maximum(sizes.variation, jnp.finfo(gain.dtype).eps ** 0.5)
    wild = (gain * sizes.noise > 2 * variation) | (sizes.swing > 30 * variation)
    return (gain > HARMLESS_GAIN) & wild.any()


def _between_points(
    data: Samples, box: Array, count: Array
) -> Bool[Array, "side side"]:
    """The grid's points that are near data, or have data on two opposite sides.

    Beyond those, as in the corners around a disc, nobody expects a fit to hold.
    """
    cells = jnp.clip(jnp.floor(jnp.sqrt(count) / 2), 1, SIDE)  # Four points to a cell.
    cell = lambda u: jnp.clip((u + 1) / 2 * cells, 0, cells - 1).astype(np.int32)

    def mark(part: Samples) -> Array:
        i, j = cell(to_unit(part.x, box[0])), cell(to_unit(part.y, box[1]))
        return jnp.zeros((SIDE, SIDE), box.dtype).at[i, j].max(part.w)

    taken = data.total(mark, jnp.max)
    after = lambda axis, reverse: jax.lax.cummax(taken, axis, reverse) > 0
    inside = (after(0, False) & after(0, True)) | (after(1, False) & after(1, True))
    index = cell(jnp.asarray(points(SIDE), box.dtype))
    return inside[index[:, None], index[None]]


def _on_grid(
    design: Design, c: Float[Array, "c k"], box: Array
) -> Float[Array, "k side side"]:
    x, y = (from_unit(jnp.asarray(points(SIDE), box.dtype), ends) for ends in box)
    return design.series(c, x[:, None], y[None])


def gains(
    design: Design, census: Census, echoes: Float[Array, "c draws"]
) -> Float[Array, "side side"]:
    """How much noise is magnified, from the fits to noise of variance 1 / weight."""
    return jnp.sqrt(census.weight * (_on_grid(design, echoes, census.box) ** 2).mean(0))


@kernel()
def magnifies_noise(
    design: Design,
    data: Samples,
    census: Census,
    reduced: Reduced,
    c: Float[Array, "c k"],
    gain: Float[Array, "side side"],
) -> Bool[Array, ""]:
    """Judge the fit `c`, which has those `gains`."""
    between = _between_points(data, census.box, census.number)
    # The first term is the constant, so the first equation holds the data's mean.
    mean = reduced.target[0] / reduced.factor[0, 0]
    variation = reduced.rest + (reduced.target[1:] ** 2).sum(0)
    swing = abs(_on_grid(design, c, census.box) - mean[:, None, None])
    spread = lambda squares: jnp.sqrt(squares / (census.number * census.weight))
    sizes = Sizes(
        noise=spread(reduced.squares(c)),
        variation=spread(variation),
        swing=jnp.where(between[None], swing, 0).max((1, 2)),
    )
    return is_magnified(jnp.where(between, gain, 0).max(), sizes)
