"""Nodes, calculus and restriction for a series on its own domain.

These are the operations of `calculus`, scaled by the half widths of the domain. The
half widths are signed, so an integral over a descending interval changes its sign.

Only three operations along x are compiled: one derivative, one antiderivative and the
mean. Higher orders repeat them, and y is reached by transposing the coefficients.
Outside a trace, a few programs therefore serve every order and both axes.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Inexact

from .._runtime.jit import jit_padded, numpy_or_jit, standard_promotion
from .._runtime.padding import degree_of
from .._runtime.tracing import namespace
from . import calculus
from .algebra import stack
from .evaluation import EvaluationMode, evaluate
from .interval import from_unit, half_width
from .transform import chebyshev_points, to_coeffs

Coeffs = Inexact[Array, "*out _ _"]
Ends = Float[Array, "2 2"]


def nodes(degree: tuple[int, int], ends: Any) -> tuple[Any, Any]:
    """The Chebyshev points of each axis of the domain.

    If `ends` is a NumPy array, the results are cached NumPy arrays. Do not modify them.
    """
    if isinstance(ends, np.ndarray):
        x, y = (_cached_axis_nodes(degree[i], *ends[i]) for i in (0, 1))
    else:
        x, y = (standard_promotion(_axis_nodes)(degree[i], ends[i]) for i in (0, 1))
    return x, y


def _axis_nodes(degree: int, ends: Any) -> Any:
    return from_unit(chebyshev_points(degree).astype(ends.dtype), ends)


@functools.lru_cache(32, typed=True)
def _cached_axis_nodes(
    degree: int, first: np.floating, last: np.floating
) -> np.ndarray:
    return _axis_nodes(degree, np.array([first, last]))


@jit_padded(lambda n, m: (max(n - 1, 0), m))
def _derivative_in_x(coeffs: Coeffs, half: Float[Array, ""]) -> Coeffs:
    return calculus.derivative(coeffs, axis=-2, order=1, half_width=half)


@jit_padded(lambda n, m: (n + 1, m))
def _antiderivative_in_x(coeffs: Coeffs, half: Float[Array, ""]) -> Coeffs:
    return calculus.antiderivative(coeffs, -2, half)


@jit_padded(lambda n, m: (0, m))
def _mean_over_x(coeffs: Coeffs) -> Coeffs:
    return calculus.mean(coeffs, -2)[..., None, :]


def _repeat_along_each_axis(
    step: Callable[[Coeffs, Array], Coeffs],
    coeffs: Coeffs,
    ends: Ends,
    orders: tuple[int, int],
) -> Coeffs:
    """Apply `step`, an operation in x, `orders[0]` times in x and `orders[1]` in y."""
    for order, half in zip(orders, half_width(ends), strict=True):
        for _ in range(order):
            coeffs = step(coeffs, half)
        # The first transpose brings y to the front, and the second restores x.
        coeffs = coeffs.mT
    return coeffs


@numpy_or_jit("orders")
def partial_derivative(coeffs: Coeffs, ends: Ends, orders: tuple[int, int]) -> Coeffs:
    """The partial derivative of the given orders in x and y."""
    # After as many derivatives as there are terms the result is zero, and stays so.
    i, j = map(min, orders, coeffs.shape[-2:])
    return _repeat_along_each_axis(_derivative_in_x, coeffs, ends, (i, j))


@numpy_or_jit()
def gradient(coeffs: Coeffs, ends: Ends) -> Inexact[Array, "2 *out n m"]:
    """Both first derivatives, on a new leading axis."""
    in_x = partial_derivative(coeffs, ends, (1, 0))
    in_y = partial_derivative(coeffs, ends, (0, 1))
    return stack(in_x, in_y)


@numpy_or_jit("orders")
def antiderivative(coeffs: Coeffs, ends: Ends, orders: tuple[int, int]) -> Coeffs:
    """The repeated integral from the first end of each axis."""
    return _repeat_along_each_axis(_antiderivative_in_x, coeffs, ends, orders)


@numpy_or_jit()
def integral_over_x(coeffs: Coeffs, ends: Ends) -> Inexact[Array, "*out m 1"]:
    """The oriented integral over x, as a series whose first variable is y."""
    return _mean_over_x(coeffs).mT * (2 * half_width(ends[0]))


@numpy_or_jit()
def integral(coeffs: Coeffs, ends: Ends) -> Inexact[Array, "*out"]:
    """The oriented integral over the domain."""
    return integral_over_x(integral_over_x(coeffs, ends), ends[::-1])[..., 0, 0]


@numpy_or_jit()
def mean(coeffs: Coeffs) -> Inexact[Array, "*out"]:
    """The mean value, which does not depend on the domain."""
    return _mean_over_x(_mean_over_x(coeffs).mT)[..., 0, 0]


@numpy_or_jit()
def inner(a: Coeffs, b: Coeffs, ends: Ends) -> Inexact[Array, "*out"]:
    """The integral of conj(a) b, whichever way the intervals run."""
    width, height = abs(2 * half_width(ends))
    return calculus.mean_product(a, b) * width * height


@numpy_or_jit()
def norm(coeffs: Coeffs, ends: Ends) -> Float[Array, "*out"]:
    """The L² norm."""
    # The square roots are taken first, since the area itself may overflow.
    root_lengths = namespace(ends).sqrt(abs(2 * half_width(ends)))
    return calculus.root_mean_square(coeffs) * root_lengths.prod()


@jit_padded(lambda n, m: (n, m))
def restrict(coeffs: Coeffs, ends: Ends, part: Ends) -> Coeffs:
    """The coefficients of the same polynomial on the rectangle `part`.

    Interpolation at the nodes of `part` is exact, as the degree stays the same.
    """
    x, y = nodes(degree_of(coeffs), part)
    mode = EvaluationMode(outside="extrapolate")
    return to_coeffs(evaluate(coeffs, x[:, None], y[None], ends, mode))
