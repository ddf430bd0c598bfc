"""Calculus on a rectangle: the kernels of [-1, 1], scaled by the domain's ends."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._compile import kernel, promoting
from . import calculus
from .algebra import degree_of, stack
from .evaluation import Mode, evaluate
from .interval import from_unit, half_width
from .transform import points, to_coeffs


@promoting
def nodes(degree: tuple[int, int], ends: Any) -> tuple[Any, Any]:
    """The Chebyshev points of each axis. NumPy ends give NumPy points."""
    x, y = (from_unit(points(degree[i]).astype(ends.dtype), ends[i]) for i in (0, 1))
    return x, y


@kernel("orders")
def partial(
    coeffs: Inexact[Array, "*out n m"],
    ends: Float[Array, "2 2"],
    orders: tuple[int, int],
) -> Inexact[Array, "*out i j"]:
    """The partial derivative of those orders."""
    for axis in (-2, -1):
        coeffs = calculus.derivative(coeffs, axis, orders[axis], half_width(ends[axis]))
    return coeffs


@kernel()
def gradient(
    coeffs: Inexact[Array, "*out n m"], ends: Float[Array, "2 2"]
) -> Inexact[Array, "2 *out n m"]:
    """Both first derivatives, on a new leading axis."""
    return stack(partial(coeffs, ends, (1, 0)), partial(coeffs, ends, (0, 1)))


@kernel("orders")
def antiderivative(
    coeffs: Inexact[Array, "*out n m"],
    ends: Float[Array, "2 2"],
    orders: tuple[int, int],
) -> Inexact[Array, "*out i j"]:
    """The repeated integral from the first end of each axis."""
    for axis in (-2, -1):
        coeffs = calculus.antiderivative(
            coeffs, axis, orders[axis], half_width(ends[axis])
        )
    return coeffs


@kernel()
def integral(
    coeffs: Inexact[Array, "*out n m"], ends: Float[Array, "2 2"]
) -> Inexact[Array, "*out"]:
    """The oriented integral."""
    width, height = 2 * half_width(ends)
    return calculus.mean(calculus.mean(coeffs, -1) * height, -1) * width


@kernel()
def inner(
    a: Inexact[Array, "*#out n m"],
    b: Inexact[Array, "*#out k l"],
    ends: Float[Array, "2 2"],
) -> Inexact[Array, "*out"]:
    """The integral of conj(a) b, whichever way the intervals run."""
    width, height = abs(2 * half_width(ends))
    return calculus.mean_product(a, b) * width * height


@kernel()
def norm(
    coeffs: Inexact[Array, "*out n m"], ends: Float[Array, "2 2"]
) -> Float[Array, "*out"]:
    """The L² norm."""
    return (
        calculus.root_mean_square(coeffs) * jnp.sqrt(abs(2 * half_width(ends))).prod()
    )


@kernel()
def restrict(
    coeffs: Inexact[Array, "*out n m"],
    ends: Float[Array, "2 2"],
    part: Float[Array, "2 2"],
) -> Inexact[Array, "*out n m"]:
    """The same polynomial's coefficients on the rectangle `part`."""
    x, y = nodes(degree_of(coeffs), part)
    return to_coeffs(evaluate(coeffs, x[:, None], y[None], ends, Mode("extrapolate")))
