"""Polynomial interpolation of a table on any tensor grid.

It is the separable least-squares fit with as many terms as values. That solves for the
Chebyshev coefficients by QR, and gives the condition number on the way.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .._runtime.errors import require, warn_if
from .._runtime.tracing import eager_unless_traced, traced
from .._series.cheb2 import Cheb2
from .._series.domain import Outside
from .data.diagnostics import require_float32_suffices
from .data.reading import FitData, read_grid
from .fixed_degree import FixedDegree

# Interpolation is ill-conditioned if it loses more than this share of the digits.
# Test: test_lagrange_warns_of_40_equispaced_points.
_MAX_DIGITS_LOST = 1 / 3


def lagrange(x: Any, y: Any, values: Any, *, outside: Outside = "nan") -> Cheb2:
    """Interpolate a table of values on any tensor grid.

    Args:
        x: The coordinates of the rows: from 2 to 4,096 distinct values, in any order.
        y: The coordinates of the columns, under the same conditions.
        values: The table. values[..., i, j] belongs to (x[i], y[j]).
        outside: What the series gives outside its domain. See
            [`Cheb2`][jaxcheb2.Cheb2].

    Returns:
        The interpolant, whose domain is the grid's bounding box.

    Warns:
        RuntimeWarning: If the grid makes interpolation ill-conditioned, as many
            equispaced points do.

    Examples:
        >>> p = jc.lagrange([0, 1, 3], [0, 1], [[0, 0], [0, 1], [0, 9]])
        >>> print(f"{p(2, 0.5):.3f}")
        2.000
    """
    data = read_grid(x, y, values, weights=None)
    samples = data.samples
    if samples.weights is not None:
        raise ValueError(
            "An interpolant needs every value, but some are masked. Use fit_grid."
        )
    if min(samples.x.size, samples.y.size) < 2:
        raise ValueError(
            "Each axis needs at least two nodes, to span a domain. Add one."
        )
    with eager_unless_traced(samples):
        data = _require_distinct_coordinates(data)
        degree = samples.x.size - 1, samples.y.size - 1
        method = FixedDegree(degree, sum(degree), smoothing=None, penalised=False)
        solution, domain, _ = method.check_and_solve(data, domain=None)
        max_condition = float(np.finfo(samples.x.dtype).eps) ** -_MAX_DIGITS_LOST
        warn_if(
            ~(solution.condition < max_condition),
            "Interpolation on this grid is ill-conditioned: it magnifies errors in the "
            "values greatly. Sample at jc.nodes, or use jc.fit_grid with a lower "
            "degree.",
        )
        return Cheb2(data.unflatten(solution.coeffs), domain, outside=outside)


def _require_distinct_coordinates(data: FitData) -> FitData:
    """The data, whose values carry the check inside a trace."""
    samples = data.samples
    z = samples.z
    for name, coordinates in (("x", samples.x), ("y", samples.y)):
        xp = jnp if traced(coordinates) else np
        repeats = (xp.diff(xp.sort(xp.asarray(coordinates).ravel())) == 0).sum()
        if not traced(repeats) and repeats:
            require_float32_suffices(data)
        message = f"{name} has {{count}} repeated nodes. Remove them, or use fit_grid."
        z = require(z, repeats, message)
    return data._replace(samples=samples._replace(z=z))
