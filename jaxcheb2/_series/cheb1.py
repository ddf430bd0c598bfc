"""`Cheb1`, a series of one variable, such as a slice of a `Cheb2` or a marginal.

It uses the kernels for two variables, as `polynomial` explains. That is why degrees and
orders are passed on as pairs, with 0 for y. Its operators and integrals are inherited.
"""

from typing import Any, NamedTuple

from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

from .._inputs.options import as_count
from .._kernels import rectangle
from .._runtime.limits import require_size_limit
from .domain import Domain, Outside
from .evaluation import values_at
from .operands import as_coeffs
from .polynomial import (
    Series,
    domain_of,
    kernel_coeffs,
    kernel_ends,
    resized,
    series_like,
)
from .searches import find_extremum, find_roots


class Extremum1(NamedTuple):
    """A global extremum of a `Cheb1`. Each field has the series' output shape.

    Attributes:
        value: The extreme value.
        x: One point where it is attained.
    """

    value: Float[Array, "*out"]
    x: Float[Array, "*out"]


class Cheb1(Series):
    """The series Σ coeffs[..., i] T_i(u) on an interval (x0, x1).

    [`Cheb2.along`][jaxcheb2.Cheb2.along] and
    [`Cheb2.integral_over`][jaxcheb2.Cheb2.integral_over] return one. Its conventions
    and its arithmetic are those of [`Cheb2`][jaxcheb2.Cheb2].

    Args:
        coeffs: The coefficients, on the last axis. Any leading axes are outputs.
        domain: The interval (x0, x1), which u maps to (-1, 1). It may descend.
        outside: What a call gives beyond the domain, as for a `Cheb2`.

    Examples:
        >>> m = jc.approximate(lambda x, y: x * y, ((0, 1), (0, 2))).integral_over("y")
        >>> print((m.antiderivative() - 0.25).roots().round(6))  # The lower quartile.
        [0.5]
    """

    def __init__(
        self, coeffs: Any, domain: Any = (-1.0, 1.0), *, outside: Outside = "nan"
    ) -> None:
        coeffs = as_coeffs(coeffs, axes=1)
        if coeffs.ndim < 1 or coeffs.shape[-1] == 0:
            raise ValueError(
                "coeffs needs an axis with an entry, as [c] has for a constant."
            )
        super().__init__(coeffs, domain, outside, variable_count=1)

    @staticmethod
    def _make(coeffs: Array, domain: Domain, outside: Outside) -> "Cheb1":
        return Cheb1(coeffs, domain, outside=outside)

    @property
    def domain(self) -> tuple[Any, Any]:
        """The interval (x0, x1)."""
        return domain_of(self).intervals()[0]

    @property
    def degree(self) -> int:
        """The degree, which is one less than the number of terms."""
        return self.coeffs.shape[-1] - 1

    def __call__(
        self, x: ArrayLike, *, outside: Outside | None = None
    ) -> Inexact[Array, "..."]:
        """Evaluate the series at x.

        Args:
            x: A number, or an array of any shape.
            outside: A mode to use for this call, in place of the series' own.

        Returns:
            The values, with shape `self.shape + x.shape`.
        """
        ends = kernel_ends(self)
        return values_at(self.coeffs, 1, x, 0.0, ends, outside or self.outside)

    def diff(self, order: int = 1) -> "Cheb1":
        """The derivative of that order."""
        orders = as_count(order, "order"), 0
        coeffs = rectangle.partial_derivative(
            kernel_coeffs(self), kernel_ends(self), orders
        )
        return series_like(self, coeffs)

    def antiderivative(self, order: int = 1) -> "Cheb1":
        """The indefinite integral from x0, taken `order` times."""
        order = as_count(order, "order")
        require_size_limit((self.degree + order,), self.shape)
        orders = order, 0
        coeffs = rectangle.antiderivative(
            kernel_coeffs(self), kernel_ends(self), orders
        )
        return series_like(self, coeffs)

    def minimum(self) -> Extremum1:
        """The global minimum over the closed interval, for each output."""
        value, x, _ = find_extremum(self, sign=1)
        return Extremum1(value=value, x=x)

    def maximum(self) -> Extremum1:
        """The global maximum over the closed interval, for each output."""
        value, x, _ = find_extremum(self, sign=-1)
        return Extremum1(value=value, x=x)

    def roots(self, *, size: int | None = None) -> Float[Array, " k"]:
        """The real roots in the closed interval, each once, in ascending order.

        Args:
            size: Pad the result with NaN to this length. It is required inside a trace.

        Raises:
            ValueError: If the roots are not isolated, or there are more than `size`.
        """
        return find_roots(self, size)

    def resize(self, degree: int) -> "Cheb1":
        """Truncate the series to that degree, or pad it with zeros."""
        return resized(self, (as_count(degree, "degree"), 0))
