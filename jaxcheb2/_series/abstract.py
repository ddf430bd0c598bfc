"""The base class of `Cheb1`, `Cheb2` and `Piecewise`: operators, outputs and identity.

Each operator is defined here, as a function of coefficient arrays of shape
(*outputs, n, m). A subclass says how to apply such a function to its own coefficients,
by `_map_coeffs` for one operand and `_combine` for two. A single polynomial passes its
one array. A piecewise series passes all its patches at once, as one more output axis.

Every member without an underscore becomes public in all three classes, and its
docstring appears in the API reference of each.
"""

import abc
import functools
import numbers
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, Self, TypeVar

import equinox as eqx
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Inexact

from .._adaptive import quotient
from .._kernels import algebra
from .._runtime.limits import require_size_limit
from .._runtime.padding import degree_of
from . import identity
from .domain import Outside, common_outside
from .indexing import as_output_index
from .operands import as_exponent

AnySeries = TypeVar("AnySeries", bound="AbstractSeries")

# Functions from the coefficients of one series, or of two, to those of the result.
UnaryOperation = Callable[[Array], Array]
BinaryOperation = Callable[[Array, Array], Array]


def binary_operator(
    method: Callable[[AnySeries, Any], AnySeries],
) -> Callable[[AnySeries, Any], AnySeries]:
    """Make an operator return `NotImplemented` for an operand of unknown type.

    Python then tries that operand's reflected method, so other libraries can define
    their own arithmetic with a series.
    """

    @functools.wraps(method)
    def checked(self: AnySeries, other: Any) -> AnySeries:
        known_types = numbers.Number, list, tuple, range, *self._operand_classes()
        if isinstance(other, known_types) or hasattr(type(other), "__array__"):
            return method(self, other)
        return NotImplemented

    return checked


class AbstractSeries(eqx.Module):
    """An immutable pytree of Chebyshev coefficients, whose leading axes are outputs."""

    coeffs: Inexact[Array, "*out_and_terms"]

    # Each subclass declares this field itself, after the field for its domain. Declared
    # here it would come second, and the order of the fields must not change.
    if TYPE_CHECKING:
        outside: Outside

    # NumPy then leaves `array * p` to the series, instead of looping over the array.
    __array_ufunc__ = None

    # What a subclass provides

    @property
    @abc.abstractmethod
    def _series_axes(self) -> int:
        """How many trailing axes of `coeffs` belong to each output."""

    @classmethod
    @abc.abstractmethod
    def _operand_classes(cls) -> tuple[type, ...]:
        """The classes of series that `_combine` accepts, or refuses with advice."""

    @staticmethod
    @abc.abstractmethod
    def _advice_for_powers() -> str:
        """The expression to suggest for an exponent that is not a whole number."""

    @abc.abstractmethod
    def _map_coeffs(self, operation: UnaryOperation) -> Self:
        """The series whose coefficients are `operation` of these."""

    @abc.abstractmethod
    def _combine(self, operation: BinaryOperation, other: Any) -> Self:
        """The same for two operands. `other` is a series or a constant, unchecked."""

    @abc.abstractmethod
    def _select_outputs(self, index: tuple[Any, ...]) -> Self:
        """The outputs at an index that `as_output_index` has returned."""

    # Identity

    def __eq__(self, other: object) -> Any:
        return identity.are_equal(self, other)

    def __hash__(self) -> int:
        return identity.hash_of(self)

    def __repr__(self) -> str:
        return identity.describe(self, self._series_axes)

    # Outputs

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the outputs, which is () for a scalar function."""
        return self.coeffs.shape[: -self._series_axes]

    def __getitem__(self, index: Any) -> Self:
        index = as_output_index(index, self.coeffs.shape, self._series_axes)
        return self._select_outputs(index)

    def __iter__(self) -> Iterator[Self]:
        if not self.shape:
            raise TypeError("A scalar series has no outputs to iterate over.")
        return (self[i] for i in range(self.shape[0]))

    # Complex values. Chebyshev polynomials are real, so these act term by term.

    @property
    def real(self) -> Self:
        """The real part."""
        return self._map_coeffs(lambda coeffs: coeffs.real)

    @property
    def imag(self) -> Self:
        """The imaginary part."""
        return self._map_coeffs(lambda coeffs: coeffs.imag)

    def conj(self) -> Self:
        """The complex conjugate."""
        return self._map_coeffs(lambda coeffs: coeffs.conj())

    # Arithmetic

    def __neg__(self) -> Self:
        return self._map_coeffs(lambda coeffs: -coeffs)

    def __pos__(self) -> Self:
        return self

    @binary_operator
    def __add__(self, other: Self | ArrayLike) -> Self:
        return self._combine(algebra.add, other)

    __radd__ = __add__

    @binary_operator
    def __sub__(self, other: Self | ArrayLike) -> Self:
        return self._combine(lambda a, b: algebra.add(a, -b), other)

    @binary_operator
    def __rsub__(self, other: ArrayLike) -> Self:
        return -self + other

    @binary_operator
    def __mul__(self, other: Self | ArrayLike) -> Self:
        return self._combine(_checked_product, other)

    __rmul__ = __mul__

    @binary_operator
    def __truediv__(self, other: Self | ArrayLike) -> Self:
        return self._combine(quotient, other)

    @binary_operator
    def __rtruediv__(self, other: ArrayLike) -> Self:
        return self._combine(lambda a, b: quotient(b, a), other)

    @binary_operator
    def __pow__(self, exponent: int) -> Self:
        k = as_exponent(exponent, advice=self._advice_for_powers())
        base = 1 / self if k < 0 else self
        return base._map_coeffs(lambda coeffs: _checked_power(coeffs, abs(k)))


def outside_of_result(*operands: Any) -> Outside:
    """The `outside` mode of a result. Operands that are constants have no mode."""
    return common_outside(
        [p.outside for p in operands if isinstance(p, AbstractSeries)]
    )


def _checked_product(
    a: Inexact[Array, "*#out _ _"], b: Inexact[Array, "*#out _ _"]
) -> Inexact[Array, "*out n m"]:
    """The exact product, unless it would be past the size limit."""
    a_in_x, a_in_y = degree_of(a)
    b_in_x, b_in_y = degree_of(b)
    output_shape = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    require_size_limit((a_in_x + b_in_x, a_in_y + b_in_y), output_shape)
    return algebra.multiply(a, b)


def _checked_power(
    coeffs: Inexact[Array, "*out _ _"], k: int
) -> Inexact[Array, "*out n m"]:
    """The exact k-th power, for k ≥ 0, unless it would be past the size limit."""
    degree = tuple(k * n for n in degree_of(coeffs))
    require_size_limit(degree, coeffs.shape[:-2])
    return algebra.power(coeffs, k)
