"""A series of one variable: a slice of a `Cheb2`, or its integral over one variable."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

from .._checks import namespace
from .._compile import promoting
from .._inputs import as_array, as_count, as_floating, precision
from .._kernels import algebra, calculus
from .._kernels.interval import half_width
from .domain import Domain, Outside, as_domain, as_outside, describe, ends_of
from .points import values_on_line
from .roots import find_zeros


class Cheb1(eqx.Module):
    """The series Σ coeffs[..., i] T_i(u) on an interval.

    [`Cheb2.along`][jaxcheb2.Cheb2.along] and
    [`Cheb2.integral_over`][jaxcheb2.Cheb2.integral_over] return one. Its conventions
    are those of [`Cheb2`][jaxcheb2.Cheb2].

    Examples:
        >>> q = jc.approximate(lambda x, y: x**2 - y).along(y=0.25)
        >>> print(q.roots().round(6))
        [-0.5  0.5]
    """

    coeffs: Inexact[Array, "*out n"]
    _domain: Domain
    outside: Outside = eqx.field(static=True)

    def __init__(
        self, coeffs: Any, domain: Any = (-1.0, 1.0), *, outside: Outside = "nan"
    ) -> None:
        coeffs = as_array(coeffs, "coeffs")
        self.coeffs = coeffs if isinstance(coeffs, jax.Array) else jnp.array(coeffs)
        if self.coeffs.ndim < 1 or self.coeffs.shape[-1] == 0:
            raise ValueError(
                "coeffs needs an axis with an entry, as [c] has for a constant."
            )
        if not isinstance(domain, Domain):
            domain = as_domain([domain], self.coeffs.dtype, axes=1)
        self._domain = domain
        self.outside = as_outside(outside)

    @property
    def domain(self) -> tuple[Any, Any]:
        """The interval (x0, x1)."""
        return self._domain.intervals()[0]

    @property
    def degree(self) -> int:
        """The degree."""
        return self.coeffs.shape[-1] - 1

    @property
    def shape(self) -> tuple[int, ...]:
        """The output axes: () for a scalar function."""
        return self.coeffs.shape[:-1]

    @property
    def _ends(self) -> Float[Array, " 2"]:
        return ends_of(self._domain, precision(self.coeffs))[0]

    def __hash__(self) -> int:
        return id(self)  # Arrays have no hash, and `jax.jit(p)` needs one.

    def __repr__(self) -> str:
        return describe(self)

    def __call__(
        self, x: ArrayLike, *, outside: Outside | None = None
    ) -> Inexact[Array, "..."]:
        """The values at x, with shape `self.shape + x.shape`."""
        return values_on_line(self.coeffs, x, self._domain, outside or self.outside)

    def diff(self, order: int = 1) -> "Cheb1":
        """The derivative of that order."""
        order = as_count(order, "order")
        coeffs = calculus.derivative(
            as_floating(self.coeffs), -1, order, half_width(self._ends)
        )
        return Cheb1(coeffs, self._domain, outside=self.outside)

    @promoting
    def integral(self) -> Inexact[Array, "*out"]:
        """The integral from x0 to x1."""
        return calculus.mean(as_floating(self.coeffs), -1) * (
            2 * half_width(self._ends)
        )

    def roots(self, *, size: int | None = None) -> Float[Array, " k"]:
        """The real roots in the closed interval, each once, in ascending order.

        Args:
            size: Pad the result with NaN to this length. Needed inside a trace.
        """
        real = precision(self.coeffs)
        just_v = jnp.array([[0, 1]], real)
        ends = namespace(self._ends).stack([self._ends, np.array([-1, 1], real)])
        return find_zeros(algebra.stack(self.coeffs[..., None], just_v), ends, size)[
            :, 0
        ]
