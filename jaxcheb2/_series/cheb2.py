"""A series of two variables."""

import functools
import numbers
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

from .._adaptive import quotient
from .._checks import in_trace, require, require_room, traced
from .._compile import fetch, promoting
from .._inputs import (
    Degree,
    as_array,
    as_count,
    as_degree,
    as_floating,
    as_tolerance,
    as_vector,
    precision,
)
from .._kernels import algebra, calculus, rectangle, search, transform
from .._kernels.interval import half_width
from .cheb1 import Cheb1
from .domain import (
    SQUARE,
    Domain,
    Outside,
    Rectangle,
    as_domain,
    as_outside,
    common_outside,
    describe,
    ends_of,
    parse,
    require_same,
    require_within,
)
from .points import values_at, values_on_line
from .roots import require_real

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


def _operator(method: Callable[[Any, Any], "Cheb2"]) -> Callable[[Any, Any], "Cheb2"]:
    """Leave an operand of foreign type to its own reflected method."""

    @functools.wraps(method)
    def checked(self: Any, other: Any) -> "Cheb2":
        known = isinstance(other, Cheb2 | numbers.Number | list | tuple | range)
        return (
            method(self, other)
            if known or hasattr(type(other), "__array__")
            else NotImplemented
        )

    return checked


class Cheb2(eqx.Module):
    """The series Σ coeffs[..., i, j] T_i(u) T_j(v) on a rectangle.

    u maps x0 to -1 and x1 to +1, and v likewise. Leading axes of `coeffs` are outputs.
    A series is an immutable pytree, and `coeffs` is its only leaf unless the domain's
    ends are JAX arrays.

    `+`, `-`, `*` and `**` with a whole exponent are exact, and broadcast output axes.
    Division by a series is adaptive. `p[i]` and iteration select outputs.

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

    coeffs: Inexact[Array, "*out n m"]
    _domain: Domain
    outside: Outside = eqx.field(static=True)

    # NumPy then leaves `array * p` to the series, instead of looping over the array.
    __array_ufunc__ = None

    def __init__(
        self,
        coeffs: Any,
        domain: Rectangle | Domain = SQUARE,
        *,
        outside: Outside = "nan",
    ) -> None:
        coeffs = as_array(coeffs, "coeffs")
        if coeffs.ndim < 2 or 0 in coeffs.shape[-2:]:
            raise ValueError(
                f"coeffs must have shape (..., n + 1, m + 1), not {coeffs.shape}. "
                "A constant c is [[c]]."
            )
        self.coeffs = coeffs if isinstance(coeffs, jax.Array) else jnp.array(coeffs)
        self._domain = (
            domain if isinstance(domain, Domain) else as_domain(domain, coeffs.dtype)
        )
        self.outside = as_outside(outside)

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
        require_room((n, m), shape)
        return cls(jnp.zeros((*shape, n + 1, m + 1)), domain, outside=outside)

    @property
    def domain(self) -> tuple[tuple[Any, Any], tuple[Any, Any]]:
        """The rectangle ((x0, x1), (y0, y1))."""
        return self._domain.intervals()

    @property
    def degree(self) -> tuple[int, int]:
        """The degrees (n, m) in x and y."""
        return algebra.degree_of(self.coeffs)

    @property
    def shape(self) -> tuple[int, ...]:
        """The output axes: () for a scalar function."""
        return self.coeffs.shape[:-2]

    @property
    def _ends(self) -> Float[Array, "2 2"]:
        return ends_of(self._domain, precision(self.coeffs))

    @property
    def _working(self) -> Inexact[Array, "*out n m"]:
        """The coefficients in single precision at least. A tree map may halve them."""
        return as_floating(self.coeffs)

    def _with(self, coeffs: Array) -> "Cheb2":
        return Cheb2(coeffs, self._domain, outside=self.outside)

    def __hash__(self) -> int:
        return id(self)  # Arrays have no hash, and `jax.jit(p)` needs one.

    def __repr__(self) -> str:
        return describe(self)

    # Evaluation

    def __call__(
        self, x: ArrayLike, y: ArrayLike, *, outside: Outside | None = None
    ) -> Inexact[Array, "..."]:
        """The values at the points, x broadcast against y, after the output axes."""
        return values_at(self.coeffs, x, y, self._ends, outside or self.outside)

    def grid(
        self, x: ArrayLike, y: ArrayLike, *, outside: Outside | None = None
    ) -> Inexact[Array, "*out i j"]:
        """The table whose entry [..., i, j] is p(x[i], y[j])."""
        return self(
            as_vector(x, "x")[:, None], as_vector(y, "y")[None], outside=outside
        )

    def along(self, *, x: ArrayLike | None = None, y: ArrayLike | None = None) -> Cheb1:
        """Fix one variable. An array of values adds output axes."""
        if (x is None) == (y is None):
            raise TypeError("Give exactly one of x= and y=, as in p.along(x=0.3).")
        axis, lines, at = (
            (0, self._working.mT, x) if y is None else (1, self._working, y)
        )
        values = values_on_line(lines, at, self._domain.select(axis), self.outside)
        coeffs = jnp.moveaxis(values, len(self.shape), -1)
        return Cheb1(coeffs, self._domain.select(1 - axis), outside=self.outside)

    # Calculus

    def diff(self, x: int = 0, y: int = 0) -> "Cheb2":
        """The partial derivative of order `x` in x and `y` in y.

        Examples:
            >>> p = jc.approximate(lambda x, y: x**3 * y**2, ((0, 2), (-1, 3)))
            >>> print(f"{p.diff(x=2)(1, 2):.3f}")
            24.000
        """
        orders = as_count(x, "The order x"), as_count(y, "The order y")
        return self._with(rectangle.partial(self._working, self._ends, orders))

    def gradient(self) -> "Cheb2":
        """(p_x, p_y), on a new leading axis."""
        return self._with(rectangle.gradient(self._working, self._ends))

    def hessian(self) -> "Cheb2":
        """The second derivatives, on new leading axes (2, 2)."""
        return self.gradient().gradient()

    def laplacian(self) -> "Cheb2":
        """p_xx + p_yy."""
        return self.diff(x=2) + self.diff(y=2)

    def antiderivative(self, x: int = 0, y: int = 0) -> "Cheb2":
        """The integral from x0, taken `x` times, and from y0, taken `y` times."""
        i, j = as_count(x, "The order x"), as_count(y, "The order y")
        require_room((self.degree[0] + i, self.degree[1] + j), self.shape)
        return self._with(rectangle.antiderivative(self._working, self._ends, (i, j)))

    def integral(self, subdomain: Rectangle | None = None) -> Inexact[Array, "*out"]:
        """The integral from x0 to x1 and y0 to y1, of the domain or of `subdomain`.

        It is oriented: a descending interval changes its sign.
        """
        if subdomain is None:
            return rectangle.integral(self._working, self._ends)
        return rectangle.integral(*self._restricted(parse(subdomain)))

    @promoting
    def integral_over(self, variable: Literal["x", "y"]) -> Cheb1:
        """The integral over `"x"` or `"y"`, as a series in the other variable."""
        if variable not in ("x", "y"):
            raise ValueError(f'The variable must be "x" or "y", not {variable!r}.')
        axis = "xy".index(variable)
        coeffs = calculus.mean(self._working, axis - 2) * (
            2 * half_width(self._ends[axis])
        )
        return Cheb1(coeffs, self._domain.select(1 - axis), outside=self.outside)

    def mean(self) -> Inexact[Array, "*out"]:
        """The average over the domain."""
        return calculus.mean(calculus.mean(self._working, -1), -1)

    def inner(self, other: "Cheb2") -> Inexact[Array, "*out"]:
        """The L² inner product ∬ conj(p) q, output by output."""
        coeffs = self._operand(require_series(other))
        return rectangle.inner(self._working, coeffs, self._ends)

    def norm(self) -> Float[Array, "*out"]:
        """The L² norm, output by output."""
        return rectangle.norm(self._working, self._ends)

    def roughness(self) -> Float[Array, "*out"]:
        """The bending energy ∬ |p_uu|² + 2|p_uv|² + |p_vv|² du dv over [-1, 1]².

        It does not depend on the units of x and y. `smoothing=` weighs it in a fit.
        """
        return calculus.bending_energy(self._working)

    def minimum(self) -> Extremum:
        """The global minimum over the closed rectangle, for each output.

        Examples:
            >>> p = jc.approximate(lambda x, y: (x - 0.25) ** 2 + y)
            >>> print(*(f"{part:.4f}" for part in p.minimum()))
            -1.0000 0.2500 -1.0000
        """
        require_real(self._working, "An extremum")
        *found, finished = search.minimum(self._working, self._ends)
        message = "The search did not finish. Search parts of the domain, by restrict."
        return require(
            Extremum(*found), ~fetch(finished), message, RuntimeError, sources=self
        )

    def maximum(self) -> Extremum:
        """The global maximum over the closed rectangle, for each output."""
        value, x, y = (-self).minimum()
        return Extremum(-value, x, y)

    # Other forms of the series

    def resize(self, degree: Degree) -> "Cheb2":
        """Truncate to that degree, or pad with zeros."""
        degree = as_degree(degree)
        require_room(degree, self.shape)
        return self._with(transform.resize(self._working, degree))

    def trim(self, *, rtol: float | None = None, atol: float = 0.0) -> "Cheb2":
        """Lower the degree as far as a change of max(rtol · max|p|, atol) allows.

        The default `rtol` drops only rounding errors. Not for use inside a trace.
        """
        eps = float(jnp.finfo(self._working.dtype).eps)
        rtol = 4 * eps if rtol is None else as_tolerance(rtol, "rtol")
        atol = as_tolerance(atol, "atol")
        if in_trace(self._working):
            raise ValueError(
                "Inside jit, grad or vmap the degree cannot depend on the data. "
                "Use p.resize(degree), the counterpart of pad_to."
            )
        return self.resize(algebra.trimmed_degree(self._working, rtol, atol).tolist())

    def restrict(self, subdomain: Rectangle) -> "Cheb2":
        """The same polynomial, as a series on a part of its domain."""
        domain = as_domain(subdomain, self._working.dtype)
        return Cheb2(self._restricted(domain)[0], domain, outside=self.outside)

    def _restricted(self, domain: Domain) -> tuple[Array, Array]:
        ends, coeffs = ends_of(domain, precision(self.coeffs)), self._working
        if self.outside != "extrapolate":
            coeffs = require_within(coeffs, ends, self._ends)
        return rectangle.restrict(coeffs, self._ends, ends), ends

    def to_sparse(self) -> "scipy.sparse.coo_array":
        """The coefficients as a SciPy sparse array. Not for use inside a trace."""
        import scipy.sparse  # noqa: PLC0415 (slow to import)

        return scipy.sparse.coo_array(np.asarray(self.coeffs))

    @property
    def T(self) -> "Cheb2":
        """The series with x and y exchanged."""
        return Cheb2(self.coeffs.mT, self._domain.select(1, 0), outside=self.outside)

    @property
    def real(self) -> "Cheb2":
        """The real part."""
        return self._with(self.coeffs.real)

    @property
    def imag(self) -> "Cheb2":
        """The imaginary part."""
        return self._with(self.coeffs.imag)

    def conj(self) -> "Cheb2":
        """The complex conjugate."""
        return self._with(self.coeffs.conj())

    def __getitem__(self, index: Any) -> "Cheb2":
        index = index if isinstance(index, tuple) else (index,)
        index = tuple(np.asarray(i) if isinstance(i, list) else i for i in index)
        if not traced(index):  # NumPy refuses an index out of range, which JAX clamps.
            if not self.shape and any(i is not None and i is not ... for i in index):
                raise IndexError(
                    "A scalar series has no outputs to index. See p.coeffs."
                )
            np.broadcast_to(0, self.shape)[index]
        return self._with(
            self.coeffs.at[(*index, slice(None), slice(None))].get(mode="fill")
        )

    def __iter__(self) -> Iterator["Cheb2"]:
        if not self.shape:
            raise TypeError("A scalar series has no outputs to iterate over.")
        return (self[i] for i in range(self.shape[0]))

    # Algebra

    def _checked(self, other: "Cheb2") -> "Cheb2":
        """`other`, once it is known to have the same domain."""
        eps = max(float(jnp.finfo(precision(p.coeffs)).eps) for p in (self, other))
        return require_same(other, self._domain, other._domain, eps, self)

    def _operand(self, other: Any) -> Inexact[Array, "*out n m"]:
        """The coefficients of a series on the same domain, or of a constant."""
        if isinstance(other, Cheb2):
            coeffs = self._checked(other)._working
        else:
            constant = as_array(other, "The other operand")
            # As in JAX, Python numbers and integers take the series' precision.
            like = other if isinstance(other, numbers.Number | jax.Array) else constant
            dtype = promoting(jnp.result_type)(self._working, like)
            constant = constant if traced(constant) else np.asarray(constant)
            coeffs = constant.astype(dtype)[..., None, None]
        try:
            np.broadcast_shapes(self.shape, coeffs.shape[:-2])
        except ValueError:
            raise ValueError(
                f"Output shapes {self.shape} and {coeffs.shape[:-2]} do not broadcast. "
                "Add axes with p[:, None]."
            ) from None
        return coeffs

    def _result(self, coeffs: Array, *others: Any) -> "Cheb2":
        modes: list[Outside] = [
            p.outside for p in (self, *others) if isinstance(p, Cheb2)
        ]
        return Cheb2(coeffs, self._domain, outside=common_outside(modes))

    def __neg__(self) -> "Cheb2":
        return self._with(-self._working)

    def __pos__(self) -> "Cheb2":
        return self

    @_operator
    def __add__(self, other: "Cheb2 | ArrayLike") -> "Cheb2":
        return self._result(algebra.add(self._working, self._operand(other)), other)

    __radd__ = __add__

    @_operator
    def __sub__(self, other: "Cheb2 | ArrayLike") -> "Cheb2":
        return self._result(algebra.add(self._working, -self._operand(other)), other)

    @_operator
    def __rsub__(self, other: ArrayLike) -> "Cheb2":
        return -self + other

    @_operator
    def __mul__(self, other: "Cheb2 | ArrayLike") -> "Cheb2":
        coeffs = self._operand(other)
        (n, m), (i, j) = self.degree, algebra.degree_of(coeffs)
        require_room((n + i, m + j), np.broadcast_shapes(self.shape, coeffs.shape[:-2]))
        return self._result(algebra.multiply(self._working, coeffs), other)

    __rmul__ = __mul__

    @_operator
    def __truediv__(self, other: "Cheb2 | ArrayLike") -> "Cheb2":
        return self._result(quotient(self._working, self._operand(other)), other)

    @_operator
    def __rtruediv__(self, other: ArrayLike) -> "Cheb2":
        return self._with(quotient(self._operand(other), self._working))

    @_operator
    def __pow__(self, exponent: int) -> "Cheb2":
        if (
            traced(exponent)
            or not isinstance(exponent, numbers.Real | jax.Array)
            or exponent % 1
        ):
            raise TypeError(
                f"The exponent must be a static whole number, not {exponent!r}. "
                "For others use jc.compose(lambda z: z**a, p)."
            )
        k = abs(int(exponent))
        require_room((k * self.degree[0], k * self.degree[1]), self.shape)
        return self._with(algebra.power((1 / self if exponent < 0 else self).coeffs, k))


def require_series(p: Any) -> Cheb2:
    """Refuse anything but a `Cheb2`."""
    if not isinstance(p, Cheb2):
        raise TypeError(
            f"Expected a Cheb2, not {type(p).__name__}. Make one with jc.approximate."
        )
    return p
