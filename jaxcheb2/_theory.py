"""The theory of Scheiber's paper, as tools that judge a series."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from ._inputs.arrays import as_real
from ._inputs.options import Degree, as_count, as_degree
from ._kernels import transform
from ._kernels.rectangle import nodes
from ._runtime.errors import require
from ._runtime.jit import kernel, standard_promotion
from ._runtime.limits import require_size_limit
from ._runtime.padding import degree_of
from ._sampling import Program, require_faithful, tabulate
from ._series.base import domain_of, matrix, rebuilt, rectangle, require_series
from ._series.cheb2 import Cheb2
from ._series.domain import ends_of


def _weighted_square_norm(coeffs: Array, last: float) -> Float[Array, "*out"]:
    """Σ w_k w_j |a[k, j]|², with the last row and column weighted by `last`."""
    total = abs(coeffs) ** 2
    for n in reversed(degree_of(coeffs)):
        weights = np.full(n + 1, 0.5)
        weights[-1], weights[0] = last, 1
        total = transform.scale_along(total, weights, -1).sum(-1)
    return total


@kernel()
def _gap(values: Array, coeffs: Array) -> Float[Array, "*out"]:
    # On the grid itself T_n has mean square 1, which makes this the trapezoidal rule.
    energy = _weighted_square_norm(transform.to_coeffs(values), 1)
    return energy - _weighted_square_norm(coeffs, 0.5)


def require_outputs(values: Any, shape: tuple[int, ...]) -> None:
    """Refuse f's values on a grid, unless they have a series' output shape."""
    if values.shape[:-2] != shape:
        raise ValueError(
            f"f returns shape {values.shape[:-2]} but the series has shape {shape}. "
            "Pass the function that the series approximates."
        )


def values_like(f: Callable[..., Any], p: Cheb2, degree: tuple[int, int]) -> Array:
    """f on a Chebyshev grid of p's domain, if it has p's outputs."""
    values = tabulate(f, degree, ends_of(domain_of(p)))
    require_outputs(values, p.shape)
    return values


def parseval_gap(f: Callable[..., Any], p: Cheb2) -> Float[Array, "*out"]:
    """The paper's indicator of quality: the part of f's weighted norm that p lacks.

    It is π⁻² ∬ |f|² / √((1-u²)(1-v²)) - Σ w_k w_j |a[k, j]|², with w_0 = 1 and
    w_k = ½ otherwise. For a truncated series that is the squared weighted error, so
    cancellation makes it blind to errors below √eps. The integral is by the
    trapezoidal rule, at twice p's degree and at least 512 an axis.

    Examples:
        >>> f = lambda x, y: jnp.cos(x * y)
        >>> print(f"{jc.parseval_gap(f, jc.approximate(f).resize(4)):.3e}")
        3.972e-10
    """
    n, m = (max(2 * degree, 512) for degree in require_series(p, Cheb2).degree)
    return _gap(values_like(f, p, (n, m)), matrix(p))


def _bound(value: ArrayLike, name: str) -> Float[Array, "..."]:
    bound = as_real(value, name)
    message = (
        f"{name} bounds the size of a derivative, so it must not be negative or NaN."
    )
    return jnp.asarray(require(bound, ~(bound >= 0).all(), message))


@standard_promotion
def error_bound(
    degree: Degree, mxx: ArrayLike, myy: ArrayLike, mxy: ArrayLike
) -> Float[Array, "..."]:
    """The paper's bound on the largest error of f's series, truncated at `degree`.

    The interpolant on Chebyshev points is within twice this.

    Args:
        degree: n, or (n, m), each at least 2.
        mxx: A bound on |f_xx|, for f on [-1, 1]². On another rectangle, multiply each
            bound by the half widths of its two variables.
        myy: A bound on |f_yy|.
        mxy: A bound on |f_xy|.

    Examples:
        >>> print(f"{jc.error_bound(100, 1, 1, 2):.3f}")
        0.902
    """
    n, m = as_degree(degree)
    if min(n, m) < 2:
        raise ValueError(
            f"The bound holds from degree 2 up, not for {(n, m)}. Raise it."
        )
    xx, yy, xy = jnp.broadcast_arrays(
        _bound(mxx, "mxx"), _bound(myy, "myy"), _bound(mxy, "mxy")
    )
    pure = jnp.hypot(xx / (n - 1), yy / (m - 1))
    return jnp.hypot(120**0.5 * pure, np.pi * (1 / n + 1 / m) ** 0.5 * xy)


@standard_promotion
def coefficient_bounds(
    degree: Degree, mxx: ArrayLike, myy: ArrayLike
) -> Float[Array, "n+1 m+1"]:
    """A bound on each |a[k, j]| of f's series, from bounds on |f_xx| and |f_yy|.

    For k > 1 the paper has |a[k, 0]| ≤ 2 mxx/(k-1)² and |a[k, 1]| ≤ 8 mxx/(π(k-1)²),
    and likewise in y. The second holds for every j ≥ 1, as |cos jt| has the same mean.
    Second derivatives say nothing where k and j are both below 2: there it is inf.

    Examples:
        >>> print(jc.coefficient_bounds((3, 0), 1, 1).ravel())
        [inf inf 2.  0.5]
    """
    n, m = as_degree(degree)
    require_size_limit((n, m))
    k, j = jnp.arange(n + 1.0)[:, None], jnp.arange(m + 1.0)[None]

    def along(k: Array, other: Array, bound: Array) -> Array:
        size = jnp.where(other == 0, 2, 8 / np.pi) / jnp.maximum(k - 1, 1) ** 2
        return jnp.where(k > 1, bound.reshape(()) * size, np.inf)

    return jnp.minimum(along(k, j, _bound(mxx, "mxx")), along(j, k, _bound(myy, "myy")))


def alias(p: Cheb2, degree: Degree) -> Cheb2:
    """p's interpolant on the Chebyshev points of `degree`, by folding its coefficients.

    Examples:
        >>> t6 = jc.Cheb2([[0, 0, 0, 0, 0, 0, 1]])
        >>> print(jc.alias(t6, (0, 4)).coeffs)
        [[0. 0. 1. 0. 0.]]
    """
    n, m = as_degree(degree)
    require_size_limit((n, m), require_series(p, Cheb2).shape)
    return rebuilt(p, transform.alias(transform.alias(matrix(p), n, -2), m, -1))


@kernel()
def _distance(a: Array, b: Array) -> Float[Array, "*out"]:
    return abs(a - b).max((-2, -1))


def compare_derivatives(
    f: Callable[..., Any], p: Cheb2, *, order: int = 1
) -> dict[tuple[int, int], Float[Array, "*out"]]:
    """How far p's spectral derivatives are from autodiff of f itself.

    Args:
        f: A JAX function of two scalars.
        p: Its series.
        order: The highest total order to compare.

    Returns:
        For each (i, j) with i + j ≤ order, the largest absolute difference in the
        derivative of order i in x and j in y. It is taken on a Chebyshev grid twice as
        fine as p's, which includes the edges, where differences are largest.

    Examples:
        >>> f = lambda x, y: jnp.sin(x * y)
        >>> errors = jc.compare_derivatives(f, jc.approximate(f), order=2)
        >>> print(errors[1, 1] < 1e-11)
        True
    """
    n, m = (2 * degree + 16 for degree in require_series(p, Cheb2).degree)
    x, y = nodes((n, m), rectangle(p))

    try:
        program = Program(f)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "Autodiff needs f to be JAX code. Write it with jax.numpy."
        ) from error
    require_faithful(f, program, ends_of(domain_of(p)))
    errors = {}
    for total in range(as_count(order, "order") + 1):
        for j in range(total + 1):
            g = program
            for variable in [0] * (total - j) + [1] * j:
                g = jax.jacfwd(g, variable)
            exact = values_like(Program(g), p, (n, m))
            errors[total - j, j] = _distance(exact, p.diff(total - j, j).grid(x, y))
    return errors
