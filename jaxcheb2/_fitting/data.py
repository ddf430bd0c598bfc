"""Data as users have them, made into the arrays of a fit."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._inputs.arrays import as_array, as_real, require_vector
from .._inputs.containers import fill_masked, unwrap
from .._inputs.labels import as_table, on_different_axes, paired_with
from .._inputs.precision import precision, working_dtype
from .._runtime.tracing import namespace, traced
from .least_squares import Samples


class Data(NamedTuple):
    """Samples, with what the kernels need not know of them."""

    samples: Samples
    shape: tuple[int, ...]  # The output axes, which the samples have flattened.
    given: tuple[Any, Any]  # x and y in the precision in which they came.
    masks: Bool[np.ndarray, "outputs *points"] | None  # If the outputs' masks differ.
    points: tuple[int, ...]  # Their shape, which scattered samples have flattened.

    @property
    def eps(self) -> tuple[float, float]:
        """The rounding error of each coordinate."""
        x, y = (float(np.finfo(working_dtype(z.dtype)).eps) for z in self.given)
        return x, y

    def groups(self) -> list[list[int]]:
        """The outputs that share a mask, and so can share a fit."""
        alike: dict[bytes, list[int]] = {}
        assert self.masks is not None
        for output, mask in enumerate(self.masks):
            alike.setdefault(mask.tobytes(), []).append(output)
        return list(alike.values())

    def part(self, z: Any, mask: Any) -> "Data":
        """The same points with other values, and weight 0 where the mask says."""
        weights = self.samples.weights
        if mask is not None:
            one = np.ones((), self.samples.x.dtype)
            weights = _without(one if weights is None else weights, mask)
        samples = self.samples._replace(z=z, weights=weights)
        return self._replace(samples=samples, shape=(len(z),), masks=None)


def _without(weights: Any, mask: Any) -> Any:
    return namespace(weights, mask).where(mask, 0, weights)


def _read(data: Any, name: str) -> tuple[Any, np.ndarray | None]:
    """An array, with zeros in any masked entries, and its mask."""
    if isinstance(data, jax.Array) or traced(data):
        return jnp.asarray(data), None
    array = unwrap(data, name)
    return fill_masked(array, 0), getattr(array, "mask", None)


def _mismatch(name: str, found: tuple[int, ...], points: tuple[int, ...]) -> ValueError:
    remedy = "Give one entry for each point."
    if points in (found[::-1][: len(points)], found[: len(points)]):
        remedy = "It seems transposed: output axes come first, then x, then y."
    return ValueError(
        f"{name} has shape {found} but the points have {points}. {remedy}"
    )


def _read_weights(weights: Any, shape: tuple[int, ...], *masks: Any) -> Array | None:
    """The weights, with zeros wherever they or any of the masks say."""
    if weights is None and all(mask is None for mask in masks):
        return None
    array, own = _read(1.0 if weights is None else weights, "weights")
    array = as_real(array, "weights")
    if array.shape not in ((), shape):
        raise _mismatch("weights", array.shape, shape)
    for mask in own, *masks:
        if mask is not None:
            array = _without(array, np.broadcast_to(mask, shape))
    return namespace(array).broadcast_to(array, shape)


def _assemble(x: Any, y: Any, z: Any, weights: Any, name: str) -> Data:
    """x, y and z are pairs from `_read`, and x broadcasts against y."""
    (x, x_mask), (y, y_mask), (z, masks) = x, y, z
    xs, ys, zs = as_real(x, "x"), as_real(y, "y"), as_array(z, name)
    points = np.broadcast_shapes(xs.shape, ys.shape)
    outputs = zs.shape[: max(zs.ndim - len(points), 0)]
    if zs.shape != outputs + points:
        raise _mismatch(name, zs.shape, points)
    stacked = lambda a: a.reshape(math.prod(outputs), *points)
    masks = jax.tree.map(stacked, masks)
    shared = None if masks is None else masks.all(0)
    if masks is not None and (masks == shared).all():
        masks = None
    ws = _read_weights(weights, points, x_mask, y_mask, shared)
    zs = zs.astype(np.result_type(xs.dtype, ys.dtype, zs.dtype), copy=False)
    cast = lambda a: a.astype(precision(zs), copy=False)
    samples = Samples(cast(xs), cast(ys), stacked(zs), jax.tree.map(cast, ws))
    return Data(samples, outputs, (x, y), masks, points)


def read_scattered(x: Any, y: Any, z: Any, weights: Any) -> Data:
    """Points of any one shape, flattened. z may have output axes in front."""
    xs, ys = _read(x, "x"), _read(paired_with(y, x, "y"), "y")
    first, second = xs[0].shape, ys[0].shape
    sparse_mesh = len(first) == len(second) > 1 and all(
        a == b or 1 in (a, b) for a, b in zip(first, second, strict=True)
    )
    if first != second and not sparse_mesh:
        raise ValueError(
            f"x and y must have one shape, not {first} and {second}. "
            "For the axes of a table, use fit_grid."
        )
    if on_different_axes(x, y):
        raise ValueError("x and y are the two axes of a table. Use fit_grid.")
    zs = _read(paired_with(z, x, "z"), "z")
    data = _assemble(xs, ys, zs, paired_with(weights, x, "weights"), "z")
    shape, samples = np.broadcast_shapes(first, second), data.samples
    flat = lambda a: namespace(a).broadcast_to(a, shape).ravel()
    rows = lambda a: a.reshape(len(a), math.prod(shape))
    x, y, weights = jax.tree.map(flat, (samples.x, samples.y, samples.weights))
    flattened = Samples(x, y, rows(samples.z), weights)
    return data._replace(samples=flattened, masks=jax.tree.map(rows, data.masks))


def read_grid(x: Any, y: Any, values: Any, weights: Any) -> Data:
    """A table with values[..., i, j] at (x[i], y[j])."""
    xs, ys = _read(x, "x"), _read(y, "y")
    require_vector(xs[0], "x")
    require_vector(ys[0], "y")
    column = jax.tree.map(lambda a: a[:, None], xs)
    row = jax.tree.map(lambda a: a[None], ys)
    zs = _read(as_table(values, x, y, "values"), "values")
    return _assemble(column, row, zs, as_table(weights, x, y, "weights"), "values")
