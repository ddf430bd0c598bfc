"""Interpolation at a fixed degree: `nodes`, `from_values` and `interpolate`.

The nodes are the Chebyshev points of the second kind, which include the ends. Values on
their tensor grid become coefficients by a discrete cosine transform, which is in
`_kernels/transform`. Nothing here checks that the degree resolves the function.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ._inputs.arrays import as_array
from ._inputs.labels import as_table
from ._inputs.options import Degree, as_degree
from ._inputs.precision import default_float
from ._kernels import rectangle
from ._kernels.transform import to_coeffs
from ._runtime.jit import kernel
from ._runtime.limits import require_size_limit, require_size_limit_of
from ._runtime.placement import to_device
from ._runtime.tracing import traced
from ._sampling import tabulate
from ._series.cheb2 import Cheb2
from ._series.domain import SQUARE, Outside, Rectangle, as_domain, as_outside, ends_of


def nodes(
    degree: Degree, domain: Rectangle = SQUARE
) -> tuple[Float[Array, " n+1"], Float[Array, " m+1"]]:
    """The Chebyshev points of a grid, along each axis.

    Args:
        degree: n, or (n, m). An axis of degree n has n + 1 points. For degree 0, the
            one point is the middle of the interval.
        domain: The rectangle ((x0, x1), (y0, y1)).

    Returns:
        The pair (x, y), which run from x0 to x1 and from y0 to y1.

    Examples:
        >>> x, y = jc.nodes((2, 1), ((0, 4), (1, -1)))
        >>> print(x, y)
        [0. 2. 4.] [ 1. -1.]
    """
    n, m = as_degree(degree)
    # Only the two axes are allocated, and not the grid.
    require_size_limit((n + m,))
    x, y = rectangle.nodes((n, m), ends_of(as_domain(domain)))
    return to_device((x.astype(default_float()), y.astype(default_float())))


@kernel()
def _coeffs_and_finiteness(values: Array) -> tuple[Array, Array]:
    """The interpolant's coefficients, and whether its constant terms are finite."""
    coeffs = to_coeffs(values)
    # Every value enters the constant term, so checking that term checks them all.
    return coeffs, jnp.isfinite(coeffs[..., 0, 0]).all()


def from_values(
    values: Any, domain: Rectangle = SQUARE, *, outside: Outside = "nan"
) -> Cheb2:
    """Interpolate values that are given at the [`nodes`][jaxcheb2.nodes].

    Args:
        values: A table with values[..., i, j] = f(x[i], y[j]). Leading axes are
            outputs.
        domain: The rectangle ((x0, x1), (y0, y1)).
        outside: What the series returns outside its domain. See
            [`Cheb2`][jaxcheb2.Cheb2].

    Returns:
        The interpolant. A table of shape (n + 1, m + 1) gives degree (n, m).

    Raises:
        ValueError: If the table has fewer than two axes, or no rows or columns. Outside
            a trace, also if a value is not finite.

    Examples:
        >>> x, y = jc.nodes((2, 1))
        >>> p = jc.from_values(x[:, None] ** 2 * y[None, :])
        >>> print(p(0.5, -1.0))
        -0.25
    """
    # The size is checked first, since converting the values may copy them.
    require_size_limit_of(values, axes=2)
    values = as_array(as_table(values, None, None, "values"), "values")
    if values.ndim < 2 or 0 in values.shape[-2:]:
        raise ValueError(
            f"values must have shape (..., n + 1, m + 1), not {values.shape}. "
            "Tabulate f at jc.nodes, with x along the rows."
        )
    coeffs, is_finite = _coeffs_and_finiteness(values)
    if not traced(coeffs) and not is_finite:
        count = int((~jnp.isfinite(values)).sum())
        if count:
            raise ValueError(
                f"Found {count} of the values not finite. Mend them, or use fit_grid "
                "with zero weights there."
            )
        raise ValueError(
            f"The values overflow {values.dtype} in the transform. Rescale them."
        )
    return Cheb2(coeffs, domain, outside=outside)


def interpolate(
    f: Callable[..., Any],
    degree: Degree,
    domain: Rectangle = SQUARE,
    *,
    outside: Outside = "nan",
    progress: bool = False,
) -> Cheb2:
    """Interpolate f at the Chebyshev points of a fixed degree.

    Nothing checks that the degree is enough. For that, use
    [`approximate`][jaxcheb2.approximate].

    Args:
        f: A function of two scalars, as for `approximate`.
        degree: n, or (n, m).
        domain: The rectangle ((x0, x1), (y0, y1)).
        outside: What the series returns outside its domain. See
            [`Cheb2`][jaxcheb2.Cheb2].
        progress: Whether to show a progress bar while sampling, outside a trace.

    Returns:
        The interpolant, of exactly that degree.

    Examples:
        >>> def area(a):
        ...     return jc.interpolate(lambda x, y: jnp.cos(a * x * y), 16).integral()
        >>> print(f"{jax.grad(area)(1.0):.5f}")
        -0.41845
    """
    outside = as_outside(outside)
    checked = as_domain(domain)
    values = tabulate(f, as_degree(degree), ends_of(checked), progress)
    # The domain is checked again, now that the precision of f's values is known.
    return Cheb2(to_coeffs(values), as_domain(checked, values.dtype), outside=outside)
