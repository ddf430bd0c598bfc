"""What every kind of series shares: outputs, arithmetic, domains, and reductions.

The kernels know only series of two variables. To them, a series of one is a single
column on an interval of length 1, and `matrix`, `rectangle` and `rebuilt` translate.
"""

import abc
import functools
import numbers
from collections.abc import Callable, Iterator
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

from .._adaptive import quotient
from .._inputs.arrays import as_array, as_floating
from .._inputs.options import as_tolerance
from .._inputs.precision import precision, working_dtype
from .._kernels import algebra
from .._kernels import rectangle as calculus
from .._runtime.jit import standard_promotion
from .._runtime.limits import require_size_limit, require_size_limit_of
from .._runtime.padding import degree_of, numpy_if_paddable, resize
from .._runtime.placement import to_device
from .._runtime.tracing import in_trace, namespace, traced
from . import identity
from .domain import (
    Domain,
    Outside,
    as_domain,
    as_outside,
    common_outside,
    lies_within,
    parse,
    require_same,
    require_within,
    square_ends,
)

S = TypeVar("S", bound="Series")
T = TypeVar("T")


def binary(method: Callable[[T, Any], T]) -> Callable[[T, Any], T]:
    """Leave an operand of foreign type to its own reflected method."""

    @functools.wraps(method)
    def checked(self: T, other: Any) -> T:
        plain = isinstance(other, numbers.Number | list | tuple | range)
        if (
            plain
            or isinstance(other, Series | type(self))
            or hasattr(type(other), "__array__")
        ):
            return method(self, other)
        return NotImplemented

    return checked


class Series(eqx.Module):
    """The base of `Cheb1` and `Cheb2`."""

    coeffs: Inexact[Array, "*out_and_terms"]
    _domain: Domain
    outside: Outside = eqx.field(static=True)

    # NumPy then leaves `array * p` to the series, instead of looping over the array.
    __array_ufunc__ = None

    def __init__(self, coeffs: Array, domain: Any, outside: Outside, axes: int) -> None:
        self.coeffs = to_device(coeffs)
        known = isinstance(domain, Domain)
        self._domain = domain if known else as_domain(domain, coeffs.dtype, axes)
        self.outside = as_outside(outside)

    @staticmethod
    @abc.abstractmethod
    def _make(coeffs: Array, domain: Domain, outside: Outside) -> Any:
        """A series of this kind, whatever a user's subclass takes for arguments."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The output axes: () for a scalar function."""
        return self.coeffs.shape[: -self._domain.axes]

    def __eq__(self, other: object) -> Any:
        return identity.equal(self, other)

    def __hash__(self) -> int:
        return identity.digest(self)

    def __repr__(self) -> str:
        return identity.describe(self, self._domain.axes)

    # Reductions

    def integral(self, subdomain: Any = None) -> Inexact[Array, "*out"]:
        """The integral over the domain, or over `subdomain`, a part of it.

        It is oriented: a descending interval changes its sign.
        """
        if subdomain is None:
            return _result(self, calculus.integral(matrix(self), rectangle(self)))
        part = parse(subdomain, self._domain.axes)
        return _result(self, calculus.integral(*_restricted(self, part)))

    def mean(self) -> Inexact[Array, "*out"]:
        """The average over the domain."""
        return _result(self, calculus.mean(matrix(self)))

    def inner(self, other: Self) -> Inexact[Array, "*out"]:
        """The L² inner product, the integral of conj(p) q, output by output."""
        coeffs = operand(self, require_series(other))
        return _result(self, calculus.inner(matrix(self), coeffs, rectangle(self)))

    def norm(self) -> Float[Array, "*out"]:
        """The L² norm, output by output."""
        return _result(self, calculus.norm(matrix(self), rectangle(self)))

    # Other forms of the series

    def trim(self, *, rtol: float | None = None, atol: float = 0.0) -> Self:
        """Lower the degree as far as a change of max(rtol · max|p|, atol) allows.

        The default `rtol` drops only rounding errors. Not for use inside a trace.
        """
        eps = float(jnp.finfo(precision(self.coeffs)).eps)
        rtol = 4 * eps if rtol is None else as_tolerance(rtol, "rtol")
        atol = as_tolerance(atol, "atol")
        if in_trace(self.coeffs):
            raise ValueError(
                "Inside jit, grad or vmap the degree cannot depend on the data. "
                "Use p.resize(degree), the counterpart of pad_to."
            )
        coeffs = matrix(self)
        if not namespace(coeffs).isfinite(coeffs).all():
            return self
        enough = algebra.trimmed_degree(coeffs, rtol, atol).tolist()
        return resized(self, tuple(map(min, enough, degree_of(coeffs))))

    def restrict(self, subdomain: Any) -> Self:
        """The same polynomial, as a series on a part of its domain."""
        domain = as_domain(subdomain, precision(self.coeffs), self._domain.axes)
        return rebuilt(self, _restricted(self, domain)[0], domain=domain)

    @property
    def real(self) -> Self:
        """The real part."""
        return rebuilt(self, matrix(self).real)

    @property
    def imag(self) -> Self:
        """The imaginary part."""
        return rebuilt(self, matrix(self).imag)

    def conj(self) -> Self:
        """The complex conjugate."""
        return rebuilt(self, matrix(self).conj())

    def __getitem__(self, index: Any) -> Self:
        index = output_index(index, self.coeffs.shape, self._domain.axes)
        terms = slice(None), slice(None)
        if traced(index):
            coeffs = jnp.asarray(matrix(self)).at[*index, *terms].get(mode="fill")
            return rebuilt(self, coeffs)
        return rebuilt(self, matrix(self)[*index, *terms])

    def __iter__(self) -> Iterator[Self]:
        if not self.shape:
            raise TypeError("A scalar series has no outputs to iterate over.")
        return (self[i] for i in range(self.shape[0]))

    # Arithmetic

    def __neg__(self) -> Self:
        return rebuilt(self, -matrix(self))

    def __pos__(self) -> Self:
        return self

    @binary
    def __add__(self, other: Self | ArrayLike) -> Self:
        return rebuilt(self, algebra.add(matrix(self), operand(self, other)), other)

    __radd__ = __add__

    @binary
    def __sub__(self, other: Self | ArrayLike) -> Self:
        return rebuilt(self, algebra.add(matrix(self), -operand(self, other)), other)

    @binary
    def __rsub__(self, other: ArrayLike) -> Self:
        return -self + other

    @binary
    def __mul__(self, other: Self | ArrayLike) -> Self:
        a, b = matrix(self), operand(self, other)
        (n, m), (i, j) = degree_of(a), degree_of(b)
        require_size_limit(
            (n + i, m + j), np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
        )
        return rebuilt(self, algebra.multiply(a, b), other)

    __rmul__ = __mul__

    @binary
    def __truediv__(self, other: Self | ArrayLike) -> Self:
        return rebuilt(self, quotient(matrix(self), operand(self, other)), other)

    @binary
    def __rtruediv__(self, other: ArrayLike) -> Self:
        return rebuilt(self, quotient(operand(self, other), matrix(self)))

    @binary
    def __pow__(self, exponent: int) -> Self:
        k = as_exponent(exponent, "jc.compose(lambda z: z**a, p)")
        base = matrix(1 / self if k < 0 else self)
        require_size_limit(tuple(abs(k) * n for n in degree_of(base)), self.shape)
        return rebuilt(self, algebra.power(base, abs(k)))


def require_series(p: Any, kind: type[S] = Series) -> S:
    """Refuse anything but a series of that kind."""
    if not isinstance(p, kind):
        wanted = "Cheb2 or a Cheb1" if kind is Series else kind.__name__
        remedy = (
            "Give jc.piecewise, or s.resample, a function that calls it instead. "
            "jc.Cheb2(s.coeffs[k], s.boxes[k]) is patch k alone."
            if hasattr(p, "boxes")
            else "jc.approximate makes a Cheb2, and its methods along and "
            "integral_over a Cheb1."
        )
        raise TypeError(f"Expected a {wanted}, not {type(p).__name__}. {remedy}")
    return p


def domain_of(p: Series) -> Domain:
    """The domain, with its static ends apart from its leaves."""
    return p._domain


def rectangle(p: Series) -> Float[Array, "2 2"]:
    """The domain's ends as the kernels take them."""
    return square_ends(p._domain, precision(p.coeffs))


def matrix(p: Series) -> Inexact[Array, "*out n m"]:
    """The coefficients as the kernels take them: on the host if they are to be padded.

    They are in single precision at least, as a tree map may have halved them.
    """
    coeffs = numpy_if_paddable(as_floating(p.coeffs), p._domain.axes, p._domain)
    return coeffs if p._domain.axes == 2 else coeffs[..., None]


def rebuilt(p: S, coeffs: Array, *others: Any, domain: Domain | None = None) -> S:
    """A series like p, from such a matrix that was computed from p and `others`."""
    modes: list[Outside] = [q.outside for q in (p, *others) if isinstance(q, Series)]
    coeffs = _result(p, coeffs if p._domain.axes == 2 else coeffs[..., 0])
    return p._make(coeffs, domain or p._domain, common_outside(modes))


def resized(p: S, degree: tuple[int, ...]) -> S:
    """p, with its matrix truncated or padded to that degree."""
    require_size_limit(degree, p.shape)
    return rebuilt(p, resize(matrix(p), degree))


def on_same_domain(p: S, other: Series) -> S:
    """`other`, once it is known to be of p's kind, and on its domain."""
    if other._domain.axes != p._domain.axes:
        raise TypeError(
            "A series of one variable cannot be combined with one of two. Make the "
            "first into one of two, as in jc.approximate(lambda x, y: q(x), domain)."
        )
    eps = max(float(jnp.finfo(precision(q.coeffs)).eps) for q in (p, other))
    return require_same(other, p._domain, other._domain, eps, p)


def operand(p: Series, other: Any) -> Inexact[Array, "*out n m"]:
    """The matrix of a series or a constant, once it is known to combine with p."""
    if isinstance(other, Series):
        coeffs = matrix(on_same_domain(p, other))
    else:
        coeffs = as_constant(other, p.coeffs)[..., None, None]
    own = p.coeffs.shape if p._domain.axes == 2 else (*p.coeffs.shape, 1)
    require_combinable(own, coeffs.shape, axes=2)
    return coeffs


def as_coeffs(coeffs: Any, axes: int) -> Inexact[Array, "..."]:
    """What every constructor starts with, so that no series is past the size limit."""
    require_size_limit_of(coeffs, axes)  # Before a conversion copies them.
    coeffs = as_array(coeffs, "coeffs")
    require_size_limit_of(coeffs, axes)  # A list has shown its shape only now.
    return coeffs


def require_combinable(a: tuple[int, ...], b: tuple[int, ...], axes: int) -> None:
    """Refuse coefficients of two shapes unless their sum exists and is not too large.

    Every operation on two operands passes here before it allocates. The last so many
    `axes` are not outputs.
    """
    try:
        shape = np.broadcast_shapes(a[:-axes], b[:-axes])
    except ValueError:
        raise ValueError(
            f"Output shapes {a[:-axes]} and {b[:-axes]} do not broadcast. Add axes "
            "with p[:, None]."
        ) from None
    *patches, n, m = map(max, a[-axes:], b[-axes:])
    require_size_limit((n - 1, m - 1), (*shape, *patches))


def output_index(index: Any, full: tuple[int, ...], axes: int) -> tuple[Any, ...]:
    """An index into the outputs of coefficients of that shape, as a tuple.

    The size of its result is checked, and its range too unless it is traced.
    """
    shape, index = full[:-axes], index if isinstance(index, tuple) else (index,)
    if not shape and any(i is not None and i is not ... for i in index):
        raise IndexError("A scalar series has no outputs to index. See p.coeffs.")
    if not traced(index):
        index = tuple(
            np.asarray(i) if isinstance(i, list | tuple | range | jax.Array) else i
            for i in index
        )
    # Only arrays of integers can repeat outputs, and so make the result larger.
    if any(eqx.is_array(i) and i.ndim and i.dtype.kind in "iu" for i in index):
        select = lambda: jnp.empty(full, bool)[*index, *[slice(None)] * axes]
        require_size_limit_of(jax.eval_shape(select), axes)
    if not traced(index):
        np.broadcast_to(False, shape)[index]  # NumPy refuses an index that JAX clamps.
    return index


def as_exponent(exponent: Any, otherwise: str) -> int:
    """A static whole number."""
    static = isinstance(exponent, numbers.Real | jax.Array) and not traced(exponent)
    if not static or float(exponent) % 1:
        raise TypeError(
            f"The exponent must be a static whole number, not {exponent!r}. "
            f"For others use {otherwise}."
        )
    return int(float(exponent))


def as_constant(value: Any, coeffs: Array) -> Inexact[Array, "..."]:
    """A number to go with those coefficients. Unless traced, it is in NumPy."""
    known = (
        isinstance(value, jax.Array)
        and not traced(value)
        and value.is_fully_addressable
    )
    array = as_array(np.asarray(value) if known else value, "The other operand")
    # As in JAX, Python numbers and integers take the series' precision.
    like = value if isinstance(value, numbers.Number | jax.Array) else array
    return array.astype(
        standard_promotion(jnp.result_type)(working_dtype(coeffs.dtype), like)
    )


def _restricted(p: Series, domain: Domain) -> tuple[Array, Array]:
    coeffs, ends = matrix(p), rectangle(p)
    part = square_ends(domain, ends.dtype)
    if p.outside != "extrapolate":
        remedy = (
            'Keep it within p.domain, or make the series with outside="extrapolate".'
        )
        coeffs = require_within(coeffs, part, ends, remedy)
    elif not traced(part, ends) and not lies_within(part, ends):
        coeffs = to_device(coeffs)  # Beyond the domain, padded terms would overflow.
    return calculus.restrict(coeffs, ends, part), part


def _result(p: Series, array: Any) -> Array:
    return to_device(array, like=p.coeffs)
