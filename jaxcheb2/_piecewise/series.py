"""`Piecewise`, a Chebyshev series on each of many boxes.

Its operators, indexing and identity come from `AbstractSeries`. Sums, products and
powers act on each patch alone, whatever its box. So they are computed by a `Cheb2` on
[-1, 1]² that has the patches as its last output axis. A quotient of series is not a
polynomial, and may need new patches, so it goes to `construction/`.

The other methods read their arguments and call `evaluation/`, `calculus` or `extrema`.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

from .._adaptive.division import divided
from .._inputs.options import as_tolerance
from .._inputs.precision import precision
from .._runtime.limits import require_size_limit
from .._runtime.padding import degree_of
from .._runtime.placement import to_device
from .._series import identity
from .._series.abstract import (
    AbstractSeries,
    BinaryOperation,
    UnaryOperation,
    binary_operator,
    outside_of_result,
)
from .._series.cheb2 import Cheb2, Extremum
from .._series.coordinates import read_grid
from .._series.domain import (
    Outside,
    as_domain,
    as_outside,
    ends_of,
    parse_domain,
    require_within,
)
from .._series.operands import as_coeffs, as_constant, as_orders, require_combinable
from .._series.polynomial import Series
from .._series.searches import require_finished, require_real
from . import calculus, extrema
from .construction.resampling.quotient import quotient
from .construction.resampling.resample import resample
from .evaluation.dispatch import values_at
from .layout import Layout, read_layout
from .padding import Coeffs, patchwise
from .tolerance import Tolerance, most_rounding

_HOW_TO_GET_A_PATCH = "jc.Cheb2(s.coeffs[..., k, :, :], s.boxes[k]) is patch k"

# The advice for each member of `Cheb2` that a piecewise series lacks.
_ALTERNATIVES = {
    "along": "Evaluate on the line, as in s(0.3, y)",
    "antiderivative": "Use s.integral(((x0, x), (y0, y))), which is differentiable",
    "integral_over": "Use jax.grad of s.integral(((x0, x1), (y0, y))) in y",
    "restrict": "Use jc.piecewise(s, subdomain), or s.integral(subdomain)",
    "resize": "Use jc.piecewise(s, s.domain, rtol=...) for another accuracy",
    "trim": "Use jc.piecewise(s, s.domain, rtol=...) for another accuracy",
    "roughness": "Use s.hessian().norm(), which does not see kinks between patches",
    "to_sparse": "Use s.coeffs",
    "T": "Use jc.piecewise(lambda x, y: s(y, x), s.domain[::-1])",
}


class Piecewise(AbstractSeries):
    """A Chebyshev series on each of many boxes, which fill a rectangle.

    [`piecewise`][jaxcheb2.piecewise] makes one from a function. It is an immutable
    pytree whose only leaf is `coeffs`, and its methods work as those of
    [`Cheb2`][jaxcheb2.Cheb2] do. Arithmetic takes numbers, and series on the same
    patches. A quotient gets smaller patches if it needs them. A point on a cut belongs
    to the patch with the larger coordinates.

    Args:
        coeffs: The coefficients, as `coeffs[..., patch, i, j]`. Any leading axes are
            outputs.
        boxes: Each patch's rectangle ((x0, x1), (y0, y1)).
        outside: What a call gives beyond the domain, as for a `Cheb2`.

    Notes:
        - A quotient or a negative power is not a polynomial, so it is approximated to
          the `rtol` that the patches were found with. If that was the default, the
          tolerance is 4e-11, or 1e-4 in float32. The patches' `atol` is not used, since
          the quotient has other units.
        - If the patches were found with `relative=True`, the quotient is relatively
          accurate at each point too, unless its numerator may reach zero.
        - A quotient stays on the same patches if up to about four times their degree is
          enough. Inside a trace patches cannot be split. If that is needed, choose a
          looser tolerance with `s.resample(lambda x, y: s(x, y) / t(x, y), rtol=...,
          atol=0)`.

    Examples:
        >>> s = jc.Piecewise([[[0]], [[1]]], [((-1, 0), (0, 1)), ((0, 2), (0, 1))])
        >>> print(s(-0.5, 0.5), s(0.0, 0.5), s.integral())
        0.0 1.0 2.0
    """

    _layout: Layout = eqx.field(static=True)
    outside: Outside = eqx.field(static=True)

    def __init__(self, coeffs: Any, boxes: Any, *, outside: Outside = "nan") -> None:
        coeffs = as_coeffs(coeffs, axes=2)
        # A `Layout` comes from our own code, which has checked it already.
        layout = boxes if isinstance(boxes, Layout) else read_layout(boxes)
        require_patches(coeffs, layout)
        layout.cached(_require_resolvable_domain, precision(coeffs))
        self.coeffs = to_device(coeffs)
        self._layout = layout
        self.outside = as_outside(outside)

    @property
    def boxes(self) -> Float[np.ndarray, "patches 2 2"]:
        """Each patch's ((x0, x1), (y0, y1)), running the way the domain does."""
        return self._layout.boxes

    @property
    def domain(self) -> tuple[tuple[float, float], tuple[float, float]]:
        """The rectangle ((x0, x1), (y0, y1))."""
        (x0, x1), (y0, y1) = self._layout.ends.tolist()
        return (x0, x1), (y0, y1)

    @property
    def degree(self) -> tuple[int, int]:
        """The degrees (n, m) in x and y, which all patches share."""
        return degree_of(self.coeffs)

    def __repr__(self) -> str:
        patches = f"patches={len(self.boxes)}"
        return identity.describe(self, self._series_axes, leading_parts=[patches])

    def __getattr__(self, name: str) -> Any:
        # Python calls this only for an attribute that does not exist.
        message = f"A Piecewise has no attribute {name!r}."
        if name in _ALTERNATIVES:
            message += f" {_ALTERNATIVES[name]}. {_HOW_TO_GET_A_PATCH}."
        raise AttributeError(message)

    # Evaluation

    def __call__(
        self, x: ArrayLike, y: ArrayLike, *, outside: Outside | None = None
    ) -> Inexact[Array, "..."]:
        """Evaluate the series at the points (x, y).

        Args:
            x: A number, or an array of any shape.
            y: Another, which is broadcast against x.
            outside: A mode to use for this call, in place of the series' own.

        Returns:
            The values, with the output axes first and the axes of the points last.
        """
        return values_at(self.coeffs, self._layout, x, y, outside or self.outside)

    def grid(
        self, x: ArrayLike, y: ArrayLike, *, outside: Outside | None = None
    ) -> Inexact[Array, "*out i j"]:
        """Evaluate on a tensor grid: entry [..., i, j] is s(x[i], y[j])."""
        x, y = read_grid(x, y)
        return self(x, y, outside=outside)

    def resample(
        self,
        g: Callable[..., Any],
        *,
        rtol: float | None = None,
        atol: float | None = None,
    ) -> "Piecewise":
        """The series of another function on these patches, at this degree.

        It works inside a trace, and is differentiable in whatever g closes over.

        Args:
            g: A function of x and y, with any output shape.
            rtol: The relative tolerance. The default is the one that the patches were
                found with.
            atol: The absolute tolerance, whose default is chosen in the same way.

        Raises:
            ConvergenceError: If g, or a derivative that is taken, is not resolved.

        Notes:
            - If the patches were found with the default `rtol`, the default here is
              4e-11, or 1e-4 in float32.
            - Derivatives are checked as they are for `pad_to` in
              [`approximate`][jaxcheb2.approximate]. On patches under 1/32 of the domain
              their error is weighted by area, since a derivative may be singular where
              g is not.
            - g is checked only at fixed points of each patch. Beside an edge where the
              original function was NaN, the outer 0.4% of a patch is not sampled.

        Examples:
            >>> s = jc.piecewise(lambda x, y: abs(x) * jnp.exp(y))
            >>> g = lambda a: lambda x, y: abs(x) * jnp.exp(a * y)
            >>> area = lambda a: s.resample(g(a)).integral()
            >>> print(f"{jax.grad(area)(1.0):.10f}")
            0.7357588823
        """
        tolerance = self._layout.tolerance
        # Boxes that the user gave have no tolerance. Allow what rounding in g may need.
        if tolerance is None:
            eps = float(np.finfo(precision(self.coeffs)).eps)
            tolerance = Tolerance(rtol=most_rounding(eps), atol=0.0, relative=False)
        if rtol is not None:
            tolerance = tolerance._replace(rtol=as_tolerance(rtol, "rtol"))
        if atol is not None:
            tolerance = tolerance._replace(atol=as_tolerance(atol, "atol"))
        # Validation points lie between the nodes, so an axis needs two nodes at least.
        n, m = (max(degree, 1) for degree in self.degree)
        return _series_like(self, resample(g, self._layout, (n, m), tolerance))

    # Calculus

    def diff(self, x: int = 0, y: int = 0) -> "Piecewise":
        """The partial derivative of order `x` in x and `y` in y.

        It is taken on each patch, so a jump between patches adds nothing to it.
        """
        coeffs = calculus.partial_derivative(self.coeffs, self._layout, as_orders(x, y))
        return _series_like(self, coeffs)

    def gradient(self) -> "Piecewise":
        """The gradient (s_x, s_y), on a new leading output axis."""
        require_size_limit(self.degree, (2, *self.coeffs.shape[:-2]))
        in_x = self.diff(x=1).coeffs
        in_y = self.diff(y=1).coeffs
        return _series_like(self, patchwise(lambda *both: jnp.stack(both), in_x, in_y))

    def hessian(self) -> "Piecewise":
        """The second derivatives, on two new leading output axes of shape (2, 2)."""
        return self.gradient().gradient()

    def laplacian(self) -> "Piecewise":
        """The Laplacian s_xx + s_yy."""
        return self.diff(x=2) + self.diff(y=2)

    def integral(self, subdomain: Any = None) -> Inexact[Array, "*out"]:
        """The integral over the domain, or over `subdomain`, a part of it.

        The integral is oriented: a descending interval changes its sign.
        """
        if subdomain is None:
            return calculus.integral(self.coeffs, self._layout)
        dtype = precision(self.coeffs)
        limits = ends_of(parse_domain(subdomain), dtype)
        ends: Any = self._layout.ends.astype(dtype)
        coeffs = require_within(self.coeffs, limits, ends, "Keep it within s.domain.")
        return calculus.subdomain_integral(coeffs, self._layout, limits)

    def mean(self) -> Inexact[Array, "*out"]:
        """The average over the domain."""
        return calculus.mean(self.coeffs, self._layout)

    def inner(self, other: "Piecewise") -> Inexact[Array, "*out"]:
        """The L² inner product with a series on the same patches, for each output.

        This is the integral of conj(s) t, where s is this series and t the other.
        """
        if not isinstance(other, AbstractSeries):
            raise TypeError(f"Expected a Piecewise, not {type(other).__name__}.")
        return calculus.inner(self.coeffs, _operand_coeffs(self, other), self._layout)

    def norm(self) -> Float[Array, "*out"]:
        """The L² norm of each output."""
        return calculus.norm(self.coeffs, self._layout)

    def minimum(self) -> Extremum:
        """The global minimum over the closed patches, for each output."""
        return _extremum(self, sign=1)

    def maximum(self) -> Extremum:
        """The global maximum over the closed patches, for each output."""
        return _extremum(self, sign=-1)

    # What `AbstractSeries` needs

    @property
    def _series_axes(self) -> int:
        # One axis of patches, and two of terms.
        return 3

    @classmethod
    def _operand_classes(cls) -> tuple[type, ...]:
        # A single series is listed so that its refusal can say how to convert it.
        return cls, Series

    @staticmethod
    def _advice_for_powers() -> str:
        return "jc.piecewise(lambda x, y: s(x, y) ** a, s.domain)"

    def _map_coeffs(self, operation: UnaryOperation) -> "Piecewise":
        return _through_cheb2(lambda p: p._map_coeffs(operation), self)

    def _combine(self, operation: BinaryOperation, other: Any) -> "Piecewise":
        if isinstance(other, AbstractSeries):
            return _through_cheb2(lambda p, q: p._combine(operation, q), self, other)
        constant = as_constant(other, self.coeffs)
        require_combinable(self.coeffs.shape, (*constant.shape, 1, 1, 1), axes=3)
        # The new last axis broadcasts the constant over the patches.
        return _through_cheb2(
            lambda p: p._combine(operation, constant[..., None]), self
        )

    def _select_outputs(self, index: tuple[Any, ...]) -> "Piecewise":
        return _through_cheb2(lambda p: p[*index, :], self)

    # Division by a series

    @binary_operator
    def __truediv__(self, other: "Piecewise | ArrayLike") -> "Piecewise":
        if isinstance(other, AbstractSeries):
            return _adaptive_quotient(self, other, outside_of_result(self, other))
        return super().__truediv__(other)

    @binary_operator
    def __rtruediv__(self, other: ArrayLike) -> "Piecewise":
        # The zeroth power is the constant 1 on these patches.
        return _adaptive_quotient(self**0 * other, self, self.outside)


def layout_of(s: Piecewise) -> Layout:
    """The series' `Layout`. The public `s.boxes` is only a part of it."""
    return s._layout


def require_patches(coeffs: Any, layout: Layout) -> None:
    """Refuse coefficients that do not have a patch for each box."""
    if coeffs.shape[-3:-2] != (len(layout.boxes),) or 0 in coeffs.shape[-2:]:
        raise ValueError(
            f"coeffs must have shape (..., {len(layout.boxes)}, n + 1, m + 1), with "
            f"a patch for each box, not {coeffs.shape}."
        )


def _require_resolvable_domain(layout: Layout, dtype: np.dtype) -> None:
    """Refuse the domains that a single series of that precision would."""
    as_domain(layout.ends, dtype)


def _series_like(s: Piecewise, coeffs: Coeffs, *other_operands: Any) -> Piecewise:
    """A series on the patches of s, which was computed from s and those operands."""
    return Piecewise(coeffs, s._layout, outside=outside_of_result(s, *other_operands))


def _operand_coeffs(s: Piecewise, other: AbstractSeries) -> Coeffs:
    """The coefficients of a series that must combine with s, patch by patch."""
    if not (isinstance(other, Piecewise) and other._layout.has_boxes_of(s._layout)):
        error = ValueError if isinstance(other, Piecewise) else TypeError
        raise error(
            "The series are not on the same patches. Bring one to those of the "
            "other with s.resample(t), or find new ones, as in "
            "jc.piecewise(lambda x, y: s(x, y) + t(x, y), s.domain)."
        )
    require_combinable(s.coeffs.shape, other.coeffs.shape, axes=3)
    return other.coeffs


def _through_cheb2(
    f: Callable[..., Cheb2], s: Piecewise, *others: AbstractSeries
) -> Piecewise:
    """f of the series, each as a `Cheb2` whose last output axis is its patches."""

    def on_coeffs(*all_coeffs: Coeffs) -> Coeffs:
        return f(*map(Cheb2, all_coeffs)).coeffs

    other_coeffs = [_operand_coeffs(s, other) for other in others]
    return _series_like(s, patchwise(on_coeffs, s.coeffs, *other_coeffs), *others)


def _adaptive_quotient(
    numerator: Piecewise, divisor: Any, outside: Outside
) -> Piecewise:
    """The quotient of two series, on their own patches or else on smaller ones."""
    divisor_coeffs = _operand_coeffs(numerator, divisor)
    at_points = lambda x, y: divided(numerator(x, y), divisor(x, y))
    coeffs, layout = quotient(
        at_points, numerator.coeffs, divisor_coeffs, numerator._layout
    )
    return Piecewise(coeffs, layout, outside=outside)


def _extremum(s: Piecewise, *, sign: int) -> Extremum:
    """The minimum if `sign` is 1, or the maximum if it is -1."""
    require_real(s.coeffs, "An extremum")
    value, x, y, finished = extrema.find_extremum(s.coeffs, s._layout, sign=sign)
    remedy = f"Search the patches alone: {_HOW_TO_GET_A_PATCH}."
    value, x, y = require_finished(s, (value, x, y), finished, remedy)
    return Extremum(value=value, x=x, y=y)
