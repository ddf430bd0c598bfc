"""A series of two variables."""

from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

from .._inputs.arrays import as_vector
from .._inputs.options import Degree, as_count, as_degree
from .._inputs.precision import default_float, precision
from .._kernels import rectangle as calculus
from .._kernels.calculus import bending_energy
from .._runtime.limits import require_size_limit
from .._runtime.padding import degree_of, numpy_if_paddable, padded
from .._runtime.placement import to_device
from .._runtime.point_padding import MAX_PADDED_POINTS
from .._runtime.tracing import namespace, to_numpy
from .base import Series, as_coeffs, domain_of, matrix, rebuilt, rectangle, resized
from .cheb1 import Cheb1
from .domain import SQUARE, Domain, Outside, Rectangle, square_ends
from .points import read_points, values_at
from .searches import extremum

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

    u maps x0 to -1 and x1 to +1, and v likewise. Leading axes of `coeffs` are outputs.
    A series is an immutable pytree, and `coeffs` is its only leaf unless the domain's
    ends are JAX arrays.

    `+`, `-`, `*` and `**` with a whole exponent are exact, and broadcast output axes.
    Division by a series is adaptive. `p[i]` and iteration select outputs. `==` compares
    values, and equal series hash alike.

    Args:
        coeffs: The coefficients, in the convention of NumPy's `chebval2d`.
        domain: ((x0, x1), (y0, y1)). An interval may descend.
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
        super().__init__(coeffs, domain, outside, axes=2)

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
        """The zero series of that degree and output shape: a start for training."""
        n, m = as_degree(degree)
        shape = tuple(as_count(size, "shape") for size in np.atleast_1d(shape))
        require_size_limit((n, m), shape)
        return cls(
            np.zeros((*shape, n + 1, m + 1), default_float()), domain, outside=outside
        )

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
        """The values at the points, x broadcast against y, after the output axes."""
        return values_at(self.coeffs, 2, x, y, rectangle(self), outside or self.outside)

    def grid(
        self, x: ArrayLike, y: ArrayLike, *, outside: Outside | None = None
    ) -> Inexact[Array, "*out i j"]:
        """The table whose entry [..., i, j] is p(x[i], y[j])."""
        rows, columns = (
            numpy_if_paddable(as_vector(x, "x"), 1),
            numpy_if_paddable(as_vector(y, "y"), 1),
        )
        return self(rows[:, None], columns[None], outside=outside)

    def along(self, *, x: ArrayLike | None = None, y: ArrayLike | None = None) -> Cheb1:
        """Fix one variable. An array of values adds output axes."""
        if (x is None) == (y is None):
            raise TypeError("Give exactly one of x= and y=, as in p.along(x=0.3).")
        axis, lines, at = (0, matrix(self).mT, x) if y is None else (1, matrix(self), y)
        at, _ = read_points(at, 0.0)
        require_size_limit((lines.shape[-2] - 1,), (*self.shape, *np.shape(at)))
        # Each row is a series in the variable to fix. Outside, padding would overflow,
        # and at many points it would multiply the memory.
        is_padded = self.outside != "extrapolate" and np.size(at) <= MAX_PADDED_POINTS
        rows = padded(lines) if is_padded else lines
        ends = square_ends(domain_of(self).select(axis), precision(lines))
        values = values_at(rows, 1, at, 0.0, ends, self.outside)
        values = to_numpy(values) if isinstance(lines, np.ndarray) else values
        coeffs = namespace(values).moveaxis(values, len(self.shape), -1)
        return _in_other_variable(self, axis, coeffs[..., : lines.shape[-2]])

    # Calculus

    def diff(self, x: int = 0, y: int = 0) -> "Cheb2":
        """The partial derivative of order `x` in x and `y` in y.

        Examples:
            >>> p = jc.approximate(lambda x, y: x**3 * y**2, ((0, 2), (-1, 3)))
            >>> print(f"{p.diff(x=2)(1, 2):.3f}")
            24.000
        """
        orders = as_count(x, "The order x"), as_count(y, "The order y")
        return rebuilt(self, calculus.partial(matrix(self), rectangle(self), orders))

    def gradient(self) -> "Cheb2":
        """(p_x, p_y), on a new leading axis."""
        return rebuilt(self, calculus.gradient(matrix(self), rectangle(self)))

    def hessian(self) -> "Cheb2":
        """The second derivatives, on new leading axes (2, 2)."""
        return self.gradient().gradient()

    def laplacian(self) -> "Cheb2":
        """p_xx + p_yy."""
        return self.diff(x=2) + self.diff(y=2)

    def antiderivative(self, x: int = 0, y: int = 0) -> "Cheb2":
        """The integral from x0, taken `x` times, and from y0, taken `y` times."""
        i, j = as_count(x, "The order x"), as_count(y, "The order y")
        require_size_limit((self.degree[0] + i, self.degree[1] + j), self.shape)
        return rebuilt(
            self, calculus.antiderivative(matrix(self), rectangle(self), (i, j))
        )

    def integral_over(self, variable: Literal["x", "y"]) -> Cheb1:
        """The integral over `"x"` or `"y"`, as a series in the other variable."""
        if variable not in ("x", "y"):
            raise ValueError(f'The variable must be "x" or "y", not {variable!r}.')
        p = self if variable == "x" else self.T
        coeffs = calculus.integral_over_x(matrix(p), rectangle(p))
        return _in_other_variable(p, 0, coeffs[..., 0])

    def roughness(self) -> Float[Array, "*out"]:
        """The bending energy ∬ |p_uu|² + 2|p_uv|² + |p_vv|² du dv over [-1, 1]².

        It does not depend on the units of x and y. `smoothing=` weighs it in a fit.
        """
        return to_device(bending_energy(matrix(self)), like=self.coeffs)

    def minimum(self) -> Extremum:
        """The global minimum over the closed rectangle, for each output.

        Examples:
            >>> p = jc.approximate(lambda x, y: (x - 0.25) ** 2 + y)
            >>> print(*(f"{part:.4f}" for part in p.minimum()))
            -1.0000 0.2500 -1.0000
        """
        return Extremum(*extremum(self, 1))

    def maximum(self) -> Extremum:
        """The global maximum over the closed rectangle, for each output."""
        return Extremum(*extremum(self, -1))

    # Other forms of the series

    def resize(self, degree: Degree) -> "Cheb2":
        """Truncate to that degree, or pad with zeros."""
        return resized(self, as_degree(degree))

    def to_sparse(self) -> "scipy.sparse.coo_array":
        """The coefficients as a SciPy sparse array. Not for use inside a trace."""
        import scipy.sparse  # noqa: PLC0415 (slow to import)

        return scipy.sparse.coo_array(np.asarray(self.coeffs))

    @property
    def T(self) -> "Cheb2":
        """The series with x and y exchanged."""
        return rebuilt(self, matrix(self).mT, domain=domain_of(self).select(1, 0))


def _in_other_variable(p: Cheb2, axis: int, coeffs: Array) -> Cheb1:
    domain = domain_of(p).select(1 - axis)
    return Cheb1(to_device(coeffs, like=p.coeffs), domain, outside=p.outside)
