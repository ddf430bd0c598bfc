"""A series of one variable, such as a slice of a `Cheb2` or a marginal density."""

from typing import Any, NamedTuple

from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

from .._inputs.options import as_count
from .._kernels import rectangle as calculus
from .._runtime.limits import require_size_limit
from .base import Series, as_coeffs, domain_of, matrix, rebuilt, rectangle, resized
from .domain import Domain, Outside
from .points import values_at
from .searches import extremum, roots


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
        super().__init__(coeffs, domain, outside, axes=1)

    @staticmethod
    def _make(coeffs: Array, domain: Domain, outside: Outside) -> "Cheb1":
        return Cheb1(coeffs, domain, outside=outside)

    @property
    def domain(self) -> tuple[Any, Any]:
        """The interval (x0, x1)."""
        return domain_of(self).intervals()[0]

    @property
    def degree(self) -> int:
        """The degree."""
        return self.coeffs.shape[-1] - 1

    def __call__(
        self, x: ArrayLike, *, outside: Outside | None = None
    ) -> Inexact[Array, "..."]:
        """The values at x, with shape `self.shape + x.shape`."""
        return values_at(
            self.coeffs, 1, x, 0.0, rectangle(self), outside or self.outside
        )

    def diff(self, order: int = 1) -> "Cheb1":
        """The derivative of that order."""
        orders = as_count(order, "order"), 0
        return rebuilt(self, calculus.partial(matrix(self), rectangle(self), orders))

    def antiderivative(self, order: int = 1) -> "Cheb1":
        """The integral from x0, taken that many times."""
        order = as_count(order, "order")
        require_size_limit((self.degree + order,), self.shape)
        return rebuilt(
            self, calculus.antiderivative(matrix(self), rectangle(self), (order, 0))
        )

    def minimum(self) -> Extremum1:
        """The global minimum over the closed interval, for each output."""
        return Extremum1(*extremum(self, 1)[:2])

    def maximum(self) -> Extremum1:
        """The global maximum over the closed interval, for each output."""
        return Extremum1(*extremum(self, -1)[:2])

    def roots(self, *, size: int | None = None) -> Float[Array, " k"]:
        """The real roots in the closed interval, each once, in ascending order.

        Args:
            size: Pad the result with NaN to this length. Needed inside a trace.
        """
        return roots(self, size)

    def resize(self, degree: int) -> "Cheb1":
        """Truncate to that degree, or pad with zeros."""
        return resized(self, (as_count(degree, "degree"), 0))
