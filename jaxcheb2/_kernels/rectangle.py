"""Calculus on a rectangle: the kernels of [-1, 1], scaled by the domain's ends."""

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
from .evaluation import Mode, evaluate
from .interval import from_unit, half_width
from .transform import points, to_coeffs

Coeffs = Inexact[Array, "*out _ _"]
Ends = Float[Array, "2 2"]


def nodes(degree: tuple[int, int], ends: Any) -> tuple[Any, Any]:
    """The Chebyshev points of each axis. NumPy ends give shared NumPy points."""
    if isinstance(ends, np.ndarray):
        x, y = (_fixed_nodes(degree[i], *ends[i]) for i in (0, 1))
    else:
        x, y = (standard_promotion(_nodes)(degree[i], ends[i]) for i in (0, 1))
    return x, y


def _nodes(degree: int, ends: Any) -> Any:
    return from_unit(points(degree).astype(ends.dtype), ends)


@functools.lru_cache(32, typed=True)
def _fixed_nodes(degree: int, first: np.floating, last: np.floating) -> np.ndarray:
    return _nodes(degree, np.array([first, last]))


@jit_padded(lambda n, m: (max(n - 1, 0), m))
def _derivative_in_x(coeffs: Coeffs, half: Float[Array, ""]) -> Coeffs:
    return calculus.derivative(coeffs, -2, 1, half)


@jit_padded(lambda n, m: (n + 1, m))
def _antiderivative_in_x(coeffs: Coeffs, half: Float[Array, ""]) -> Coeffs:
    return calculus.antiderivative(coeffs, -2, half)


@jit_padded(lambda n, m: (0, m))
def _mean_over_x(coeffs: Coeffs) -> Coeffs:
    return calculus.mean(coeffs, -2)[..., None, :]


def _repeated(
    step: Callable[[Coeffs, Array], Coeffs],
    coeffs: Coeffs,
    ends: Ends,
    orders: tuple[int, int],
) -> Coeffs:
    """Take a step in x that often along each axis, so that one kernel does all."""
    for order, half in zip(orders, half_width(ends), strict=True):
        for _ in range(order):
            coeffs = step(coeffs, half)
        coeffs = coeffs.mT
    return coeffs


@numpy_or_jit("orders")
def partial(coeffs: Coeffs, ends: Ends, orders: tuple[int, int]) -> Coeffs:
    """The partial derivative of those orders."""
    i, j = map(min, orders, coeffs.shape[-2:])  # By then it is zero.
    return _repeated(_derivative_in_x, coeffs, ends, (i, j))


@numpy_or_jit()
def gradient(coeffs: Coeffs, ends: Ends) -> Inexact[Array, "2 *out n m"]:
    """Both first derivatives, on a new leading axis."""
    return stack(partial(coeffs, ends, (1, 0)), partial(coeffs, ends, (0, 1)))


@numpy_or_jit("orders")
def antiderivative(coeffs: Coeffs, ends: Ends, orders: tuple[int, int]) -> Coeffs:
    """The repeated integral from the first end of each axis."""
    return _repeated(_antiderivative_in_x, coeffs, ends, orders)


@numpy_or_jit()
def integral_over_x(coeffs: Coeffs, ends: Ends) -> Inexact[Array, "*out m 1"]:
    """The oriented integral over x, as a series whose first variable is y."""
    return _mean_over_x(coeffs).mT * (2 * half_width(ends[0]))


@numpy_or_jit()
def integral(coeffs: Coeffs, ends: Ends) -> Inexact[Array, "*out"]:
    """The oriented integral."""
    return integral_over_x(integral_over_x(coeffs, ends), ends[::-1])[..., 0, 0]


@numpy_or_jit()
def mean(coeffs: Coeffs) -> Inexact[Array, "*out"]:
    """The average."""
    return _mean_over_x(_mean_over_x(coeffs).mT)[..., 0, 0]


@numpy_or_jit()
def inner(a: Coeffs, b: Coeffs, ends: Ends) -> Inexact[Array, "*out"]:
    """The integral of conj(a) b, whichever way the intervals run."""
    width, height = abs(2 * half_width(ends))
    return calculus.mean_product(a, b) * width * height


@numpy_or_jit()
def norm(coeffs: Coeffs, ends: Ends) -> Float[Array, "*out"]:
    """The L² norm."""
    sides = namespace(ends).sqrt(abs(2 * half_width(ends)))
    return calculus.root_mean_square(coeffs) * sides.prod()


@jit_padded(lambda n, m: (n, m))
def restrict(coeffs: Coeffs, ends: Ends, part: Ends) -> Coeffs:
    """The same polynomial's coefficients on the rectangle `part`."""
    x, y = nodes(degree_of(coeffs), part)
    return to_coeffs(evaluate(coeffs, x[:, None], y[None], ends, Mode("extrapolate")))
