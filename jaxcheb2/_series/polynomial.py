"""`Series`: one polynomial on a whole domain, which is what `Cheb1` and `Cheb2` are.

The kernels know only series of two variables, as two arrays: the coefficients and the
domain's ends. To them a series of one variable is a single column, of degree 0 in y, on
a second interval of length 1. So its integrals and norms need no code of their own.

`kernel_coeffs` and `kernel_ends` give those two arrays, and `series_like` makes a
kernel's result into a series again. Most methods are one kernel between these.
"""

import abc
from typing import Any, Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._inputs.arrays import as_floating
from .._inputs.options import as_tolerance
from .._inputs.precision import precision
from .._kernels import algebra, rectangle
from .._runtime.limits import require_size_limit
from .._runtime.padding import degree_of, numpy_if_paddable, resize
from .._runtime.placement import to_device
from .._runtime.tracing import in_trace, namespace, traced
from .abstract import (
    AbstractSeries,
    BinaryOperation,
    UnaryOperation,
    outside_of_result,
)
from .domain import (
    Domain,
    Outside,
    as_domain,
    as_outside,
    is_within,
    parse_domain,
    rectangle_ends,
    require_equal_domains,
    require_within,
)
from .indexing import take_outputs
from .operands import as_constant, require_combinable

S = TypeVar("S", bound="Series")

# The default rtol of `trim`, in eps. Arithmetic leaves rounding errors of a few eps in
# the trailing coefficients, and with less they would keep the degree high.
# Test: test_fifty_rounds_of_multiplying_and_trimming.
_DEFAULT_TRIM_RTOL_IN_EPS = 4


class Series(AbstractSeries):
    """A single Chebyshev series in one variable or two."""

    _domain: Domain
    outside: Outside = eqx.field(static=True)

    def __init__(
        self, coeffs: Array, domain: Any, outside: Outside, variable_count: int
    ) -> None:
        self.coeffs = to_device(coeffs)
        # A `Domain` comes from our own code, which has checked it already.
        if not isinstance(domain, Domain):
            domain = as_domain(domain, coeffs.dtype, variable_count)
        self._domain = domain
        self.outside = as_outside(outside)

    @staticmethod
    @abc.abstractmethod
    def _make(coeffs: Array, domain: Domain, outside: Outside) -> Any:
        """A plain `Cheb1` or `Cheb2`, as a user's subclass may take other arguments."""

    # What `AbstractSeries` needs

    @property
    def _series_axes(self) -> int:
        return self._domain.variable_count

    @classmethod
    def _operand_classes(cls) -> tuple[type, ...]:
        return (Series,)

    @staticmethod
    def _advice_for_powers() -> str:
        return "jc.compose(lambda z: z**a, p)"

    def _map_coeffs(self, operation: UnaryOperation) -> Self:
        return series_like(self, operation(kernel_coeffs(self)))

    def _combine(self, operation: BinaryOperation, other: Any) -> Self:
        coeffs = operation(kernel_coeffs(self), operand_coeffs(self, other))
        return series_like(self, coeffs, other)

    def _select_outputs(self, index: tuple[Any, ...]) -> Self:
        return series_like(self, take_outputs(kernel_coeffs(self), index))

    # Integrals

    def integral(self, subdomain: Any = None) -> Inexact[Array, "*out"]:
        """The integral over the domain, or over `subdomain`, a part of it.

        The integral is oriented: a descending interval changes its sign.
        """
        if subdomain is None:
            coeffs = kernel_coeffs(self)
            ends = kernel_ends(self)
        else:
            # The limits of an integral may coincide, so `as_domain` is too strict.
            coeffs, ends = _restricted(
                self, parse_domain(subdomain, self._domain.variable_count)
            )
        return to_device(rectangle.integral(coeffs, ends), like=self.coeffs)

    def mean(self) -> Inexact[Array, "*out"]:
        """The average over the domain."""
        return to_device(rectangle.mean(kernel_coeffs(self)), like=self.coeffs)

    def inner(self, other: Self) -> Inexact[Array, "*out"]:
        """The L² inner product with `other`, for each output.

        This is the integral of conj(p) q, where p is this series and q the other.
        """
        other_coeffs = operand_coeffs(self, require_series(other))
        product = rectangle.inner(kernel_coeffs(self), other_coeffs, kernel_ends(self))
        return to_device(product, like=self.coeffs)

    def norm(self) -> Float[Array, "*out"]:
        """The L² norm of each output."""
        norm = rectangle.norm(kernel_coeffs(self), kernel_ends(self))
        return to_device(norm, like=self.coeffs)

    # Other forms of the series

    def trim(self, *, rtol: float | None = None, atol: float = 0.0) -> Self:
        """Lower the degree as far as a change of max(rtol · max|p|, atol) allows.

        Args:
            rtol: The relative tolerance. The default drops only rounding errors.
            atol: The absolute tolerance.

        Raises:
            ValueError: Inside a trace, where a shape cannot depend on the data.
        """
        if rtol is None:
            eps = float(jnp.finfo(precision(self.coeffs)).eps)
            rtol = _DEFAULT_TRIM_RTOL_IN_EPS * eps
        else:
            rtol = as_tolerance(rtol, "rtol")
        atol = as_tolerance(atol, "atol")
        if in_trace(self.coeffs):
            raise ValueError(
                "Inside jit, grad or vmap the degree cannot depend on the data. "
                "Use p.resize(degree), the counterpart of pad_to."
            )
        coeffs = kernel_coeffs(self)
        if not namespace(coeffs).isfinite(coeffs).all():
            return self
        needed_degree = algebra.trimmed_degree(coeffs, rtol, atol).tolist()
        return resized(self, tuple(map(min, needed_degree, degree_of(coeffs))))

    def restrict(self, subdomain: Any) -> Self:
        """The same polynomial, as a series on a part of its domain."""
        domain = as_domain(
            subdomain, precision(self.coeffs), self._domain.variable_count
        )
        coeffs, _ = _restricted(self, domain)
        return series_like(self, coeffs, domain=domain)


# From a series to the kernels' arrays, and back


def domain_of(p: Series) -> Domain:
    """The series' `Domain`. The public `p.domain` has only its numbers."""
    return p._domain


def kernel_ends(p: Series) -> Float[Array, "2 2"]:
    """The domain's ends as the kernels take them, in the precision of the series."""
    return rectangle_ends(p._domain, precision(p.coeffs))


def kernel_coeffs(p: Series) -> Inexact[Array, "*out n m"]:
    """The coefficients as the kernels take them, with two axes of terms.

    They are in NumPy if they are to be padded to a standard degree. They are in single
    precision at least, although a tree map may have cast the leaf to half precision.
    """
    coeffs = numpy_if_paddable(
        as_floating(p.coeffs), p._domain.variable_count, p._domain
    )
    return coeffs if p._domain.variable_count == 2 else coeffs[..., None]


def series_like(
    p: S,
    coeffs: Inexact[Array, "*out n m"],
    *other_operands: Any,
    domain: Domain | None = None,
) -> S:
    """A series of p's kind and on p's device, from a kernel's result.

    Args:
        p: The series that the result was computed from.
        coeffs: The result, in the form of `kernel_coeffs`.
        *other_operands: What else it was computed from. Their `outside` modes count.
        domain: The result's domain, if it is not that of p.
    """
    if p._domain.variable_count == 1:
        coeffs = coeffs[..., 0]
    return p._make(
        to_device(coeffs, like=p.coeffs),
        domain or p._domain,
        outside_of_result(p, *other_operands),
    )


def resized(p: S, degree: tuple[int, ...]) -> S:
    """p, truncated or padded with zeros to a degree in two variables."""
    require_size_limit(degree, p.shape)
    return series_like(p, resize(kernel_coeffs(p), degree))


def _restricted(
    p: Series, subdomain: Domain
) -> tuple[Inexact[Array, "*out n m"], Float[Array, "2 2"]]:
    """The kernels' coefficients and ends for the same polynomial on `subdomain`."""
    coeffs = kernel_coeffs(p)
    ends = kernel_ends(p)
    new_ends = rectangle_ends(subdomain, ends.dtype)
    if p.outside != "extrapolate":
        remedy = (
            'Keep it within p.domain, or make the series with outside="extrapolate".'
        )
        coeffs = require_within(coeffs, new_ends, ends, remedy)
    elif not traced(new_ends, ends) and not is_within(new_ends, ends):
        # Beyond the domain T_k grows exponentially with k, so the terms of the padding
        # would be zero times infinity. A JAX array is not padded.
        coeffs = to_device(coeffs)
    return rectangle.restrict(coeffs, ends, new_ends), new_ends


# Checks of a second operand


def require_series(p: Any, kind: type[S] = Series) -> S:
    """Return p, unless it is not a series of that class."""
    if isinstance(p, kind):
        return p
    wanted = "Cheb2 or a Cheb1" if kind is Series else kind.__name__
    # `Piecewise` is defined above this package, so it is recognised by an attribute.
    if hasattr(p, "boxes"):
        remedy = (
            "Give jc.piecewise, or s.resample, a function that calls it instead. "
            "jc.Cheb2(s.coeffs[k], s.boxes[k]) is patch k alone."
        )
    else:
        remedy = (
            "jc.approximate makes a Cheb2, and its methods along and "
            "integral_over a Cheb1."
        )
    raise TypeError(f"Expected a {wanted}, not {type(p).__name__}. {remedy}")


def require_same_domain(p: S, other: Series) -> S:
    """Return `other`, unless its number of variables or its domain differs from p's."""
    if other._domain.variable_count != p._domain.variable_count:
        raise TypeError(
            "A series of one variable cannot be combined with one of two. Make the "
            "first into one of two, as in jc.approximate(lambda x, y: q(x), domain)."
        )
    eps = max(float(jnp.finfo(precision(q.coeffs)).eps) for q in (p, other))
    return require_equal_domains(other, p._domain, other._domain, eps, sources=p)


def operand_coeffs(p: Series, other: Any) -> Inexact[Array, "*out n m"]:
    """The kernels' coefficients for a series or a constant that must combine with p."""
    if isinstance(other, Series):
        coeffs = kernel_coeffs(require_same_domain(p, other))
    else:
        coeffs = as_constant(other, p.coeffs)[..., None, None]
    own_shape = (
        p.coeffs.shape if p._domain.variable_count == 2 else (*p.coeffs.shape, 1)
    )
    require_combinable(own_shape, coeffs.shape, axes=2)
    return coeffs
