"""Tools from approximation theory, for assessing a series.

"The paper" is E. Scheiber, *On the Chebyshev approximation of a function with two
variables*. Nothing else in the package depends on these results.

| Function | What it gives |
|---|---|
| `parseval_gap` | the squared weighted error of a series, by Parseval's identity |
| `error_bound` | an a priori bound on the truncation error, from second derivatives |
| `coefficient_bounds` | a priori bounds on the coefficients, from the same |
| `alias` | the interpolant on a coarser grid, by the aliasing formula |
| `compare_derivatives` | the errors of spectral derivatives, against autodiff of f |
"""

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
from ._series.cheb2 import Cheb2
from ._series.domain import ends_of
from ._series.polynomial import (
    domain_of,
    kernel_coeffs,
    kernel_ends,
    require_series,
    series_like,
)

# The least degree of the quadrature in `parseval_gap`. The part of f that a series of
# low degree lacks can reach far beyond twice that degree, and must be resolved too.
# Test: test_example_1.
_MIN_QUADRATURE_DEGREE = 512

# `compare_derivatives` uses a grid of twice the series' degree plus this, so that even
# a series of very low degree is compared at a fair number of points.
# Empirical; no test pins its value.
_EXTRA_COMPARISON_DEGREE = 16


def _weighted_square_norm(coeffs: Array, *, last_weight: float) -> Float[Array, "*out"]:
    """Σ w_k w_j |a[k, j]|², where w_k is the mean square of T_k.

    That is 1 for k = 0, `last_weight` for the highest other degree, and otherwise ½.
    """
    total = abs(coeffs) ** 2
    for n in reversed(degree_of(coeffs)):
        weights = np.full(n + 1, 0.5)
        weights[-1] = last_weight
        weights[0] = 1
        total = transform.scale_along(total, weights, -1).sum(-1)
    return total


@kernel()
def _parseval_gap(values: Array, coeffs: Array) -> Float[Array, "*out"]:
    """The squared norm of f, from its values on a grid, less that of the series."""
    # On the grid itself T_n has mean square 1, which makes this the trapezoidal rule.
    norm_of_f = _weighted_square_norm(transform.to_coeffs(values), last_weight=1)
    return norm_of_f - _weighted_square_norm(coeffs, last_weight=0.5)


def require_outputs(values: Any, shape: tuple[int, ...]) -> None:
    """Raise unless f's values on a grid have the output shape of a series."""
    if values.shape[:-2] != shape:
        raise ValueError(
            f"f returns shape {values.shape[:-2]} but the series has shape {shape}. "
            "Pass the function that the series approximates."
        )


def values_like(f: Callable[..., Any], p: Cheb2, degree: tuple[int, int]) -> Array:
    """Sample f on a Chebyshev grid of p's domain. It must have p's output shape."""
    values = tabulate(f, degree, ends_of(domain_of(p)))
    require_outputs(values, p.shape)
    return values


def parseval_gap(f: Callable[..., Any], p: Cheb2) -> Float[Array, "*out"]:
    """The part of f's squared weighted norm that p lacks.

    This is the paper's indicator of quality. It is
    π⁻² ∬ |f|² / √((1-u²)(1-v²)) - Σ w_k w_j |a[k, j]|², with w_0 = 1 and w_k = ½
    otherwise. The integral is by the trapezoidal rule, at twice p's degree and at least
    512 along each axis.

    Args:
        f: A function of two scalars.
        p: Its series.

    Returns:
        The gap, for each output. For a truncated series it is the squared weighted
        error, so cancellation makes it blind to errors below √eps.

    Examples:
        >>> f = lambda x, y: jnp.cos(x * y)
        >>> print(f"{jc.parseval_gap(f, jc.approximate(f).resize(4)):.3e}")
        3.972e-10
    """
    degrees = require_series(p, Cheb2).degree
    n, m = (max(2 * degree, _MIN_QUADRATURE_DEGREE) for degree in degrees)
    return _parseval_gap(values_like(f, p, (n, m)), kernel_coeffs(p))


def _as_derivative_bound(value: ArrayLike, name: str) -> Float[Array, "..."]:
    """Read an argument that bounds the size of a derivative."""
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

    The error of the interpolant on Chebyshev points is at most twice this.

    Args:
        degree: n, or (n, m), each at least 2.
        mxx: A bound on |f_xx|, for f on [-1, 1]². On another rectangle, multiply each
            bound by the half widths of its two variables.
        myy: A bound on |f_yy|.
        mxy: A bound on |f_xy|.

    Returns:
        The bound, in the shape to which the three arguments broadcast.

    Raises:
        ValueError: If a degree is below 2, or a bound is negative or NaN.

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
        _as_derivative_bound(mxx, "mxx"),
        _as_derivative_bound(myy, "myy"),
        _as_derivative_bound(mxy, "mxy"),
    )
    # The square of the bound is 120 (xx²/(n-1)² + yy²/(m-1)²) + π² xy² (1/n + 1/m).
    # `hypot` takes its root without forming squares, which could overflow.
    unmixed = 120**0.5 * jnp.hypot(xx / (n - 1), yy / (m - 1))
    mixed = np.pi * (1 / n + 1 / m) ** 0.5 * xy
    return jnp.hypot(unmixed, mixed)


@standard_promotion
def coefficient_bounds(
    degree: Degree, mxx: ArrayLike, myy: ArrayLike
) -> Float[Array, "n+1 m+1"]:
    """A bound on each |a[k, j]| of f's series, from bounds on |f_xx| and |f_yy|.

    For k > 1 the paper has |a[k, 0]| ≤ 2 mxx/(k-1)² and |a[k, 1]| ≤ 8 mxx/(π(k-1)²),
    and the same in y. The second holds for every j ≥ 1, as |cos jt| has the same mean.

    Args:
        degree: n, or (n, m).
        mxx: A bound on |f_xx|, as for `error_bound`.
        myy: A bound on |f_yy|.

    Returns:
        An array of shape (n + 1, m + 1). It is inf where k and j are both below 2,
        since second derivatives say nothing about those terms.

    Examples:
        >>> print(jc.coefficient_bounds((3, 0), 1, 1).ravel())
        [inf inf 2.  0.5]
    """
    n, m = as_degree(degree)
    require_size_limit((n, m))
    k = jnp.arange(n + 1.0)[:, None]
    j = jnp.arange(m + 1.0)[None]

    def from_one_variable(index: Array, other_index: Array, bound: Array) -> Array:
        constant = jnp.where(other_index == 0, 2, 8 / np.pi)
        factor = constant / jnp.maximum(index - 1, 1) ** 2
        return jnp.where(index > 1, bound.reshape(()) * factor, np.inf)

    from_x = from_one_variable(k, j, _as_derivative_bound(mxx, "mxx"))
    from_y = from_one_variable(j, k, _as_derivative_bound(myy, "myy"))
    return jnp.minimum(from_x, from_y)


def alias(p: Cheb2, degree: Degree) -> Cheb2:
    """The interpolant of p on the Chebyshev points of another degree.

    On the points of degree n, T_k equals T_i whenever k ≡ ±i (mod 2n). So the result is
    found by folding p's coefficients onto the lower degrees, without sampling.

    Args:
        p: A series.
        degree: n, or (n, m).

    Returns:
        A series of that degree, on p's domain.

    Examples:
        >>> t6 = jc.Cheb2([[0, 0, 0, 0, 0, 0, 1]])
        >>> print(jc.alias(t6, (0, 4)).coeffs)
        [[0. 0. 1. 0. 0.]]
    """
    n, m = as_degree(degree)
    require_size_limit((n, m), require_series(p, Cheb2).shape)
    folded_in_x = transform.alias(kernel_coeffs(p), n, -2)
    return series_like(p, transform.alias(folded_in_x, m, -1))


@kernel()
def _max_difference(a: Array, b: Array) -> Float[Array, "*out"]:
    return abs(a - b).max((-2, -1))


def compare_derivatives(
    f: Callable[..., Any], p: Cheb2, *, order: int = 1
) -> dict[tuple[int, int], Float[Array, "*out"]]:
    """Compare p's spectral derivatives with those that autodiff finds for f itself.

    Args:
        f: A JAX function of two scalars.
        p: Its series.
        order: The highest total order to compare.

    Returns:
        For each (i, j) with i + j ≤ order, the largest absolute difference in the
        derivative of order i in x and j in y. It is taken on a Chebyshev grid twice as
        fine as p's, which includes the edges, where differences are largest.

    Raises:
        TypeError: If f is not JAX code.

    Examples:
        >>> f = lambda x, y: jnp.sin(x * y)
        >>> errors = jc.compare_derivatives(f, jc.approximate(f), order=2)
        >>> print(errors[1, 1] < 1e-11)
        True
    """
    degrees = require_series(p, Cheb2).degree
    n, m = (2 * degree + _EXTRA_COMPARISON_DEGREE for degree in degrees)
    x, y = nodes((n, m), kernel_ends(p))

    try:
        program = Program(f)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "Autodiff needs f to be JAX code. Write it with jax.numpy."
        ) from error
    require_faithful(f, program, ends_of(domain_of(p)))

    errors = {}
    for total_order in range(as_count(order, "order") + 1):
        for j in range(total_order + 1):
            i = total_order - j
            derivative = program
            for variable in [0] * i + [1] * j:
                derivative = jax.jacfwd(derivative, variable)
            exact = values_like(Program(derivative), p, (n, m))
            errors[i, j] = _max_difference(exact, p.diff(i, j).grid(x, y))
    return errors
