"""`Cheb2`, a tensor-product Chebyshev series on a rectangle.

This file has the methods that need two variables. Operators and indexing are inherited
from `abstract`, and integrals, norms, `trim` and `restrict` from `polynomial`.
"""

from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

from .._inputs.options import Degree, as_count, as_degree
from .._inputs.precision import default_float, precision
from .._kernels import rectangle
from .._kernels.calculus import bending_energy
from .._runtime.limits import require_size_limit
from .._runtime.padding import degree_of, padded
from .._runtime.placement import to_device
from .._runtime.point_padding import MAX_PADDED_POINTS
from .._runtime.tracing import namespace, to_numpy
from .cheb1 import Cheb1
from .coordinates import read_grid, read_points
from .domain import SQUARE, Domain, Outside, Rectangle, rectangle_ends
from .evaluation import values_at
from .operands import as_coeffs, as_orders
from .polynomial import (
    Series,
    domain_of,
    kernel_coeffs,
    kernel_ends,
    resized,
    series_like,
)
from .searches import find_extremum

if TYPE_CHECKING:
    import scipy.sparse


class Extremum(NamedTuple):
    """A global extremum. Each field has the series' output shape.

    Attributes:
        value: The extreme value.
        x: The x of one point where it is attained.
        y: That point's y.
    """

    value: Float[Array, "*out"]
    x: Float[Array, "*out"]
    y: Float[Array, "*out"]


class Cheb2(Series):
    """The series Σ coeffs[..., i, j] T_i(u) T_j(v) on a rectangle.

    The variable u is x, mapped linearly so that x0 goes to -1 and x1 to +1, and v is y,
    mapped in the same way. Any leading axes of `coeffs` are outputs. A series is an
    immutable pytree, and `coeffs` is its only leaf unless the domain's ends are JAX
    arrays.

    The operators `+`, `-` and `*` are exact, as is `**` with a whole exponent, and they
    broadcast the output axes. Division by a series is adaptive. Indexing, as in `p[i]`,
    and iteration select outputs. `==` compares values, and equal series hash alike.

    Args:
        coeffs: The coefficients, in the convention of NumPy's `chebval2d`.
        domain: The rectangle ((x0, x1), (y0, y1)). An interval may descend.
        outside: What a call gives beyond the domain: `"nan"`, `"extrapolate"`,
            `"clip"` for the value at the nearest point, or `"raise"`.

    Examples:
        >>> p = jc.Cheb2([[1, 2, 3]])
        >>> print(p(0.0, 0.5), p(2.0, 0.5))
        0.5 nan
    """

    def __init__(
        self,
        coeffs: Any,
        domain: Rectangle | Domain = SQUARE,
        *,
        outside: Outside = "nan",
    ) -> None:
        coeffs = as_coeffs(coeffs, axes=2)
        if coeffs.ndim < 2 or 0 in coeffs.shape[-2:]:
            raise ValueError(
                f"coeffs must have shape (..., n + 1, m + 1), not {coeffs.shape}. "
                "A constant c is [[c]]."
            )
        super().__init__(coeffs, domain, outside, variable_count=2)

    @staticmethod
    def _make(coeffs: Array, domain: Domain, outside: Outside) -> "Cheb2":
        return Cheb2(coeffs, domain, outside=outside)

    @classmethod
    def zeros(
        cls,
        degree: Degree,
        domain: Rectangle = SQUARE,
        *,
        shape: int | tuple[int, ...] = (),
        outside: Outside = "nan",
    ) -> "Cheb2":
        """The zero series of that degree and output shape, as a start for training."""
        n, m = as_degree(degree)
        shape = tuple(as_count(size, "shape") for size in np.atleast_1d(shape))
        require_size_limit((n, m), shape)
        coeffs = np.zeros((*shape, n + 1, m + 1), default_float())
        return cls(coeffs, domain, outside=outside)

    @property
    def domain(self) -> tuple[tuple[Any, Any], tuple[Any, Any]]:
        """The rectangle ((x0, x1), (y0, y1))."""
        return domain_of(self).intervals()

    @property
    def degree(self) -> tuple[int, int]:
        """The degrees (n, m) in x and y."""
        return degree_of(self.coeffs)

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
        ends = kernel_ends(self)
        return values_at(self.coeffs, 2, x, y, ends, outside or self.outside)

    def grid(
        self, x: ArrayLike, y: ArrayLike, *, outside: Outside | None = None
    ) -> Inexact[Array, "*out i j"]:
        """Evaluate on a tensor grid: entry [..., i, j] is p(x[i], y[j])."""
        x, y = read_grid(x, y)
        return self(x, y, outside=outside)

    def along(self, *, x: ArrayLike | None = None, y: ArrayLike | None = None) -> Cheb1:
        """Fix one variable, and return the series in the other.

        Give exactly one of `x` and `y`. An array of values adds its axes to the
        outputs.
        """
        if (x is None) == (y is None):
            raise TypeError("Give exactly one of x= and y=, as in p.along(x=0.3).")
        if y is None:
            return _slice(self, fixed_axis=0, position=x)
        return _slice(self, fixed_axis=1, position=y)

    # Calculus

    def diff(self, x: int = 0, y: int = 0) -> "Cheb2":
        """The partial derivative of order `x` in x and `y` in y.

        Examples:
            >>> p = jc.approximate(lambda x, y: x**3 * y**2, ((0, 2), (-1, 3)))
            >>> print(f"{p.diff(x=2)(1, 2):.3f}")
            24.000
        """
        orders = as_orders(x, y)
        coeffs = rectangle.partial_derivative(
            kernel_coeffs(self), kernel_ends(self), orders
        )
        return series_like(self, coeffs)

    def gradient(self) -> "Cheb2":
        """The gradient (p_x, p_y), on a new leading output axis."""
        coeffs = rectangle.gradient(kernel_coeffs(self), kernel_ends(self))
        return series_like(self, coeffs)

    def hessian(self) -> "Cheb2":
        """The second derivatives, on two new leading output axes of shape (2, 2)."""
        return self.gradient().gradient()

    def laplacian(self) -> "Cheb2":
        """The Laplacian p_xx + p_yy."""
        return self.diff(x=2) + self.diff(y=2)

    def antiderivative(self, x: int = 0, y: int = 0) -> "Cheb2":
        """The indefinite integral from x0, taken `x` times, and from y0, `y` times."""
        orders = as_orders(x, y)
        n, m = self.degree
        require_size_limit((n + orders[0], m + orders[1]), self.shape)
        coeffs = rectangle.antiderivative(
            kernel_coeffs(self), kernel_ends(self), orders
        )
        return series_like(self, coeffs)

    def integral_over(self, variable: Literal["x", "y"]) -> Cheb1:
        """The integral over `"x"` or `"y"`, as a series in the other variable."""
        if variable not in ("x", "y"):
            raise ValueError(f'The variable must be "x" or "y", not {variable!r}.')
        # Transposing lets one compiled kernel serve both variables.
        p = self if variable == "x" else self.T
        coeffs = rectangle.integral_over_x(kernel_coeffs(p), kernel_ends(p))
        return _series_in_one_variable(p, coeffs[..., 0], axis=1)

    def roughness(self) -> Float[Array, "*out"]:
        """The bending energy ∬ |p_uu|² + 2|p_uv|² + |p_vv|² du dv over [-1, 1]².

        It does not depend on the units of x and y. In a fit, it is the penalty that
        `smoothing=` multiplies.
        """
        return to_device(bending_energy(kernel_coeffs(self)), like=self.coeffs)

    def minimum(self) -> Extremum:
        """The global minimum over the closed rectangle, for each output.

        Examples:
            >>> p = jc.approximate(lambda x, y: (x - 0.25) ** 2 + y)
            >>> print(*(f"{part:.4f}" for part in p.minimum()))
            -1.0000 0.2500 -1.0000
        """
        value, x, y = find_extremum(self, sign=1)
        return Extremum(value=value, x=x, y=y)

    def maximum(self) -> Extremum:
        """The global maximum over the closed rectangle, for each output."""
        value, x, y = find_extremum(self, sign=-1)
        return Extremum(value=value, x=x, y=y)

    # Other forms of the series

    def resize(self, degree: Degree) -> "Cheb2":
        """Truncate the series to that degree, or pad it with zeros."""
        return resized(self, as_degree(degree))

    def to_sparse(self) -> "scipy.sparse.coo_array":
        """The coefficients as a SciPy sparse array. It does not work inside a trace."""
        import scipy.sparse  # noqa: PLC0415 (slow to import)

        return scipy.sparse.coo_array(np.asarray(self.coeffs))

    @property
    def T(self) -> "Cheb2":
        """The series with x and y exchanged."""
        coeffs = kernel_coeffs(self).mT
        return series_like(self, coeffs, domain=domain_of(self).select(1, 0))


def _slice(p: Cheb2, *, fixed_axis: int, position: Any) -> Cheb1:
    """p with one variable fixed at `position`, which may be an array.

    With y fixed, the slice's coefficient of T_i(u) is Σ_j c[i, j] T_j(v). So each row
    of coefficients is a series in the fixed variable, and all are evaluated at once.
    """
    rows = kernel_coeffs(p).mT if fixed_axis == 0 else kernel_coeffs(p)
    row_count = rows.shape[-2]
    position, _ = read_points(position, 0.0)
    require_size_limit((row_count - 1,), (*p.shape, *np.shape(position)))

    # Beyond the domain the terms of the padding would overflow, and at many positions
    # its rows would multiply the memory.
    can_pad = p.outside != "extrapolate" and np.size(position) <= MAX_PADDED_POINTS
    padded_rows = padded(rows) if can_pad else rows
    ends = rectangle_ends(domain_of(p).select(fixed_axis), precision(rows))
    values = values_at(padded_rows, 1, position, 0.0, ends, p.outside)
    if isinstance(rows, np.ndarray):
        values = to_numpy(values)

    # The axes are (*outputs, rows, *positions), and the rows are the slice's terms.
    coeffs = namespace(values).moveaxis(values, len(p.shape), -1)[..., :row_count]
    return _series_in_one_variable(p, coeffs, axis=1 - fixed_axis)


def _series_in_one_variable(p: Cheb2, coeffs: Array, *, axis: int) -> Cheb1:
    """A `Cheb1` on p's interval along `axis`, with p's device and `outside` mode."""
    domain = domain_of(p).select(axis)
    return Cheb1(to_device(coeffs, like=p.coeffs), domain, outside=p.outside)
