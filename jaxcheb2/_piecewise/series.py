"""A series on patches."""

import operator
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

from .._adaptive.division import divided
from .._inputs.arrays import as_vector
from .._inputs.options import as_count, as_tolerance
from .._inputs.precision import precision
from .._runtime.errors import require
from .._runtime.limits import require_size_limit
from .._runtime.padding import degree_of, numpy_if_paddable
from .._runtime.placement import to_device
from .._series import identity
from .._series.base import (
    Series,
    as_coeffs,
    as_constant,
    as_exponent,
    binary,
    output_index,
    require_combinable,
)
from .._series.cheb2 import Cheb2, Extremum
from .._series.domain import (
    Outside,
    as_domain,
    as_outside,
    common_outside,
    ends_of,
    parse,
    require_within,
)
from .._series.searches import require_real
from . import calculus, extrema
from .construction.quotient import quotient
from .construction.resample import resample
from .evaluation.points import values_at
from .layout import Layout, read_layout
from .padding import Coeffs, patchwise
from .tolerance import Tolerance, most_rounding

_COMBINE = "jc.piecewise(lambda x, y: s(x, y) + t(x, y), s.domain)"
_ONE_PATCH = "jc.Cheb2(s.coeffs[..., k, :, :], s.boxes[k]) is patch k"
_INSTEAD = {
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


class Piecewise(eqx.Module):
    """A Chebyshev series on each of many boxes, which fill a rectangle.

    [`piecewise`][jaxcheb2.piecewise] makes one. It is an immutable pytree whose only
    leaf is `coeffs`. Its methods are those of [`Cheb2`][jaxcheb2.Cheb2], and arithmetic
    takes numbers, and series on the same patches. A quotient gets smaller patches if it
    needs them. A point on a cut belongs to the patch with the larger coordinates.

    Args:
        coeffs: `coeffs[..., patch, i, j]`, after any output axes.
        boxes: Each patch's ((x0, x1), (y0, y1)).
        outside: See [`Cheb2`][jaxcheb2.Cheb2].

    Examples:
        >>> s = jc.Piecewise([[[0]], [[1]]], [((-1, 0), (0, 1)), ((0, 2), (0, 1))])
        >>> print(s(-0.5, 0.5), s(0.0, 0.5), s.integral())
        0.0 1.0 2.0
    """

    coeffs: Inexact[Array, "*out patches n m"]
    _layout: Layout = eqx.field(static=True)
    outside: Outside = eqx.field(static=True)

    # NumPy then leaves `array * s` to the series, instead of looping over the array.
    __array_ufunc__ = None

    def __init__(self, coeffs: Any, boxes: Any, *, outside: Outside = "nan") -> None:
        coeffs = as_coeffs(coeffs, axes=2)
        layout = boxes if isinstance(boxes, Layout) else read_layout(boxes)
        require_patches(coeffs, layout)
        layout.derived(_require_resolved, precision(coeffs))
        self.coeffs, self._layout = to_device(coeffs), layout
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
    def shape(self) -> tuple[int, ...]:
        """The output axes: () for a scalar function."""
        return self.coeffs.shape[:-3]

    @property
    def degree(self) -> tuple[int, int]:
        """The degrees (n, m) of every patch."""
        return degree_of(self.coeffs)

    def __eq__(self, other: object) -> Any:
        return identity.equal(self, other)

    def __hash__(self) -> int:
        return identity.digest(self)

    def __repr__(self) -> str:
        return identity.describe(self, 3).replace(
            "(", f"(patches={len(self.boxes)}, ", 1
        )

    def __getattr__(self, name: str) -> Any:
        remedy = f" {_INSTEAD[name]}. {_ONE_PATCH}." if name in _INSTEAD else ""
        raise AttributeError(f"A Piecewise has no attribute {name!r}.{remedy}")

    def _with(self, coeffs: Coeffs, *others: Any) -> "Piecewise":
        modes: Any = [t.outside for t in (self, *others) if isinstance(t, Piecewise)]
        return Piecewise(coeffs, self._layout, outside=common_outside(modes))

    # Evaluation

    def __call__(
        self, x: ArrayLike, y: ArrayLike, *, outside: Outside | None = None
    ) -> Inexact[Array, "..."]:
        """The values at the points, x broadcast against y, after the output axes."""
        return values_at(self.coeffs, self._layout, x, y, outside or self.outside)

    def grid(
        self, x: ArrayLike, y: ArrayLike, *, outside: Outside | None = None
    ) -> Inexact[Array, "*out i j"]:
        """The table whose entry [..., i, j] is s(x[i], y[j])."""
        rows, columns = (
            numpy_if_paddable(as_vector(x, "x"), 1),
            numpy_if_paddable(as_vector(y, "y"), 1),
        )
        return self(rows[:, None], columns[None], outside=outside)

    def resample(
        self,
        g: Callable[..., Any],
        *,
        rtol: float | None = None,
        atol: float | None = None,
    ) -> "Piecewise":
        """The series of g on these patches, at this degree.

        It works inside a trace, and is differentiable in whatever g closes over. g may
        have any output shape. The tolerances are by default those that the patches were
        found with.

        Raises:
            ConvergenceError: If g, or a derivative that is taken, is not resolved.

        Examples:
            >>> s = jc.piecewise(lambda x, y: abs(x) * jnp.exp(y))
            >>> g = lambda a: lambda x, y: abs(x) * jnp.exp(a * y)
            >>> area = lambda a: s.resample(g(a)).integral()
            >>> print(f"{jax.grad(area)(1.0):.10f}")
            0.7357588823
        """
        floor = most_rounding(float(np.finfo(precision(self.coeffs)).eps))
        own = self._layout.tolerance or Tolerance(floor, 0.0, relative=False)
        tolerance = own._replace(
            rtol=own.rtol if rtol is None else as_tolerance(rtol, "rtol"),
            atol=own.atol if atol is None else as_tolerance(atol, "atol"),
        )
        n, m = (max(k, 1) for k in self.degree)  # Degree 0 has no gaps to probe.
        return self._with(resample(g, self._layout, (n, m), tolerance))

    # Calculus

    def diff(self, x: int = 0, y: int = 0) -> "Piecewise":
        """The partial derivative on each patch. A jump between them adds nothing."""
        orders = as_count(x, "The order x"), as_count(y, "The order y")
        return self._with(calculus.partial(self.coeffs, self._layout, orders))

    def gradient(self) -> "Piecewise":
        """(s_x, s_y), on a new leading axis."""
        require_size_limit(self.degree, (2, *self.coeffs.shape[:-2]))
        parts = self.diff(x=1).coeffs, self.diff(y=1).coeffs
        return self._with(patchwise(lambda *parts: jnp.stack(parts), *parts))

    def hessian(self) -> "Piecewise":
        """The second derivatives, on new leading axes (2, 2)."""
        return self.gradient().gradient()

    def laplacian(self) -> "Piecewise":
        """s_xx + s_yy."""
        return self.diff(x=2) + self.diff(y=2)

    def integral(self, subdomain: Any = None) -> Inexact[Array, "*out"]:
        """The integral over the domain, or over `subdomain`, a part of it.

        It is oriented: a descending interval changes its sign.
        """
        layout, dtype = self._layout, precision(self.coeffs)
        if subdomain is None:
            return calculus.mean(self.coeffs, layout, calculus.area(layout))
        part, ends = ends_of(parse(subdomain), dtype), layout.ends.astype(dtype)
        remedy = "Keep it within s.domain."
        coeffs = require_within(self.coeffs, part, ends, remedy)  # pyright: ignore[reportArgumentType]
        return calculus.integral(coeffs, layout, part)

    def mean(self) -> Inexact[Array, "*out"]:
        """The average over the domain."""
        return calculus.mean(self.coeffs, self._layout)

    def inner(self, other: "Piecewise") -> Inexact[Array, "*out"]:
        """The L² inner product, the integral of conj(s) t, output by output."""
        if not isinstance(other, Piecewise | Series):
            raise TypeError(f"Expected a Piecewise, not {type(other).__name__}.")
        return calculus.inner(self.coeffs, self._operand(other), self._layout)

    def norm(self) -> Float[Array, "*out"]:
        """The L² norm, output by output."""
        return calculus.norm(self.coeffs, self._layout)

    def _extremum(self, sign: int) -> Extremum:
        require_real(self.coeffs, "An extremum")
        value, x, y, finished = extrema.minimum(self.coeffs, sign, self._layout)
        message = f"The search did not finish. Search the patches alone: {_ONE_PATCH}."
        found = require((value, x, y), ~finished, message, RuntimeError, sources=self)
        return Extremum(*to_device(found, like=self.coeffs))

    def minimum(self) -> Extremum:
        """The global minimum over the closed patches, for each output."""
        return self._extremum(1)

    def maximum(self) -> Extremum:
        """The global maximum over the closed patches, for each output."""
        return self._extremum(-1)

    # Outputs and arithmetic. To a `Cheb2`, the patches are one more axis of outputs.

    def _map(self, f: Callable[..., Cheb2], *others: "Piecewise") -> "Piecewise":
        on_patches = lambda *parts: f(*map(Cheb2, parts)).coeffs
        parts = self.coeffs, *map(self._operand, others)
        return self._with(patchwise(on_patches, *parts), *others)

    def _operand(self, other: Any) -> Coeffs:
        if not (
            isinstance(other, Piecewise) and other._layout.has_boxes_of(self._layout)
        ):
            raise (ValueError if isinstance(other, Piecewise) else TypeError)(
                "The series are not on the same patches. Bring one to those of the "
                f"other with s.resample(t), or find new ones, as in {_COMBINE}."
            )
        require_combinable(self.coeffs.shape, other.coeffs.shape, axes=3)
        return other.coeffs

    def _combine(self, f: Callable[[Cheb2, Any], Cheb2], other: Any) -> "Piecewise":
        if isinstance(other, Piecewise | Series):
            return self._map(f, other)  # pyright: ignore[reportArgumentType]
        number = as_constant(other, self.coeffs)
        require_combinable(self.coeffs.shape, (*number.shape, 1, 1, 1), axes=3)
        return self._map(lambda p: f(p, number[..., None]))

    @property
    def real(self) -> "Piecewise":
        """The real part."""
        return self._map(lambda p: p.real)

    @property
    def imag(self) -> "Piecewise":
        """The imaginary part."""
        return self._map(lambda p: p.imag)

    def conj(self) -> "Piecewise":
        """The complex conjugate."""
        return self._map(Cheb2.conj)

    def __getitem__(self, index: Any) -> "Piecewise":
        index = output_index(index, self.coeffs.shape, axes=3)
        return self._map(lambda p: p[*index, :])

    def __iter__(self) -> Iterator["Piecewise"]:
        if not self.shape:
            raise TypeError("A scalar series has no outputs to iterate over.")
        return (self[i] for i in range(self.shape[0]))

    def __neg__(self) -> "Piecewise":
        return self._map(Cheb2.__neg__)

    def __pos__(self) -> "Piecewise":
        return self

    @binary
    def __add__(self, other: "Piecewise | ArrayLike") -> "Piecewise":
        return self._combine(operator.add, other)

    __radd__ = __add__

    @binary
    def __sub__(self, other: "Piecewise | ArrayLike") -> "Piecewise":
        return self._combine(operator.sub, other)

    @binary
    def __rsub__(self, other: ArrayLike) -> "Piecewise":
        return -self + other

    @binary
    def __mul__(self, other: "Piecewise | ArrayLike") -> "Piecewise":
        return self._combine(operator.mul, other)

    __rmul__ = __mul__

    @binary
    def __truediv__(self, other: "Piecewise | ArrayLike") -> "Piecewise":
        if isinstance(other, Piecewise | Series):
            return self._quotient(self, other)
        return self._combine(operator.truediv, other)

    @binary
    def __rtruediv__(self, other: ArrayLike) -> "Piecewise":
        return self._quotient(self**0 * other, self)

    def _quotient(self, top: "Piecewise", bottom: Any) -> "Piecewise":
        g = lambda x, y: divided(top(x, y), bottom(x, y))
        found = quotient(g, top.coeffs, self._operand(bottom), self._layout)
        return Piecewise(*found, outside=common_outside([self.outside, bottom.outside]))

    @binary
    def __pow__(self, exponent: int) -> "Piecewise":
        k = as_exponent(exponent, "jc.piecewise(lambda x, y: s(x, y) ** a, s.domain)")
        return (1 / self if k < 0 else self)._map(lambda p: p ** abs(k))


def require_patches(coeffs: Any, layout: Layout) -> None:
    """Refuse coefficients that do not have a patch for each box."""
    if coeffs.shape[-3:-2] != (len(layout.boxes),) or 0 in coeffs.shape[-2:]:
        raise ValueError(
            f"coeffs must have shape (..., {len(layout.boxes)}, n + 1, m + 1), with "
            f"a patch for each box, not {coeffs.shape}."
        )


def _require_resolved(layout: Layout, dtype: np.dtype) -> None:
    as_domain(layout.ends, dtype)


def layout_of(s: Piecewise) -> Layout:
    """The patches, with what was learnt of f on them."""
    return s._layout
