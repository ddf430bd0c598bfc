"""Read data as users have them into the arrays of a fit.

The output axes are flattened into one, and so are scattered points. All arrays get one
precision. A masked coordinate or weight, or a value that is masked in every output,
becomes a weight of 0. Masks that differ between outputs cannot, since the outputs share
their weights, so they are kept for `per_output`.

Only shapes and types are checked here. `diagnostics` checks the values.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..._inputs.arrays import as_array, as_real, require_vector
from ..._inputs.containers import fill_masked, unwrap
from ..._inputs.labels import as_table, on_different_axes, paired_with
from ..._inputs.precision import precision, working_dtype
from ..._runtime.tracing import namespace, traced
from .samples import FitSamples


class FitData(NamedTuple):
    """The samples, and what else is known of the user's input.

    Attributes:
        samples: What the kernels take.
        output_shape: The shape of the output axes, before they were flattened.
        point_shape: The shape of the points, before scattered ones were flattened.
        coordinates: x and y in the precision in which they were given.
        masks: Which values are masked, if that differs between the outputs.
    """

    samples: FitSamples
    output_shape: tuple[int, ...]
    point_shape: tuple[int, ...]
    coordinates: tuple[Any, Any]
    masks: Bool[np.ndarray, "outputs *points"] | None

    @property
    def coordinate_eps(self) -> tuple[float, float]:
        """The relative rounding error of x and of y."""
        x, y = (float(np.finfo(working_dtype(z.dtype)).eps) for z in self.coordinates)
        return x, y

    def outputs_by_mask(self) -> list[list[int]]:
        """The indices of the outputs, in groups that have equal masks."""
        assert self.masks is not None
        groups: dict[bytes, list[int]] = {}
        for output, mask in enumerate(self.masks):
            groups.setdefault(mask.tobytes(), []).append(output)
        return list(groups.values())

    def with_values(self, z: Any, excluded: Any) -> "FitData":
        """The same points with the values z, and weight 0 at any `excluded` ones."""
        weights = self.samples.weights
        if excluded is not None:
            one = np.ones((), self.samples.x.dtype)
            weights = _zero_where(excluded, one if weights is None else weights)
        samples = self.samples._replace(z=z, weights=weights)
        return self._replace(samples=samples, output_shape=(len(z),), masks=None)

    def unflatten(self, coeffs: Array) -> Array:
        """Coefficients of the flattened outputs, with the output axes restored."""
        return coeffs.reshape(*self.output_shape, *coeffs.shape[1:])


class _MaskedInput(NamedTuple):
    """An array with zeros in its masked entries, and its mask if it has one."""

    array: Any
    mask: np.ndarray | None


def read_scattered(x: Any, y: Any, z: Any, weights: Any) -> FitData:
    """Read points of any one shape. z may have output axes in front."""
    xs = _read(x, "x")
    ys = _read(paired_with(y, x, "y"), "y")
    _require_matching_shapes(xs.array.shape, ys.array.shape)
    if on_different_axes(x, y):
        raise ValueError("x and y are the two axes of a table. Use fit_grid.")
    zs = _read(paired_with(z, x, "z"), "z")
    return _flatten_points(
        _assemble(xs, ys, zs, paired_with(weights, x, "weights"), z_name="z")
    )


def read_grid(x: Any, y: Any, values: Any, weights: Any) -> FitData:
    """Read a table with values[..., i, j] at (x[i], y[j])."""
    xs = _read(x, "x")
    ys = _read(y, "y")
    require_vector(xs.array, "x")
    require_vector(ys.array, "y")
    column = jax.tree.map(lambda a: a[:, None], xs)
    row = jax.tree.map(lambda a: a[None], ys)
    zs = _read(as_table(values, x, y, "values"), "values")
    weights = as_table(weights, x, y, "weights")
    return _assemble(column, row, zs, weights, z_name="values")


def _read(given: Any, name: str) -> _MaskedInput:
    if isinstance(given, jax.Array) or traced(given):
        return _MaskedInput(jnp.asarray(given), mask=None)
    array = unwrap(given, name)
    return _MaskedInput(fill_masked(array, 0), mask=getattr(array, "mask", None))


def _require_matching_shapes(x: tuple[int, ...], y: tuple[int, ...]) -> None:
    """Refuse shapes that differ, except as those of a sparse meshgrid do."""
    is_sparse_mesh = len(x) == len(y) > 1 and all(
        a == b or 1 in (a, b) for a, b in zip(x, y, strict=True)
    )
    if x != y and not is_sparse_mesh:
        raise ValueError(
            f"x and y must have one shape, not {x} and {y}. "
            "For the axes of a table, use fit_grid."
        )


def _assemble(
    x: _MaskedInput, y: _MaskedInput, z: _MaskedInput, weights: Any, *, z_name: str
) -> FitData:
    """Combine the inputs, where x and y broadcast to the shape of the points."""
    xs = as_real(x.array, "x")
    ys = as_real(y.array, "y")
    zs = as_array(z.array, z_name)
    point_shape = np.broadcast_shapes(xs.shape, ys.shape)
    output_shape = zs.shape[: max(zs.ndim - len(point_shape), 0)]
    if zs.shape != output_shape + point_shape:
        raise _shape_error(z_name, zs.shape, point_shape)
    flatten_outputs = lambda a: a.reshape(math.prod(output_shape), *point_shape)

    masks = jax.tree.map(flatten_outputs, z.mask)
    common_mask = None if masks is None else masks.all(0)
    if masks is not None and (masks == common_mask).all():
        masks = None
    ws = _read_weights(weights, point_shape, [x.mask, y.mask, common_mask])

    zs = zs.astype(np.result_type(xs.dtype, ys.dtype, zs.dtype), copy=False)
    cast = lambda a: a.astype(precision(zs), copy=False)
    samples = FitSamples(
        x=cast(xs), y=cast(ys), z=flatten_outputs(zs), weights=jax.tree.map(cast, ws)
    )
    return FitData(
        samples=samples,
        output_shape=output_shape,
        point_shape=point_shape,
        coordinates=(x.array, y.array),
        masks=masks,
    )


def _read_weights(
    weights: Any, point_shape: tuple[int, ...], masks: list[Any]
) -> Array | None:
    """The weights, with zeros where they are masked or any of the `masks` is set."""
    if weights is None and all(mask is None for mask in masks):
        return None
    array, own_mask = _read(1.0 if weights is None else weights, "weights")
    array = as_real(array, "weights")
    if array.shape not in ((), point_shape):
        raise _shape_error("weights", array.shape, point_shape)
    for mask in own_mask, *masks:
        if mask is not None:
            array = _zero_where(np.broadcast_to(mask, point_shape), array)
    return namespace(array).broadcast_to(array, point_shape)


def _flatten_points(data: FitData) -> FitData:
    """The data with one axis of points."""
    samples = data.samples
    as_vector = lambda a: namespace(a).broadcast_to(a, data.point_shape).ravel()
    as_rows = lambda a: a.reshape(len(a), math.prod(data.point_shape))
    x, y, weights = jax.tree.map(as_vector, (samples.x, samples.y, samples.weights))
    return data._replace(
        samples=FitSamples(x, y, as_rows(samples.z), weights),
        masks=jax.tree.map(as_rows, data.masks),
    )


def _zero_where(mask: Any, weights: Any) -> Any:
    return namespace(weights, mask).where(mask, 0, weights)


def _shape_error(
    name: str, shape: tuple[int, ...], point_shape: tuple[int, ...]
) -> ValueError:
    remedy = "Give one entry for each point."
    axes = len(point_shape)
    if point_shape in (shape[::-1][:axes], shape[:axes]):
        remedy = "It seems transposed: output axes come first, then x, then y."
    return ValueError(
        f"{name} has shape {shape} but the points have {point_shape}. {remedy}"
    )
